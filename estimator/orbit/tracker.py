"""An object's orbit as its angles stream in: the filter at each point, and the manoeuvre bank now and then."""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from estimator.observations.observation import Observation, angle_misses_arcsec
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.assumptions import Assumptions
from estimator.orbit.burns import Burn
from estimator.orbit.experts import DeclaredOrbits, declared_layers
from estimator.orbit.filter import OrbitFilter
from estimator.orbit.fit import OrbitFit, fit_orbit
from skymodel.arrays import Array
from skymodel.constants import DAY_S
from skymodel.dynamics.orbit import radial_along_cross_axes
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError
from skymodel.targets.alternatives import Alternatives
from skymodel.time.utc import format_utc

_REMEMBERED_POINTS = 20000
_REMEMBERED_S = 7 * DAY_S
_REVIEWED_POINTS = 600
_REFUSALS_BEFORE_REVIEW = 3
_REFUSALS_BEFORE_RESTART = 5
_RESTART_WIDENING = 10.0
_LONGEST_COAST_S = 30 * DAY_S
_AXES = ("radial", "along_track", "cross_track")


class Residual(NamedTuple):
    """Measured less computed: after the filter has used the point, or before it refused it."""

    tai_s: float
    east_arcsec: float
    north_arcsec: float
    is_used: bool


@dataclass(frozen=True)
class OrbitEstimate:
    """`state_gcrs` is position (km) and velocity (km/s). `rms_arcsec` is for each axis."""

    tai_s: float
    state_gcrs: Array
    covariance_gcrs: Array
    from_elements_km: Array | None
    rms_arcsec: float | None
    used: int
    refused: int
    restarts: int = 0
    manoeuvres: tuple[Burn, ...] = ()
    ratios_m2_kg: tuple[float, ...] = ()

    @property
    def sigma_km(self) -> Array:
        """Radial, along-track and cross-track, as is `from_elements_km`."""
        axes = radial_along_cross_axes(self.state_gcrs)
        return np.asarray(np.sqrt(np.diag(axes @ self.covariance_gcrs[:3, :3] @ axes.T)))

    def to_json(self) -> dict[str, Any]:
        offset_km = self.from_elements_km
        return {
            "time": format_utc(self.tai_s, 6),
            "position_gcrs_km": self.state_gcrs[:3].tolist(),
            "velocity_gcrs_km_s": self.state_gcrs[3:].tolist(),
            "covariance_gcrs": self.covariance_gcrs.tolist(),
            **dict(zip(("radiation_m2_kg", "ballistic_m2_kg"), self.ratios_m2_kg, strict=False)),
            "sigma_km": dict(zip(_AXES, self.sigma_km.tolist(), strict=True)),
            "from_elements_km": None if offset_km is None else dict(zip(_AXES, offset_km.tolist(), strict=True)),
            "rms_arcsec": self.rms_arcsec,
            "used": self.used,
            "refused": self.refused,
            "restarts": self.restarts,
            "manoeuvres": [burn.to_json() for burn in self.manoeuvres],
        }


def offset_from_elements_km(propagator: Propagator, tai_s: float, state: Array) -> Array:
    return np.asarray(radial_along_cross_axes(state) @ (state[:3] - propagator.state_gcrs(tai_s)[0]))


