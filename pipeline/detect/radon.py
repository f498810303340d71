"""Candidate lines, from a fast discrete Radon transform.

The Radon transform sums an image along every straight line, so a streak that is lost in the noise of single pixels
becomes a peak. The fast form works by recursive doubling: the sum along a line of 2n rows is the sum of two lines of n
rows, which are already known. Every intermediate level is searched for peaks too, because a streak has its best
signal-to-noise ratio (SNR) in lines about as long as itself.

The recursion covers 45 degrees of direction. Transposing and mirroring the image supply the other three quarters.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, kernel, robust_sigma

# Lines of fewer rows than this are not searched, since a single star would dominate their sums.
_MIN_LINE_ROWS = 8
# Doubling stops here. Each level costs a pass over the image, and the streak fit follows a longer streak to its ends.
_MAX_LINE_ROWS = 256
# The threshold trades faint streaks against the time spent in fitting and rejecting lines of noise.
_MIN_SNR = 5.2
# Neighbouring lines share most of their pixels, so only the best line in each tile of this many columns is kept.
_TILE_COLUMNS = 32
# A sum of n pixels of unit noise has a noise of sqrt(n). The measured noise is not believed below this fraction of it.
_MIN_NOISE_FRACTION = 0.8
# A line is cut to the image by sampling it, and is dropped unless more than an eighth of it is inside.
_CLIP_SAMPLES = 64
_MIN_SAMPLES_INSIDE = 9


@dataclass(frozen=True)
class LineCandidate:
    """A line segment along which an image sums significantly high.

    Attributes:
        start_px: One end, x + iy, in the pixels of the image that was searched.
        end_px: The other end.
        snr: How far the sum is above the median of such sums, in their standard deviations.
    """

    start_px: complex
    end_px: complex
    snr: float


def line_candidates(image: Array) -> list[LineCandidate]:
    """Find the line segments, in any direction, along which an image sums significantly high.

    Args:
        image: Pixels of zero mean and unit noise, shape (height, width).

    Returns:
        The candidates in order of falling SNR. One streak usually gives several, of different lengths.
    """
    candidates = []
    for is_transposed in (False, True):
        upright = image.T if is_transposed else image
        for is_mirrored in (False, True):
            oriented = upright[:, ::-1] if is_mirrored else upright
            for start_px, end_px, snr in _search_octant(oriented):
                # Undo the mirroring, x -> width - 1 - x, and then the transposition, x <-> y.
                ends_px = np.array([start_px, end_px])
                if is_mirrored:
                    ends_px = upright.shape[1] - 1 - ends_px.conjugate()
                if is_transposed:
                    ends_px = 1j * ends_px.conjugate()

                inside_px = _samples_inside(image, ends_px)
                if len(inside_px) >= _MIN_SAMPLES_INSIDE:
                    candidates.append(LineCandidate(complex(inside_px[0]), complex(inside_px[-1]), snr))
    return sorted(candidates, key=lambda candidate: -candidate.snr)


def _samples_inside(image: Array, ends_px: Array) -> Array:
    """Sample a segment evenly, and keep the samples that lie in the image."""
    height, width = image.shape
    samples_px = np.linspace(ends_px[0], ends_px[1], _CLIP_SAMPLES)
    is_inside_x = np.abs(samples_px.real - width / 2) <= width / 2
    is_inside_y = np.abs(samples_px.imag - height / 2) <= height / 2
    return np.asarray(samples_px[is_inside_x & is_inside_y])


def _search_octant(image: Array) -> Iterator[tuple[complex, complex, float]]:
    """Yield the start, end and SNR of significant lines between straight down and 45 degrees to the right."""
    height, width = image.shape
    max_length = min(_MAX_LINE_ROWS, 2 ** int(np.log2(max(height, 1))))
    margin = max_length // 2  # room for lines that enter through the left edge

    # The lines of one row are the pixels themselves, padded with zeros to whole blocks and tiles.
    sums = np.zeros((_round_up(height, max_length), _round_up(width + margin, _TILE_COLUMNS)), np.float32)
    sums[:height, margin : margin + width] = image
    next_sums = np.empty_like(sums)

    length = 1
    while length < max_length:
        _double_line_length(sums, length, next_sums)
        sums, next_sums = next_sums, sums
        length *= 2
        if length < _MIN_LINE_ROWS:
            continue
        transform = sums.reshape(-1, length, sums.shape[1])  # indexed [block of rows, slope, starting column]

        # The background and noise of the sums come from a sparse sample of lines that avoids most of the padding.
        whole_blocks = slice(height // length)
        some_slopes = slice(length // 3, None, max(length // 4, 4))
        some_columns = slice(margin, margin + width - length // 2, 3)
        sample = transform[whole_blocks, some_slopes, some_columns]
        background = float(np.median(sample))
        noise = max(robust_sigma(sample), _MIN_NOISE_FRACTION * np.sqrt(length))

        tiles = transform.max(axis=1).reshape(len(transform), -1, _TILE_COLUMNS)  # [block, tile, column in tile]
        for block, tile in np.argwhere(tiles.max(axis=2) > background + _MIN_SNR * noise):
            column = tile * _TILE_COLUMNS + int(tiles[block, tile].argmax())
            slope = transform[block, :, column].argmax()
            start_px = complex(column - margin, block * length)
            end_px = start_px + complex(slope, length - 1)
            yield start_px, end_px, float(tiles[block, tile].max() - background) / noise


def _round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


@kernel
def _double_line_length(sums: Array, length: int, out: Array) -> None:
    """Take one step of the recursion, from lines of `length` rows in `sums` to lines of twice as many in `out`.

    The image is divided into blocks of `length` rows. The slope s of a line is the number of columns that it moves
    across its block, and `sums[block * length + s, x]` is the sum along the line that starts in column x. A doubled
    line is a line of half its slope in the upper block, continued by another in the lower block:

        doubled[s, x] = upper[s // 2, x] + lower[s // 2, x + ceil(s / 2)]
    """
    width = sums.shape[1]
    for first_row in range(0, sums.shape[0], 2 * length):
        for slope in range(2 * length):
            shift = min((slope + 1) // 2, width)
            upper = sums[first_row + slope // 2]
            lower = sums[first_row + length + slope // 2, shift:]
            doubled = out[first_row + slope]
            for column in range(width - shift):
                doubled[column] = upper[column] + lower[column]
            # These lines have left through the right edge before their lower half.
            for column in range(width - shift, width):
                doubled[column] = upper[column]
