"""Checks that need many frames. `.ci/run` runs them: python -m pytest -n auto bench/long_checks"""

import os

os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # the checks run side by side on every core
os.environ["MPLBACKEND"] = "Agg"  # or each plot would open a window where there is a screen
