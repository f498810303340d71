"""Finding the sources in every frame of a video, and in short stacks of frames, at a fraction of a millisecond each.

A flash shows best in its own frame, and a faint steady source in a stack. Both are searched in the same way: the image
is binned two by two, which also evens out a Bayer mosaic, and is smoothed and thresholded. Each patch of connected
pixels is one source, even if it is a long trail.
"""

import math
from dataclasses import dataclass

import numpy as np
import sep

from skymodel.arrays import Array, kernel, vector_kernel

# A stack gains a factor of 3.5 in depth, while a followed object seldom moves by its own width.
STACK_FRAMES = 12
# Noise passes this threshold about once in 20,000 frames of 640 by 480 pixels.
THRESHOLD_SIGMAS = 6.0
_PATCH_SIGMAS = 3.0
# Of a crowded frame, only the brightest sources are kept.
_MAX_SOURCES = 200
_MAX_PATCHES = 4000
# A source counts as cut by the frame's edge if it has this part of its peak there.
_MAX_EDGE_FRACTION = 0.3
_MESH_BINS = 16
_NOISE_SAMPLES = 1000
# The noise is read from the upper tail, since many videos clip the lower one. This quantile is 1.28 sigma.
_NOISE_QUANTILE = 0.9
_NOISE_QUANTILE_SIGMAS = 1.2816
# The smoothing kernel is (1, 2, 1) / 4 on each axis. With the binning, it adds this variance to a source's width.
_SMOOTHING_VARIANCE_PX2 = 2.25
# Rounding to whole counts leaves this much noise in the smoothed image, however quiet the sensor.
_ROUNDING_NOISE_ADU = 0.25
# In the sharpest real image, the brightest pixel's four neighbours together hold 0.6 of what it does.
_MAX_HOT_NEIGHBOUR_RATIO = 0.4
# A patch with a tenth of another's peak, within this many pixels times the other's SNR to this power, is in its wings.
_WING_FLUX_FRACTION = 0.1
_WING_RADIUS_PX = 5.0
_WING_RADIUS_EXPONENT = 0.22

# `number` is the frame's, or the middle of a stack's. `sigma_px` and `length_px` are the short and long rms sizes.
DETECTION = np.dtype([(name, float) for name in ("number", "x", "y", "flux_adu", "snr", "sigma_px", "length_px")])
# The same fields as a kernel's columns.
_NUMBER, _X, _Y, _FLUX, _SNR, _SIGMA, _LENGTH = range(7)


@dataclass(frozen=True)
class BlockDetections:
    """What is seen in a block of consecutive frames.

    Attributes:
        first_number: The first frame's place in the video.
        frame_count: How many frames there are.
        in_frames: The `DETECTION` records of the frames, in their order.
        in_stack: Those of their stack, with the fluxes of one frame.
        hot_px: The pixels, x + iy, that are hot in that stack.
    """

    first_number: int
    frame_count: int
    in_frames: Array
    in_stack: Array
    hot_px: list[complex]


def positions_px(detections: Array) -> Array:
    """Return the positions of `DETECTION` records, as x + iy."""
    return np.asarray(detections["x"] + 1j * detections["y"])


