"""What a satellite looks like: shape, reflectance and pointing."""
