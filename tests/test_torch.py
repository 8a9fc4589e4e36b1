"""Gradients against finite differences, and the plain channel against the compiled one."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of

torch = pytest.importorskip("torch")
oft = pytest.importorskip("otfs_fast.torch")
torch.set_num_threads(1)

GRID = of.Grid(6, 4)
BIN, STEP = GRID.delay_resolution, GRID.doppler_resolution
PREFIXES = {"cp": 2, "zp": 2, "rcp": 2, "rzp": 2, "none": 0}


def noise(*shape, seed=0):
    return of.awgn(np.zeros(shape), 1.0, rng=seed)


class Hartley(of.Precoded):
    def precode(self, x):
        return (0.5 + 0.5j) * np.fft.fft(x, norm="ortho") + (0.5 - 0.5j) * np.fft.ifft(
            x, norm="ortho"
        )

    unprecode = precode


@dataclass(frozen=True)
class Unmatched:
    """Neither map tells of the other's adjoint, and each overwrites its argument."""

    grid: of.Grid

    def modulate(self, x, *, threads=None):
        x *= 1 + 1j
        return np.repeat(x.reshape(len(x), -1), 2, axis=-1)

    def demodulate(self, samples, *, threads=None):
        samples[:, ::2] += 0.5j * np.roll(samples[:, 1::2], 1, axis=-1)
        return samples[:, ::2].reshape(-1, *self.grid.shape)


WINDOWS = {"tx_window": noise(*GRID.shape, seed=1), "rx_window": noise(*GRID.shape, seed=2)}
WITH_SLOT_PREFIXES = {
    "otfs-cp": of.OTFS(GRID, "cp", 2),
    "otsm-cp": of.OTSM(GRID, "cp", 2),
    "ofdm": of.OFDM(GRID, 2),
    "dft-s-ofdm": of.DFTsOFDM(GRID, 2),
    "windows": of.OTFS(GRID, "cp", 2, **WINDOWS),
}
WAVEFORMS = {
    **WITH_SLOT_PREFIXES,
    **{
        f"{kind.__name__.lower()}-{prefix}": kind(GRID, prefix, length)
        for kind in (of.OTFS, of.OTSM, Hartley)
        for prefix, length in PREFIXES.items()
    },
    "afdm": of.AFDM(GRID, prefix_length=2, c1=0.037, c2=0.011),
    "ocdm": of.OCDM(GRID, 2),
    "oddm": of.ODDM(GRID, 2, 0.3),
    **{pulse: of.ZakOTFS(GRID, pulse) for pulse in ("sinc", "rrc", "gaussian", "gaussian-sinc")},
    "unmatched": Unmatched(GRID),
}


def paths(*batch, seed=3):
    return of.Paths(noise(*batch, 3, seed=seed), np.array([0, 0.6, 1.7]) * BIN, [900, -2100, 300])


def check_gradient(function, *shape):
    x = torch.tensor(noise(*shape, seed=4), requires_grad=True)
    # Along random directions. A linear map has no truncation error, so the step can be long.
    torch.manual_seed(0)
    assert torch.autograd.gradcheck(function, x, eps=0.1, atol=1e-9, rtol=1e-6, fast_mode=True)


def check_channel(channel):
    H, x, y = oft.Channel(channel), noise(*channel.sent_shape), noise(*channel.received_shape)
    assert np.array_equal(H(torch.tensor(x)), channel.apply(x))
    assert np.array_equal(H.adjoint(torch.tensor(y)), channel.adjoint(y))
    check_gradient(H, *channel.sent_shape)
    check_gradient(H.adjoint, *channel.batch_shape, *channel.received_shape)


def error_db(found, expected):
    ratio = np.sum(abs(found.detach().numpy() - expected) ** 2) / np.sum(abs(expected) ** 2)
    return 10 * np.log10(ratio + 1e-40)


