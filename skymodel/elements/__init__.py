"""Element sets: their file formats and their propagation."""
