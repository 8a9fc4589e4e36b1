"""Draws throughput against SNR for every pilot: python bench/pilot_chart.py FILE.png"""

import sys

import numpy as np
from matplotlib.figure import Figure

import otfs_fast as of

AIDED, OFDM = {"estimator": "data-aided"}, {"waveform": "ofdm"}
CURVES = {
    "Known channel, OTFS": ({}, "k--"),
    "Known channel, OFDM": (OFDM, "k:"),
    "DataAided, superimposed": (AIDED | {"method": "superimposed"}, "o-"),
    "DataAided, embedded": (AIDED, "s-"),
    "DataAided, scattered (OFDM)": (AIDED | OFDM, "^-"),
    "EmbeddedPilot": ({"estimator": "embedded"}, "D-"),
    "PNPilot, 8191 samples": ({"estimator": "pn", "pilot_length": 8191}, "v-"),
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
ax.legend(loc=(0.6, 0.4), fontsize="small")
ax.grid(alpha=0.4)
figure.savefig(sys.argv[1])
