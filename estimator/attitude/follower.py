"""The free attitude of a modelled object as its magnitudes stream in, and how it matches each pointing mode."""

from collections import deque
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.attitude.cloud import Cloud
from estimator.attitude.dynamics import Agility
from estimator.attitude.filter import AttitudeFilter, ParticleMethod, brightness_points, variances_of
from estimator.attitude.measures import Payload, match, stillness_p
from skymodel.arrays import Array, unit
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import Mode, TargetModel
from skymodel.targets.pointing import body_from_gcrs, reference_direction
from skymodel.visibility.view import View, view_from

_KEPT_PARTICLES = 256
_LEAST_SPACING_S = 0.95
_DISSIMILARITY_CLOUDS = 30
_DISSIMILARITY_S = 600.0


@dataclass(frozen=True)
class Effort:
    """How many particles to run, on which `pool`, how many of their clouds to keep, at most one a second; and
    how many clusters to list, from how large a sample."""

    particles: int = 8192
    kept_clouds: int = _DISSIMILARITY_CLOUDS
    pool: Executor | None = None
    listed_clusters: int = 8
    sample: int = 1024


def attitude_summary(
    cloud: Cloud, now: View, held: tuple[Mode, float] | None, others: Mapping[int, Propagator], clusters: int
) -> dict[str, Any]:
    """The heaviest `clusters`, and the attitude of any mode and roll that is `held`. `now` is at the cloud's time."""
    matrices = held and body_from_gcrs(held[0], now, others, np.array([held[1]]))
    return {
        **cloud.to_json(clusters),
        "still_p": stillness_p(cloud),
        "held": None if matrices is None else Rotation.from_matrix(matrices[0, 0]).inv().as_quat().tolist(),
        "to_sun": unit(now.sun_gcrs_km - now.position_gcrs_km)[0].tolist(),
        "to_site": unit(-now.offset_gcrs_km)[0].tolist(),
    }


class FreeAttitude:
    def __init__(self, model: TargetModel, orbit: Propagator, others: Mapping[int, Propagator], effort: Effort) -> None:
        self._modes = model.modes
        self._orbit = orbit
        self._others = others
        self._effort = effort
        agility = Agility(**model.agility.model_dump()) if model.agility else Agility()
        doubts = model.doubts.model_dump(include=set(ParticleMethod.model_fields)) if model.doubts else {}
        method = ParticleMethod(particles=effort.particles, agility=agility, **doubts)
        self._filter = AttitudeFilter(model, method, pool=effort.pool)
        self._site = Site(0, 0)
        self.clouds: deque[Cloud] = deque(maxlen=effort.kept_clouds)

    def update(
        self, view: View, magnitudes: Array, sigmas: Array, is_limit: Array, orbit: Propagator | None = None
    ) -> Array:
        """Returns the log-likelihood of each point. `orbit` is the view's, if that is not the one it had before."""
        self._orbit = orbit or self._orbit
        log_likelihoods = []
        self._site = view.site
        for point in brightness_points(view, magnitudes, variances_of(sigmas, is_limit), is_limit):
            log_likelihoods.append(self._filter.update(point))
            if not self.clouds or point.tai_s >= self.clouds[-1].tai_s + _LEAST_SPACING_S:
                self.clouds.append(self._filter.cloud(_KEPT_PARTICLES))
        return np.array(log_likelihoods)

    def describe(
        self, held: tuple[Mode, float] | None, if_rough: Cloud | None = None, accuracy: float = 1.0
    ) -> tuple[dict[str, Any] | None, dict[str, dict[str, Any]]]:
        """The clusters; and by mode, Coder's measures.

        Args:
            held: The mode and the roll in radians, if one is sure.
            if_rough: The attitudes that are possible if the model is only a rough drawing.
            accuracy: The probability that it is not.
        """
        if not self.clouds:
            return None, {}
        cloud = self._filter.cloud(self._effort.sample)
        recent = [
            own for own in list(self.clouds)[-_DISSIMILARITY_CLOUDS:] if own.tai_s > cloud.tai_s - _DISSIMILARITY_S
        ]
        times_tai_s = [*(own.tai_s for own in recent), cloud.tai_s - 0.5, cloud.tai_s + 0.5, cloud.tai_s]
        view = view_from(self._site, self._orbit, times_tai_s)
        measures = {}
        honest = cloud.mixed_with(if_rough, accuracy) if if_rough else cloud
        summary = attitude_summary(honest, view[-1:], held, self._others, self._effort.listed_clusters)
        summary |= {"particles": len(self._filter), "frame": "model"}
        boresights = {
            axis: np.tensordot([own.matrices for own in recent], axis, 1)
            for axis in {mode.point.axis for mode in self._modes}
        }
        for mode in self._modes:
            *earlier, before, after, toward = reference_direction(mode.point.at, view, self._others)
            matched = match(cloud, np.array(mode.point.axis), toward, after - before, Payload().tracking_limit_rad_s)
            apart_rad = np.arccos(np.clip(np.einsum("tnk,tk->tn", boresights[mode.point.axis], earlier), -1, 1)).mean()
            measures[mode.name] = {**asdict(matched), "dissimilarity_deg": float(np.degrees(apart_rad))}
        distances = sorted(own["mahalanobis"] for own in measures.values() if own["mahalanobis"] is not None)
        for own in measures.values():
            own["mahalanobis_rank"] = None if own["mahalanobis"] is None else 1 + distances.index(own["mahalanobis"])
        return summary, measures
