"""Faint lines that stay on the same pixels through a series, and so belong to the sensor.

A bad column that was resampled runs aslant and is as wide as a star, so no one frame can tell it from a streak.
"""

from collections.abc import Sequence

import numpy as np

from pipeline.measure.sighting import Sighting

_MIN_FRAMES = 2
# A brighter line may be a fast satellite that was waited for several times.
_MAX_SNR = 30.0
# The ends of a faint line are uncertain along it, so lines are compared by their overlap and their distance apart.
_MAX_ACROSS_PX = 3.0
_MAX_ALONG_FRACTION = 0.25


def fixed_lines(sightings: Sequence[Sighting]) -> list[Sighting]:
    """Return those `sightings` of one sensor that are faint streaks off the frame's edge, seen again and again."""
    lines = [line for line in sightings if "leaves-frame" in line.flags and line.snr < _MAX_SNR]
    middles_px = np.array([complex(line.x, line.y) for line in lines])
    trails_px = np.array([complex(line.trail_x, line.trail_y) for line in lines])
    fixed = []
    for line, middle_px, trail_px in zip(lines, middles_px, trails_px, strict=True):
        onto_x_axis = abs(trail_px) / trail_px
        offsets_px = (middles_px - middle_px) * onto_x_axis
        across_px = np.abs(offsets_px.imag) + np.abs((trails_px * onto_x_axis).imag) / 2
        is_same = (across_px < _MAX_ACROSS_PX) & (np.abs(offsets_px.real) < _MAX_ALONG_FRACTION * abs(trail_px))
        if is_same.sum() >= _MIN_FRAMES:
            fixed.append(line)
    return fixed
