"""Instrument calibration: `masters` combines the user's bias, dark and flat frames, and applies them to the lights."""
