"""The experiments on agile attitude and pointing modes."""

from typing import Literal

import numpy as np
from pydantic import Field
from scipy.spatial.transform import Rotation

from estimator.attitude.cloud import CLUSTER_RADIUS_DEG, Cloud, apart_deg
from estimator.attitude.filter import AttitudeFilter, ParticleMethod
from estimator.attitude.measures import match, stillness_p
from estimator.experiments.outcome import Kind, Measures, Trace
from estimator.experiments.passes import Curve, PassSetup, observe
from estimator.mode.mixture import CONFIDENT, ModeMixture
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.targets.pointing import reference_direction
from skymodel.targets.uncertainty import ModelUncertainty
from skymodel.visibility.view import view_from

_JUDGED_STEPS = 24
_PROBES = Rotation.random(2000, np.random.default_rng(0)).as_quat()


class AgileMethod(ParticleMethod):
    """Without `window_deg` the start is uniform. With `knows_rate`, it is told each step's true turn."""

    window_deg: float | None = Field(None, ge=0, le=90)
    knows_rate: bool = False

    def started(self, setup: PassSetup, curve: Curve, rng: np.random.Generator) -> AttitudeFilter:
        if self.window_deg is None:
            return AttitudeFilter(setup.model, self, int(rng.integers(2**31)))
        # The window holds the truth, but is not centred on it.
        off = Rotation.from_rotvec(rng.uniform(-self.window_deg, self.window_deg, 3), degrees=True)
        near = (Rotation.from_quat(curve.quaternions[0]) * off).as_quat()
        return AttitudeFilter(setup.model, self, int(rng.integers(2**31)), near, self.window_deg)


def _agile(setup: PassSetup, method: AgileMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    view = setup.view
    curve = observe(setup, view, setup.attitudes(setup.model.modes[0], view, rng), rng)
    particles = method.started(setup, curve, rng)
    true = Rotation.from_quat(curve.quaternions)
    is_inside = []
    turns_rad = np.vstack([np.zeros(3), (true[:-1].inv() * true[1:]).as_rotvec()]) * method.knows_rate
    for left, (point, quaternion, turn_rad) in enumerate(
        zip(curve.points, curve.quaternions, turns_rad, strict=True), 1 - len(true)
    ):
        particles.update(point, turn_rad)
        if left % max(len(true) // _JUDGED_STEPS, 1) == 0:
            cloud = particles.cloud()
            is_inside.append(cloud.credibility(quaternion) < 0.9)
            if trace:
                errors_deg = (Rotation.from_quat(quaternion).inv() * Rotation.from_quat(cloud.quaternions)).as_rotvec(
                    True
                )
                curves = {"probability needed to hold the truth": {"region": cloud.credibility(quaternion)}}
                trace.add(
                    point.tai_s - view.tai_s[0],
                    curves,
                    {"attitude (deg)": (errors_deg.mean(axis=0), errors_deg.std(axis=0))},
                )
    cloud = particles.cloud(4096)
    centres = np.array([cluster.quaternion for cluster in cloud.clusters])
    return {
        "inside_90": float(np.mean(is_inside)),
        "reported": bool(apart_deg(centres, curve.quaternions[-1]).min() < CLUSTER_RADIUS_DEG),
        "clusters": len(centres),
        "share_of_all_attitudes": float(np.mean(apart_deg(_PROBES, centres).min(axis=1) < CLUSTER_RADIUS_DEG)),
        "median_error_deg": float(np.median(apart_deg(cloud.quaternions, curve.quaternions[-1]))),
    }


class SubjectMethod(AgileMethod):
    """How modes are ranked: by `probability`, as Ravenwatch does; or by one of Coder's measures of the particles.

    `doubts` replace the model's. `with_particles`, the free attitude competes with the modes.
    """

    rank_by: Literal["probability", "angle", "dissimilarity", "mahalanobis"] = "probability"
    doubts: ModelUncertainty | None = None
    with_particles: bool = True


def _subject(setup: PassSetup, method: SubjectMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """The true mode is the model's first."""
    view = setup.view
    modes = setup.model.modes
    curve = observe(setup, view, setup.attitudes(modes[0], view, rng), rng)
    rival = []
    clouds = []
    stride = max(len(curve.points) // _JUDGED_STEPS, 1)
    if method.with_particles or method.rank_by != "probability":
        particles = method.started(setup, curve, rng)
        for step, point in enumerate(curve.points):
            rival.append(particles.update(point))
            clouds += [particles.cloud()] if (len(curve.points) - 1 - step) % stride == 0 else []
    if method.rank_by == "probability":
        model = setup.model.model_copy(update={"doubts": method.doubts or setup.model.doubts})
        mixture = ModeMixture(model, setup.subjects, has_rival=bool(rival))
        mixture.update(curve.view, curve.magnitudes, curve.sigmas, rival=np.array(rival) if rival else None)
        tai_s = curve.view.tai_s
        scores = np.array([moment.probabilities[:-1] for moment in mixture.moments])
        leaders = scores.argmax(axis=1)
    else:
        tai_s = np.array([cloud.tai_s for cloud in clouds])
        scores = _coder_scores(setup, clouds, method.rank_by)
        leaders = np.where(np.isnan(scores).all(axis=1), -1, np.nan_to_num(scores, nan=np.inf).argmin(axis=1))
    for time_tai_s, row in zip(tai_s, scores.tolist() if trace else [], strict=False):
        assert trace
        trace.add(
            time_tai_s - view.tai_s[0], {method.rank_by: dict(zip((mode.name for mode in modes), row, strict=True))}
        )
    return {
        "first_share": float(np.mean(leaders == 0)),
        "first_at_end": bool(leaders[-1] == 0),
        "last_score": float(scores[-1, 0]),
        "held": bool(method.rank_by == "probability" and scores[-1].sum() >= CONFIDENT and not mixture.changes),
        "still": bool(clouds) and bool(np.mean([stillness_p(cloud) > 0.05 for cloud in clouds]) >= 0.9),
    }


def _coder_scores(setup: PassSetup, clouds: list[Cloud], measure: str) -> Array:
    """For each cloud and mode; the least is the best."""
    tai_s = np.array([cloud.tai_s for cloud in clouds])
    view = view_from(Site(*setup.site), setup.elements.propagator, tai_s + np.c_[[0, -0.5, 0.5]])
    columns = []
    for mode in setup.model.modes:
        toward, before, after = reference_direction(mode.point.at, view, setup.subjects)
        rows = zip(clouds, toward, after - before, strict=True)
        matches = [match(cloud, np.array(mode.point.axis), aim, motion, 0.0) for cloud, aim, motion in rows]
        columns.append([own.mahalanobis if measure == "mahalanobis" else own.angle_deg for own in matches])
    scores = np.array(columns, float).T
    return scores.cumsum(axis=0) / np.c_[1 : len(scores) + 1] if measure == "dissimilarity" else scores


AGILE = Kind(PassSetup, AgileMethod, _agile)
SUBJECT = Kind(PassSetup, SubjectMethod, _subject)
