"""Burns in a history of element sets.

Each set is carried to the next one's epoch by SGP4, and what it misses by is summed. A burn is a lasting step in
that sum: in the drift along the orbit, or in the orbit's plane. A bad set steps away and back, and is passed over.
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

_LEAST_SETS = 8
# sets on each side of a step, and sets that show what is usual around it
_SIDE = 3
_NEIGHBOURHOOD = 61
_STEP_SIGMAS = np.array([10.0, 20.0])  # along and across: the planes of element sets have the longer tails
_LEAST_SIGMAS_M_S = np.array([3e-4, 0.02])  # along and across: what a set's printed digits can tell
_SAME_EPOCH_S = 60.0


@dataclass(frozen=True)
class History:
    element_sets: list[ElementSet]
    burns: list[Burn]

    def to_json(self, site: Site | None, times_tai_s: Sequence[float]) -> dict[str, Any]:
        """Each prediction is from the set nearest in time."""
        if times_tai_s and site is None:
            raise InputError("--at needs --site, to say where the object is seen from")
        catalog = Catalog(self.element_sets)
        norad_id = self.element_sets[0].norad_id
        predictions = []
        for tai_s in times_tai_s:
            assert site
            seen = Direction.of(view_from(site, catalog.nearest(norad_id, tai_s), tai_s).astrometric_direction)
            predictions.append({"time": format_utc(tai_s), **asdict(seen), "sigma_arcsec": None})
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
    """Of the objects that have enough sets to tell a burn from their scatter."""
    histories = (catalog.history(norad_id) for norad_id in catalog.norad_ids)
    return [History(sets, burns_in_history(sets)) for sets in histories if len(sets) >= _LEAST_SETS]


def burns_in_history(history: Sequence[ElementSet]) -> list[Burn]:
    """`history` is oldest first. A burn that only changes the eccentricity is not found."""
    is_last_of_epoch = np.diff([elements.epoch_tai_s for elements in history], append=np.inf) > _SAME_EPOCH_S
    orbits = [Propagator(elements) for elements, is_kept in zip(history, is_last_of_epoch, strict=True) if is_kept]
    if len(orbits) < _LEAST_SETS:
        return []
    epochs_tai_s = np.array([orbit.elements.epoch_tai_s for orbit in orbits])
    changes_m_s = np.array([_change_m_s(*pair)[:4] for pair in pairwise(orbits)])
    # Forces that SGP4 gets wrong show as a steady trickle.
    elapsed_s = np.diff(epochs_tai_s)[:, None]
    changes_m_s -= elapsed_s * median_filter(changes_m_s / elapsed_s, (_NEIGHBOURHOOD, 1), mode="reflect")
    levels_m_s = np.vstack([np.zeros(4), np.cumsum(changes_m_s, axis=0)])
    sides = [
        (levels_m_s[max(gap + 1 - _SIDE, 0) : gap + 1], levels_m_s[gap + 1 : gap + 1 + _SIDE])
        for gap in range(len(changes_m_s))
    ]
    steps_m_s = _sizes(np.array([np.median(after, axis=0) - np.median(before, axis=0) for before, after in sides]))
    sigmas_m_s = np.maximum(1.4826 * median_filter(steps_m_s, (_NEIGHBOURHOOD, 1), mode="reflect"), _LEAST_SIGMAS_M_S)
    is_step = (steps_m_s > _STEP_SIGMAS * sigmas_m_s).any(axis=1)
    is_step[[0, -1]] = False  # one set alone on a side may simply be bad
    flagged = np.flatnonzero(is_step)
    burns = []
    for run in np.split(flagged, np.flatnonzero(np.diff(flagged) > 1) + 1) if len(flagged) else ():
        gap = int(run[(_sizes(changes_m_s[run]) / sigmas_m_s[run]).max(axis=1).argmax()])
        is_real = steps_m_s[gap] > _STEP_SIGMAS / 2 * sigmas_m_s[gap]
        first = max(run[0] - 1, 0)
        last = min(run[-1] + 2, len(orbits) - 1)
        tai_s = (epochs_tai_s[gap] + epochs_tai_s[gap + 1]) / 2
        sigma_s = float(elapsed_s[gap, 0]) / 2
        along_m_s, *_, lead_m = _change_m_s(orbits[first], orbits[last])
        if is_real[0] and along_m_s:
            # Sets often show a burn days late; but the object has been drifting, at 3 dv, since the true time.
            tai_s = float(
                np.clip(
                    epochs_tai_s[last] + lead_m / (3 * along_m_s), epochs_tai_s[max(gap - 4, 0)], epochs_tai_s[gap + 1]
                )
            )
        size_m_s = float(length(steps_m_s[gap] * is_real))
        sigma_m_s = float(length(sigmas_m_s[gap] * is_real))
        burns.append(
            Burn(tai_s, sigma_s, min(tai_s - sigma_s, epochs_tai_s[gap]), epochs_tai_s[gap + 1], size_m_s, sigma_m_s)
        )
    return burns


def _sizes(changes_m_s: Array) -> Array:
    return np.stack([np.abs(changes_m_s[:, 0]), length(changes_m_s[:, 1:])], axis=1)


def _change_m_s(earlier: Propagator, later: Propagator) -> Array:
    """The burns along and across (as a vector) that would turn one orbit into the other, and the later's lead in m."""
    with suppress(PropagationError):
        (old_km, old_km_s), (new_km, new_km_s) = (
            orbit.state_teme(later.elements.epoch_tai_s) for orbit in (earlier, later)
        )
        old_axis_km, axis_km = (orbit.mean_axis_km(later.elements.epoch_tai_s) for orbit in (earlier, later))
        speed_m_s = 1000 * np.sqrt(EARTH_GM_KM3_S2 / axis_km)
        tilt = unit(np.cross(new_km, new_km_s)) - unit(np.cross(old_km, old_km_s))
        lead_s = (new_km - old_km) @ new_km_s / (new_km_s @ new_km_s)
        return np.asarray(speed_m_s * np.array([(axis_km - old_axis_km) / (2 * axis_km), *tilt, lead_s]))
    return np.zeros(5)
