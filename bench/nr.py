"""The figures of docs/nr.md: python bench/nr.py [pusch] [study] [repetition] [overheads] [time]"""

import math
import sys
import time
import warnings
from dataclasses import replace

import numpy as np

import otfs_fast as of

# TS 38.104 section 8.2.1.2: the reference channel, resource blocks, spacing in kHz, receive
# antennas, and the SNR in decibels by which 70% of the throughput is required.
PUSCH = [
    ("A3-9", 52, 15, 2, -2.5),
    ("A4-9", 52, 15, 2, 10.2),
    ("A5-9", 52, 15, 2, 12.2),
    ("A3-13", 106, 30, 2, -2.5),
    ("A4-13", 106, 30, 2, 10.0),
    ("A5-13", 106, 30, 2, 12.4),
    ("A3-10", 106, 15, 4, -5.5),
    ("A4-10", 106, 15, 4, 6.2),
    ("A5-10", 106, 15, 4, 8.6),
    ("A5-13", 106, 30, 4, 8.5),
]
CASES = {"A3": (2, "TDLB100", 400), "A4": (16, "TDLC300", 100), "A5": (20, "TDLA30", 10)}
# By the largest Doppler shift, the SNR for a BLER of 0.1 in P. N. Alevizos's ofdm_vs_otfs.
STUDY = {None: 2.06, 200: 7.98, 400: 7.67, 600: 7.64, 800: 7.8, 1000: 8.03}


def pusch_link(name, blocks, spacing_khz, rx_antennas):
    M = 12 * blocks
    return of.preset(
        "nr-pusch",
        **dict(zip(("mcs", "profile", "max_doppler"), CASES[name[:2]], strict=True)),
        M=M,
        subcarrier_spacing=1e3 * spacing_khz,
        prefix_length=round(M * 144 / 2048),
        rx_antennas=rx_antennas,
    )


def pusch(frames=120):
    for *row, required in PUSCH:
        link, cells = pusch_link(*row), []
        for point in of.simulate(link, [required, required - 4], frames=frames, threads=1).points:
            mean, low, high = 100 * np.array(point.measures["throughput"]) / link.peak_throughput
            cells.append(f"{mean:.0f}% ({low:.0f} to {high:.0f})")
        print(*row, link.bits_per_frame, required, *cells, sep=" | ", flush=True)


def study_link(doppler):
    grid, jakes = of.Grid(156, 14, 30e3), {"delay_spread": 300e-9, "doppler_model": "jakes"}
    return of.Link(
        grid,
        doppler and of.Fading.named("TDL-C", doppler, **jakes),
        waveform=of.OFDM(grid, 11),  # its 18 samples at 7.68 MHz
        estimator=of.DMRS((2, 11), cdm_groups_without_data=1),
        code=of.LDPC(1841, 3682),
    )


def study_llr(link, y):
    """The study's receiver: 18 taps by least squares, then lines between the two symbols."""
    known, symbols = link.layout.known, [2, 11]
    rows = np.flatnonzero(known[:, 2])
    taps = np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(156) * 156 / 256, np.arange(18)))
    gains = y[:, rows][..., symbols] / known[rows][:, symbols]
    fitted = taps @ np.linalg.pinv(taps[rows]) @ gains
    noise_var = np.sum(abs(gains - fitted[:, rows]) ** 2, axis=(1, 2)) / (2 * (rows.size - 18))
    later = np.interp(np.arange(14), symbols, [0, 1])
    weights = np.stack([1 - later, later])
    h = fitted @ weights
    variances = noise_var[:, None, None] * (1 + 18 / rows.size * np.sum(weights**2, axis=0))
    data = link.layout.is_data
    return link.constellation.llr((y / h)[:, data], (variances / abs(h) ** 2)[:, data], threads=1)


