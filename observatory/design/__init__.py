"""How well a telescope would do, before it is bought."""
