"""Importance sampling against a plain run, and a deep curve: python bench/importance.py FILE.png"""

import sys
from functools import partial

from matplotlib.figure import Figure

import otfs_fast as of

link = of.preset("paper-detection", detector="ep")
stop = of.Stop(precision=0.1, frames=10**8)
weighted = [of.simulate(link, 16.5, stop=stop, importance=True, seed=seed) for seed in range(1, 6)]
print("Importance sampling", *weighted, sep="\n", flush=True)
plain = of.simulate(link, 16.5, frames=2_000_000, seed=2)
print("Plain", plain, f"{plain.points[0].seconds:.1f} s", sep="\n", flush=True)
# The frames needed grow as the inverse square of the precision.
needed = plain.points[0].frames * (1.96 / 0.1) ** 2 / plain.points[0].effective_errors
gains = ", ".join(f"{needed / result.points[0].frames:.0f}" for result in weighted)
print(f"A plain run would need {needed:.1e} frames, which is {gains} times as many")

curve = of.simulate(
    link, range(4, 23, 2), stop=of.Stop(precision=0.1, frames=200_000), importance=True
)
print(curve, f"{sum(point.seconds for point in curve.points):.1f} s", sep="\n")
bound = partial(of.matched_filter_bound, fading=link.fading, constellation="bpsk")
ax = Figure((6.4, 4.4), dpi=110, layout="constrained").add_subplot(title="EP on paper-detection")
of.plot.ber(
    {"Importance sampling": curve, "Plain run": plain}, ax, bounds={"Matched-filter bound": bound}
)
of.plot.save(ax, sys.argv[1])
