"""The figures of docs/arrays.md: python bench/arrays.py [statistics] [closed] [sionna] [pilots] ...

`statistics` and `sionna` compare with stored output of Sionna, and need that folder as `--vectors`.
"""

import argparse
import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.special

import otfs_fast as of

QPSK = of.Constellation.named("qpsk")
ARRAYS = {
    "ula": (of.AntennaArray(4), of.AntennaArray(2)),
    "xpol": (of.AntennaArray(2, 1, "cross", "38.901"), of.AntennaArray(1, 1, "vh")),
}


def moments(paths):
    """The power, and the mean and RMS spread of the delay in ns and of the Doppler shift in Hz."""
    powers, found = abs(paths.gains) ** 2, [paths.mean_power]
    for values in 1e9 * paths.delays, paths.dopplers:
        mean = np.average(values, weights=powers)
        found += [mean, np.average((values - mean) ** 2, weights=powers) ** 0.5]
    return found


def statistics(options):
    """Covariances and moments against those of 2000 of Sionna's draws."""
    stored = np.load(options.vectors / "sionna_cdl.npz")
    for letter in "ACD":
        for kind, ends in ARRAYS.items():
            paths = of.CDL(f"CDL-{letter}", 300e-9, 400.3, *ends, heading_deg=30).draw(200, rng=1)
            gains = paths.gains.reshape(200, 8, -1)
            expected, (values, errors) = (
                stored[f"{letter}_{kind}_{name}"].T for name in ("covariance", "moments")
            )
            gap = abs(np.einsum("fip,fjp->ji", gains, gains.conj()) / 200 - expected).max()
            parts = np.array([moments(paths[i::20]) for i in range(20)])
            errors = np.hypot(errors, parts.std(axis=0, ddof=1) / 20**0.5)
            print(
                f"CDL-{letter} {kind:4}: covariance off by {gap / values[0]:.3f} of the power; "
                f"moments by {np.round((moments(paths) - values) / errors, 1)} standard errors"
            )


def closed(options):
    """Flat Rayleigh fading. Zero forcing leaves `n_tx - n_rx + 1` branches of diversity."""
    for name, n_tx, n_rx, branches, snr_db in [
        ("mrt", 8, 1, 8, -3),
        ("zf", 8, 4, 5, 0),
        (None, 1, 64, 64, -12),
    ]:
        beamformer = name and of.Beamformer(name, n_rx)
        antennas = {"tx_antennas": n_tx, "rx_antennas": n_rx, "beamformer": beamformer}
        link = of.Link(of.Grid(8, 4), of.Fading([0]), "qpsk", "one-tap", **antennas)
        point = of.simulate(link, snr_db, frames=10 * options.frames, threads=1).points[0]
        exact = of.matched_filter_bound(snr_db, [1], "qpsk", rx_antennas=branches)
        print(
            f"{name or 'combining'}, {n_tx} to {n_rx}: BER {point.ber:.4f} "
            f"({point.ber_low:.4f} to {point.ber_high:.4f}), closed form {exact:.4f}"
        )
    fading = of.Fading([0], max_doppler=500, doppler_model="jakes")
    for age in 0, 2e-4, 4e-4, 7.65e-4, 12e-4:
        beamformer = of.Beamformer("mrt", csi_age=age)
        link = of.Link(of.Grid(2, 1), fading, tx_antennas=16, beamformer=beamformer)
        gains = abs(of.Dataset(link, 0, options.frames)[:]["response"][:, 0, 0]) ** 2
        exact = 1 + 15 * scipy.special.j0(2 * np.pi * 500 * age) ** 2
        print(
            f"mrt from 16, {age * 1e3:.2f} ms old at 500 Hz: gain {gains.mean():.2f} "
            f"+- {gains.std() / gains.size**0.5:.2f}, 1 + 15 J0^2 = {exact:.2f}"
        )


def block_errors(cdl, ebn0s_db, seed, frames=50):
    """Sionna's CDL tutorial: a code word on each of four streams, at rest, with a known channel."""
    grid, code, rng = of.Grid(60, 12), of.LDPC(720, 1440), np.random.default_rng(seed)
    beamformer = of.Beamformer("zf", 4) if cdl.direction == "downlink" else None
    link = of.Link(grid, cdl, waveform=of.OFDM(grid, 6), beamformer=beamformer)
    rays = cdl.draw(frames, rng=rng)
    # At rest a cluster is one path. Each draw is scaled to unit power over the 72 subcarriers.
    gains = rays.gains.reshape(*rays.batch_shape, -1, 20).sum(axis=-1)
    response = gains @ np.exp(-2j * np.pi * np.outer(cdl.delays, 15e3 * np.arange(-36, 36)))
    gains /= np.mean(abs(response) ** 2, axis=(1, 2, 3), keepdims=True) ** 0.5
    H, bits = link.channel(of.Paths(gains, cdl.delays, 0)), rng.integers(2, size=(frames, 4, 720))
    x = QPSK.map(code.encode(bits, threads=1)).reshape(frames, 4, 12, 60).swapaxes(2, 3)
    clean, errors = H.apply(x.astype(np.complex64), threads=1), []
    for ebn0_db in ebn0s_db:
        noise_var = (14 / 12) * (78 / 72) / (4 * 10 ** (ebn0_db / 10))
        llr = (
            of.OneTap()
            .detect(of.awgn(clean, noise_var, rng=rng), H, noise_var, QPSK, threads=1)
            .llr
        )
        words = llr.reshape(frames, 4, 60, 12, 2).swapaxes(2, 3).reshape(frames, 4, 1440)
        errors.append((code.decode(words, threads=1).bits != bits).any(axis=2).mean(axis=1))
    return errors


