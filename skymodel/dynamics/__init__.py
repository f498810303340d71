"""How orbits evolve."""
