"""Simulated files with a known truth, on which the manual's commands can be tried."""
