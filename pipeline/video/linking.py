"""Linking the detections of consecutive images into tracklets.

A tracklet begins with three detections that are evenly spaced on a line, and goes on by an alpha-beta filter. Where two
sources merge or part, their tracklets are cut, so that none passes from an object to a star.
"""

import numpy as np

from pipeline.video.detection import positions_px
from skymodel.arrays import Array, kernel

UNLINKED = -1

# A source may move this far from one image to the next and still be linked.
_MAX_STEP_PX = 60.0
# The gate allows for seeing and wind, for the uncertainty of a rate, and for that of a trail's midpoint.
_GATE_PX = 3.0
_GATE_PER_STEP = 0.1
_GATE_PER_LENGTH = 0.5
# Among many unlinked detections some line up by chance, so a fast tracklet must also begin with like fluxes.
_SLOW_STEP_PX = 6.0
_MAX_FLUX_RATIO = 3.0
_MAX_MISSED = 3
# The filter's gain on the rate. Its gain on the position is 1, as a source is where it was last seen.
_RATE_GAIN = 0.3
# Sources this close may have been one patch an image earlier.
_PARTING_PX = 14.0
_MAX_TRACKLETS = 512


def link(detections: Array, images_apart: float) -> Array:
    """Label detections by their tracklets.

    Args:
        detections: `DETECTION` records of frames, or of stacks, in order.
        images_apart: How many frames one image is from the next: 1, or the length of a stack.

    Returns:
        Each detection's tracklet as a number, or `UNLINKED`, shape (n,).
    """
    if not len(detections):
        return np.zeros(0, np.int64)
    images = np.rint((detections["number"] - detections["number"][0]) / images_apart).astype(np.int64)
    starts = np.searchsorted(images, np.arange(images[-1] + 2))
    return _link(starts, positions_px(detections), detections["flux_adu"].copy(), detections["length_px"].copy())


@kernel
def _link(starts: Array, points_px: Array, fluxes: Array, lengths_px: Array) -> Array:
    """Link detections, of which image i has those from `starts[i]` to `starts[i + 1]`."""
    labels = np.full(len(points_px), UNLINKED)
    # A slot holds one open tracklet: its label, its last detection and that one's image, and its step per image.
    slot_labels = np.full(_MAX_TRACKLETS, UNLINKED)
    last_rows = np.zeros(_MAX_TRACKLETS, np.int64)
    last_images = np.zeros(_MAX_TRACKLETS, np.int64)
    steps_px = np.zeros(_MAX_TRACKLETS, np.complex128)
    slot_of_row = np.full(len(points_px), UNLINKED)
    next_label = 0

    for image in range(len(starts) - 1):
        for slot in np.flatnonzero(slot_labels != UNLINKED):
            elapsed = image - last_images[slot]
            if elapsed > _MAX_MISSED + 1:
                slot_labels[slot] = UNLINKED
                continue
            predicted_px = points_px[last_rows[slot]] + elapsed * steps_px[slot]
            gate_px = _gate_px(elapsed * abs(steps_px[slot]), lengths_px[last_rows[slot]]) + elapsed - 1
            row = _nearest(points_px, starts[image], starts[image + 1], predicted_px, gate_px)
            if row == UNLINKED:
                continue
            if labels[row] != UNLINKED:
                # Two have merged. This one ends, and the other goes on under a new label.
                slot_labels[slot] = UNLINKED
                labels[row] = slot_labels[slot_of_row[row]] = next_label
                next_label += 1
                continue
            labels[row] = slot_labels[slot]
            slot_of_row[row] = slot
            steps_px[slot] += _RATE_GAIN * (points_px[row] - predicted_px) / elapsed
            last_rows[slot] = row
            last_images[slot] = image

        for row in range(starts[image], starts[image + 1] if image >= 2 else 0):
            if labels[row] != UNLINKED:
                continue
            first, second = _lined_up(row, starts[image - 2 : image + 1], labels, points_px, fluxes, lengths_px)
            slot = np.argmin(slot_labels)
            if first == UNLINKED or slot_labels[slot] != UNLINKED:
                continue
            for other in np.flatnonzero(slot_labels != UNLINKED):
                if abs(points_px[last_rows[other]] - points_px[row]) < _PARTING_PX:
                    slot_labels[other] = next_label
                    next_label += 1
            labels[first] = labels[second] = labels[row] = slot_labels[slot] = next_label
            next_label += 1
            last_rows[slot] = row
            last_images[slot] = image
            steps_px[slot] = (points_px[row] - points_px[first]) / 2
    return labels


@kernel
def _gate_px(travel_px: float, length_px: float) -> float:
    return _GATE_PX + _GATE_PER_STEP * travel_px + _GATE_PER_LENGTH * length_px


@kernel
def _nearest(points_px: Array, start: int, stop: int, target_px: complex, gate_px: float) -> int:
    """Return the row from `start` to `stop` that is nearest to `target_px` and within the gate, or `UNLINKED`."""
    nearest = UNLINKED
    least_px2 = gate_px**2
    for row in range(start, stop):
        offset_px = points_px[row] - target_px
        distance_px2 = offset_px.real**2 + offset_px.imag**2
        if distance_px2 < least_px2:
            nearest = row
            least_px2 = distance_px2
    return nearest


@kernel
def _lined_up(
    row: int, starts: Array, labels: Array, points_px: Array, fluxes: Array, lengths_px: Array
) -> tuple[int, int]:
    """Find the slowest pair of unlinked detections that lead to `row`, in the two images that begin at `starts`."""
    best = (UNLINKED, UNLINKED)
    least_step_px = _MAX_STEP_PX
    for second in range(starts[1], starts[2]):
        step_px = points_px[row] - points_px[second]
        if labels[second] != UNLINKED or abs(step_px) >= least_step_px:
            continue
        gate_px = _gate_px(abs(step_px), lengths_px[row])
        first = _nearest(points_px, starts[0], starts[1], points_px[second] - step_px, gate_px)
        if first == UNLINKED or labels[first] != UNLINKED:
            continue
        three = (fluxes[first], fluxes[second], fluxes[row])
        if abs(step_px) < _SLOW_STEP_PX or max(three) < _MAX_FLUX_RATIO * min(three):
            best = (first, second)
            least_step_px = abs(step_px)
    return best
