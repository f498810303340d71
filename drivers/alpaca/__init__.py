"""Devices over ASCOM Alpaca."""
