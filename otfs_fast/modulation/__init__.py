"""Transforms and waveforms."""
