"""Draws BER against time per frame for every detector: python bench/detector_chart.py FILE.png"""

import sys
import timeit

from cases import Case
from matplotlib.figure import Figure

import otfs_fast as of

DETECTORS = {
    "EP": {"detector": "ep"},
    "LMMSE": {"detector": "lmmse"},
    "Message passing": {"detector": "mp"},
    "Gibbs": {"detector": "gibbs"},
    "Gibbs from LMMSE": {"detector": "gibbs", "init": "lmmse"},
    "MRC": {"detector": "mrc"},
    "One tap": {"detector": "one-tap"},
}
PANELS = [("paper-detection", 11, list(DETECTORS)[:5]), ("eva-500kmh", 13, list(DETECTORS))]

figure = Figure((9, 3.9), dpi=110, layout="constrained")
for ax, (preset, snr_db, names) in zip(figure.subplots(1, 2), PANELS, strict=True):
    handles = []
    for name, marker in zip(names, "osD^vP*", strict=False):
        case = Case(preset, snr_db, 64, **DETECTORS[name])
        micros = min(timeit.repeat(case.detect, number=1, repeat=3)) / case.frames * 1e6
        point = of.simulate(case.link, snr_db, frames=2000).points[0]
        spans = [[point.ber - point.ber_low], [point.ber_high - point.ber]]
        handles.append(ax.errorbar(micros, point.ber, spans, fmt=marker, capsize=3, label=name))
        print(f"{preset} {name}: {micros:.0f} us, BER {point.ber:.1e}", flush=True)
    bound = of.matched_filter_bound(snr_db, case.link.fading, case.link.constellation)
    handles.append(ax.axhline(bound, c="k", ls="--", lw=1, label="Matched-filter bound"))
    ax.set(xscale="log", yscale="log", title=f"{preset}, {snr_db} dB")
    ax.set(xlabel="Time per frame, one thread (µs)", ylabel="Bit error rate")
    ax.grid(alpha=0.4)
ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
of.plot.save(figure, sys.argv[1])
