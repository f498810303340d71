"""Compiled passes over every pixel. Their inner loops are kept simple enough for the compiler to vectorise."""

import math

import numpy as np

from pipeline.frames.buffers import empty_image
from skymodel.arrays import Array, kernel


@kernel
def subtract_sky(pixels: Array, coarse: Array, step: int, limit: np.float32, out: Array) -> tuple[Array, Array]:
    """Also returns sums and counts of the results within `limit` of zero: for each column, then each row."""
    height, width = pixels.shape
    sums = np.zeros(width + height, np.float32)
    counts = np.zeros(width + height, np.int32)
    sky_row = np.empty(width, np.float32)
    cells = np.arange(width).astype(np.uint32) // np.uint32(step)
    per_unit = np.float32(1000 / limit)
    for row in range(height):
        source = pixels[row]
        target = out[row]
        coarse_row = coarse[row // step]
        if row % step == 0:
            for column in range(width):
                sky_row[column] = coarse_row[cells[column]]
        # An integer, because the compiler may not reorder a sum of floats.
        row_total = np.int32(0)
        row_count = np.int32(0)
        for column in range(width):
            value = source[column] - sky_row[column]
            target[column] = value
            is_inlier = np.int32(abs(value) < limit)
            kept = value if is_inlier else np.float32(0)
            sums[column] += kept
            counts[column] += is_inlier
            row_total = np.int32(row_total + np.int32(kept * per_unit))
            row_count = np.int32(row_count + is_inlier)
        sums[width + row], counts[width + row] = row_total / per_unit, row_count
    return sums, counts


@kernel
def level_and_mend(image: Array, offsets: Array, spike: np.float32, noise: np.float32) -> None:
    """Subtract each column's and row's offset; interpolate missing pixels, and lone bright or dark ones."""
    height, width = image.shape
    marks, words = _marks(width)
    for row in range(height + 1):
        # Mending lags a row behind, because it looks at the row below.
        if row < height:
            line = image[row]
            row_offset = offsets[width + row]
            for column in range(width):
                line[column] -= offsets[column] + row_offset
        if row > 0:
            line = image[row - 1]
            for column in range(width):
                marks[column] = not abs(line[column]) < spike
            for word in range(len(words)):
                if words[word]:
                    for column in range(8 * word, 8 * word + 8):
                        if marks[column]:
                            _mend(image, row - 1, column, noise)


@kernel
def _marks(width: int) -> tuple[Array, Array]:
    """A byte for each pixel of a row, and the same bytes as words: few are set, so eight are skipped at once."""
    words = np.zeros(-(-width // 8), np.uint64)
    return words.view(np.uint8), words


@kernel
def _mend(image: Array, row: int, column: int, noise: np.float32) -> None:
    value = image[row, column]
    total = 0.0
    count = 0
    for side in range(4):
        y = row + (side == 0) - (side == 1)
        x = column + (side == 2) - (side == 3)
        if 0 <= y < image.shape[0] and 0 <= x < image.shape[1] and math.isfinite(image[y, x]):
            total = total + image[y, x]
            count = count + 1
    around = total / count if count else 0.0
    if not math.isfinite(value):
        image[row, column] = around if count >= 2 else 0.0
    elif around < 0.06 * value + noise if value > 0 else around > 0.5 * value:
        image[row, column] = around


def convolve(image: Array, weights: Array) -> Array:
    """A symmetric separable filter of odd length, with zeros beyond the edges."""
    # The kernel takes the taps two at a time, outward from the middle.
    half = np.zeros(len(weights) // 2 + 1 + len(weights) // 2 % 2, np.float32)
    half[: len(weights) // 2 + 1] = weights[len(weights) // 2 :]
    filtered = empty_image(image.shape)
    _convolve(image, half, filtered)
    return filtered


@kernel
def _convolve(image: Array, half: Array, out: Array) -> None:
    height, width = image.shape
    reach = len(half) - 1
    padded = np.zeros(width + 2 * reach, np.float32)
    zeros = np.zeros(width, np.float32)
    line = padded[reach : reach + width]
    for row in range(height):
        for is_across in range(2):
            middle, target = (line, out[row]) if is_across else (image[row], line)
            for tap in range(1, reach, 2):
                if is_across:
                    near_low = padded[reach - tap :]
                    near_high = padded[reach + tap :]
                    far_low = padded[reach - tap - 1 :]
                    far_high = padded[reach + tap + 1 :]
                else:
                    near_low = image[row - tap] if row >= tap else zeros
                    near_high = image[row + tap] if row + tap < height else zeros
                    far_low = image[row - tap - 1] if row > tap else zeros
                    far_high = image[row + tap + 1] if row + tap + 1 < height else zeros
                centre = half[0]
                near = half[tap]
                far = half[tap + 1]
                if tap == 1:
                    for x in range(width):
                        target[x] = (
                            centre * middle[x] + near * (near_low[x] + near_high[x]) + far * (far_low[x] + far_high[x])
                        )
                else:
                    for x in range(width):
                        target[x] += near * (near_low[x] + near_high[x]) + far * (far_low[x] + far_high[x])


def local_maxima(image: Array, threshold: float) -> Array:
    """Complex pixel positions, away from the border, that exceed `threshold` and their eight neighbours."""
    rows, columns = np.divmod(_local_maxima(image, np.float32(threshold)), image.shape[1])
    return np.asarray(columns + 1j * rows)


@kernel
def _local_maxima(image: Array, threshold: np.float32) -> Array:
    height, width = image.shape
    found = [0]
    marks, words = _marks(width)
    for row in range(1, height - 1):
        above = image[row - 1]
        line = image[row]
        below = image[row + 1]
        for x in range(width):
            marks[x] = line[x] > threshold
        for word in range(len(words)):
            if words[word]:
                for x in range(max(8 * word, 1), min(8 * word + 8, width - 1)):
                    beats_earlier = line[x] > max(threshold, line[x - 1], above[x - 1], above[x], above[x + 1])
                    if beats_earlier and line[x] >= max(line[x + 1], below[x - 1], below[x], below[x + 1]):
                        found.append(row * width + x)
    return np.array(found)[1:]


@kernel
def sheared_box_sums(image: Array, shifts: Array, rows: int) -> Array:
    """Move each row right by its shift, then sum every `rows` rows in succession."""
    height, width = image.shape
    sums = np.empty((max(height - rows + 1, 0), width + shifts.max()), np.float32)
    running = np.zeros(sums.shape[1], np.float32)
    for row in range(height):
        entering = image[row]
        window = running[shifts[row] :]
        for column in range(width):
            window[column] += entering[column]
        first = row - rows + 1
        if first >= 0:
            leaving = image[first]
            window = running[shifts[first] :]
            target = sums[first]
            for column in range(len(running)):
                target[column] = running[column]
            for column in range(width):
                window[column] -= leaving[column]
    return sums
