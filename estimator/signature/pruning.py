"""Which passes to drop, so that an object's memory and the cost of a fit stay bounded."""

from collections.abc import Sequence

import numpy as np

from estimator.signature.geometry import NormalPoints, ViewingGeometry
from estimator.signature.laws import LawExpert
from estimator.signature.passes import ObservedPass
from skymodel.arrays import Array, rotate
from skymodel.constants import DAY_S

# A fit's cost goes as the cube of the normal points, and at this size takes about a second.
MAX_POINTS = 420
MAX_PASSES = 64
_LATEST_PASSES_KEPT = 6  # changes are detected from the latest passes, so those are never dropped
# A pass's value is its novelty, times this if it is not of another member of the family, and halving with age.
_SAME_OBJECT_PREFERENCE = 3.0
_HALF_LIFE_S = 120 * DAY_S
_NOVELTY_FLOOR_RAD = 0.01  # so that age and object still decide among passes of identical geometry


def surplus_passes(passes: Sequence[ObservedPass], norad_id: int | None, expert: LawExpert) -> list[ObservedPass]:
    """Return the passes to drop, chosen greedily until the rest are within the limits.

    Those whose geometry the others cover best go first, and rather old ones and the family's than the object's own.

    Args:
        passes: In time order.
        norad_id: The object whose passes are preferred. With None, all are alike.
        expert: The one in whose body frame geometries are compared.
    """
    sizes = np.array([len(observed) for observed in passes])
    is_kept = np.ones(len(passes), bool)

    def is_over_limit() -> bool:
        return bool(sizes[is_kept].sum() > MAX_POINTS or is_kept.sum() > MAX_PASSES)

    if not is_over_limit():
        return []

    geometry = NormalPoints.of(passes).geometry
    distances_rad = _distances_to_other_passes_rad(geometry, expert)
    is_of_object = np.array([norad_id in (None, observed.norad_id) for observed in passes])
    ages_s = passes[-1].start_tai_s - np.array([observed.start_tai_s for observed in passes])
    preferences = np.where(is_of_object, _SAME_OBJECT_PREFERENCE, 1.0) * 0.5 ** (ages_s / _HALF_LIFE_S)
    is_protected = np.isin(np.arange(len(passes)), np.flatnonzero(is_of_object)[-_LATEST_PASSES_KEPT:])

    while is_over_limit() and (is_kept & ~is_protected).any():
        # A pass's novelty is the mean distance from its points to the nearest point of any other pass that is kept.
        novelties_rad = geometry.sum_by_pass(distances_rad[:, is_kept].min(axis=1)) / sizes
        values = (novelties_rad + _NOVELTY_FLOOR_RAD) * preferences
        is_kept[np.where(is_kept & ~is_protected, values, np.inf).argmin()] = False
    return [observed for observed, keep in zip(passes, is_kept, strict=True) if not keep]


def _distances_to_other_passes_rad(geometry: ViewingGeometry, expert: LawExpert) -> Array:
    """Return the distance from each normal point to the nearest point of each other pass, shape (n, passes).

    It is the root sum of squares of two chords: between the Sun's body-frame directions, and between the site's.
    """
    attitudes = expert.body_from_gcrs(geometry.view)
    directions = np.hstack([rotate(attitudes, geometry.to_sun), rotate(attitudes, geometry.to_site)])
    between_points = np.sqrt(np.maximum(4 - 2 * directions @ directions.T, 0))
    to_passes = np.minimum.reduceat(between_points, geometry.first_rows, axis=1)
    to_passes[np.arange(len(geometry)), geometry.pass_of] = np.inf
    return np.asarray(to_passes)
