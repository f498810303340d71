"""Inertia from a history of body rates."""
