"""What a radio's synchronization costs: python bench/modem.py loss|floor|noise|speed|memory

All on `eva-coded` with `DataAided`. A second argument scales the number of frames or samples.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import otfs_fast as of
from otfs_fast.radio.finder import FrameFinder
from otfs_fast.simulation.bursts import on_clock

SCALE = float(sys.argv[2]) if __name__ == "__main__" and len(sys.argv) > 2 else 1.0
LINK = of.preset("eva-coded", estimator="data-aided")
BATCH = 100


def batch(modem, snr_db, seed):
    """Bits, their recording, and the same frames through the same paths, perfectly synchronized.

    Each burst has its own channel, wait and carrier offset. The clock is off by 20 ppm.
    """
    link, rng, noise_var = modem.link, np.random.default_rng(seed), 10 ** (-snr_db / 10)
    rate = link.grid.sample_rate
    bits = rng.integers(2, size=(BATCH, link.bits_per_frame), dtype=np.uint8)
    paths = link.fading.draw(BATCH, rng=rng)
    samples = link.transmit(bits, threads=1).samples
    ideal = of.propagate(samples, paths, rate, waveform=link.waveform, threads=1)
    bursts = np.pad(modem.transmit(bits, threads=1).reshape(BATCH, -1), [(0, 0), (0, 100)])
    met = paths.after(-modem.synchronizer.burst.frame_start / rate)
    waits, offsets = rng.uniform(0, 40 / rate, (BATCH, 1)), rng.uniform(-0.05, 0.05, (BATCH, 1))
    moved = of.Paths(met.gains, met.delays + waits, met.dopplers + offsets * rate)
    heard = on_clock(of.propagate(bursts, moved, modem.sample_rate, threads=1), 20).ravel()
    return bits, of.awgn(heard, noise_var, rng=rng) + 1, of.awgn(ideal, noise_var, rng=rng)


def loss():
    modem, snrs, rates = of.Modem(LINK), (5.0, 5.75), []
    for snr_db in snrs:
        failed, missed = [], 0
        for seed in range(round(30 * SCALE)):
            bits, recording, ideal = batch(modem, snr_db, seed)
            found = modem.receive(recording, threads=1)
            rows = np.rint(found.starts / (recording.size / BATCH)).astype(int)
            is_lost = np.ones(BATCH, bool)
            is_lost[rows[(found.bits == bits[rows]).all(axis=1)]] = False
            known = LINK.receive(ideal, noise_var=10 ** (-snr_db / 10), threads=1)
            failed.append([(known.bits != bits).any(axis=1), is_lost])
            missed += BATCH - np.unique(rows).size
        rates.append(np.mean(failed, axis=2))
        perfect, ours = rates[-1].mean(axis=0)
        print(f"{snr_db} dB: BLER {perfect:.4f} if perfect, {ours:.4f} if found; {missed} missed")

    def gap(seeds):
        low, high = (np.log(one[seeds].mean(axis=0)) for one in rates)
        return np.diff(snrs[0] + np.diff(snrs) * (np.log(0.1) - low) / (high - low))[0]

    count = len(rates[0])
    draws = [gap(seeds) for seeds in np.random.default_rng(0).integers(count, size=(1000, count))]
    low, high = np.percentile(draws, [2.5, 97.5])
    print(f"loss at a BLER of 0.1: {gap(np.arange(count)):.2f} dB ({low:.2f} to {high:.2f})")


def floor():
    """The error of the channel estimate when there is no noise to speak of, over its power."""
    cases = {"cp": {}, "cp, at rest": {"speed_kmh": 0}, "zp": {"prefix": "zp"}}
    for label, changes in cases.items():
        modem = of.Modem(of.preset("eva-coded", estimator="data-aided", **changes))
        found = modem.receive(batch(modem, 45, 0)[1], threads=1)
        median, worst = np.percentile(found.estimate.error_var / found.gains, [50, 90])
        print(f"{label}: median {10 * np.log10(median):.0f} dB, 90% {10 * np.log10(worst):.0f} dB")


def noise():
    count, rng = round(10 * SCALE), np.random.default_rng(1)
    pieces = (of.awgn(np.zeros(10**6, np.complex64), 1.0, rng=rng) for _ in range(count))
    valid = [one for found in of.Modem(LINK).receive_pieces(pieces) for one in found.is_valid]
    print(f"{count} million samples of noise: {len(valid)} frames, {sum(valid)} valid")


def pushed(modem, recording, size=4096):
    stream = modem.stream(threads=1)
    parts = [stream.push(recording[at : at + size]) for at in range(0, recording.size, size)]
    return [*parts, stream.flush()]


def front_end(modem, recording, size=4096):
    """The frames as they are cut out, and not decoded."""
    finder = FrameFinder(modem.synchronizer, 1)
    parts = [finder.push(recording[None, at : at + size]) for at in range(0, recording.size, size)]
    return [part for part in (*parts, finder.finish(recording[None, :0])) if part]


def speed():
    """CPU seconds for a second of recording at 15 dB; under 1 keeps up with the radio."""
    modem = of.Modem(LINK)
    _, recording, ideal = batch(modem, 15, 0)
    quiet = of.awgn(np.zeros_like(recording), 1.0, rng=1)
    for label, work in {
        "frames without gaps, at once": lambda: modem.receive(recording, threads=1),
        "the link's receiver alone": lambda: LINK.receive(ideal, noise_var=10**-1.5, threads=1),
        "in buffers of 65536": lambda: pushed(modem, recording, 65536),
        "in buffers of 4096": lambda: pushed(modem, recording),
        "the front end alone, in those": lambda: front_end(modem, recording),
        "noise, in those": lambda: pushed(modem, quiet),
    }.items():
        times = []
        for _ in range(max(round(5 * SCALE), 1)):
            start = time.thread_time()
            work()
            times.append(time.thread_time() - start)
        print(f"{label}: {min(times) * modem.sample_rate / (BATCH * modem.burst_length):.2f}")


def memory():
    """The peak of `otfs-fast receive` on 1 GB, which is one short recording over and over."""
    with tempfile.TemporaryDirectory() as folder:
        sent, short, long = (Path(folder, name) for name in ("sent", "short.cf32", "long.cf32"))
        sent.write_bytes(np.random.default_rng(1).bytes(50_000))
        command = [sys.executable, "-m", "otfs_fast"]
        subprocess.run([*command, "transmit", sent, "--out", short], check=True)
        samples = np.fromfile(short, np.complex64)
        samples = of.awgn(samples, 2 * np.mean(abs(samples) ** 2) / 10**1.5, rng=2)
        with long.open("wb") as file:
            while file.tell() < 1e9 * SCALE:
                samples.tofile(file)
        flags = ["--out", Path(folder, "back"), "--annotate", "--threads", "1"]
        done = subprocess.run([*command, "receive", long, *flags], check=True, capture_output=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3
        print(done.stdout.decode().splitlines()[-1])
        print(f"{long.stat().st_size / 1e6:.0f} MB of samples: at most {peak:.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", of.OtfsWarning)
    STUDIES = {f.__name__: f for f in (loss, floor, noise, speed, memory)}
    STUDIES[sys.argv[1]]()
