"""An object's orbit as its angles stream in.

The unscented filter takes each point as it comes. It cannot follow a burn, whose points it rejects as outliers. So the
batch fit reviews the last week from time to time, and whenever several points running are rejected, and the filter
carries on from that fit.
"""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from estimator.observations.observation import Observation, angle_residuals_arcsec
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.burns import Burn
from estimator.orbit.experts import DeclaredOrbits, declared_layers
from estimator.orbit.filter import OrbitFilter
from estimator.orbit.fit import OrbitFit, fit_orbit
from estimator.orbit.noise_model import OrbitNoiseModel
from estimator.orbit.state import FORCE_COEFFICIENTS, POSITION, POSITION_VELOCITY, VELOCITY
from skymodel.arrays import Array
from skymodel.constants import DAY_S
from skymodel.dynamics.orbit import radial_along_cross_axes
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError
from skymodel.targets.alternatives import Alternatives
from skymodel.time.utc import format_utc

_AXES = ("radial", "along_track", "cross_track")

# These bound the memory that an object takes, and the time that a review of it does.
_MAX_KEPT_POINTS = 20000
_MAX_REVIEWED_S = 7 * DAY_S
_MAX_REVIEWED_POINTS = 600
_MIN_POINTS_BETWEEN_REVIEWS = 10
_MAX_THINNING_GAP_S = 60.0  # in thinning, a longer pause counts as this, or it would use up the allowance of points
_MAX_REVIEW_RMS_SIGMAS = 3  # a fit with larger residuals is not taken

_REJECTIONS_BEFORE_REVIEW = 3  # the fewest points after a burn from which the fit can find it
_REJECTIONS_BEFORE_RESTART = 5
_RESTART_INFLATION = 10.0  # of the elements' errors, since the object is evidently not where it was expected
_MAX_COAST_S = 30 * DAY_S  # after a longer gap the filter starts afresh, and is spared the integration


class Residual(NamedTuple):
    """Observed minus computed for one pair of angles.

    Attributes:
        tai_s: The time of the observation.
        east_arcsec: The residual along increasing right ascension, as an angle on the sky.
        north_arcsec: The residual along increasing declination.
        is_used: Whether the point was used. If so, the residual is from after the update; otherwise from before it.
    """

    tai_s: float
    east_arcsec: float
    north_arcsec: float
    is_used: bool


@dataclass(frozen=True)
class OrbitEstimate:
    """An object's orbit at the time of its latest angles.

    Attributes:
        tai_s: The epoch.
        state_gcrs: Position (km) and velocity (km/s), shape (6,).
        covariance_gcrs: Their covariance, shape (6, 6).
        from_elements_km: The position minus that of the element set: radial, along-track and cross-track. It is None
            for an orbit from angles alone.
        rms_arcsec: The root mean square residual on each axis, or None if no point has been used.
        used: How many pairs of angles were used.
        rejected: How many were left out as outliers.
        restarts: How often the filter has lost the object and started again from the elements.
        manoeuvres: The burns found, in time order.
        ratios_m2_kg: The radiation and ballistic coefficients, if the sequential filter gave the estimate.
    """

    tai_s: float
    state_gcrs: Array
    covariance_gcrs: Array
    from_elements_km: Array | None
    rms_arcsec: float | None
    used: int
    rejected: int
    restarts: int = 0
    manoeuvres: tuple[Burn, ...] = ()
    ratios_m2_kg: tuple[float, ...] = ()

    @property
    def refused(self) -> int:
        """An alias of `rejected`."""
        return self.rejected

    @property
    def sigma_km(self) -> Array:
        """The position's standard deviations: radial, along-track and cross-track."""
        axes = radial_along_cross_axes(self.state_gcrs)
        return np.asarray(np.sqrt(np.diag(axes @ self.covariance_gcrs[POSITION, POSITION] @ axes.T)))

    def to_json(self) -> dict[str, Any]:
        """The `orbit` of an estimate. `refused` is an alias of `rejected`."""
        offset_km = self.from_elements_km
        return {
            "time": format_utc(self.tai_s, 6),
            "position_gcrs_km": self.state_gcrs[POSITION].tolist(),
            "velocity_gcrs_km_s": self.state_gcrs[VELOCITY].tolist(),
            "covariance_gcrs": self.covariance_gcrs.tolist(),
            **dict(zip(("radiation_m2_kg", "ballistic_m2_kg"), self.ratios_m2_kg, strict=False)),
            "sigma_km": dict(zip(_AXES, self.sigma_km.tolist(), strict=True)),
            "from_elements_km": None if offset_km is None else dict(zip(_AXES, offset_km.tolist(), strict=True)),
            "rms_arcsec": self.rms_arcsec,
            "used": self.used,
            "rejected": self.rejected,
            "refused": self.rejected,
            "restarts": self.restarts,
            "manoeuvres": [burn.to_json() for burn in self.manoeuvres],
        }


