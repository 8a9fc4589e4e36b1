"""Detectors: one a file, behind one `detect`."""
