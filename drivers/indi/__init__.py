"""Devices over INDI."""
