"""The front end's kernels, against signals that are written out in closed form."""

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast._checks import INT64
from otfs_fast.modulation.precoded import framing_of
from otfs_fast.radio.burst import Burst
from otfs_fast.radio.frequency import PilotFit
from otfs_fast.radio.pulses import MARGIN, ROLLOFF, NyquistPulse, OwnPulse, SlotPulse
from otfs_fast.radio.search import find_preambles
from otfs_fast.radio.synchronizer import Range, Synchronizer
from otfs_fast.radio.timing import PreambleFit, Timing

BURST = Burst(chirp=128, delay=4, frame=300, oversampling=2)
CHIPS = BURST.preamble.size


def pulse(times):
    """The root raised cosine of unit energy, in link samples."""
    t = times + 1e-7  # beside its removable singularities
    top = np.sin(np.pi * t * (1 - ROLLOFF)) + 4 * ROLLOFF * t * np.cos(np.pi * t * (1 + ROLLOFF))
    return top / (np.pi * t * (1 - (4 * ROLLOFF * t) ** 2))


def heard(chips, length, delay, frequency=0.0, factor=2):
    times = np.arange(length) / factor
    sent = pulse(times[:, None] - delay - np.arange(len(chips))) @ chips / np.sqrt(factor)
    return sent * np.exp(2j * np.pi * frequency * times)


def single(samples):
    return np.ascontiguousarray(np.atleast_2d(samples), np.complex64)


