"""The free attitude of a modelled object as its magnitudes stream in, and how it matches each pointing mode."""

from collections import deque
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.attitude.cloud import ParticleCloud
from estimator.attitude.dynamics import Agility
from estimator.attitude.filter import AttitudeParticleFilter
from estimator.attitude.light_curve import light_curve_points, relative_flux_variances
from estimator.attitude.measures import Payload, match, zero_rate_p_value
from estimator.attitude.settings import ParticleFilterSettings
from skymodel.arrays import Array, unit
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import Mode, TargetModel
from skymodel.targets.pointing import body_from_gcrs, reference_direction
from skymodel.visibility.view import View, view_from

# The clouds that are kept are small, and at most one a second, which bounds their memory. The spacing is just under
# a second so that jitter in a 1 Hz cadence does not drop every other one.
_KEPT_PARTICLES = 256
_MIN_SPACING_S = 0.95
# The window of Coder's mean dissimilarity (Eq 100). The limit in time keeps an earlier pass out of it.
_DISSIMILARITY_CLOUDS = 30
_DISSIMILARITY_WINDOW_S = 600.0


@dataclass(frozen=True)
class ParticleBudget:
    """How much computing and memory the particle filter may take.

    Attributes:
        particles: The number of particles.
        kept_clouds: How many of the latest clouds to keep. At most one is kept for each second.
        pool: An executor to take half the particles, which changes no result.
        listed_clusters: The largest number of attitude solutions to list in an assessment.
        sample: The number of particles from which those solutions are found.
    """

    particles: int = 8192
    kept_clouds: int = _DISSIMILARITY_CLOUDS
    pool: Executor | None = None
    listed_clusters: int = 8
    sample: int = 1024


def attitude_summary(
    cloud: ParticleCloud, now: View, held: tuple[Mode, float] | None, others: Mapping[int, Propagator], clusters: int
) -> dict[str, Any]:
    """Describe the attitude at one time as JSON, with the directions of the Sun and the site in GCRS.

    Args:
        cloud: The posterior of the attitude.
        now: The view at the cloud's time, of length one.
        held: The pointing mode and its roll in radians, if one is confident. Its attitude is given too.
        others: The orbits of any objects that the mode points at, by NORAD number.
        clusters: The largest number of solutions to list.
    """
    held_quaternion = None
    if held:
        mode, roll_rad = held
        matrix = body_from_gcrs(mode, now, others, np.array([roll_rad]))[0, 0]
        held_quaternion = Rotation.from_matrix(matrix).inv().as_quat().tolist()
    return {
        **cloud.to_json(clusters),
        "still_p": zero_rate_p_value(cloud),
        "held": held_quaternion,
        "to_sun": unit(now.sun_gcrs_km - now.position_gcrs_km)[0].tolist(),
        "to_site": unit(-now.offset_gcrs_km)[0].tolist(),
    }


