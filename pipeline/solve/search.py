"""The search for a field among the catalogue's stars, given roughly where it is and at what scale.

The method is to hypothesise and verify, as in RANSAC. Laying two sources on two stars that are about as far apart
fixes a similarity transform for each parity. In complex numbers that is

    star = shift + rotation_scale * source

with the source conjugated for a mirrored field. The other sources then vote, by whether they land on stars.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc

from pipeline.detect.sources import as_xy
from pipeline.solve.plate import DIRECT, MIRRORED, POWERS, SHIFT, Plate
from skymodel.arrays import Array, kernel
from skymodel.sky.stars import Stars

# The catalogue is cut to about this many stars in a field, and as many of the brightest sources vote, so that both
# lists reach a like depth. The number of star pairs grows as the square of it.
_STARS_PER_FIELD = 30
_MAX_VOTERS = 30
# The grid for looking up stars has at most about this many cells a side, which bounds its memory in a wide search.
_MAX_GRID_CELLS = 400
# These limit a pair's length, in half-diagonals of the frame. A shorter pair fixes the rotation and the scale too
# poorly for distant sources to land on their stars, and longer ones would multiply the star pairs to try.
_MIN_PAIR_RADII = 0.25
_MAX_PAIR_RADII = 1.4
# Each star pair is tried both ways round and in both parities.
_TRIALS_PER_PAIR = 4
# A hypothesis is worth refining only if chance is expected to give fewer than this many that are as good.
_MAX_EXPECTED_FALSE = 0.1


@dataclass(frozen=True)
class PlateCandidate:
    """A rough plate that has won enough votes to be worth refining.

    Attributes:
        plate: The plate, without distortion.
        trials: How many hypotheses the search had tried by then, which multiplies the odds of a false match.
    """

    plate: Plate
    trials: int


def plate_candidates(
    blank: Plate,
    positions_px: Array,
    stars: Stars,
    radius_deg: float,
    scales_arcsec_px: tuple[float, float],
    anchor_count: int,
) -> Iterator[PlateCandidate]:
    """Yield rough plates, trying the brightest pairs of sources first.

    Args:
        blank: A plate with the frame's size, the pointing hint for its centre, and coefficients of zero.
        positions_px: The frame's sources, x + iy, brightest first, shape (n,).
        stars: The catalogue's stars within `radius_deg` of the hint, brightest first.
        radius_deg: The radius of the cone that is searched.
        scales_arcsec_px: The lowest and the highest plate scale to consider.
        anchor_count: How many of the brightest sources to form pairs from.
    """
    min_scale, max_scale = scales_arcsec_px
    field_deg2 = blank.width_px * blank.height_px * min_scale * max_scale / 3600**2
    cone_deg2 = np.pi * radius_deg**2
    stars_arcsec = blank.on_plane_arcsec(stars.vectors[: int(_STARS_PER_FIELD * cone_deg2 / field_deg2)])
    if len(stars_arcsec) < 4 or len(positions_px) < 4:
        return
    star_pairs, lengths_arcsec = _pairs_by_length(stars_arcsec, _MAX_PAIR_RADII * blank.radius_px * max_scale)

    radius_arcsec = match_radius_px(blank) * max_scale
    grid = _StarGrid(stars_arcsec, radius_arcsec)
    # This is the probability that a source put down at random lands on a star.
    hit_probability = min(len(stars_arcsec) / cone_deg2 * np.pi * (radius_arcsec / 3600) ** 2, 1.0)

    voters_px = (positions_px[:_MAX_VOTERS] - blank.centre_px).astype(complex)
    source_pairs = combinations(range(min(anchor_count, len(voters_px))), 2)
    total_trials = 0
    for first, second in sorted(source_pairs, key=sum):
        length_px = abs(voters_px[first] - voters_px[second])
        if not _MIN_PAIR_RADII * blank.radius_px < length_px < _MAX_PAIR_RADII * blank.radius_px:
            continue
        start, stop = np.searchsorted(lengths_arcsec, [length_px * min_scale, length_px * max_scale])
        trials = _TRIALS_PER_PAIR * int(stop - start)
        total_trials += trials

        votes, shift_arcsec, rotation_scale, is_mirrored = _best_similarity(
            voters_px,
            first,
            second,
            star_pairs[start:stop],
            stars_arcsec,
            grid.star_in_cell,
            grid.corner_arcsec,
            grid.cell_arcsec,
            radius_arcsec,
        )
        # bdtrc(k, n, p) is the binomial probability of more than k successes.
        if votes and trials * bdtrc(votes - 1, len(voters_px) - 2, hit_probability) < _MAX_EXPECTED_FALSE:
            coefficients = np.zeros(len(POWERS), complex)
            coefficients[SHIFT] = shift_arcsec
            coefficients[MIRRORED if is_mirrored else DIRECT] = rotation_scale * blank.radius_px
            yield PlateCandidate(blank.corrected(coefficients).recentred(), total_trials)


def match_radius_px(plate: Plate) -> float:
    """Return how far a source may be from its star before distortion is fitted, which grows with the frame."""
    return max(2.5, 0.004 * plate.radius_px)


def _pairs_by_length(stars_arcsec: Array, max_length_arcsec: float) -> tuple[Array, Array]:
    """List the pairs of stars up to a length, shortest first: their indices, shape (n, 2), and their lengths."""
    tree = KDTree(as_xy(stars_arcsec), balanced_tree=False, compact_nodes=False)
    pairs = tree.query_pairs(max_length_arcsec, output_type="ndarray")
    lengths_arcsec = np.abs(stars_arcsec[pairs[:, 0]] - stars_arcsec[pairs[:, 1]])
    order = np.argsort(lengths_arcsec.astype(np.float32))
    return pairs[order], lengths_arcsec[order]


class _StarGrid:
    """A square grid over the tangent plane, in which a compiled kernel finds the star near a point in one look-up.

    Attributes:
        cell_arcsec: The side of a cell. It is at least twice the match radius, so a star touches at most four cells.
        corner_arcsec: The grid's lower left corner, east + i north.
        star_in_cell: The index of a star within the match radius of each cell, or -1, indexed [north, east].
    """

    def __init__(self, stars_arcsec: Array, radius_arcsec: float) -> None:
        half_side_arcsec = float(np.abs(as_xy(stars_arcsec)).max()) + 2 * radius_arcsec
        self.cell_arcsec = max(2 * radius_arcsec, 2 * half_side_arcsec / _MAX_GRID_CELLS)
        self.corner_arcsec = -half_side_arcsec * (1 + 1j)
        side_cells = int(2 * half_side_arcsec / self.cell_arcsec) + 1
        self.star_in_cell = np.full((side_cells, side_cells), -1, np.int32)

        # The brighter stars are written last, so that they tend to keep a cell that is shared.
        faintest_first = np.arange(len(stars_arcsec))[::-1]
        for diagonal in (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j):
            cells = (stars_arcsec[faintest_first] + diagonal * radius_arcsec - self.corner_arcsec) / self.cell_arcsec
            self.star_in_cell[cells.imag.astype(int), cells.real.astype(int)] = faintest_first


@kernel
def _best_similarity(
    voters_px: Array,
    first: int,
    second: int,
    star_pairs: Array,
    stars_arcsec: Array,
    star_in_cell: Array,
    corner_arcsec: complex,
    cell_arcsec: float,
    radius_arcsec: float,
) -> tuple[int, complex, complex, int]:
    """Lay the sources `first` and `second` on every star pair, and count the other sources that land on stars.

    Returns:
        The best hypothesis: its votes, its shift in arcseconds, its rotation and scale as one complex factor in
        arcseconds per pixel, and 1 if it is mirrored.
    """
    best = (0, 0j, 0j, 0)
    for is_mirrored in range(2):
        voters = np.conj(voters_px) if is_mirrored else voters_px
        inverse_baseline = 1 / (voters[second] - voters[first])
        for ordered_pair in range(2 * len(star_pairs)):
            first_star = star_pairs[ordered_pair // 2, ordered_pair % 2]
            second_star = star_pairs[ordered_pair // 2, 1 - ordered_pair % 2]
            rotation_scale = (stars_arcsec[second_star] - stars_arcsec[first_star]) * inverse_baseline
            shift = stars_arcsec[first_star] - rotation_scale * voters[first]

            # The same transform, from pixels straight to the grid's cells.
            rotation_scale_cells = rotation_scale * (1 / cell_arcsec)
            shift_cells = (shift - corner_arcsec) * (1 / cell_arcsec)
            votes = 0
            for voter in voters:
                cell = shift_cells + rotation_scale_cells * voter
                if 0 <= cell.real < len(star_in_cell) and 0 <= cell.imag < len(star_in_cell):
                    star = star_in_cell[int(cell.imag), int(cell.real)]
                    if star >= 0 and star != first_star and star != second_star:
                        residual = shift + rotation_scale * voter - stars_arcsec[star]
                        votes += residual.real**2 + residual.imag**2 < radius_arcsec**2
            if votes > best[0]:
                best = (votes, shift, rotation_scale, is_mirrored)
    return best
