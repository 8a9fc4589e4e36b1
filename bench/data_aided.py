"""What `DataAided` costs: python bench/data_aided.py STUDY

The studies are losses, coded, channels, floor, errors, limits and times.
Each link is compared with a receiver that is given the channel of the very same frames.
A second argument scales the number of frames.
"""

import sys
import time
from dataclasses import replace

import numpy as np

import otfs_fast as of
from otfs_fast.estimation.data_aided import convergence

SCALE = float(sys.argv[2]) if len(sys.argv) > 2 else 1.0
QAM, ADDED, OFDM = {"constellation": "16qam"}, {"method": "superimposed"}, {"waveform": "ofdm"}
# Each link, and about the SNR at which it has a BER of 1e-3 or a block error rate of 0.1.
UNCODED = {
    "Embedded, QPSK": ({}, 12.8),
    "Embedded, 16-QAM": (QAM, 20.1),
    "Superimposed, QPSK": (ADDED, 12.8),
    "Superimposed, QPSK, AFDM": ({"waveform": "afdm"}, 13.0),
    "Embedded, QPSK, 2 x 2": ({"tx_antennas": 2, "rx_antennas": 2}, 9.3),
}
CODED = {
    "Superimposed, QPSK": (ADDED, 5.4),
    "Superimposed, 16-QAM": (ADDED | QAM, 11.1),
    "Scattered, QPSK": (OFDM, 5.7),
    "Scattered, 16-QAM": (OFDM | QAM, 11.1),
}
CHANNELS = {
    "Jakes": ({"doppler_model": "jakes"}, 11.3, 18.9),
    "ETU": ({"profile": "ETU"}, 12.4, 19.8),
    "TDL-C": ({"profile": "TDL-C", "delay_spread": 300e-9}, 12.0, 19.5),
    "TDL-D": ({"profile": "TDL-D", "delay_spread": 300e-9}, 10.8, 17.8),
    "At rest": ({"speed_kmh": 0}, 17.5, 24.8),
    "nr-slot": ({"preset": "nr-slot"}, 12.0, 19.3),
}


def aided(preset="eva-realistic", **settings):
    return of.preset(preset, estimator="data-aided", **settings)


def point(link, snr_db, frames):
    """Its measure "known" is the rate of a receiver that is given the same frames' channels."""

    def known(sent, _):
        paths = of.Paths(sent["gains"], sent["delays"], sent["dopplers"])
        out = link.receive(y=sent["y"], paths=paths, noise_var=sent["noise_var"], threads=1)
        is_wrong = out.bits != sent["bits"]
        return is_wrong.mean(axis=1) if link.code is None else is_wrong.any(axis=1) * 1.0

    options = {"importance": link.arrays.are_single, "threads": 1, "seed": 1}
    frames = max(int(frames * SCALE), 1)
    return of.simulate(link, snr_db, frames=frames, measures={"known": known}, **options).points[0]


def added_db(link):
    """The energy of a superimposed pilot. The others have that of the cells that they displace."""
    is_added = link.estimator.pilot == "superimposed"
    return (
        10 * np.log10(link.overhead / replace(link, estimator=None).overhead) if is_added else 0.0
    )


def loss(label, link, snr_db, frames):
    """At the rate that `link` has at `snr_db`: the BER, or with a code the block error rate."""
    measure = "ber" if link.code is None else "fer"
    ours = point(link, snr_db, frames)
    known = [one.measures["known"].mean for one in (ours, point(link, snr_db - 0.6, frames))]
    rate = getattr(ours, measure)
    gap = 0.6 * np.log(rate / known[0]) / np.log(known[1] / known[0]) + added_db(link)
    print(
        f"{label:<34} {snr_db:5.1f} dB  {measure} {rate:.2e}, known {known[0]:.2e}  "
        f"loss {gap:.2f} dB  NMSE {10 * np.log10(ours.nmse):.1f} dB",
        flush=True,
    )


def losses():
    for label, (settings, snr_db) in UNCODED.items():
        loss(label, aided(**settings), snr_db, 2000)


def coded():
    for label, (settings, snr_db) in CODED.items():
        loss(label, aided("eva-coded", **settings), snr_db, 2000)


def channels():
    for label, (settings, *snrs_db) in CHANNELS.items():
        for name, snr_db in zip(("qpsk", "16qam"), snrs_db, strict=True):
            loss(f"{label}, {name}", aided(**settings, constellation=name), snr_db, 1000)


