"""The translation between two lists of points, found by voting among all their pairwise offsets."""

import numpy as np
from scipy.spatial import KDTree

from pipeline.detect.sources import as_xy
from skymodel.arrays import Array


def commonest_offset(from_px: Array, to_px: Array, tolerance_px: float) -> tuple[complex, int]:
    """Find the shift that takes most points of one list onto points of the other.

    Args:
        from_px: Positions, x + iy, shape (n,).
        to_px: Positions in any order, of which only some need have a counterpart, shape (m,).
        tolerance_px: How near two offsets must be to agree.

    Returns:
        The mean of the offsets that agree, and how many they are. Both are zero if no two agree.
    """
    offsets_px = (to_px[:, None] - from_px).ravel()
    close_pairs = KDTree(as_xy(offsets_px)).query_pairs(tolerance_px, output_type="ndarray")
    if not len(close_pairs):
        return 0j, 0
    mode_px = offsets_px[np.bincount(close_pairs.ravel()).argmax()]
    agrees = np.abs(offsets_px - mode_px) <= tolerance_px
    return complex(offsets_px[agrees].mean()), int(agrees.sum())
