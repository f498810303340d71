"""Orbits from angles."""
