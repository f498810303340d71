"""Reading FITS frames, and making sense of their headers."""
