"""Pointing modes from light curves and a shape model."""
