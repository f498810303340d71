"""Size, material and attitude of a body with a shape model, from its brightness."""