def sionna(options):
    """The Eb/N0 that Sionna needs for each of our BLERs, less ours: positive if we are better."""
    stored = json.loads((options.vectors / "sionna_cdl_bler.json").read_text())
    base = of.AntennaArray(4, 1, "cross", "38.901")
    terminal = of.AntennaArray(2, 1, "cross", "38.901", bearing_deg=180)
    for key, direction in ("uplink", "uplink"), ("downlink_zf", "downlink"):
        for name, rows in stored[key].items():
            ebn0s_db, *_, wrong, blocks = np.transpose(rows)
            theirs, cdl = wrong / blocks, of.CDL(name, 100e-9, 0, base, terminal, direction)
            # Where few frames tell the BLER, and where it tells the Eb/N0.
            (chosen,) = np.nonzero((theirs * options.frames > 15) & (theirs < 0.7))
            seeds = range(max(options.frames // 50, 1))
            ours = np.hstack([block_errors(cdl, ebn0s_db[chosen], seed) for seed in seeds])
            slopes = np.gradient(np.log(theirs), ebn0s_db)
            for i, each in zip(chosen, ours, strict=True):
                gap = np.log(each.mean() / theirs[i]) / slopes[i]
                error = each.std() / each.size**0.5 / each.mean() / -slopes[i]
                print(
                    f"{direction} {name}, {ebn0s_db[i]:3.0f} dB: BLER {each.mean():.3f}, Sionna's "
                    f"{theirs[i]:.3f}; {gap:+.2f} dB +- {error:.2f}",
                    flush=True,
                )


def pilots(options):
    """What estimating the beamformed channel leaves: 16 to 2 antennas, 16-QAM, EVA, 96 x 14."""
    warnings.filterwarnings("ignore", ".*DataAided can explain")
    common = {"M": 96, "N": 14, "tx_antennas": 16, "rx_antennas": 2, "constellation": "16qam"}
    for settings in [
        {"estimator": "data-aided", "speed_kmh": 120},
        {"estimator": "data-aided", "speed_kmh": 500},
        {"estimator": "data-aided", "speed_kmh": 120, "subband": 8},
        {"estimator": "dmrs", "speed_kmh": 30, "waveform": "ofdm"},
    ]:
        link = of.preset("eva-realistic", **common, **settings, beamformer="zf", streams=2)
        frames = max(options.frames // 50, 2)
        low, high = of.simulate(link, [6, 30], frames=frames, threads=1).points
        known = of.simulate(replace(link, estimator=None), 6, frames=frames, threads=1).points[0]
        print(
            f"{settings}: BER at 6 dB {low.ber:.1e}, known {known.ber:.1e}; "
            f"NMSE at 30 dB {10 * np.log10(high.nmse):.0f} dB"
        )


def prediction(options):
    """The gain of MRT from 32 antennas, in decibels, from responses with an error of -10 dB."""
    for profile in {"profile": "EVA"}, {"profile": "CDL-C", "delay_spread": 300e-9}:
        for speed in 120, 500:
            link = of.preset(
                "eva-realistic",
                M=48,
                N=8,
                tx_antennas=32,
                beamformer="mrt",
                speed_kmh=speed,
                **profile,
            )
            line = f"{profile['profile']} at {speed} km/h, as seen / predicted:"
            for age in 0, 0.5e-3, 2e-3:
                gains = []
                for predict in False, True:
                    block = of.Beamformer("mrt", 1, age, -10, predict=predict)
                    data = of.Dataset(
                        replace(link, beamformer=block), 0, max(options.frames // 25, 2)
                    )
                    gains.append(10 * np.log10(np.mean(abs(data[:]["response"]) ** 2)))
                line += f"  {age * 1e3:g} ms {gains[0]:.1f} / {gains[1]:.1f}"
            print(line, flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (statistics, closed, sionna, pilots, prediction)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument(
        "--vectors", type=Path, default=Path(__file__).parents[2] / "shared/vectors"
    )
    parser.add_argument("--frames", type=int, default=500)
    given = parser.parse_args()
    for name in given.parts:
        parts[name](given)
