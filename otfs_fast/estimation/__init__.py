"""Pilots and channel estimation."""
