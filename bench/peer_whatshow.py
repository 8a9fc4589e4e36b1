"""Runs whatshow-phy-mod-otfs's message passing on stored frames, in that package's own venv."""

import sys
from pathlib import Path

import numpy as np
from whatshow_phy_mod_otfs import OTFSDetector, OTFSResGrid

folder = Path(sys.argv[1])
stored, found = np.load(folder / "in.npz"), []
for y, gains in zip(stored["y"], stored["gains"], strict=True):
    frame = OTFSResGrid(*y.shape)
    frame.setPulse2Recta()
    frame.setContent(y.T.astype(complex))  # it puts Doppler first
    detector, bins = OTFSDetector(stored["points"]), np.arange(gains.size)
    detector.useMPBase(n_ite=20)
    symbols = detector.detect(frame, gains, bins, bins, stored["noise_var"])
    found.append(np.reshape(symbols, y.T.shape).T)
np.save(folder / "out.npy", found)
