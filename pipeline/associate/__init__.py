"""Linking detections into tracks, and tracks to catalogued objects."""
