"""Files as people really save them, and the limits on their size."""
