"""Where to aim during one track, from the element set and from what the frames show.

Two errors are followed apart, as they change differently along a pass: the object's distance from its elements,
which is steady in kilometres, and the telescope's from its mount, which is steady in the pointing model's terms.
So the aim holds even when the frames are measured late, or the object is lost for a while.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import count

import numpy as np

from drivers.axes import Axes, local_from_gcrs
from observatory.control.pointing_model import Fit, Sample, slopes
from pipeline.associate.identify import GATE_SIGMAS, element_sigmas_km
from skymodel.arrays import Array, length, rotate, rotate_back, unit
from skymodel.constants import ARCSEC_PER_RAD, DAY_S
from skymodel.dynamics.trajectory import Trajectory
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.sky.directions import Direction
from skymodel.visibility.view import View, view_from

_MEASURED_ARCSEC = 2.0
_NONLINEAR_SHARE = 0.03
_ORBIT_WANDER_KM2_S = 1e-6
_POINTING_WANDER_ARCSEC2_S = 0.5
_SLIP_ARCSEC = 60.0
_LAG_SIGMA_S = 0.03
_GATE_DISTANCE2 = 50.0
_REFUSALS = 3
_RATE_STEP_S = 0.1


class _Estimate:
    """A linear state. One wild measurement is ignored; several in a row are believed."""

    def __init__(self, mean: Array, covariance: Array, wander_per_s: Array) -> None:
        self.mean = mean
        self._covariance = covariance
        self._first_covariance = covariance
        self._wander_per_s = wander_per_s
        self._refusals = 0
        self._tai_s: float | None = None

    def update(self, tai_s: float, rows: Array, innovation: Array, sigma: float) -> bool:
        """Whether it agreed with those before."""
        agrees = True
        noise = np.eye(len(rows)) * (sigma**2 + (_NONLINEAR_SHARE * length(innovation)) ** 2)
        covariance = self._covariance + np.diag(self._wander_per_s) * abs(tai_s - (self._tai_s or tai_s))
        if innovation @ np.linalg.solve(rows @ covariance @ rows.T + noise, innovation) > _GATE_DISTANCE2:
            self._refusals = self._refusals + 1
            agrees = False
            if self._refusals < _REFUSALS:
                return False
            covariance = self._first_covariance * max(
                1.0, innovation @ innovation / np.trace(rows @ self._first_covariance @ rows.T)
            )
        gain = np.linalg.solve(rows @ covariance @ rows.T + noise, rows @ covariance).T
        kept = np.eye(len(self.mean)) - gain @ rows
        self.mean = self.mean + gain @ innovation
        self._covariance = kept @ covariance @ kept.T + gain @ noise @ gain.T
        self._tai_s = tai_s
        self._refusals = 0
        return agrees


class Guidance:
    def __init__(
        self,
        site: Site,
        elements: ElementSet,
        axes: Axes,
        model: Fit,
        start_tai_s: float,
        refined: Trajectory | None = None,
    ) -> None:
        """It aims by the `refined` orbit if there is one."""
        self._site = site
        self._axes = axes
        self._start_tai_s = start_tai_s
        self._propagator = refined or Propagator(elements)
        self.side = 1
        self._sightings = 0
        self._search_km = 0.0
        along_km, across_km = element_sigmas_km(elements, start_tai_s)
        self._reach_km = GATE_SIGMAS * along_km  # any further, and it would not be recognised
        sigmas_km = np.array([along_km, across_km, across_km])
        turn_rad_s = 2 * np.pi * elements.mean_motion_rev_day / DAY_S
        self._listed_orbit = _Estimate(
            np.zeros(6),
            np.diag(np.concatenate([sigmas_km, sigmas_km * turn_rad_s]) ** 2),
            np.repeat([_ORBIT_WANDER_KM2_S, 0.0], 3),
        )
        self._orbit = copy(self._listed_orbit)
        # The last term is the lag of the mount's reports, which shows as an error along the motion.
        covariance = np.diag([*[_SLIP_ARCSEC**2] * 3, *[0.0] * (len(model.terms_arcsec) - 3), _LAG_SIGMA_S**2])
        covariance[:-1, :-1] += model.covariance_arcsec2
        wander = np.where(np.arange(len(covariance)) < 3, _POINTING_WANDER_ARCSEC2_S, 0.0)
        self._pointing = _Estimate(np.append(model.terms_arcsec, 0.0), covariance, wander)

    @property
    def is_locked(self) -> bool:
        """One sighting may be a speck of noise."""
        return self._sightings >= 2

    def target(self, tai_s: Array) -> Array:
        """Unit vectors, on the star field, of the best guess at the object."""
        return self._view(tai_s, self._search_km).astrometric_direction

    def aim(self, tai_s: Array, is_following: bool = True) -> list[Direction]:
        """Where the mount must believe that it points."""
        now, soon = self.target(np.array([tai_s, tai_s + _RATE_STEP_S]).ravel()).reshape(2, -1, 3)
        to_local = local_from_gcrs(self._site, tai_s)
        local = rotate(to_local, now)
        motions = rotate(to_local, soon - now) * is_following / _RATE_STEP_S
        misses_arcsec = [self._rows(*pair) @ self._pointing.mean for pair in zip(local, motions, strict=True)]
        return list(map(Direction.of, rotate_back(to_local, local - np.array(misses_arcsec) / ARCSEC_PER_RAD)))

    def saw_field(self, tai_s: float, sample: Sample, motion_rad_s: Array) -> None:
        rows = self._rows(sample.true, motion_rad_s, sample.side)
        self._pointing.update(tai_s, rows, sample.miss_arcsec - rows @ self._pointing.mean, _MEASURED_ARCSEC)

    def saw_object(self, tai_s: float, seen: Direction, sigma_arcsec: float) -> None:
        view = self._view(np.array(tai_s), 0.0)
        expected = Direction.of(view.astrometric_direction)
        per_km = expected.axes[:2] @ _track_axes(view).T * ARCSEC_PER_RAD / view.range_km
        rows = np.hstack([per_km, per_km * (tai_s - self._start_tai_s)])
        miss_arcsec = expected.project_arcsec(seen.vector)
        self._sightings += self._orbit.update(tai_s, rows, miss_arcsec, np.hypot(sigma_arcsec, _MEASURED_ARCSEC))
        self._search_km = 0.0

    def search(self, tai_s: float, stride_rad: float) -> Iterator[bool]:
        """Each step looks a stride further ahead or behind along the track, and the last at the middle again."""
        self._orbit = copy(self._listed_orbit)
        self._sightings = 0
        view = self._view(np.array(tai_s), 0.0)
        foreshortening = max(float(length(np.cross(_track_axes(view)[0], unit(view.offset_gcrs_km)))), 0.2)
        stride_km = stride_rad * float(view.range_km) / foreshortening
        for number in count(1):
            if (number - 0.5) * stride_km > self._reach_km:
                break
            for sign in (1, -1):
                self._search_km = sign * number * stride_km
                yield True
        self._search_km = 0.0

    def _rows(self, local: Array, motion_rad_s: Array, side: int | None = None) -> Array:
        return np.column_stack([slopes(self._axes, local, side or self.side), motion_rad_s * ARCSEC_PER_RAD])

    def _view(self, tai_s: Array, ahead_km: float) -> View:
        view = view_from(self._site, self._propagator, tai_s)
        mean = self._orbit.mean
        offset_km = mean[:3] + np.multiply.outer(tai_s - self._start_tai_s, mean[3:]) + (ahead_km, 0, 0)
        return replace(view, position_gcrs_km=view.position_gcrs_km + rotate_back(_track_axes(view), offset_km))


def _track_axes(view: View) -> Array:
    """Along the track, across it, and up: as rows."""
    along = unit(view.velocity_gcrs_km_s)
    up = unit(view.position_gcrs_km - along * (view.position_gcrs_km * along).sum(axis=-1, keepdims=True))
    return np.stack([along, np.cross(up, along), up], axis=-2)
