"""Attitude and inertia from gyros, magnetometers and other histories of a body's rates."""
