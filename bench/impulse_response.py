"""How closely snapshots give a channel back, and what they cost.

python bench/impulse_response.py error   the interpolation against the true gains, in dB
python bench/impulse_response.py time    a whole link with EP, against the same channels as Paths
"""

import sys
import time
from dataclasses import replace

import numpy as np

import otfs_fast as of
from otfs_fast.channel.impulse_response import as_paths

LINK = of.preset("eva-realistic")
RATE, SAMPLES = LINK.grid.sample_rate, LINK.waveform.n_samples
DELAYS = np.array(LINK.fading.delays)
MODELS = ("ray", "jakes")


def gains_at(paths, times):
    """Each tap's gain at the time of reception, `(frames, taps, times)`."""
    gains = np.zeros((len(paths.gains), len(DELAYS), len(times)), complex)
    for frame, row in enumerate(gains):
        one = paths[frame]
        turns = one.dopplers[:, None] * (times - one.delays[:, None])
        row[:] = (one.delays == DELAYS[:, None]) * one.gains @ np.exp(2j * np.pi * turns)
    return gains


def both(model, frames, count):
    """Channels as paths, and as so many snapshots a frame, in single precision as Sionna's are."""
    paths = replace(LINK.fading, doppler_model=model).draw(frames, rng=1)
    rate = count * RATE / SAMPLES
    gains = gains_at(paths, np.arange(count) / rate).astype(np.complex64)
    return paths, of.ImpulseResponse(gains, DELAYS, rate)


def error():
    times = np.linspace(0, (SAMPLES - 1) / RATE, 500)
    print("model  snapshots  rays a tap  whole frame  last sample")
    for model in MODELS:
        for count in (16, 32, 64, 128, SAMPLES):
            paths, response = both(model, 20, count)
            rays = as_paths(response, SAMPLES / RATE)
            errors = (abs(gains_at(rays, times) - gains_at(paths, times)) ** 2).sum(1).mean(0)
            whole, last = 10 * np.log10(np.array([errors.mean(), errors[-1]]) / paths.mean_power)
            each = np.count_nonzero(rays.gains) / response.delays.size
            print(f"{model:6} {count:9} {each:11.1f} {whole:12.0f} {last:12.0f}")


def timing(frames=200, snr_db=12):
    for model in MODELS:
        links = [replace(LINK, fading=one) for one in both(model, frames, 4 * LINK.grid.N)]
        best, bers = [np.inf, np.inf], [0.0, 0.0]
        for _ in range(3):
            for i, link in enumerate(links):
                start = time.process_time()
                bers[i] = of.simulate(link, snr_db, frames=frames, threads=1).points[0].ber
                best[i] = min(best[i], (time.process_time() - start) / frames)
        for name, seconds, ber in zip(("paths", "snapshots"), best, bers, strict=True):
            print(f"{model:6} {name:10} {seconds * 1e3:.2f} ms a frame, BER {ber:.3e}")
        print(f"{model:6} ratio {best[1] / best[0]:.2f}")


if __name__ == "__main__":
    {"error": error, "time": timing}[sys.argv[1]]()
