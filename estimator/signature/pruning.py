"""Which passes to let go, so that an object's memory and the cost of a fit stay bounded."""

from collections.abc import Sequence

import numpy as np

from estimator.signature.geometry import NormalPoints
from estimator.signature.laws import Expert
from estimator.signature.passes import ObservedPass
from skymodel.arrays import rotate
from skymodel.constants import DAY_S

# A fit's cost goes as the cube of the normal points, and at this size takes about a second.
MOST_POINTS = 420
MOST_PASSES = 64
_LATEST_KEPT = 6
_OWN_PREFERENCE = 3.0
_HALF_LIFE_S = 120 * DAY_S


def surplus_passes(passes: Sequence[ObservedPass], norad_id: int | None, expert: Expert) -> list[ObservedPass]:
    """Those whose geometry the others cover best, and rather old ones and the family's than the object's own.

    Args:
        passes: In time order.
        norad_id: The object whose own passes are preferred.
        expert: The one in whose body frame geometries are compared.
    """
    sizes = np.array([len(observed) for observed in passes])
    if sizes.sum() <= MOST_POINTS and len(passes) <= MOST_PASSES:
        return []
    geometry = NormalPoints.of(passes).geometry
    attitudes = expert.body_from_gcrs(geometry.view)
    directions = np.hstack([rotate(attitudes, geometry.to_sun), rotate(attitudes, geometry.to_site)])
    distances = np.sqrt(np.maximum(4 - 2 * directions @ directions.T, 0))
    # From each normal point to the nearest of each other pass.
    to_passes = np.minimum.reduceat(distances, geometry.first_rows, axis=1)
    to_passes[np.arange(len(geometry)), geometry.pass_of] = np.inf
    is_own = np.array([norad_id in (None, observed.norad_id) for observed in passes])
    ages_s = passes[-1].start_tai_s - np.array([observed.start_tai_s for observed in passes])
    worths = np.where(is_own, _OWN_PREFERENCE, 1.0) * 0.5 ** (ages_s / _HALF_LIFE_S)
    is_kept = np.ones(len(passes), bool)
    is_spared = np.isin(np.arange(len(passes)), np.flatnonzero(is_own)[-_LATEST_KEPT:])
    while (sizes[is_kept].sum() > MOST_POINTS or is_kept.sum() > MOST_PASSES) and (is_kept & ~is_spared).any():
        novelties = np.add.reduceat(to_passes[:, is_kept].min(axis=1), geometry.first_rows) / sizes
        is_kept[np.where(is_kept & ~is_spared, (novelties + 0.01) * worths, np.inf).argmin()] = False
    return [observed for observed, keep in zip(passes, is_kept, strict=True) if not keep]
