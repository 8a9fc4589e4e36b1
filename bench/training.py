"""A training step through the compiled channel and through the plain one, on one thread.

python bench/training.py [DEVICE]   with a device such as cuda, PathChannel runs there

The step is that of an unfolded detector: four rounds of the channel and its adjoint, the gradients
of its step sizes, and their update. Each step builds its channel anew, as one on new frames would.
Neither side takes gradients in the paths. The rows with 9 paths are eva-realistic's own channel;
the others have random paths within its range. It needs the torch extra.
"""

import sys
import time

import numpy as np
import torch

import otfs_fast as of
import otfs_fast.torch as oft

FRAMES, ROUNDS, REPEATS = 16, 4, 5


def step(H, y, x, sizes):
    found = torch.zeros_like(y)
    for size in sizes:
        found = found + size * H.adjoint(y - H(found))
    loss = (abs(found - x) ** 2).mean()
    (gradient,) = torch.autograd.grad(loss, sizes)
    return (sizes - 0.01 * gradient).tolist(), gradient.cpu().numpy()


def timed(build, y, x, device):
    """The least seconds that a step takes, and its gradient."""
    clock = time.process_time if device == "cpu" else time.perf_counter
    y, x = (torch.tensor(one, dtype=torch.complex64, device=device) for one in (y, x))
    sizes, times = torch.full([ROUNDS], 0.2, device=device, requires_grad=True), []
    while len(times) < 2 or (len(times) < REPEATS and sum(times) < 2):
        start = clock()
        gradient = step(build(), y, x, sizes)[1]
        times.append(clock() - start)
    return min(times), gradient


def compare(wave, paths, device):
    x = of.awgn(np.zeros((FRAMES, *wave.grid.shape)), 1.0, rng=2)
    arrays = [
        torch.tensor(one, device=device) for one in (paths.gains, paths.delays, paths.dopplers)
    ]

    def channel():
        return of.WaveformChannel(wave, paths, delay_model="continuous")

    y = of.awgn(channel().apply(x), 0.05, rng=3)
    compiled, expected = timed(lambda: oft.Channel(channel()), y, x, "cpu")
    plain, gradient = timed(lambda: oft.PathChannel(wave, *arrays), y, x, device)
    gap = np.linalg.norm(gradient - expected) / np.linalg.norm(expected)
    print(
        f"{wave.grid.shape!s:10} {paths.gains.shape[-1]:5} {compiled * 1e3:12.1f} "
        f"{plain * 1e3:16.1f} {plain / compiled:6.1f} {gap:15.0e}"
    )


def main(device="cpu"):
    torch.set_num_threads(1)
    print("grid       paths  Channel, ms  PathChannel, ms  ratio  gradients' gap")
    rng = np.random.default_rng(1)
    for M, N in (128, 32), (32, 16):
        link = of.preset("eva-realistic", M=M, N=N)
        compare(link.waveform, link.fading.draw(FRAMES, rng=1), device)
        for count in 4, 24:
            gains = of.awgn(np.zeros((FRAMES, count)), 1 / count, rng=rng)
            delays = rng.uniform(0, max(link.fading.delays), gains.shape)
            dopplers = rng.uniform(-1850, 1850, gains.shape)
            compare(link.waveform, of.Paths(gains, delays, dopplers), device)


if __name__ == "__main__":
    main(*sys.argv[1:])
