"""Data association: linking detections from frame to frame, and to catalogued objects.

- `tracks` follows points and streaks by global nearest-neighbour assignment, and confirms the faint ones.
- `movers` finds objects that look like stars in each frame, by their uniform motion through a series of frames.
- `mover_fit` then measures such an object with the shape that its motion gives it.
- `identify` assigns all of a frame's sightings to element sets at once.
"""