@pytest.mark.parametrize("name", WAVEFORMS)
def test_every_waveform_has_its_values_and_true_gradients(name):
    wave, x = WAVEFORMS[name], noise(1, *GRID.shape)
    given, sent = torch.tensor(x), wave.modulate(x.copy())
    assert np.array_equal(oft.modulate(wave, given), sent)
    assert np.array_equal(given, x)
    assert np.array_equal(oft.demodulate(wave, torch.tensor(sent)), wave.demodulate(sent.copy()))
    check_gradient(lambda x: oft.modulate(wave, x), 2, *GRID.shape)
    check_gradient(lambda samples: oft.demodulate(wave, samples), 2, sent.shape[-1])


@pytest.mark.parametrize("name", WAVEFORMS)
def test_every_waveforms_channel_has_true_gradients(name):
    wave = WAVEFORMS[name]
    for model in ("sampled", "continuous")[: 1 + isinstance(wave, of.Precoded)]:
        check_channel(of.WaveformChannel(wave, paths(2), delay_model=model))


def snapshots(*batch):
    return of.ImpulseResponse(noise(*batch, 2, 8), [-BIN, 0.4 * BIN], 8 / (40 * BIN))


@pytest.mark.parametrize(
    "channel",
    [
        of.IdealChannel(GRID, paths()),
        of.IdealChannel(GRID, paths(2), doppler_span=1),
        of.MimoChannel(GRID, paths(2, 3)),
        of.MimoChannel(WAVEFORMS["otfs-zp"], paths(2, 3, 2)),
        of.MimoChannel(WAVEFORMS["gaussian"], paths(1, 2)),
        of.MimoChannel(WAVEFORMS["ofdm"], snapshots(2, 2)),
        of.WaveformChannel(WAVEFORMS["otfs-cp"], snapshots(2), delay_model="continuous"),
    ],
)
def test_every_kind_of_channel_has_true_gradients(channel):
    check_channel(channel)


@pytest.mark.parametrize("name", ["otfs-cp", "otfs-zp", "afdm", "oddm"])
@pytest.mark.parametrize("carrier_frequency", [None, 5e5])
def test_paths_that_accelerate_or_scale_time_have_true_gradients(name, carrier_frequency):
    still = paths(2)
    moving = of.Paths(still.gains, still.delays, still.dopplers, 2e6, carrier_frequency)
    check_channel(of.WaveformChannel(WAVEFORMS[name], moving, delay_model="continuous"))


def test_a_beamformed_channel_has_true_gradients():
    fading, beamformer = of.Fading([0, BIN], max_doppler=500.0), of.Beamformer("zf", streams=2)
    antennas = {"tx_antennas": 3, "rx_antennas": 2}
    link = of.Link(GRID, fading, waveform=WAVEFORMS["otfs-cp"], beamformer=beamformer, **antennas)
    check_channel(link.channel(link.beamform(fading.draw(2, rng=1, **antennas))))


def test_a_subclass_keeps_its_own_map():
    class Doubled(of.IdealChannel):
        def apply(self, x, *, threads=None):
            return 2 * super().apply(x)

        def adjoint(self, y, *, threads=None):
            return 2 * super().adjoint(y)

    check_channel(Doubled(GRID, paths(2)))


def test_one_channel_serves_any_batch_and_precision():
    channel = of.IdealChannel(GRID, paths(2))
    H = oft.Channel(channel)
    for x in noise(*GRID.shape), noise(3, 2, *GRID.shape), noise(*GRID.shape).astype("F"):
        assert np.array_equal(H(torch.tensor(x)), channel.apply(x))


def test_the_check_catches_demodulate_as_the_adjoint_of_modulate(monkeypatch):
    wave = WAVEFORMS["otfs-cp"]
    monkeypatch.setattr(
        oft.compiled, "modulate_adjoint", lambda _, samples, threads: wave.demodulate(samples)
    )
    with pytest.raises(RuntimeError, match="Jacobian"):
        check_gradient(lambda x: oft.modulate(wave, x), *GRID.shape)


