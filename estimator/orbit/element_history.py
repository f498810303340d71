"""Burns in a history of element sets.

Each set is propagated to the next one's epoch by SGP4. The difference is expressed as the change of velocity that would
cause it, and those changes are summed. A burn is a lasting step in that sum: in the drift along the orbit, or in the
orbit's plane. A bad set steps away and back, and is passed over.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from estimator.orbit.burns import Burn
from skymodel.arrays import Array, length, unit
from skymodel.constants import EARTH_GM_KM3_S2
from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError, PropagationError
from skymodel.sky.directions import Direction
from skymodel.time.utc import format_utc
from skymodel.visibility.view import view_from

# The layout of the difference between two sets.
_ALONG_TRACK = 0  # the change of velocity along the track, m/s
_PLANE = slice(1, 4)  # the change of the orbit's unit normal times the speed, m/s
_DELTA_V = slice(0, 4)
_LEAD = 4  # how far the later set is ahead along the track, m

_MIN_SETS = 8  # fewer cannot tell a burn from their own scatter
_SETS_PER_SIDE = 3  # of a step: the fewest whose median passes over one bad set
_RUNNING_MEDIAN_SETS = 61  # these show what is usual around a step, so burns must be few among them
_SAME_EPOCH_S = 60.0  # a set this soon after another replaces it
_MAX_LATE_SETS = 4  # how many sets before its step a burn may be dated
_SIGMA_PER_MAD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
# The next two are along the track and across it.
_STEP_SIGMAS = np.array([10.0, 20.0])  # the threshold; the planes of element sets have the longer tails
_MIN_SIGMAS_M_S = np.array([3e-4, 0.02])  # what a set's printed digits can tell


@dataclass(frozen=True)
class History:
    """One object's element sets, oldest first, and the burns found in them."""

    element_sets: list[ElementSet]
    burns: list[Burn]

    def to_json(self, site: Site | None, times_tai_s: Sequence[float]) -> dict[str, Any]:
        """The object's entry in the output of `ravenwatch orbit`.

        Args:
            site: Where the predictions are seen from.
            times_tai_s: The times to predict, each from the set nearest to it.

        Raises:
            InputError: If there are times but no site.
        """
        if times_tai_s and site is None:
            raise InputError("--at needs --site, to say where the object is seen from")
        catalog = Catalog(self.element_sets)
        norad_id = self.element_sets[0].norad_id
        predictions = []
        for tai_s in times_tai_s:
            assert site
            view = view_from(site, catalog.nearest(norad_id, tai_s), tai_s)
            direction = Direction.of(view.astrometric_direction)
            predictions.append({"time": format_utc(tai_s), **asdict(direction), "sigma_arcsec": None})
        return {
            "norad_id": norad_id,
            "name": catalog.nearest(norad_id, self.element_sets[-1].epoch_tai_s).name,
            "source": "element history",
            "note": f"a history of {len(self.element_sets)} element sets",
            "rms_arcsec": None,
            "manoeuvres": [burn.to_json() for burn in self.burns],
            "predictions": predictions,
        }


def histories_of(catalog: Catalog) -> list[History]:
    """The history of each object in a catalogue that has enough sets to tell a burn from their scatter."""
    histories = (catalog.history(norad_id) for norad_id in catalog.norad_ids)
    return [History(sets, burns_in_history(sets)) for sets in histories if len(sets) >= _MIN_SETS]