class FreeAttitude:
    """Runs the particle filter on one object, with the settings that its model implies.

    Args:
        model: The object's shape, and any uncertainty, agility and pointing modes that it states.
        orbit: The object's orbit.
        others: The orbits of any objects that the modes point at, by NORAD number.
        budget: The number of particles, and of clouds to keep.

    Attributes:
        clouds: Small samples of the posterior at the latest times, oldest first.
    """

    def __init__(
        self, model: TargetModel, orbit: Propagator, others: Mapping[int, Propagator], budget: ParticleBudget
    ) -> None:
        self._modes = model.modes
        self._orbit = orbit
        self._others = others
        self._effort = budget
        self._site = Site(0, 0)  # until the first view names one
        self.clouds: deque[ParticleCloud] = deque(maxlen=budget.kept_clouds)

        agility = Agility(**model.agility.model_dump()) if model.agility else Agility()
        # The model's uncertainty sets those of the filter's settings that have the same names.
        uncertainty = (
            model.uncertainty.model_dump(include=set(ParticleFilterSettings.model_fields)) if model.uncertainty else {}
        )
        settings = ParticleFilterSettings(particles=budget.particles, agility=agility, **uncertainty)
        self._filter = AttitudeParticleFilter(model, settings, pool=budget.pool)

    def update(
        self, view: View, magnitudes: Array, sigmas_magnitude: Array, is_limit: Array, orbit: Propagator | None = None
    ) -> Array:
        """Take in magnitudes in time order, and return the log-likelihood of each.

        Args:
            view: The geometry at the n times of the points.
            magnitudes: The apparent magnitudes, shape (n,).
            sigmas_magnitude: Their standard deviations, shape (n,).
            is_limit: Which of them are only upper limits on the brightness, shape (n,).
            orbit: The orbit from which the view was made, if that is not the one given before.
        """
        self._orbit = orbit or self._orbit
        self._site = view.site
        log_likelihoods = []
        for point in light_curve_points(
            view, magnitudes, relative_flux_variances(sigmas_magnitude, is_limit), is_limit
        ):
            log_likelihoods.append(self._filter.update(point))
            if not self.clouds or point.tai_s >= self.clouds[-1].tai_s + _MIN_SPACING_S:
                self.clouds.append(self._filter.cloud(_KEPT_PARTICLES))
        return np.array(log_likelihoods)

    def describe(
        self, held: tuple[Mode, float] | None, if_rough: ParticleCloud | None = None, accuracy: float = 1.0
    ) -> tuple[dict[str, Any] | None, dict[str, dict[str, Any]]]:
        """Describe the latest attitude as JSON.

        Args:
            held: The pointing mode and its roll in radians, if one is confident.
            if_rough: The attitudes that are possible if the model is only a rough drawing.
            accuracy: The probability that it is not.

        Returns:
            The attitude's summary, which is None before the first point, and Coder's measures by the name of the mode.
        """
        if not self.clouds:
            return None, {}
        cloud = self._filter.cloud(self._effort.sample)
        latest = list(self.clouds)[-_DISSIMILARITY_CLOUDS:]
        recent = [kept for kept in latest if kept.tai_s > cloud.tai_s - _DISSIMILARITY_WINDOW_S]
        # The two times a second apart give the subject's motion, as a central difference.
        times_tai_s = [*(kept.tai_s for kept in recent), cloud.tai_s - 0.5, cloud.tai_s + 0.5, cloud.tai_s]
        view = view_from(self._site, self._orbit, times_tai_s)

        reported = cloud.mixed_with(if_rough, accuracy) if if_rough else cloud
        summary = attitude_summary(reported, view[-1:], held, self._others, self._effort.listed_clusters)
        summary |= {"particles": len(self._filter), "frame": "model"}
        return summary, self._mode_measures(cloud, recent, view)

    def _mode_measures(
        self, cloud: ParticleCloud, recent: list[ParticleCloud], view: View
    ) -> dict[str, dict[str, Any]]:
        """Return Coder's measures of each mode, given the view at the times that `describe` lists."""
        recent_matrices = [kept.matrices for kept in recent]
        axes = {mode.point.axis for mode in self._modes}
        boresights = {axis: np.tensordot(recent_matrices, axis, 1) for axis in axes}

        measures = {}
        for mode in self._modes:
            *earlier, before, after, toward = reference_direction(mode.point.at, view, self._others)
            matched = match(cloud, np.array(mode.point.axis), toward, after - before, Payload().tracking_limit_rad_s)
            cosines = np.einsum("tnk,tk->tn", boresights[mode.point.axis], earlier)
            dissimilarity_rad = np.arccos(np.clip(cosines, -1, 1)).mean()  # Eq 100, over the particles too
            measures[mode.name] = {**asdict(matched), "dissimilarity_deg": float(np.degrees(dissimilarity_rad))}

        distances = sorted(entry["mahalanobis"] for entry in measures.values() if entry["mahalanobis"] is not None)
        for entry in measures.values():
            distance = entry["mahalanobis"]
            entry["mahalanobis_rank"] = None if distance is None else 1 + distances.index(distance)
        return measures
