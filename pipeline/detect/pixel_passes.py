"""Compiled passes over every pixel of a float32 image.

Much of a frame's time is spent here. Each kernel does in one pass, and without temporary images, what would take
several calls of NumPy or `scipy.ndimage`. The inner loops are kept simple enough for the compiler to vectorise.

Arrays that hold a value for each line of an image have the columns first and then the rows, shape (width + height,).
"""

import math

import numpy as np

from pipeline.frames.buffers import empty_image
from skymodel.arrays import Array, kernel

# A row is summed in integers, with this many steps between zero and the inlier limit.
_FIXED_POINT_STEPS = 1000
# Light that came through the optics spills into the neighbouring pixels. A bright pixel is hot if they have less than
# this fraction of its value, plus the noise.
_HOT_NEIGHBOUR_FRACTION = 0.06
# A dark pixel is cold if its neighbours are less than this fraction as far below the sky.
_COLD_NEIGHBOUR_FRACTION = 0.5


@kernel
def subtract_sky(pixels: Array, coarse_sky: Array, step: int, limit: np.float32, out: Array) -> tuple[Array, Array]:
    """Subtract a coarse sky model, and gather the sums from which banding is estimated.

    Args:
        pixels: The image in ADU, shape (height, width).
        coarse_sky: The sky level at every `step`-th pixel of every `step`-th row.
        step: The side, in pixels, of the square that each value of the model covers.
        limit: Results within this of zero are the inliers, which are taken for empty sky.
        out: Receives the result, shape (height, width).

    Returns:
        The sum and the count of the inliers in each column and then in each row.
    """
    height, width = pixels.shape
    sums = np.zeros(width + height, np.float32)
    counts = np.zeros(width + height, np.int32)
    sky_row = np.empty(width, np.float32)
    coarse_columns = np.arange(width).astype(np.uint32) // np.uint32(step)
    steps_per_adu = np.float32(_FIXED_POINT_STEPS / limit)
    for row in range(height):
        source = pixels[row]
        target = out[row]
        coarse_row = coarse_sky[row // step]
        if row % step == 0:
            for column in range(width):
                sky_row[column] = coarse_row[coarse_columns[column]]

        # The total is an integer, because the compiler may not reorder a sum of floats.
        row_total = np.int32(0)
        row_count = np.int32(0)
        for column in range(width):
            value = source[column] - sky_row[column]
            target[column] = value
            is_inlier = np.int32(abs(value) < limit)
            inlier_value = value if is_inlier else np.float32(0)
            sums[column] += inlier_value
            counts[column] += is_inlier
            row_total = np.int32(row_total + np.int32(inlier_value * steps_per_adu))
            row_count = np.int32(row_count + is_inlier)
        sums[width + row] = row_total / steps_per_adu
        counts[width + row] = row_count
    return sums, counts


@kernel
def level_and_mend(image: Array, offsets: Array, threshold: np.float32, noise: np.float32) -> None:
    """Subtract banding, and interpolate over missing, hot and cold pixels, in place.

    Args:
        image: Sky-subtracted pixels in ADU, shape (height, width). NaN is a missing pixel.
        offsets: What to subtract from each column and then from each row.
        threshold: A pixel at least this far from zero is compared with its neighbours.
        noise: The noise of one pixel.
    """
    height, width = image.shape
    flags, words = _row_flags(width)
    for row in range(height + 1):
        if row < height:
            line = image[row]
            row_offset = offsets[width + row]
            for column in range(width):
                line[column] -= offsets[column] + row_offset

        # Repair lags a row behind, because it reads the row below.
        if row > 0:
            line = image[row - 1]
            for column in range(width):
                flags[column] = not abs(line[column]) < threshold  # which is true of NaN as well
            for word in range(len(words)):
                if words[word]:
                    for column in range(8 * word, 8 * word + 8):
                        if flags[column]:
                            _repair_pixel(image, row - 1, column, noise)


@kernel
def _row_flags(width: int) -> tuple[Array, Array]:
    """Make a byte for each pixel of a row, and view them as words too: few are set, so eight are skipped at once."""
    words = np.zeros(-(-width // 8), np.uint64)
    return words.view(np.uint8), words


@kernel
def _repair_pixel(image: Array, row: int, column: int, noise: np.float32) -> None:
    """Replace a pixel with the mean of its four neighbours if it is missing, hot or cold."""
    total = 0.0
    count = 0
    for side in range(4):
        y = row + (side == 0) - (side == 1)
        x = column + (side == 2) - (side == 3)
        if 0 <= y < image.shape[0] and 0 <= x < image.shape[1] and math.isfinite(image[y, x]):
            total += image[y, x]
            count += 1
    neighbour_mean = total / count if count else 0.0

    value = image[row, column]
    if not math.isfinite(value):
        image[row, column] = neighbour_mean if count >= 2 else 0.0
    elif value > 0:
        if neighbour_mean < _HOT_NEIGHBOUR_FRACTION * value + noise:
            image[row, column] = neighbour_mean
    elif neighbour_mean > _COLD_NEIGHBOUR_FRACTION * value:
        image[row, column] = neighbour_mean


def convolve(image: Array, weights: Array) -> Array:
    """Convolve an image with a symmetric, separable filter, taking zeros beyond its edges.

    Args:
        image: Pixels, shape (height, width).
        weights: The filter along one axis, of odd length. The same is applied along the other.

    Returns:
        A new float32 image of the same shape.
    """
    # The kernel takes the taps two at a time, outward from the middle, so a zero tap may have to complete a pair.
    radius = len(weights) // 2
    taps = np.zeros(radius + 1 + radius % 2, np.float32)
    taps[: radius + 1] = weights[radius:]
    filtered = empty_image(image.shape)
    _convolve(image, taps, filtered)
    return filtered


@kernel
def _convolve(image: Array, taps: Array, out: Array) -> None:
    """Make each output row in two passes: down the columns into a padded line, and then along that line."""
    height, width = image.shape
    radius = len(taps) - 1
    padded = np.zeros(width + 2 * radius, np.float32)
    zeros = np.zeros(width, np.float32)
    line = padded[radius : radius + width]
    for row in range(height):
        for is_along_row in range(2):
            middle = line if is_along_row else image[row]
            target = out[row] if is_along_row else line
            for tap in range(1, radius, 2):
                if is_along_row:
                    near_low = padded[radius - tap :]
                    near_high = padded[radius + tap :]
                    far_low = padded[radius - tap - 1 :]
                    far_high = padded[radius + tap + 1 :]
                else:
                    near_low = image[row - tap] if row >= tap else zeros
                    near_high = image[row + tap] if row + tap < height else zeros
                    far_low = image[row - tap - 1] if row > tap else zeros
                    far_high = image[row + tap + 1] if row + tap + 1 < height else zeros
                centre = taps[0]
                near = taps[tap]
                far = taps[tap + 1]
                if tap == 1:
                    for x in range(width):
                        target[x] = (
                            centre * middle[x] + near * (near_low[x] + near_high[x]) + far * (far_low[x] + far_high[x])
                        )
                else:
                    for x in range(width):
                        target[x] += near * (near_low[x] + near_high[x]) + far * (far_low[x] + far_high[x])


def local_maxima(image: Array, threshold: float) -> Array:
    """Find the pixels of `image`, off its border, that exceed `threshold` and their eight neighbours.

    Returns:
        Their positions, x + iy, in the order stored. Of equal neighbours, only the first counts.
    """
    rows, columns = np.divmod(_local_maxima(image, np.float32(threshold)), image.shape[1])
    return np.asarray(columns + 1j * rows)


@kernel
def _local_maxima(image: Array, threshold: np.float32) -> Array:
    height, width = image.shape
    flat_indices = [0]  # the first entry only tells Numba the list's type
    flags, words = _row_flags(width)
    for row in range(1, height - 1):
        above = image[row - 1]
        line = image[row]
        below = image[row + 1]
        for x in range(width):
            flags[x] = line[x] > threshold
        for word in range(len(words)):
            if words[word]:
                for x in range(max(8 * word, 1), min(8 * word + 8, width - 1)):
                    beats_earlier = line[x] > max(threshold, line[x - 1], above[x - 1], above[x], above[x + 1])
                    if beats_earlier and line[x] >= max(line[x + 1], below[x - 1], below[x], below[x + 1]):
                        flat_indices.append(row * width + x)
    return np.array(flat_indices)[1:]


@kernel
def sheared_box_sums(image: Array, shifts: Array, rows: int) -> Array:
    """Sum an image along slanted segments, by shearing it and keeping a running sum down each column.

    Args:
        image: Pixels, shape (height, width).
        shifts: How many pixels to move each row to the right, none of them negative, shape (height,).
        rows: How many successive rows each sum covers.

    Returns:
        The sums, indexed by their first row and their sheared column, shape (height - rows + 1, width + max(shifts)).
    """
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