@pytest.mark.parametrize(("factor", "antennas", "scale"), [(2, 1, 1e14), (4, 3, 1e-25)])
def test_a_preamble_is_found_with_its_share_of_the_energy(simd, factor, antennas, scale):
    burst, paths = BURST._replace(oversampling=factor), [(3.5, 0.047), (2050, -0.02)]
    clean = np.zeros(2600 * factor, complex)
    for delay, frequency in paths:
        first = factor * (int(delay) // 100 * 100)
        own = heard(burst.preamble, 340 * factor, delay % 100, frequency, factor)
        clean[first : first + own.size] = own
    recording = of.awgn(np.outer(1j ** np.arange(antennas), clean), 0.25, rng=1) + 5
    seen = find_preambles(scale * recording, burst, 0.0)
    assert [one.place for one in seen] == [factor * delay for delay, _ in paths]
    assert [one.frequency for one in seen] == pytest.approx([0.047, -0.02], abs=0.05 / CHIPS)
    # The map has half steps in frequency. Over 256 chips, a share's deviation is 0.012.
    steps = 2 * CHIPS * np.array([0.047, -0.02])
    shares = np.sinc((steps - np.rint(steps)) / 2) ** 2 / 1.25
    assert [one.share for one in seen] == pytest.approx(shares, abs=0.04)


@pytest.mark.parametrize("antennas", [1, 17])
def test_a_preamble_tells_one_paths_timing_frequency_and_gain_and_the_dc(simd, antennas):
    fit, gains = PreambleFit(BURST, 4, 1e-3), 3 * np.exp(1j * np.arange(antennas))
    clean = heard(BURST.preamble, fit.size + 50, 10 + BURST.guard + 0.3, 0.0302)
    recording = single(of.awgn(np.outer(gains, clean), 0.01, rng=1) + gains[:, None] / 9)
    out = fit(recording, np.array([20], INT64), np.array([0.03]), 1)
    # The Cramer-Rao bound of a tone's frequency.
    deviation = np.sqrt(6 * 0.01 / 9 / antennas / CHIPS**3) / (2 * np.pi)
    assert out.frequency_errors[0] == pytest.approx(deviation, rel=0.2)
    assert out.frequencies[0] == pytest.approx(0.0302, abs=4 * deviation)
    assert [out.first_paths[0], out.grid_phases[0]] == pytest.approx([0.3, 0.3], abs=0.02)
    assert out.gains[0] == pytest.approx(9, rel=0.02)
    assert out.noise_var[0] == pytest.approx(0.01, rel=4 / np.sqrt(300 * antennas))
    assert abs(out.dc[0] - gains / 9).max() < 4 * np.sqrt(out.dc_var[0])


def test_the_range_of_delays_goes_to_its_posterior_mean(simd):
    fit, noise_var = PreambleFit(BURST, 4, 1e-4), 0.1

    def response(delay):
        return heard(BURST.preamble, fit.size, BURST.guard + delay)

    recording = of.awgn(response(0) + 0.4j * response(-1.7), noise_var, rng=1)
    starts, evidence = np.arange(-5, 1.1, 0.25), []
    responses = np.stack([response(delay) for delay in np.arange(-5, 5.1, 0.25)], axis=1)
    for index in range(starts.size):
        A = responses[:, index : index + 17] * np.sqrt(1.16 / 17)
        matches = A.conj().T @ recording
        posterior = np.linalg.solve(A.conj().T @ A + noise_var * np.eye(17), matches)
        evidence.append(np.vdot(matches, posterior).real / noise_var)
    expected = np.average(starts, weights=np.exp(evidence - np.max(evidence)))
    out = fit(single(recording), np.zeros(1, INT64), np.zeros(1), 1)
    assert -4 < expected < -1.7
    assert out.delays[0] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("clock", [6e-5, -2e-5])
def test_a_postamble_tells_the_clock_and_the_frame_is_retimed(simd, rng, clock):
    burst = BURST._replace(frame=6000, has_postamble=True)
    chips = 1j ** rng.integers(4, size=burst.frame)
    parts = {
        burst.guard: burst.preamble,
        burst.frame_start: chips,
        burst.postamble_start + burst.guard: burst.postamble,
    }
    sent = np.zeros(burst.length + 40, complex)
    for first, part in parts.items():
        sent[first : first + part.size] = part
    times = np.arange(2 * burst.length) / 2 / (1 + clock)
    near = times.astype(int)[:, None] + np.arange(-12, 14)
    recording = np.sum(pulse(times[:, None] - near) * sent[near], axis=1) / np.sqrt(2)
    recording = single(of.awgn(recording, 1e-5, rng=1))
    out = PreambleFit(burst, 4, 1e-4)(recording, np.zeros(1, INT64), np.zeros(1), 1)
    assert out.clocks[0] == pytest.approx(clock, abs=1e-6)
    synchronizer = Synchronizer(burst, NyquistPulse(2), Range(4, 0, 0, False), chips[None], 1, 1)
    cuts = np.array([[2 * (burst.frame_start - MARGIN) * (1 + clock), 0, 0, clock]])
    assert abs(synchronizer.cut_like(recording, cuts)[0, 0] - chips).max() < 0.03


def cut_out(burst_pulse, count, frame, recording, fraction, frequency):
    burst = BURST._replace(frame=frame)
    synchronizer = Synchronizer(
        burst, burst_pulse, Range(4, 0, 0, False), np.ones((1, count)), 1, 1
    )
    return synchronizer.cut_like(single(recording), np.array([[fraction, frequency, 0, 0]]))[0, 0]


@pytest.mark.parametrize(("M", "N", "prefix"), [(12, 19, 3), (37, 3, 5), (2, 9, 3)])
def test_slots_come_back_as_the_sums_of_their_subcarriers(simd, rng, M, N, prefix):
    framing = framing_of(of.OTFS(of.Grid(M, N), "cp", min(prefix, M)))
    cells, bins = rng.normal(size=(N, M, 2)) @ [1, 1j], np.fft.fftfreq(M)

    def slots(times):
        return (cells @ np.exp(2j * np.pi * np.outer(bins, times - framing.length))).ravel()

    sent = np.pad(slots((np.arange(2 * framing.period) - 0.4) / 2), 2 * MARGIN) / np.sqrt(2)
    recording = sent * np.exp(0.03j * np.pi * np.arange(sent.size))
    count = framing.n_samples
    out = cut_out(SlotPulse(framing, 2), count, count, recording, 0.4, 0.03)
    np.testing.assert_allclose(out, slots(np.arange(framing.period)), atol=1e-4)


@pytest.mark.parametrize("fraction", [0.0, -0.49, 0.3])
def test_the_filters_undo_a_pulse_and_a_fraction_of_a_sample(simd, rng, fraction):
    chips = 1j ** rng.integers(4, size=101)
    recording = heard(chips, 2 * (101 + 2 * MARGIN), MARGIN + fraction / 2, -0.04)
    out = cut_out(NyquistPulse(2), 101, 101, recording, fraction, -0.04)
    assert abs(out - chips).max() < 0.01

    def tones(times):
        return np.exp(2j * np.pi * np.outer(times, [0.43, -0.1])).sum(axis=1)

    recording = tones(np.arange(234) - 2 * MARGIN - fraction)
    out = cut_out(OwnPulse(2), 201, 101, recording, fraction, 0)
    assert abs(out - tones(np.arange(201)))[16:-16].max() < 0.01


@pytest.mark.parametrize("senders", [1, 2])
def test_the_doppler_range_is_put_around_its_paths_and_not_on_the_strongest(simd, rng, senders):
    period, slots, doppler, middle, shift = 37, 30, 2e-3, 1.1e-3, 5e-4
    pilot, times = 1j ** rng.integers(4, size=(senders, slots * period)), np.arange(slots * period)
    paths = [(1, 0, middle + doppler), (0.25j, 2, middle - doppler)]
    clean = sum(h * np.roll(pilot[-1], lag) * np.exp(2j * np.pi * f * times) for h, lag, f in paths)
    frames = single(of.awgn(np.outer([1, -1j], clean), 0.01, rng=1))[None]
    figures = np.zeros((1, Timing._fields.index("dc")))
    timing = Timing(*figures.T, None, figures)
    timing.noise_var[:], timing.frequency_errors[:] = 0.01, 1e-4
    turned = frames.copy()
    out = PilotFit(pilot, period, 1, 3, doppler, shift, 1e-4).tune(turned, timing, 1)
    resolution = 1 / times.size
    assert out.removed[0] == pytest.approx(middle - shift, abs=0.3 * resolution)
    assert out.means[0] == pytest.approx(middle + doppler, abs=0.1 * resolution)
    assert out.powers[0] == pytest.approx(np.mean(abs(frames) ** 2), rel=1e-5)
    np.testing.assert_allclose(
        turned, frames * np.exp(-2j * np.pi * out.removed * times), atol=1e-5
    )