def floor():
    for label, snr_db in (
        ("Embedded, QPSK", 17),
        ("Embedded, 16-QAM", 24.5),
        ("Superimposed, QPSK", 17),
    ):
        loss(label, aided(**UNCODED[label][0]), snr_db, 8000)


def known_data_bound(link, snr_db):
    """The LMMSE error if all that is sent is known, for paths spread evenly over the range."""
    (M, N), rate, spread = link.grid.shape, link.grid.sample_rate, link.spread
    points = np.linspace(0, 1, 201)
    delay = np.outer(np.fft.fftfreq(M) * rate, points * spread.max_delay)
    times = np.arange(0, link.waveform.n_samples, 8) / rate
    doppler = np.outer(times, (2 * points - 1) * spread.max_doppler)
    shares = [
        np.linalg.svd(np.exp(2j * np.pi * turns), compute_uv=False) ** 2
        for turns in (delay, doppler)
    ]
    prior = np.outer(*(each / each.sum() for each in shares))
    return np.sum(prior / (1 + prior * M * N * 10 ** (snr_db / 10)))


def errors():
    cases = [(label, aided(**settings), snr_db) for label, (settings, snr_db) in UNCODED.items()][
        :4
    ]
    cases += [
        (f"{label}, coded", aided("eva-coded", **s), snr) for label, (s, snr) in CODED.items()
    ]
    for label, link, snr_db in cases:
        frames = [of.replay(link, snr_db, seed=1, frame=i) for i in range(max(int(200 * SCALE), 1))]
        responses = [
            [link.channel(p).apply(f.x) for p in (f.paths, f.estimated_paths)] for f in frames
        ]
        true = np.mean([abs(estimated - real) ** 2 for real, estimated in responses])
        ratios = (
            true / known_data_bound(link, snr_db),
            np.mean([f.error_var for f in frames]) / true,
        )
        over, told = 10 * np.log10(ratios)
        print(f"{label:<34} error over the bound {over:+.1f} dB, error_var over it {told:+.1f} dB")


def limits():
    """Writes `USUAL`: the loosest tolerance of a fit's steps that adds a negligible error."""
    usual, frames = convergence.USUAL, max(int(32 * SCALE), 1)
    links = [(aided(**settings), snr_db) for settings, snr_db in UNCODED.values()]
    links += [(aided(constellation="64qam"), 26), (aided(**OFDM), 20), (aided("zak-veh-a"), 14)]

    def error_over_noise(limit):
        convergence.USUAL = limit
        points = [of.simulate(*one, frames=frames, seed=1, threads=1).points[0] for one in links]
        return np.array([one.nmse * 10 ** (one.snr_db / 10) for one in points])

    least, chosen = error_over_noise(convergence.TIGHT), convergence.TIGHT
    for tolerance in (0.25, 1.0, 4.0, 16.0, 64.0):
        added = error_over_noise(usual._replace(tolerance=tolerance)) - least
        print(f"tolerance {tolerance:<5} adds {np.round(added, 3)} of the noise", flush=True)
        if added.max() > convergence.NEGLIGIBLE / 2:  # the refits' own stop gives up some too
            break
        chosen = usual._replace(tolerance=tolerance)
    print(f"USUAL = IterationLimit{tuple(chosen)}")


def times():
    cases = [(label, aided(**settings), snr_db) for label, (settings, snr_db) in UNCODED.items()]
    cases += [
        (f"{label}, coded", aided("eva-coded", **s), snr) for label, (s, snr) in CODED.items()
    ]
    cases += [("Scattered, QPSK, one tap", aided(**OFDM), 12), ("nr-slot", aided("nr-slot"), 20)]
    for label, link, snr_db in cases:
        frames, best = max(int(256 * SCALE), 1), [np.inf, np.inf]
        pair = link, replace(link, estimator=None)  # set up in the first round only
        for _ in range(3):
            for i, one in enumerate(pair):
                start = time.process_time()
                of.simulate(one, snr_db, frames=frames, threads=1)
                best[i] = min(best[i], (time.process_time() - start) / frames * 1e6)
        print(
            f"{label:<34} {best[0]:6.0f} us, known {best[1]:6.0f} us: {best[0] / best[1]:.2f} times"
        )


if __name__ == "__main__":
    STUDIES = {f.__name__: f for f in (losses, coded, channels, floor, errors, limits, times)}
    STUDIES[sys.argv[1]]()
