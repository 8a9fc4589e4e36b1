"""Draws throughput against SNR for every pilot: python bench/pilot_chart.py FILE.png"""

import sys

import numpy as np
from matplotlib.figure import Figure

import otfs_fast as of
from otfs_fast.plot.legend import add_legend

AIDED, OFDM = {"estimator": "data-aided"}, {"waveform": "ofdm"}
CURVES = {
    "OTFS, perfect CSI": ({}, "k--"),
    "OFDM, perfect CSI": (OFDM, "k:"),
    "OTFS, superimposed, data-aided": (AIDED | {"method": "superimposed"}, "o-"),
    "OTFS, embedded, data-aided": (AIDED, "s-"),
    "OFDM, scattered, data-aided": (AIDED | OFDM, "^-"),
    "OTFS, embedded pilot alone": ({"estimator": "embedded"}, "D-"),
    "OTFS, PN pilot of 8191": ({"estimator": "pn", "pilot_length": 8191}, "v-"),
}

figure = Figure((7, 4.4), dpi=110, layout="constrained")
ax = figure.subplots()
for label, (settings, style) in CURVES.items():
    link = of.preset("eva-coded", **settings)
    # All the energy sent, over all the samples that it takes.
    symbols = link.coded_bits_per_frame / link.constellation.bits_per_symbol
    added_db = 10 * np.log10(link.overhead * symbols * link.peak_throughput / link.bits_per_frame)
    snr_db = np.arange(0, 11, 2)
    points = of.simulate(link, snr_db - added_db, frames=160, threads=1).points
    ax.plot(snr_db, [point.throughput for point in points], style, label=label, markersize=4)
    print(label, *(f"{point.throughput:.3f}" for point in points), flush=True)
ax.set(xlabel="SNR, with the pilot's energy counted (dB)", ylabel="Throughput (bit/s/Hz)")
ax.set(title="eva-coded: QPSK at rate 1/2, 500 km/h", ylim=(0, 1))
add_legend(ax, list(ax.lines))
ax.grid(alpha=0.4)
of.plot.save(figure, sys.argv[1])
