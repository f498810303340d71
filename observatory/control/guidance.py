"""Closed-loop guiding: where to aim during one track, from the ephemeris and from what the frames show.

Two linear Kalman filters estimate two errors apart, because they change differently along a pass:

- The orbit filter holds the object's offset from its ephemeris, which is steady in kilometres. Each detection of the
  object updates it.
- The pointing filter holds the telescope's offset from its mount, which is steady in the pointing model's terms. Each
  plate solution updates it.

The aim therefore holds even when frames are measured late, or the object is lost for a while. `Guidance.aim` combines
the two, and `observatory.control.following` keeps the mount on the result.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import count

import numpy as np

from drivers.axes import Axes, local_from_gcrs
from observatory.control.pointing_model import ROTATION_TERMS, PointingFit, Sample, pointing_jacobian
from pipeline.associate.identify import GATE_SIGMAS, element_sigmas_km
from skymodel.arrays import Array, length, rotate, rotate_back, unit
from skymodel.constants import ARCSEC_PER_RAD, DAY_S
from skymodel.dynamics.trajectory import Trajectory
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.sky.directions import Direction
from skymodel.visibility.view import View, view_from

# The orbit filter's state: the offset from the ephemeris at the start of the track, and its constant rate. Each is
# (along-track, cross-track, radial).
_OFFSET_KM = slice(0, 3)
_OFFSET_RATE_KM_S = slice(3, 6)
_ORBIT_STATE_SIZE = 6
# The pointing filter's state: the pointing model's terms, and then the lag of the mount's reports in seconds, which
# shows as an error along the motion.
_MODEL_TERMS_ARCSEC = slice(0, -1)

# The floor on a measurement's sigma, so that no single frame is followed too closely.
_MEASUREMENT_SIGMA_ARCSEC = 2.0
# Underweighting: this fraction of the innovation is added to the measurement's sigma, in quadrature, to cover the
# linearisation error of a large correction.
_UNDERWEIGHTING_FRACTION = 0.03
# Process noise, as random walks of the position offset and of the mount's three rotations. More of it follows
# unmodelled drift sooner, but passes more measurement noise to the mount.
_ORBIT_PROCESS_NOISE_KM2_S = 1e-6
_POINTING_PROCESS_NOISE_ARCSEC2_S = 0.5
# The a priori sigma that is added to each rotation, since a slew does not repeat as well as the model's fit suggests.
_SLEW_REPEATABILITY_ARCSEC = 60.0
# The a priori sigma of the lag, which has zero mean because the configured latency is allowed for elsewhere.
_REPORT_LAG_SIGMA_S = 0.03
# The gate on the squared Mahalanobis distance of an innovation. At about 7 sigma it stops only gross outliers.
_INNOVATION_GATE = 50.0
# When this many measurements in a row fail the gate, it is the filter that is wrong.
_OUTLIERS_BEFORE_RESET = 3
# A single detection may be noise.
_DETECTIONS_TO_LOCK = 2
# The step of the finite difference that gives the object's apparent velocity.
_RATE_STEP_S = 0.1
# Bounds the search's step in kilometres when the object moves nearly along the line of sight.
_MIN_FORESHORTENING = 0.2


class _KalmanFilter:
    """A linear Kalman filter for a random-walk state, with an innovation gate.

    An isolated outlier is rejected. After several in a row, the covariance is reset and the last of them is accepted.
    Arrays are replaced and never changed in place, so a shallow copy is an independent filter.

    Args:
        mean: The a priori state, shape (n,).
        covariance: Its covariance, shape (n, n).
        process_noise_per_s: The growth of each element's variance per second, shape (n,).
    """

    def __init__(self, mean: Array, covariance: Array, process_noise_per_s: Array) -> None:
        self.mean = mean
        self._covariance = covariance
        self._prior_covariance = covariance
        self._process_noise_per_s = process_noise_per_s
        self._outliers_in_a_row = 0
        self._updated_tai_s: float | None = None

    def update(self, tai_s: float, jacobian: Array, innovation: Array, sigma: float) -> bool:
        """Apply one measurement, and return whether it passed the gate.

        Args:
            tai_s: The time of the measurement, which may be earlier than that of the one before.
            jacobian: The measurement matrix H, shape (m, n).
            innovation: Measured minus predicted, shape (m,).
            sigma: The uncertainty of each component of the measurement, in the innovation's unit.
        """
        variance = sigma**2 + (_UNDERWEIGHTING_FRACTION * length(innovation)) ** 2
        measurement_noise = np.eye(len(jacobian)) * variance
        elapsed_s = abs(tai_s - (self._updated_tai_s or tai_s))
        covariance = self._covariance + np.diag(self._process_noise_per_s) * elapsed_s

        innovation_covariance = jacobian @ covariance @ jacobian.T + measurement_noise
        is_outlier = bool(innovation @ np.linalg.solve(innovation_covariance, innovation) > _INNOVATION_GATE)
        if is_outlier:
            self._outliers_in_a_row += 1
            if self._outliers_in_a_row < _OUTLIERS_BEFORE_RESET:
                return False
            # Covariance reset: back to the a priori covariance, inflated if even that is too small for the innovation.
            inflation = innovation @ innovation / np.trace(jacobian @ self._prior_covariance @ jacobian.T)
            covariance = self._prior_covariance * max(1.0, inflation)
            innovation_covariance = jacobian @ covariance @ jacobian.T + measurement_noise

        # K = P H' S^-1, and the Joseph form of the covariance update, which stays positive under rounding.
        gain = np.linalg.solve(innovation_covariance, jacobian @ covariance).T
        joseph_factor = np.eye(len(self.mean)) - gain @ jacobian
        self.mean = self.mean + gain @ innovation
        self._covariance = joseph_factor @ covariance @ joseph_factor.T + gain @ measurement_noise @ gain.T
        self._updated_tai_s = tai_s
        self._outliers_in_a_row = 0
        return not is_outlier


class Guidance:
    """The aim for one track, and the search for an object that is not where it was predicted to be.

    Args:
        site: Where the telescope stands.
        elements: The object's element set. Its age sets the a priori uncertainty and the extent of a search.
        axes: The mount's geometry.
        pointing_fit: The pointing model, which is the pointing filter's a priori state.
        start_tai_s: The start of the track, which is the epoch of the orbit filter's state.
        refined: A better orbit than the element set's. If there is one, it is the ephemeris.

    Attributes:
        side: The pier side for which `aim` applies the pointing model. The caller sets it around each slew.
    """

    def __init__(
        self,
        site: Site,
        elements: ElementSet,
        axes: Axes,
        pointing_fit: PointingFit,
        start_tai_s: float,
        refined: Trajectory | None = None,
    ) -> None:
        self._site = site
        self._axes = axes
        self._start_tai_s = start_tai_s
        self._ephemeris = refined or Propagator(elements)
        self.side = 1
        self._detections = 0
        self._search_offset_km = 0.0

        along_sigma_km, across_sigma_km = element_sigmas_km(elements, start_tai_s)
        # Any further along its track, the pipeline would not identify the object.
        self._max_search_offset_km = GATE_SIGMAS * along_sigma_km
        self._prior_orbit_filter = _new_orbit_filter(elements, along_sigma_km, across_sigma_km)
        self._orbit_filter = copy(self._prior_orbit_filter)
        self._pointing_filter = _new_pointing_filter(pointing_fit)

    @property
    def is_locked(self) -> bool:
        """Whether enough detections have passed the gate for the object to count as acquired."""
        return self._detections >= _DETECTIONS_TO_LOCK

    def target(self, tai_s: Array) -> Array:
        """The best estimate of the object's astrometric direction, including the offset of any search in progress.

        Args:
            tai_s: Times, shape () or (n,).

        Returns:
            ICRS unit vectors, shape (3,) or (n, 3).
        """
        return self._corrected_view(tai_s, self._search_offset_km).astrometric_direction

    def aim(self, tai_s: Array, is_following: bool = True) -> list[Direction]:
        """The directions to command, so that the telescope points at `target` despite the pointing error.

        Args:
            tai_s: Times, shape (n,).
            is_following: Whether the mount moves with the object. If it tracks the stars, its lag causes no error.
        """
        target_now, target_soon = self.target(np.array([tai_s, tai_s + _RATE_STEP_S]).ravel()).reshape(2, -1, 3)
        to_local = local_from_gcrs(self._site, tai_s)
        targets_local = rotate(to_local, target_now)
        motions_rad_s = rotate(to_local, target_soon - target_now) * is_following / _RATE_STEP_S
        errors_arcsec = [
            self._pointing_jacobian(local, motion_rad_s) @ self._pointing_filter.mean
            for local, motion_rad_s in zip(targets_local, motions_rad_s, strict=True)
        ]
        aims = rotate_back(to_local, targets_local - np.array(errors_arcsec) / ARCSEC_PER_RAD)
        return [Direction.of(vector) for vector in aims]

    def update_pointing(self, tai_s: float, sample: Sample, motion_rad_s: Array) -> None:
        """Update the pointing filter with a plate solution.

        Args:
            tai_s: The middle of the exposure.
            sample: The solved and the reported direction at that time.
            motion_rad_s: The velocity of the line of sight relative to the stars, in (east, north, up), shape (3,).
        """
        jacobian = self._pointing_jacobian(sample.true, motion_rad_s, sample.side)
        innovation_arcsec = sample.error_arcsec - jacobian @ self._pointing_filter.mean
        self._pointing_filter.update(tai_s, jacobian, innovation_arcsec, _MEASUREMENT_SIGMA_ARCSEC)

    def update_orbit(self, tai_s: float, measured: Direction, sigma_arcsec: float) -> None:
        """Update the orbit filter with a detection of the object, and drop the offset of any search.

        Args:
            tai_s: The middle of the exposure.
            measured: The object's astrometric direction.
            sigma_arcsec: The astrometric uncertainty on each axis.
        """
        view = self._corrected_view(np.array(tai_s), 0.0)
        predicted = Direction.of(view.astrometric_direction)
        # An offset moves the object by its projection onto the tangent plane, divided by the range.
        east_north = predicted.axes[:2]
        arcsec_per_km = east_north @ _track_frame(view).T * ARCSEC_PER_RAD / view.range_km
        jacobian = np.hstack([arcsec_per_km, arcsec_per_km * (tai_s - self._start_tai_s)])

        innovation_arcsec = predicted.project_arcsec(measured.vector)
        total_sigma_arcsec = np.hypot(sigma_arcsec, _MEASUREMENT_SIGMA_ARCSEC)
        if self._orbit_filter.update(tai_s, jacobian, innovation_arcsec, total_sigma_arcsec):
            self._detections += 1
        self._search_offset_km = 0.0

    def search(self, tai_s: float, step_rad: float) -> Iterator[bool]:
        """Reset the orbit filter, and search along the track, alternately ahead and behind and ever further out.

        Args:
            tai_s: The time at which the step is converted from an angle to a distance.
            step_rad: The angle on the sky between neighbouring fields.

        Yields:
            True each time that the aim has moved to a new field. At the end, the aim returns to the ephemeris.
        """
        self._orbit_filter = copy(self._prior_orbit_filter)
        self._detections = 0

        view = self._corrected_view(np.array(tai_s), 0.0)
        along_track, _, _ = _track_frame(view)
        # The sine of the angle between the velocity and the line of sight.
        foreshortening = float(length(np.cross(along_track, unit(view.offset_gcrs_km))))
        step_km = step_rad * float(view.range_km) / max(foreshortening, _MIN_FORESHORTENING)

        for steps_out in count(1):
            near_edge_km = (steps_out - 0.5) * step_km
            if near_edge_km > self._max_search_offset_km:
                break
            for sign in (1, -1):
                self._search_offset_km = sign * steps_out * step_km
                yield True
        self._search_offset_km = 0.0

    def _pointing_jacobian(self, local: Array, motion_rad_s: Array, side: int | None = None) -> Array:
        """The pointing filter's measurement matrix, shape (3, 8): the model's Jacobian, and a column for the lag."""
        model_jacobian = pointing_jacobian(self._axes, local, side or self.side)
        return np.column_stack([model_jacobian, motion_rad_s * ARCSEC_PER_RAD])

    def _corrected_view(self, tai_s: Array, ahead_km: float) -> View:
        """The ephemeris, displaced by the estimated offset and by a further `ahead_km` along the track."""
        view = view_from(self._site, self._ephemeris, tai_s)
        state = self._orbit_filter.mean
        drift_km = np.multiply.outer(tai_s - self._start_tai_s, state[_OFFSET_RATE_KM_S])
        offset_km = state[_OFFSET_KM] + drift_km + (ahead_km, 0, 0)
        return replace(view, position_gcrs_km=view.position_gcrs_km + rotate_back(_track_frame(view), offset_km))


def _new_orbit_filter(elements: ElementSet, along_sigma_km: float, across_sigma_km: float) -> _KalmanFilter:
    """The orbit filter before any detection: no offset, with the element set's uncertainty."""
    sigmas_km = np.array([along_sigma_km, across_sigma_km, across_sigma_km])
    # Orbit errors oscillate once a revolution, so their rates are about the mean motion times their size.
    mean_motion_rad_s = 2 * np.pi * elements.mean_motion_rev_day / DAY_S
    covariance = np.diag(np.concatenate([sigmas_km, sigmas_km * mean_motion_rad_s]) ** 2)
    process_noise = np.zeros(_ORBIT_STATE_SIZE)
    process_noise[_OFFSET_KM] = _ORBIT_PROCESS_NOISE_KM2_S
    return _KalmanFilter(np.zeros(_ORBIT_STATE_SIZE), covariance, process_noise)


def _new_pointing_filter(fit: PointingFit) -> _KalmanFilter:
    """The pointing filter before any plate solution: the model's terms, and no lag."""
    state = np.append(fit.terms_arcsec, 0.0)
    variances = np.append(np.zeros(len(fit.terms_arcsec)), _REPORT_LAG_SIGMA_S**2)
    variances[:ROTATION_TERMS] = _SLEW_REPEATABILITY_ARCSEC**2
    covariance = np.diag(variances)
    covariance[_MODEL_TERMS_ARCSEC, _MODEL_TERMS_ARCSEC] += fit.covariance_arcsec2
    process_noise = np.zeros(len(state))
    process_noise[:ROTATION_TERMS] = _POINTING_PROCESS_NOISE_ARCSEC2_S
    return _KalmanFilter(state, covariance, process_noise)


def _track_frame(view: View) -> Array:
    """GCRS unit vectors as rows, shape (..., 3, 3): along the velocity, across the track, and up.

    Up is the radial direction with its component along the velocity removed.
    """
    along = unit(view.velocity_gcrs_km_s)
    up = unit(view.position_gcrs_km - along * (view.position_gcrs_km * along).sum(axis=-1, keepdims=True))
    return np.stack([along, np.cross(up, along), up], axis=-2)
