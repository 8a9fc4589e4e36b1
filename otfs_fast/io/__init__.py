"""Scenario, tap-table and result files."""
