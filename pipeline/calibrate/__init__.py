"""Bias, dark and flat correction."""
