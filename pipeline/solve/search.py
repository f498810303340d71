"""Finding a field among the catalogue's stars, given roughly where it is and at what scale.

Any two sources laid on any two stars the same distance apart fix a rotation, a scale and a position, for
each parity. The other sources then vote.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc

from pipeline.detect.sources import as_xy
from pipeline.solve.plate import POWERS, Plate
from skymodel.arrays import Array, kernel
from skymodel.sky.directions import Direction
from skymodel.sky.stars import Stars

_STARS_PER_FIELD = 30
_VOTERS = 30
_MOST_CELLS = 400
_LONGEST_PAIR_RADII = 1.4
_WORTH_REFINING = 0.1  # times that luck alone would have done as well


@dataclass(frozen=True)
class Guess:
    plate: Plate
    trials: int


def guesses(
    blank: Plate,
    positions_px: Array,
    stars: Stars,
    radius_deg: float,
    scales_arcsec_px: tuple[float, float],
    anchors: int,
) -> Iterator[Guess]:
    """Rough plates, built on the brightest `anchors` sources, from the stars within `radius_deg` of `blank`."""
    low, high = scales_arcsec_px
    field_deg2 = blank.width_px * blank.height_px * low * high / 3600**2
    cone_deg2 = np.pi * radius_deg**2
    plane_arcsec = blank.on_plane_arcsec(stars.vectors[: int(_STARS_PER_FIELD * cone_deg2 / field_deg2)])
    if len(plane_arcsec) < 4 or len(positions_px) < 4:
        return
    tree = KDTree(as_xy(plane_arcsec), balanced_tree=False, compact_nodes=False)
    pairs = tree.query_pairs(_LONGEST_PAIR_RADII * blank.radius_px * high, output_type="ndarray")
    lengths_arcsec = np.abs(plane_arcsec[pairs[:, 0]] - plane_arcsec[pairs[:, 1]])
    order = np.argsort(lengths_arcsec.astype(np.float32))
    pairs = pairs[order]
    lengths_arcsec = lengths_arcsec[order]
    reach_arcsec = search_reach_px(blank) * high
    grid = _Grid(plane_arcsec, reach_arcsec)
    hit = min(len(plane_arcsec) / cone_deg2 * np.pi * (reach_arcsec / 3600) ** 2, 1.0)
    voters_px = (positions_px[:_VOTERS] - blank.centre_px).astype(complex)
    trials = 0
    for first, second in sorted(combinations(range(min(anchors, len(voters_px))), 2), key=sum):
        apart_px = abs(voters_px[first] - voters_px[second])
        if not 0.25 * blank.radius_px < apart_px < _LONGEST_PAIR_RADII * blank.radius_px:
            continue
        start, stop = np.searchsorted(lengths_arcsec, [apart_px * low, apart_px * high])
        trials += 4 * int(stop - start)
        votes, shift, turn, is_mirrored = _best_placing(
            voters_px,
            first,
            second,
            pairs[start:stop],
            plane_arcsec,
            grid.nearest,
            grid.corner,
            grid.cell,
            reach_arcsec,
        )
        if votes and 4 * (stop - start) * bdtrc(votes - 1, len(voters_px) - 2, hit) < _WORTH_REFINING:
            coefficients = np.zeros(len(POWERS), complex)
            coefficients[0], coefficients[1 + is_mirrored] = shift, turn * blank.radius_px
            yield Guess(_about_its_centre(blank.corrected(coefficients)), trials)


def search_reach_px(plate: Plate) -> float:
    """How far a source may be from its star before distortion is fitted."""
    return max(2.5, 0.004 * plate.radius_px)


def _about_its_centre(plate: Plate) -> Plate:
    corners_px = plate.centre_px + plate.radius_px * np.array([0, 0.5, 0.5j, -0.5, -0.5j])
    vectors = plate.to_sky(corners_px)
    return Plate.through(plate.width_px, plate.height_px, corners_px, vectors, Direction.of(vectors[0]), 3)


class _Grid:
    """For each cell, the brightest star within reach of it, or -1."""

    def __init__(self, plane_arcsec: Array, reach_arcsec: float) -> None:
        half_side = float(np.abs(as_xy(plane_arcsec)).max()) + 2 * reach_arcsec
        self.cell = max(2 * reach_arcsec, 2 * half_side / _MOST_CELLS)
        self.corner = -half_side * (1 + 1j)
        self.nearest = np.full((int(2 * half_side / self.cell) + 1,) * 2, -1, np.int32)
        faintest_first = np.arange(len(plane_arcsec))[::-1]
        for offset in (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j):
            cells = (plane_arcsec[faintest_first] + offset * reach_arcsec - self.corner) / self.cell
            self.nearest[cells.imag.astype(int), cells.real.astype(int)] = faintest_first


@kernel
def _best_placing(
    voters_px: Array,
    first: int,
    second: int,
    pairs: Array,
    stars: Array,
    nearest: Array,
    corner: complex,
    cell: float,
    reach: float,
) -> tuple[int, complex, complex, int]:
    best = (0, 0j, 0j, 0)
    for is_mirrored in range(2):
        voters = np.conj(voters_px) if is_mirrored else voters_px
        per_baseline = 1 / (voters[second] - voters[first])
        for pair in range(2 * len(pairs)):
            one = pairs[pair // 2, pair % 2]
            other = pairs[pair // 2, 1 - pair % 2]
            turn = (stars[other] - stars[one]) * per_baseline
            shift = stars[one] - turn * voters[first]
            turn_cells = turn * (1 / cell)
            shift_cells = (shift - corner) * (1 / cell)
            votes = 0
            for voter in voters:
                spot = shift_cells + turn_cells * voter
                if 0 <= spot.real < len(nearest) and 0 <= spot.imag < len(nearest):
                    star = nearest[int(spot.imag), int(spot.real)]
                    if star >= 0 and star != one and star != other:
                        miss = shift + turn * voter - stars[star]
                        votes += miss.real**2 + miss.imag**2 < reach**2
            if votes > best[0]:
                best = (votes, shift, turn, is_mirrored)
    return best
