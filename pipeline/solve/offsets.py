"""The shift between two sets of points that are otherwise alike."""

import numpy as np
from scipy.spatial import KDTree

from pipeline.detect.sources import as_xy
from skymodel.arrays import Array


def commonest_offset(from_px: Array, to_px: Array, reach_px: float) -> tuple[complex, int]:
    """The shift that most pairs agree on, and how many do."""
    offsets_px = (to_px[:, None] - from_px).ravel()
    pairs = KDTree(as_xy(offsets_px)).query_pairs(reach_px, output_type="ndarray")
    if not len(pairs):
        return 0j, 0
    agreeing = np.abs(offsets_px - offsets_px[np.bincount(pairs.ravel()).argmax()]) <= reach_px
    return complex(offsets_px[agreeing].mean()), int(agreeing.sum())
