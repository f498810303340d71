"""Where straight lines might be: a fast Radon transform, examined at every length it passes through."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, kernel, robust_sigma

_SHORTEST = 8
_LONGEST = 256
_THRESHOLD = 5.2
_TILE = 32


@dataclass(frozen=True)
class LineCandidate:
    start_px: complex
    end_px: complex
    snr: float


def line_candidates(image: Array) -> list[LineCandidate]:
    """Segments along which a noise-normalised image sums high, strongest first."""
    height, width = image.shape
    found = []
    for is_transposed in (False, True):
        upright = image.T if is_transposed else image
        for is_mirrored in (False, True):
            for start, end, snr in _leaning_right(upright[:, ::-1] if is_mirrored else upright):
                ends = np.array([start, end])
                if is_mirrored:
                    ends = upright.shape[1] - 1 - ends.conjugate()
                if is_transposed:
                    ends = 1j * ends.conjugate()
                inside = np.linspace(ends[0], ends[1], 64)
                inside = inside[
                    (np.abs(inside.real - width / 2) <= width / 2) & (np.abs(inside.imag - height / 2) <= height / 2)
                ]
                if len(inside) > 8:
                    found.append(LineCandidate(complex(inside[0]), complex(inside[-1]), snr))
    return sorted(found, key=lambda candidate: -candidate.snr)


def _leaning_right(image: Array) -> Iterator[tuple[complex, complex, float]]:
    """Lines between straight down and 45 degrees to the right, by doubling their length at each level."""
    height, width = image.shape
    longest = min(_LONGEST, 2 ** int(np.log2(max(height, 1))))
    margin = longest // 2  # room for lines that enter through the left edge
    sums = np.zeros((-(-height // longest) * longest, -(-(width + margin) // _TILE) * _TILE), np.float32)
    sums[:height, margin : margin + width] = image
    spare = np.empty_like(sums)
    length = 1
    while length < longest:
        _double(sums, length, spare)
        sums, spare, length = spare, sums, 2 * length
        if length < _SHORTEST:
            continue
        by_slope = sums.reshape(-1, length, sums.shape[1])
        sample = by_slope[
            : height // length, length // 3 :: max(length // 4, 4), margin : margin + width - length // 2 : 3
        ]
        level = float(np.median(sample))
        noise = max(robust_sigma(sample), 0.8 * np.sqrt(length))
        tiles = by_slope.max(axis=1).reshape(len(by_slope), -1, _TILE)
        for block, tile in np.argwhere(tiles.max(axis=2) > level + _THRESHOLD * noise):
            column = tile * _TILE + int(tiles[block, tile].argmax())
            start = complex(column - margin, block * length)
            lean = complex(by_slope[block, :, column].argmax(), length - 1)
            yield start, start + lean, float(tiles[block, tile].max() - level) / noise


@kernel
def _double(sums: Array, length: int, out: Array) -> None:
    """Row `block * length + s` holds the sums of lines that move `s` columns over that block's rows."""
    width = sums.shape[1]
    for first_row in range(0, sums.shape[0], 2 * length):
        for slope in range(2 * length):
            shift = min((slope + 1) // 2, width)
            upper = sums[first_row + slope // 2]
            target = out[first_row + slope]
            lower = sums[first_row + length + slope // 2, shift:]
            for column in range(width - shift):
                target[column] = upper[column] + lower[column]
            for column in range(width - shift, width):
                target[column] = upper[column]
