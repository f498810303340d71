"""Filters and weighting rules that know nothing of satellites."""
