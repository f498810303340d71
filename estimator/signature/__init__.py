"""Signatures: brightness by the directions to the Sun and the site in the body frame, learned from passes."""