def test_real_signals_higher_derivatives_and_transforms():
    H = oft.Channel(of.IdealChannel(GRID, paths(2)))
    x = torch.tensor(noise(*GRID.shape).real, requires_grad=True)
    assert torch.autograd.gradcheck(H, x, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda x: H(x).abs() ** 2, x, fast_mode=True)
    several = torch.tensor(noise(*GRID.shape, 3)).conj()
    assert torch.allclose(torch.vmap(H, 2)(several), H(several.movedim(2, 0)[:, None]))


def plain_and_compiled(wave, given, real=torch.float64):
    gains = torch.tensor(given.gains).to(real.to_complex())
    shifts = (torch.tensor(one).to(real) for one in (given.delays, given.dopplers))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(of._checks, "warn", lambda message: None)  # of short prefixes and aliasing
        if isinstance(wave, of.Grid):
            return oft.PathChannel(wave, gains, *shifts), of.IdealChannel(wave, given)
        compiled = of.WaveformChannel(wave, given, delay_model="continuous")
    return oft.PathChannel(wave, gains, *shifts), compiled


def check_agreement(wave, given, real):
    H, compiled = plain_and_compiled(wave, given, real)
    x = noise(*compiled.sent_shape, seed=5)
    signal = torch.tensor(x).to(real.to_complex())
    assert H(signal).dtype == H.adjoint(signal).dtype == signal.dtype
    assert error_db(H(signal), compiled.apply(x)) < -80
    assert error_db(H.adjoint(signal), compiled.adjoint(x)) < -80


