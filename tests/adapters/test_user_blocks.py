"""Users' blocks: in batches if they say so, and otherwise frame by frame."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import otfs_fast as of

GRID = of.Grid(16, 4)
WAVE = of.OTFS(GRID, "cp", 3)
FADING = of.Fading(np.arange(3) * GRID.delay_resolution, max_doppler=900.0)
PILOT = of.PNPilot(63)


class Spy:
    """Stands in for one of our blocks, and notes how many frames each call had."""

    def __init__(self, block, takes_batches):
        self.block, self.takes_batches, self._sizes = block, takes_batches, []


class Detector(Spy):
    def detect(self, y, H, noise_var, constellation):
        self._sizes.append(len(y) if y.ndim == 3 else None)
        assert H.paths.batch_shape == y.shape[:-2]
        found = self.block.detect(y, H, noise_var, constellation, threads=1)
        return of.Detection(found.symbols, found.bits, found.llr)


class Estimator(Spy):
    def pilot(self, carrier, spread):
        return self.block.pilot(carrier, spread)

    def estimate(self, received, carrier, spread, noise_var):
        self._sizes.append(len(received))
        return self.block.estimate(received, carrier, spread, noise_var, threads=1)


class Scatterers:
    """One to three paths, so that frames differ in their number."""

    def draw(self, n_frames, *, rng):
        assert n_frames == 1
        count = rng.integers(1, 4)
        gains = rng.normal(size=(count, 2)) @ [1, 1j] / np.sqrt(2 * count)
        return of.Paths(gains, rng.integers(3, size=count) * GRID.delay_resolution, 200.0)

    def spread(self, sample_rate):
        return of.Spread(2 / sample_rate, 200.0)


@dataclass(frozen=True)
class Flat:
    takes_batches = True

    def draw(self, n_frames, *, rng):
        return of.Paths(rng.normal(n_frames, 1), 0, 0)


class SingleCarrier:
    grid = of.Grid(4, 4)

    def __init__(self, takes_batches):
        self.takes_batches, self._sizes = takes_batches, []

    def modulate(self, x, *, threads=None):
        self._sizes.append(len(x))
        return np.reshape(x, (*np.shape(x)[:-2], 16))

    def demodulate(self, samples, *, threads=None):
        return np.reshape(samples, (*np.shape(samples)[:-1], 4, 4))


def errors(link, frames=12, **options):
    point = of.simulate(link, 6, frames=frames, seed=2, threads=1, **options).points[0]
    assert point.bit_errors > 0
    return point.bit_errors, point.worst_frame


@pytest.mark.parametrize("detector_batches", [False, True])
@pytest.mark.parametrize("estimator_batches", [False, True])
def test_each_block_gets_what_it_asked_for_and_counts_as_ours(detector_batches, estimator_batches):
    ours = of.Link(GRID, FADING, waveform=WAVE, estimator=PILOT)
    detector, estimator = Detector(of.EP(), detector_batches), Estimator(PILOT, estimator_batches)
    theirs = replace(ours, detector=detector, estimator=estimator)
    assert errors(theirs, 60) == errors(ours, 60)
    assert (None not in detector._sizes and max(detector._sizes) > 1) == detector_batches
    assert (max(estimator._sizes) > 1) == estimator_batches


def test_frames_with_different_numbers_of_paths_share_a_batch():
    class Counter:
        def detect(self, y, H, noise_var, constellation):
            counts.add(H.paths.gains.size)
            assert H.paths.gains.all()
            return of.EP().detect(y, H, noise_var, constellation, threads=1)

    link, counts = of.Link(GRID, Scatterers(), waveform=WAVE), set()
    assert errors(link) == errors(link, batch_size=1) == errors(replace(link, detector=Counter()))
    assert counts == {1, 2, 3}


def test_a_fading_model_in_batches_has_its_statistics_at_any_batch_size():
    link = of.Link(of.Grid(4, 4), Flat())
    assert errors(link, 40) == errors(link, 40, batch_size=3)
    point = of.simulate(link, 6, frames=20_000, threads=1).points[0]
    # Twice the 95% interval is about four standard errors.
    assert abs(point.ber - of.ber_rayleigh(6)) < point.ber_high - point.ber_low


def test_a_batchs_streams_cannot_be_mistaken_for_a_seed():
    class Seeded(Flat):
        def draw(self, n_frames, *, rng):
            return of.Paths(np.random.default_rng(rng).normal(size=(n_frames, 1)), 0, 0)

    with pytest.raises(TypeError, match="Streams"):
        errors(of.Link(GRID, Seeded()))


def test_a_waveform_in_batches_counts_as_one_frame_by_frame():
    waves = [SingleCarrier(takes_batches) for takes_batches in (False, True)]
    one, many = (of.Link(wave.grid, of.Paths(1j, 0, 0), waveform=wave) for wave in waves)
    assert errors(one, 40) == errors(many, 40)
    assert waves[0]._sizes.count(1) >= 40 > waves[1]._sizes.count(1)


def test_a_subclass_of_ours_keeps_single_frames_and_a_generator():
    class Careful(of.LMMSE):
        def detect(self, y, H, noise_var, constellation, rng):
            assert y.shape == GRID.shape
            assert isinstance(rng, np.random.Generator)
            assert isinstance(noise_var, float)
            return super().detect(y, H, noise_var, constellation, threads=1)

    link = of.Link(GRID, FADING, detector=of.LMMSE())
    assert errors(replace(link, detector=Careful())) == errors(link)


def test_a_pilot_of_a_new_kind():
    class Boosted(of.Pilot):
        def place(self, symbols, grid):
            return super().place(symbols, grid) + 3 * (np.arange(grid.N) == 0)

    class Blind:
        def pilot(self, carrier, spread):
            return Boosted(of.FrameLayout(np.ones(GRID.shape, bool), np.zeros(GRID.shape)))

        def estimate(self, received, carrier, spread, noise_var):
            return of.ChannelEstimate(of.Paths(1, 0, 0))

    link = of.Link(GRID, estimator=Blind())
    assert link.overhead == pytest.approx(1 + 9 / GRID.N)
    assert (of.replay(link, 20, seed=0, frame=0).x[:, 0].real > 2).all()


def test_what_a_block_returns_is_checked():
    class Short(Flat):
        def draw(self, n_frames, *, rng):
            return of.Paths(np.ones((n_frames + 1, 1)), 0, 0)

    class Mute:
        def detect(self, y, H, noise_var, constellation):
            return of.Detection(y, np.zeros(5), np.zeros(5))

    with pytest.raises(ValueError, match=r"fading\.draw returns must be \d+ channels"):
        errors(of.Link(GRID, Short()))
    with pytest.raises(ValueError, match="must return 128 bits a frame, got 5"):
        errors(of.Link(GRID, detector=Mute()))


def test_a_waveform_for_one_frame_needs_no_threads_and_keeps_its_attributes():
    class Plain:
        grid, name = of.Grid(4, 4), "mine"

        def modulate(self, x):
            return x[0].reshape(1, -1)

        def demodulate(self, samples):
            return samples[0].reshape(1, 4, 4)

    link = of.Link(Plain.grid, of.Fading([0]), waveform=Plain(), rx_antennas=2)
    assert errors(link, 40) == errors(replace(link, waveform=SingleCarrier(True)), 40)
    assert link.channel(of.Paths(np.ones((2, 1, 1)), 0, 0)).waveform.name == "mine"


@pytest.mark.parametrize("pilot", ["embedded", "superimposed"])
def test_a_subclass_of_data_aided_starts_from_its_own_estimate(pilot):
    class Own(of.DataAided):
        def estimate(self, *arguments, **keywords):
            found = super().estimate(*arguments, **keywords)
            return replace(found, paths=replace(found.paths, gains=gain * found.paths.gains))

    link, gain = of.preset("eva-realistic", M=64, N=16, speed_kmh=100), 1
    for refits in (0, 12):
        ours, theirs = (
            replace(link, estimator=k(pilot, refits=refits)) for k in (of.DataAided, Own)
        )
        assert errors(theirs, 6)[0] < 1.1 * errors(ours, 6)[0]
    gain = -1
    assert errors(replace(link, estimator=Own(pilot, refits=0)), 2)[0] > link.bits_per_frame


def test_a_subclass_of_data_aided_sends_its_own_pilot():
    class Own(of.DataAided):
        def pilot(self, carrier, spread):
            return of.DataAided(power_db=power_db).pilot(carrier, spread)

    link, power_db = of.preset("eva-realistic", M=32, N=8, estimator="data-aided"), None
    assert errors(replace(link, estimator=Own())) == errors(link)
    power_db = 30
    with pytest.raises(ValueError, match="must define estimate as well"):
        replace(link, estimator=Own())