class OrbitTracker:
    """Feed it angles in time order. It restarts from the elements if nothing explains where the object is."""

    def __init__(self, propagator: Propagator, alternatives: Alternatives | None = None) -> None:
        self._propagator = propagator
        self._layers = declared_layers(alternatives) if alternatives else []
        self.declared: DeclaredOrbits | None = None
        self._filter: OrbitFilter | None = None
        self._looks: deque[Observation] = deque(maxlen=_REMEMBERED_POINTS)
        self.residuals: deque[Residual] = deque(maxlen=_REMEMBERED_POINTS)
        self._burns: tuple[Burn, ...] = ()
        self._sigma_arcsec: float | None = None
        self._roughness = 1.0
        self._residual_sum_arcsec2 = 0.0
        self._used = self._refused = self._refused_in_a_row = self._restarts = self._unreviewed = 0

    def update(self, observation: Observation) -> float:
        """Returns the innovation's squared length in deviations, whether or not it passed the gate."""
        if self._filter is None or observation.tai_s - self._filter.tai_s > _LONGEST_COAST_S:
            self._start(observation, 1.0)
        elif self._refused_in_a_row >= _REFUSALS_BEFORE_RESTART:
            self._start(observation, _RESTART_WIDENING)
            self._restarts += 1
        assert self._filter
        self._looks.append(observation)
        self._unreviewed += 1
        if self.declared:
            self.declared.update(observation)
        evidence = self._filter.update(observation, observation.measurement.sigma_arcsec or self._sigma_arcsec)
        if self._filter.filters.failed[0]:
            raise PropagationError("the orbit filter has diverged; use elements closer to the measurements")
        if evidence.accepted[0]:
            self._accept([observation], -angle_misses_arcsec(self._filter.filters.means[None], observation.geometry)[0])
        else:
            east, north = evidence.innovations[0].tolist()
            self.residuals.append(Residual(observation.tai_s, east, north, is_used=False))
            self._refused, self._refused_in_a_row = self._refused + 1, self._refused_in_a_row + 1
            if self._refused_in_a_row in (_REFUSALS_BEFORE_REVIEW, _REFUSALS_BEFORE_RESTART):
                self.review()
        return float(evidence.distances2[0])

    def review(self, thorough: bool = True) -> None:
        """Run the manoeuvre bank over the last week, and carry on from its best account.

        Unless `thorough`, that waits until the angles have grown by half, or by a few hundred.
        """
        if self._unreviewed <= (0 if thorough else min(max(len(self._looks) // 3, 10), _REVIEWED_POINTS // 2)):
            return
        self._unreviewed = 0
        while self._looks[0].tai_s < self._looks[-1].tai_s - _REMEMBERED_S:
            self._looks.popleft()
        observations = _thinned(list(self._looks))
        with suppress(PropagationError):
            guess = APrioriState.from_elements(self._propagator, observations[0].tai_s)
            fit = fit_orbit(observations, guess, self._propagator, Assumptions())
            is_lost = self._refused_in_a_row and not fit.arc.is_used[-self._refused_in_a_row :].all()
            if is_lost or fit.rms_arcsec > 3 * fit.arc.sigmas_arcsec.max():
                return
            if observations[-1].measurement.sigma_arcsec is None:
                self._sigma_arcsec = float(fit.arc.sigmas_arcsec[-1])
            # A fit that saw every point is taken as it is, so the result does not depend on when the reviews fell.
            is_whole = len(observations) == len(self._looks)
            if is_whole or fit.burns or self._burns or self._refused_in_a_row or fit.story.roughness != self._roughness:
                self._filter = fit.carried_on()
                self._roughness = fit.story.roughness
            self._burns = (*(burn for burn in self._burns if burn.tai_s < observations[0].tai_s), *fit.burns)
            if regained := self._refused_in_a_row:
                self._refused -= regained
                for _ in range(regained):
                    self.residuals.pop()
                self._accept(observations[-regained:], fit.residuals_arcsec[-regained:])
            if is_whole:
                self._regain_scattered(fit)
                self._residual_sum_arcsec2 = fit.rms_arcsec**2 * self._used

    def _regain_scattered(self, fit: OrbitFit) -> None:
        """Just after a small burn the gate refuses some points and passes others. The fit has a use for them all."""
        for index in range(-min(len(self._looks), len(self.residuals)), 0):
            if not self.residuals[index].is_used and fit.arc.is_used[index]:
                east, north = fit.residuals_arcsec[index].tolist()
                self.residuals[index] = Residual(self.residuals[index].tai_s, east, north, is_used=True)
                self._used, self._refused = self._used + 1, self._refused - 1

    @property
    def estimate(self) -> OrbitEstimate | None:
        if self._filter is None:
            return None
        state = self._filter.filters.means[0, :6].copy()
        return OrbitEstimate(
            self._filter.tai_s,
            state,
            self._filter.covariance_gcrs,
            offset_from_elements_km(self._propagator, self._filter.tai_s, state),
            float(np.sqrt(self._residual_sum_arcsec2 / self._used)) if self._used else None,
            self._used,
            self._refused,
            self._restarts,
            self._burns,
            tuple(self._filter.filters.means[0, 6:8].tolist()),
        )

    def _start(self, observation: Observation, widening: float) -> None:
        guess = APrioriState.from_elements(self._propagator, observation.tai_s).widened(widening, widening)
        self._filter = OrbitFilter(guess, Assumptions())
        self.declared = DeclaredOrbits(guess, self._layers) if self._layers else None
        self._refused_in_a_row = 0
        self._roughness = 1.0
        self._looks.clear()

    def _accept(self, observations: list[Observation], residuals_arcsec: Array) -> None:
        self._used = self._used + len(observations)
        self._refused_in_a_row = 0
        for observation, (east, north) in zip(observations, residuals_arcsec.tolist(), strict=False):
            self.residuals.append(Residual(observation.tai_s, east, north, is_used=True))
        self._residual_sum_arcsec2 += float((residuals_arcsec**2).sum() / 2)


def _thinned(observations: list[Observation]) -> list[Observation]:
    """The most crowded points go first, so that a short track keeps its few. The newest all stay."""
    if len(observations) <= _REVIEWED_POINTS:
        return observations
    gaps_s = np.diff([observation.tai_s for observation in observations], prepend=-np.inf)
    longest_s = 60.0
    claims = np.cumsum(np.minimum(gaps_s, longest_s))
    is_kept = np.diff(np.floor(claims / max(claims[-1], 1e-9) * _REVIEWED_POINTS), prepend=-1) > 0
    is_kept[-_REFUSALS_BEFORE_RESTART:] = True
    return [observation for observation, keep in zip(observations, is_kept, strict=True) if keep]