def detect(block: Array, first_number: int) -> BlockDetections:
    """Search a block of frames.

    Args:
        block: Up to `STACK_FRAMES` consecutive frames, shape (n, height, width).
        first_number: The first one's place in the video.
    """
    count, height_px, width_px = block.shape
    binned = np.empty((count, height_px // 2, width_px // 2), np.float32)
    mean = np.zeros((height_px, width_px), np.float32)
    _bin_and_average(block, binned, mean)
    binned_mean = binned.mean(axis=0)
    sky = sep.Background(binned_mean, bw=_MESH_BINS, bh=_MESH_BINS).back()

    # An image of floats may be on any scale, and one with no noise at all must still have a threshold.
    min_noise = _ROUNDING_NOISE_ADU if block.dtype.kind == "u" else 1e-5 * float(np.ptp(binned_mean)) + 1e-30
    smooth = np.empty_like(sky)
    in_frames = []
    for offset in range(count):
        rows, _ = _search(block[offset], binned[offset], sky, smooth, min_noise)
        rows[:, _NUMBER] = first_number + offset
        in_frames.append(rows)
    in_stack, hot_px = _search(mean, binned_mean, sky, smooth, min_noise)
    in_stack[:, _NUMBER] = first_number + (count - 1) / 2
    records = np.concatenate(in_frames).view(DETECTION)[:, 0]
    return BlockDetections(first_number, count, records, in_stack.view(DETECTION)[:, 0], hot_px.tolist())


def _search(image: Array, binned: Array, sky: Array, smooth: Array, min_noise: float) -> tuple[Array, Array]:
    """Return an image's sources as rows of a kernel's columns, brightest first, and its hot pixels."""
    _smooth_above_sky(binned, sky, smooth)
    patches, peaks_px = _patches(smooth, min_noise)
    return _real_sources(image, patches, peaks_px)


@vector_kernel
def _bin_and_average(block: Array, binned: Array, mean: Array) -> None:
    """Fill `binned` with each frame's sums over two by two pixels, and add the mean of the frames to `mean`."""
    weight = np.float32(1 / len(block))
    for frame in range(len(block)):
        for row in range(binned.shape[1]):
            upper = block[frame, 2 * row]
            lower = block[frame, 2 * row + 1]
            sums = binned[frame, row]
            for column in range(len(sums)):
                left = np.float32(upper[2 * column]) + np.float32(lower[2 * column])
                sums[column] = left + np.float32(upper[2 * column + 1]) + np.float32(lower[2 * column + 1])
        for row in range(mean.shape[0]):
            pixels = block[frame, row]
            means = mean[row]
            for column in range(len(means)):
                means[column] += weight * np.float32(pixels[column])


@vector_kernel
def _smooth_above_sky(binned: Array, sky: Array, smooth: Array) -> None:
    """Fill `smooth` with `binned` less `sky`, smoothed by (1, 2, 1) / 4 on each axis. Its border is left at zero."""
    height, width = binned.shape
    down = np.empty(width, np.float32)
    smooth[0] = 0
    smooth[height - 1] = 0
    for row in range(1, height - 1):
        for column in range(width):
            outer = binned[row - 1, column] - sky[row - 1, column] + binned[row + 1, column] - sky[row + 1, column]
            down[column] = outer + np.float32(2) * (binned[row, column] - sky[row, column])
        line = smooth[row]
        for column in range(width - 2):
            line[column + 1] = np.float32(1 / 16) * (down[column] + np.float32(2) * down[column + 1] + down[column + 2])
        line[0] = 0
        line[width - 1] = 0


@kernel
def _patches(smooth: Array, min_noise: float) -> tuple[Array, Array]:
    """Measure each patch of `smooth` that reaches the threshold, and erase it.

    Returns:
        A row for each patch, and the binned pixel of its peak as (row, column). A patch that the frame's edge cuts has
        a false centroid, and is left out.
    """
    height, width = smooth.shape
    flat = smooth.reshape(-1)
    sample = np.sort(flat[width + 1 : -width : max(flat.size // _NOISE_SAMPLES, 1) | 1])
    level = sample[len(sample) // 2]
    noise = max((sample[int(_NOISE_QUANTILE * len(sample))] - level) / _NOISE_QUANTILE_SIGMAS, min_noise)
    threshold = np.float32(level + THRESHOLD_SIGMAS * noise)
    floor = level + _PATCH_SIGMAS * noise

    rows = np.zeros((_MAX_PATCHES, _LENGTH + 1))
    peaks = np.empty((_MAX_PATCHES, 2), np.int64)
    members = np.empty(flat.size, np.int64)
    values = np.empty(flat.size, np.float32)
    count = 0
    for seed in range(flat.size):
        if flat[seed] <= threshold:
            continue

        # A flood fill. Pixels are erased as they join, so that none joins twice.
        members[0] = seed
        values[0] = flat[seed] - level
        flat[seed] = level
        size = 1
        visited = 0
        at_edge = 0.0
        while visited < size:
            row, column = divmod(members[visited], width)
            visited += 1
            if min(row, column, height - 1 - row, width - 1 - column) <= 1:
                at_edge = max(at_edge, values[visited - 1])
                if min(row, column, height - 1 - row, width - 1 - column) == 0:
                    continue
            for step in (-width, -1, 1, width):
                index = row * width + column + step
                if flat[index] > floor:
                    members[size] = index
                    values[size] = flat[index] - level
                    flat[index] = level
                    size += 1
        if at_edge > _MAX_EDGE_FRACTION * values[:size].max() or count == _MAX_PATCHES:
            continue

        _measure_patch(members[:size], values[:size], width, floor - level, rows[count])
        peak = np.argmax(values[:size])
        rows[count, _SNR] = values[peak] / noise
        peaks[count, 0], peaks[count, 1] = divmod(members[peak], width)
        count += 1
    return rows[:count], peaks[:count]


@kernel
def _measure_patch(members: Array, values: Array, width: int, floor: float, row: Array) -> None:
    """Write a patch's flux, centroid and sizes into `row`, in unbinned pixels."""
    # Weights that fall to zero at the patch's edge keep the centroid from jumping as a pixel joins or leaves.
    weights = values - floor
    weights = weights / weights.sum()
    x = 2 * (members % width) + 0.5
    y = 2 * (members // width) + 0.5
    row[_FLUX] = values.sum()
    row[_X] = (weights * x).sum()
    row[_Y] = (weights * y).sum()

    # The eigenvalues of the second moments are the variances along the two axes.
    xx = (weights * (x - row[_X]) ** 2).sum()
    yy = (weights * (y - row[_Y]) ** 2).sum()
    xy = (weights * (x - row[_X]) * (y - row[_Y])).sum()
    split = math.hypot((xx - yy) / 2, xy)
    row[_SIGMA] = math.sqrt(max((xx + yy) / 2 - split - _SMOOTHING_VARIANCE_PX2, 0.25))
    row[_LENGTH] = math.sqrt(max((xx + yy) / 2 + split - _SMOOTHING_VARIANCE_PX2, 0.25))


@kernel
def _real_sources(image: Array, patches: Array, peaks: Array) -> tuple[Array, Array]:
    """Drop the patches that are one hot pixel of `image` or lie in a brighter one's wings, and list those pixels."""
    kept = np.empty((min(len(patches), _MAX_SOURCES), patches.shape[1]))
    hot_px = np.empty(len(patches), np.complex128)
    count = 0
    hot_count = 0
    for index in np.argsort(-patches[:, _SNR]):
        patch = patches[index]
        top, left = 2 * peaks[index, 0] - 1, 2 * peaks[index, 1] - 1
        row, column = divmod(np.argmax(image[top : top + 4, left : left + 4]), 4)
        row += top
        column += left
        neighbours = 0.0
        for down, across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
            neighbours += _above_surroundings(image, row + down, column + across)
        if neighbours < _MAX_HOT_NEIGHBOUR_RATIO * _above_surroundings(image, row, column):
            hot_px[hot_count] = complex(column, row)
            hot_count += 1
            continue

        is_in_wings = False
        for brighter in kept[:count]:
            distance_px = math.hypot(patch[_X] - brighter[_X], patch[_Y] - brighter[_Y])
            if patch[_SNR] < _WING_FLUX_FRACTION * brighter[_SNR] and patch[_SNR] < 2 * THRESHOLD_SIGMAS:
                is_in_wings |= distance_px < _WING_RADIUS_PX * brighter[_SNR] ** _WING_RADIUS_EXPONENT
        if not is_in_wings and count < len(kept):
            kept[count] = patch
            count += 1
    return kept[:count].copy(), hot_px[:hot_count]


@kernel
def _above_surroundings(image: Array, row: int, column: int) -> float:
    """Return a pixel's excess over the four that lie diagonally four pixels off, which have its colour in a mosaic."""
    height, width = image.shape
    total = 0.0
    for down in (-4, 4):
        for across in (-4, 4):
            far_row = row + down if 0 <= row + down < height else row - down
            far_column = column + across if 0 <= column + across < width else column - across
            total += float(image[far_row, far_column])
    return float(image[row, column]) - total / 4