def offset_from_elements_km(propagator: Propagator, tai_s: float, state: Array) -> Array:
    """A GCRS state's position minus that of an element set at its time: radial, along-track and cross-track."""
    elements_km, _ = propagator.state_gcrs(tai_s)
    return np.asarray(radial_along_cross_axes(state) @ (state[POSITION] - elements_km))


class OrbitTracker:
    """Live orbit determination for one object. It restarts from the elements if nothing explains where the object is.

    Args:
        propagator: The object's element set, from which the orbit starts.
        alternatives: The burns and ballistic coefficients that its model declares, if any.

    Attributes:
        residuals: The residuals of the latest observations, oldest first.
        declared: The banks over the declared alternatives, if there are any, from the first observation on.
    """

    def __init__(self, propagator: Propagator, alternatives: Alternatives | None = None) -> None:
        self._propagator = propagator
        self._layers = declared_layers(alternatives) if alternatives else []
        self.declared: DeclaredOrbits | None = None
        self._filter: OrbitFilter | None = None
        self._observations: deque[Observation] = deque(maxlen=_MAX_KEPT_POINTS)
        self.residuals: deque[Residual] = deque(maxlen=_MAX_KEPT_POINTS)

        # What the reviews have found.
        self._burns: tuple[Burn, ...] = ()
        self._sigma_arcsec: float | None = None
        self._process_noise_scale = 1.0

        self._squared_residuals_arcsec2 = 0.0  # summed over the used points, for one axis
        self._used = 0
        self._rejected = 0
        self._rejected_in_a_row = 0
        self._restarts = 0
        self._unreviewed = 0

    @property
    def estimate(self) -> OrbitEstimate | None:
        """The orbit at the latest observation, or None before the first."""
        if self._filter is None:
            return None
        mean = self._filter.filters.means[0]
        state = mean[POSITION_VELOCITY].copy()
        return OrbitEstimate(
            tai_s=self._filter.tai_s,
            state_gcrs=state,
            covariance_gcrs=self._filter.covariance_gcrs,
            from_elements_km=offset_from_elements_km(self._propagator, self._filter.tai_s, state),
            rms_arcsec=float(np.sqrt(self._squared_residuals_arcsec2 / self._used)) if self._used else None,
            used=self._used,
            rejected=self._rejected,
            restarts=self._restarts,
            manoeuvres=self._burns,
            ratios_m2_kg=tuple(mean[FORCE_COEFFICIENTS].tolist()),
        )

    def update(self, observation: Observation) -> float:
        """Take in the next pair of angles.

        Args:
            observation: It must be no earlier than the one before.

        Returns:
            The innovation's squared Mahalanobis distance, whether or not the point was accepted.

        Raises:
            PropagationError: If the elements fail at that time, or the filter diverges.
        """
        if self._filter is None or observation.tai_s - self._filter.tai_s > _MAX_COAST_S:
            self._start(observation, inflation=1.0)
        elif self._rejected_in_a_row >= _REJECTIONS_BEFORE_RESTART:
            self._start(observation, _RESTART_INFLATION)
            self._restarts += 1
        assert self._filter

        self._observations.append(observation)
        self._unreviewed += 1
        if self.declared:
            self.declared.update(observation)
        result = self._filter.update(observation, observation.measurement.sigma_arcsec or self._sigma_arcsec)
        if self._filter.filters.failed[0]:
            raise PropagationError("the orbit filter has diverged; use elements closer to the measurements")

        if result.accepted[0]:
            residuals_arcsec = -angle_residuals_arcsec(self._filter.filters.means[None], observation.geometry)[0]
            self._record_used([observation], residuals_arcsec)
        else:
            self._record_rejected(observation, result.innovations[0])
            if self._rejected_in_a_row in (_REJECTIONS_BEFORE_REVIEW, _REJECTIONS_BEFORE_RESTART):
                self.review()
        return float(result.mahalanobis_squared[0])

    def review(self, thorough: bool = True) -> None:
        """Fit the last week's angles as a whole, looking for burns, and carry on from that fit if it is good.

        Args:
            thorough: Whether one new point is reason enough. Otherwise the fit waits until the angles have grown by
                half, or by a few hundred.
        """
        enough = min(max(len(self._observations) // 3, _MIN_POINTS_BETWEEN_REVIEWS), _MAX_REVIEWED_POINTS // 2)
        if self._unreviewed <= (0 if thorough else enough):
            return
        self._unreviewed = 0

        while self._observations[0].tai_s < self._observations[-1].tai_s - _MAX_REVIEWED_S:
            self._observations.popleft()
        observations = _thinned(list(self._observations))
        with suppress(PropagationError):
            a_priori = APrioriState.from_elements(self._propagator, observations[0].tai_s)
            fit = fit_orbit(observations, a_priori, self._propagator, OrbitNoiseModel())
            is_still_lost = self._rejected_in_a_row and not fit.arc.is_used[-self._rejected_in_a_row :].all()
            if is_still_lost or fit.rms_arcsec > _MAX_REVIEW_RMS_SIGMAS * fit.arc.sigmas_arcsec.max():
                return
            self._adopt(fit, observations)

    def _adopt(self, fit: OrbitFit, observations: list[Observation]) -> None:
        """Take over what a review has found from these observations."""
        if observations[-1].measurement.sigma_arcsec is None:
            self._sigma_arcsec = float(fit.arc.sigmas_arcsec[-1])

        # A fit that saw every point is taken as it is, so that the result does not depend on when the reviews fell.
        # A thinned one knows less than the filter, and replaces it only where the filter's assumptions have failed.
        saw_every_point = len(observations) == len(self._observations)
        has_new_noise = fit.hypothesis.process_noise_scale != self._process_noise_scale
        if saw_every_point or fit.burns or self._burns or self._rejected_in_a_row or has_new_noise:
            self._filter = fit.to_filter()
            self._process_noise_scale = fit.hypothesis.process_noise_scale

        earlier_burns = [burn for burn in self._burns if burn.tai_s < observations[0].tai_s]
        self._burns = (*earlier_burns, *fit.burns)

        # The fit has used the points that the filter has just rejected.
        recovered = self._rejected_in_a_row
        if recovered:
            self._rejected -= recovered
            for _ in range(recovered):
                self.residuals.pop()
            self._record_used(observations[-recovered:], fit.residuals_arcsec[-recovered:])
        if saw_every_point:
            self._recover_earlier_points(fit)
            self._squared_residuals_arcsec2 = fit.rms_arcsec**2 * self._used

    def _recover_earlier_points(self, fit: OrbitFit) -> None:
        """Count as used whatever the fit used. Just after a small burn, the filter rejects some points but not all."""
        for index in range(-min(len(self._observations), len(self.residuals)), 0):
            if not self.residuals[index].is_used and fit.arc.is_used[index]:
                east_arcsec, north_arcsec = fit.residuals_arcsec[index].tolist()
                self.residuals[index] = Residual(self.residuals[index].tai_s, east_arcsec, north_arcsec, is_used=True)
                self._used += 1
                self._rejected -= 1

    def _start(self, observation: Observation, inflation: float) -> None:
        a_priori = APrioriState.from_elements(self._propagator, observation.tai_s).widened(inflation, inflation)
        self._filter = OrbitFilter(a_priori, OrbitNoiseModel())
        self.declared = DeclaredOrbits(a_priori, self._layers) if self._layers else None
        self._rejected_in_a_row = 0
        self._process_noise_scale = 1.0
        self._observations.clear()

    def _record_used(self, observations: list[Observation], residuals_arcsec: Array) -> None:
        self._used += len(observations)
        self._rejected_in_a_row = 0
        for observation, (east_arcsec, north_arcsec) in zip(observations, residuals_arcsec.tolist(), strict=False):
            self.residuals.append(Residual(observation.tai_s, east_arcsec, north_arcsec, is_used=True))
        self._squared_residuals_arcsec2 += float((residuals_arcsec**2).sum() / 2)

    def _record_rejected(self, observation: Observation, innovation_arcsec: Array) -> None:
        east_arcsec, north_arcsec = innovation_arcsec.tolist()
        self.residuals.append(Residual(observation.tai_s, east_arcsec, north_arcsec, is_used=False))
        self._rejected += 1
        self._rejected_in_a_row += 1


def _thinned(observations: list[Observation]) -> list[Observation]:
    """About as many observations as a review can take, spread evenly over the time spent observing.

    The most crowded points go first, so that a short track keeps its few. The newest all stay.
    """
    if len(observations) <= _MAX_REVIEWED_POINTS:
        return observations
    gaps_s = np.diff([observation.tai_s for observation in observations], prepend=-np.inf)
    observed_s = np.cumsum(np.minimum(gaps_s, _MAX_THINNING_GAP_S))
    bins = np.floor(observed_s / max(observed_s[-1], 1e-9) * _MAX_REVIEWED_POINTS)
    is_kept = np.diff(bins, prepend=-1) > 0
    is_kept[-_REJECTIONS_BEFORE_RESTART:] = True
    return [observation for observation, keep in zip(observations, is_kept, strict=True) if keep]
