"""A simulated observatory. It hands over pixels and device readings, never its truth."""