def study_failures(link, frames):
    """With our receiver, and with the study's estimator before our decoder."""
    ours = link.receive(y=frames["y"], threads=1)
    decided = ours.bits, link.frame_code.decode(study_llr(link, frames["y"]), 1).bits
    return [(bits != frames["bits"]).any(axis=1).sum() for bits in decided]


def crossing(snrs, rates, level=0.1):
    """On a logarithmic axis, between the two points around it or from the nearest two."""
    i = np.clip(np.count_nonzero(rates > level) - 1, 0, len(snrs) - 2)
    first, second = np.log(np.maximum(rates[i : i + 2], 1e-3))
    return snrs[i] + (snrs[i + 1] - snrs[i]) * (first - math.log(level)) / (first - second)


def study():
    for doppler, published in STUDY.items():
        link = study_link(doppler)
        snrs, count = ([6.5, 8.0], 1200) if doppler else (np.arange(1, 2.6, 0.3), 300)
        rates = np.zeros((len(snrs), 2))
        for row, snr_db in zip(rates, snrs, strict=True):
            data = of.Dataset(link, snr_db, count)
            for first in range(0, count, 50):
                row += np.divide(study_failures(link, data[first : first + 50]), count)
        print(doppler, published, *(f"{crossing(snrs, one):.2f}" for one in rates.T), flush=True)


def repetition(frames=400):
    grid = of.Grid(48, 14)
    once = of.Link(grid, waveform=of.OFDM(grid), code=of.TransportBlock(656, 1344))
    twice = replace(once, harq_transmissions=2, harq_rv_order=[0])
    for link, lowest in ((once, 0.7), (twice, -2.3)):
        result = of.simulate(link, lowest + np.arange(3) * 0.3, frames=frames, threads=1)
        print(link.harq_transmissions, result.snr_at(0.1, y="bler"))


def overheads():
    """Of the links that the recipe compares: the share of data cells, and the time-bandwidth."""
    common = {"M": 72, "N": 14, "subcarrier_spacing": 30e3, "profile": "TDLC300"}
    for speed_kmh, symbols in ((30, "2+11"), (500, "2+5+8+11")):
        for own in (
            {"waveform": "ofdm", "dmrs_symbols": symbols, "dmrs_groups": 1, "estimator": "dmrs"},
            {"waveform": "dft-s-ofdm", "dmrs_symbols": symbols, "estimator": "dmrs"},
            {"waveform": "otfs", "estimator": "data-aided"},
            {"waveform": "zak", "pulse": "gaussian-sinc", "estimator": "data-aided"},
        ):
            link = of.preset("eva-realistic", **common, **own, speed_kmh=speed_kmh)
            share = link.layout.is_data.mean()
            spent = link.bits_per_frame / link.peak_throughput / link.grid.size - 1
            print(f"{own['waveform']} at {speed_kmh} km/h: {share:.0%} data, {spent:.0%} overhead")


def seconds_each(name, snr_db, frames):
    """Processor time for one transmission: the least of three runs."""
    link, times = of.preset(name), []
    for _ in range(3):
        start = time.process_time()
        point = of.simulate(link, snr_db, frames=frames, threads=1).points[0]
        sent = frames * (1 + point.measures.get("retransmissions", [0])[0])
        times.append((time.process_time() - start) / sent)
    return min(times)


def speed():
    unit = seconds_each("eva-realistic", 12, 200)
    for snr_db in (10.2, 6.2):
        each = seconds_each("nr-pusch", snr_db, 50)
        print(f"{snr_db} dB: {1e3 * each:.2f} ms, or {each / unit:.1f} frames of eva-realistic")


if __name__ == "__main__":
    # At 30 kHz, TDLC300 and TDL-C outlast NR's prefix, in the standard's tests as here.
    warnings.filterwarnings("ignore", "prefix_length is")
    jobs = {"pusch": pusch, "study": study, "repetition": repetition}
    jobs |= {"overheads": overheads, "time": speed}
    for name in sys.argv[1:] or jobs:
        jobs[name]()
