"""Paths, fading profiles, channels and noise."""