def burns_in_history(history: Sequence[ElementSet]) -> list[Burn]:
    """Find the burns in one object's element sets. A burn that changes only the eccentricity is not found.

    Args:
        history: The sets, oldest first. It takes eight or more with different epochs.
    """
    is_last_of_epoch = np.diff([elements.epoch_tai_s for elements in history], append=np.inf) > _SAME_EPOCH_S
    orbits = [Propagator(elements) for elements, is_kept in zip(history, is_last_of_epoch, strict=True) if is_kept]
    if len(orbits) < _MIN_SETS:
        return []

    # Row k of each array below is the gap between sets k and k + 1.
    epochs_tai_s = np.array([orbit.elements.epoch_tai_s for orbit in orbits])
    elapsed_s = np.diff(epochs_tai_s)[:, None]
    changes_m_s = np.array([_difference(earlier, later)[_DELTA_V] for earlier, later in pairwise(orbits)])
    # Forces that SGP4 gets wrong show as a steady acceleration, which is taken out.
    changes_m_s -= elapsed_s * _running_median(changes_m_s / elapsed_s)

    steps_m_s = _along_and_across(_lasting_steps_m_s(changes_m_s))
    sigmas_m_s = np.maximum(_SIGMA_PER_MAD * _running_median(steps_m_s), _MIN_SIGMAS_M_S)
    is_step = (steps_m_s > _STEP_SIGMAS * sigmas_m_s).any(axis=1)
    is_step[[0, -1]] = False  # one set alone on a side may simply be bad
    flagged = np.flatnonzero(is_step)
    if not len(flagged):
        return []

    # One burn flags a run of neighbouring gaps, and is put in the one with the most significant change.
    burns = []
    for run in np.split(flagged, np.flatnonzero(np.diff(flagged) > 1) + 1):
        significances = (_along_and_across(changes_m_s[run]) / sigmas_m_s[run]).max(axis=1)
        gap = int(run[significances.argmax()])
        is_significant = steps_m_s[gap] > _STEP_SIGMAS / 2 * sigmas_m_s[gap]
        tai_s = _burn_time_tai_s(orbits, epochs_tai_s, run, gap, is_along_track=is_significant[_ALONG_TRACK])
        sigma_s = float(elapsed_s[gap, 0]) / 2
        burns.append(
            Burn(
                tai_s=tai_s,
                sigma_s=sigma_s,
                earliest_tai_s=min(tai_s - sigma_s, epochs_tai_s[gap]),
                latest_tai_s=epochs_tai_s[gap + 1],
                size_m_s=float(length(steps_m_s[gap] * is_significant)),
                sigma_size_m_s=float(length(sigmas_m_s[gap] * is_significant)),
            )
        )
    return burns


def _running_median(rows: Array) -> Array:
    return np.asarray(median_filter(rows, (_RUNNING_MEDIAN_SETS, 1), mode="reflect"))


def _lasting_steps_m_s(changes_m_s: Array) -> Array:
    """At each gap, the median of the summed changes over the sets just after it, minus that over those just before."""
    sums_m_s = np.vstack([np.zeros(changes_m_s.shape[1]), np.cumsum(changes_m_s, axis=0)])
    steps_m_s = []
    for first_after in range(1, len(sums_m_s)):
        before = sums_m_s[max(first_after - _SETS_PER_SIDE, 0) : first_after]
        after = sums_m_s[first_after : first_after + _SETS_PER_SIDE]
        steps_m_s.append(np.median(after, axis=0) - np.median(before, axis=0))
    return np.array(steps_m_s)


def _along_and_across(changes_m_s: Array) -> Array:
    """The size of each change along the track and across it, shape (gaps, 2)."""
    return np.stack([np.abs(changes_m_s[:, _ALONG_TRACK]), length(changes_m_s[:, _PLANE])], axis=1)


def _burn_time_tai_s(
    orbits: list[Propagator], epochs_tai_s: Array, run: Array, gap: int, is_along_track: bool
) -> float:
    """The middle of the burn's gap; or, for a burn along the track, when the drift that it caused began."""
    before = max(run[0] - 1, 0)
    after = min(run[-1] + 2, len(orbits) - 1)
    difference = _difference(orbits[before], orbits[after])
    if not (is_along_track and difference[_ALONG_TRACK]):
        return float((epochs_tai_s[gap] + epochs_tai_s[gap + 1]) / 2)
    # Sets often show a burn days late; but the object has been falling behind, at 3 delta-v, since the true time.
    drift_start_tai_s = epochs_tai_s[after] + difference[_LEAD] / (3 * difference[_ALONG_TRACK])
    return float(np.clip(drift_start_tai_s, epochs_tai_s[max(gap - _MAX_LATE_SETS, 0)], epochs_tai_s[gap + 1]))


def _difference(earlier: Propagator, later: Propagator) -> Array:
    """The burn that would turn one orbit into the other, and the later one's lead, shape (5,); zeros if SGP4 fails."""
    tai_s = later.elements.epoch_tai_s
    with suppress(PropagationError):
        old_km, old_km_s = earlier.state_teme(tai_s)
        new_km, new_km_s = later.state_teme(tai_s)
        old_axis_km = earlier.mean_axis_km(tai_s)
        new_axis_km = later.mean_axis_km(tai_s)
        speed_m_s = 1000 * np.sqrt(EARTH_GM_KM3_S2 / new_axis_km)
        # On a nearly circular orbit, dv / v is da / 2a along the track, and the turn of the plane across it.
        relative_speed_change = (new_axis_km - old_axis_km) / (2 * new_axis_km)
        normal_change = unit(np.cross(new_km, new_km_s)) - unit(np.cross(old_km, old_km_s))
        lead_s = (new_km - old_km) @ new_km_s / (new_km_s @ new_km_s)
        return np.asarray(speed_m_s * np.array([relative_speed_change, *normal_change, lead_s]))
    return np.zeros(5)
