"""Directions on the sky, and the stars."""
