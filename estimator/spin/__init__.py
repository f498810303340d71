"""Rotation from light curves, with no shape model."""
