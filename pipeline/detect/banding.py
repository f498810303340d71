"""The offsets of a sensor's columns and rows, from read-out banding and from columns that are bad in whole or part."""

import numpy as np

from skymodel.arrays import Array, kernel

# A row's or column's mean is subtracted only if it is this significant; otherwise that would just add noise.
_BANDING_SIGMAS = 3.0
# A line with a smaller fraction of pixels near the sky is offset by more than they can show, and its median is used.
_MIN_INLIER_FRACTION = 0.6
# The lines with the largest offsets, in units of a pixel's noise, are searched for a step. A charge trap makes one.
_MIN_STEPPED_OFFSET = 0.25
_MAX_STEPPED_LINES = 24
_MIN_STEP_SIGMAS = 8.0
_MIN_PIECE_PX = 24
# A bright piece is the sensor's if the lines beside it have less than this part of it. Otherwise it may be a streak.
_MAX_NEIGHBOUR_FRACTION = 0.15


def banding_offsets(residual: Array, sums: Array, counts: Array, noise: float) -> Array:
    """Estimate the offset of each column and then of each row. A line with a step in it is levelled here, in place.

    Args:
        residual: The frame without its sky, shape (height, width).
        sums, counts: Those of each line's inliers, as `subtract_sky` returns them.
        noise: The noise of one pixel.
    """
    height, width = residual.shape
    offsets = sums / np.maximum(counts, 1)
    offsets[np.abs(offsets) * np.sqrt(counts) < _BANDING_SIGMAS * noise] = 0

    line_lengths = np.repeat([height, width], [width, height])
    for line in np.flatnonzero(counts < _MIN_INLIER_FRACTION * line_lengths):
        offsets[line] = _median(residual[:, line] if line < width else residual[line - width])

    suspects = np.flatnonzero(np.abs(offsets) > _MIN_STEPPED_OFFSET * noise)
    for line in suspects[np.argsort(-np.abs(offsets[suspects]))[:_MAX_STEPPED_LINES]]:
        lines, index = (residual.T, line) if line < width else (residual, line - width)
        if _level_pieces(lines, int(index), noise):
            offsets[line] = 0
    return offsets.astype(np.float32)


def _level_pieces(lines: Array, index: int, noise: float) -> bool:
    """Level the two pieces of one of the `lines` on either side of a step, and return whether it has one."""
    values = lines[index]
    step = _step_index(np.ascontiguousarray(values), noise)
    if not step:
        return False
    pieces = (slice(0, step), slice(step, None))
    levels = [_median(values[piece]) for piece in pieces]
    for piece, level in zip(pieces, levels, strict=True):
        beside = max(_median(lines[row, piece]) for row in (index - 1, index + 1) if 0 <= row < len(lines))
        is_sensor = level < 0 or beside < _MAX_NEIGHBOUR_FRACTION * level
        values[piece] -= level if is_sensor else max(min(levels), 0)
    return True


def _median(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else 0.0


@kernel
def _step_index(values: Array, noise: float) -> int:
    """Find where the level of a line changes most significantly, by a cumulative sum. Zero means nowhere."""
    # Clipping keeps a star from making a step.
    cumulative = np.zeros(len(values) + 1)
    for index in range(len(values)):
        value = values[index] / noise
        cumulative[index + 1] = cumulative[index] + (min(max(value, -3.0), 3.0) if np.isfinite(value) else 0.0)

    count = len(values)
    best_index = 0
    best_sigmas = _MIN_STEP_SIGMAS
    for index in range(_MIN_PIECE_PX, count - _MIN_PIECE_PX):
        sigmas = abs(cumulative[index] - cumulative[count] * index / count) / np.sqrt(index * (count - index) / count)
        if sigmas > best_sigmas:
            best_index = index
            best_sigmas = sigmas
    return best_index