@given(
    st.sampled_from([GRID, of.OTFS(of.Grid(7, 3), "cp", 3), *WITH_SLOT_PREFIXES.values()]),
    st.lists(st.integers(0, 110), min_size=1, max_size=3),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_the_plain_channel_is_the_compiled_one_at_any_delay(wave, quarters, real):
    rate, count = getattr(wave, "grid", wave).sample_rate, len(quarters) + 1
    delays = np.array([4, *quarters]) / 4 / rate
    given = of.Paths(noise(2, count), delays, 3000 * noise(2, count, seed=1).real)
    check_agreement(wave, given, real)


@pytest.mark.parametrize("wave", [GRID, *WITH_SLOT_PREFIXES.values()])
@pytest.mark.parametrize("real", [torch.float32, torch.float64])
def test_the_plain_channel_at_the_prefixs_end_and_past_it(wave, real):
    check_agreement(wave, of.Paths(noise(4), np.array([0.3, 2, 3, 9.5]) * BIN, 1700), real)


@pytest.mark.parametrize("real", [torch.float32, torch.float64])
def test_the_plain_channel_on_a_realistic_link(real):
    link = of.preset("eva-realistic")
    check_agreement(link.waveform, link.fading.draw(1, rng=1), real)


@pytest.mark.parametrize("wave", [GRID, *WITH_SLOT_PREFIXES.values()])
def test_the_plain_channel_has_true_gradients_in_its_paths(wave):
    def both(x, gains, delay_bins, doppler_bins):
        H = oft.PathChannel(wave, gains, delay_bins * BIN, doppler_bins * STEP)
        return H(x), H.adjoint(x)

    values = noise(*GRID.shape), noise(2, 4), np.array([-1.2, 0, 1.4, 3.3]), noise(2, 4).real
    torch.manual_seed(0)
    given = [torch.tensor(one, requires_grad=True) for one in values]
    assert torch.autograd.gradcheck(both, given, atol=1e-7, rtol=1e-5, fast_mode=True)


def test_an_optimizers_step_changes_the_plain_channel():
    gains = torch.nn.Parameter(torch.ones(1, dtype=torch.complex128))
    H, x = oft.PathChannel(WAVEFORMS["ofdm"], gains, 0, 0), torch.ones(GRID.shape)
    assert list(H.parameters()) == [gains]
    for expected in (0.5, 0.25):
        (H(x).abs() ** 2).mean().backward()
        gains.data -= 0.25 * gains.grad
        gains.grad = None
        assert torch.allclose(H(x).real, expected * x)


def test_the_plain_channel_follows_the_signals_device():
    H = oft.PathChannel(GRID, [1, 1j], [0, BIN], 100)
    assert H.adjoint(H(torch.ones(GRID.shape, device="meta"))).device.type == "meta"


WAVE = WAVEFORMS["otfs-cp"]
MAPS = {
    "waveform": lambda x: oft.demodulate(WAVE, oft.modulate(WAVE, x)),
    "compiled": oft.Channel(of.WaveformChannel(WAVE, paths(), delay_model="continuous")),
    "plain": oft.PathChannel(WAVE, [1, 1j], [0, BIN], 100),
}


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_nan_passes_and_stays_in_its_frame(name, bad):
    clean = torch.tensor(noise(3, *GRID.shape)).to(torch.complex64)
    x, expected = clean.clone(), MAPS[name](clean)
    x[0, 1, 2], x[2] = bad, 2.0**70 * x[2]
    y = MAPS[name](x.requires_grad_())
    assert y[0].isnan().any()
    assert y.dtype == torch.complex64
    assert torch.equal(y[1], expected[1])
    assert torch.allclose(y[2] / 2.0**70, expected[2])
    (y[:2].abs() ** 2).sum().backward()
    assert x.grad[0].isnan().any()
    assert x.grad[1:].isfinite().all()


def test_a_nan_in_a_path_passes():
    H = oft.PathChannel(WAVE, 1, [[np.nan], [np.inf], [BIN]], 0)
    assert H(torch.ones(GRID.shape)).isnan().any(2).any(1).tolist() == [True, True, False]


@pytest.mark.parametrize("name", MAPS)
def test_an_empty_batch(name):
    assert MAPS[name](torch.ones(0, *GRID.shape)).shape == (0, *GRID.shape)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oft.modulate(WAVE, torch.ones(4, 6)), r"x must have shape \(..., 6, 4\)"),
        (lambda: oft.demodulate(WAVE, torch.ones(5)), r"samples must have shape \(..., 32\)"),
        (lambda: oft.modulate(GRID, torch.ones(6, 4)), "wave must be OTFS"),
        (lambda: oft.Channel(paths()), "channel must be an IdealChannel"),
        (lambda: oft.Channel(of.IdealChannel(GRID, paths(2)))(torch.ones(3, 6, 4)), "broadcast"),
        (lambda: oft.PathChannel(GRID, [[1], [1]], 0, 0)(torch.ones(3, 6, 4)), "broadcast"),
        (lambda: oft.PathChannel(GRID, [1, 1], [0, 0, 0], 0), "broadcast"),
        (lambda: oft.PathChannel(GRID, 1, 1j, 0), "delays must hold real numbers"),
        *(
            (lambda wave=wave: oft.PathChannel(wave, 1, 0, 0), "cyclic prefix on each slot")
            for wave in (None, *map(WAVEFORMS.get, ("otfs-zp", "afdm", "rrc", "hartley-cp")))
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_the_manuals_examples_learn():
    """With fewer frames. The last example checks itself."""
    page = (Path(__file__).parents[1] / "docs" / "stages.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```py\n(.*?)^```", page, re.S | re.M))
    link = of.preset("eva-realistic", M=16, N=8)
    names = {"of": of, "np": np, "link": link, "data": of.Dataset(link, (5, 20), 1000, seed=1)}
    exec(code.replace("frames=3200", "frames=256").replace("frames=2000", "frames=64"), names)

    def loss(net, batch=names["batch"]):
        llr = net(batch["y"], names["channel"], batch["noise_var"])
        return torch.nn.functional.softplus(llr * (2.0 * batch["bits"] - 1)).mean()

    assert loss(names["net"]) < 0.9 * loss(names["Unfolded"]())
    result = names["result"]
    assert result.curve("learned").ber.sum() < result.curve("one tap").ber.sum()
    first, *_, last = np.array(names["history"])
    assert (last < 0.85 * first).all()
