"""Prints the tables of docs/codes.md: python bench/codes.py [noise|waveforms]"""

import sys

import numpy as np

import otfs_fast as of

# Each code, an SNR near BLER 0.01, and one beyond its waterfall.
CODES = [
    (256, 512, 2.0, 3.0),
    (1024, 2048, 1.25, 2.0),
    (4096, 8192, 0.85, 1.37),
    (1280, 6400, -3.85, -3.557),
    (1280, 1920, 3.25, 3.733),
    (8448, 9504, 6.1, 6.291),
]
# Each constellation and rate, and an SNR near BLER 0.1 on eva-coded.
CASES = [("qpsk", 1 / 2, 4.9), ("16qam", 1 / 2, 10.5), ("qpsk", 5 / 6, 9.3)]
RECEIVERS = [
    *(("otfs", "ep", passes) for passes in (1, 2, 4, 8)),
    *((waveform, "ep", passes) for waveform in ("afdm", "ofdm") for passes in (1, 4)),
    ("ofdm", "one-tap", 1),
]


def awgn_llr(code, snr_db, blocks, rng):
    """Bits, and their LLRs after Gray QPSK in white noise."""
    bits, mean = rng.integers(2, size=(blocks, code.k), dtype=np.uint8), 2 * 10 ** (snr_db / 10)
    clean = np.float32(mean) - np.float32(2 * mean) * code.encode(bits)
    return bits, of.awgn(clean.view(np.complex64), 4 * mean, rng=rng).view(np.float32)


def block_errors(code, snr_db, blocks):
    rng, errors = np.random.default_rng(1), 0
    for _ in range(blocks // 100):
        bits, llr = awgn_llr(code, snr_db, 100, rng)
        errors += (code.decode(llr).bits != bits).any(axis=1).sum()
    return errors


def noise():
    for k, n, near, beyond in CODES:
        code, snrs = of.LDPC(k, n), near + np.array([0.08, 0, -0.08])
        logs = [np.log(block_errors(code, snr_db, 10_000) / 10_000) for snr_db in snrs]
        crossing = np.polyval(np.polyfit(logs, snrs, 1), np.log(0.01))
        errors = block_errors(code, beyond, 300_000)
        print(
            f"({k}, {n}): 0.01 at {crossing:.2f} dB; {errors} of 300,000 at {beyond} dB", flush=True
        )


def gap_db(link, snr_db, frames):
    """The BLER at this SNR, and how much sooner the same channels' outage falls that low."""
    bler = of.simulate(link, snr_db, frames=frames).points[0].fer
    lower = snr_db - np.arange(0, 10, 0.01)
    return bler, snr_db - lower[np.argmax(of.outage_bound(lower, link, frames=frames) >= bler)]


def waveforms(frames=2500):
    for constellation, code_rate, snr_db in CASES:
        common = {"constellation": constellation, "code_rate": code_rate, "prefix_overhead": 0.04}
        for waveform, detector, passes in RECEIVERS:
            own = {"waveform": waveform, "detector": detector, "turbo_passes": passes}
            bler, gap = gap_db(of.preset("eva-coded", **common, **own), snr_db, frames)
            print(
                f"{constellation}, rate {code_rate:.2f}, {waveform}, {detector}, {passes} passes: "
                f"BLER {bler:.3f} at {snr_db} dB, {gap:.2f} dB from outage",
                flush=True,
            )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["noise", "waveforms"]:
        {"noise": noise, "waveforms": waveforms}[name]()
