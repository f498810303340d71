"""The experiments on agile attitude and pointing modes (Coder 2016, sections 5.4 and 6.2, and chapter 7)."""

from typing import Literal

import numpy as np
from pydantic import AliasChoices, Field
from scipy.spatial.transform import Rotation

from estimator.attitude.cloud import CLUSTER_RADIUS_DEG, ParticleCloud, rotation_angles_deg
from estimator.attitude.filter import AttitudeParticleFilter
from estimator.attitude.measures import match, zero_rate_p_value
from estimator.attitude.settings import ParticleFilterSettings
from estimator.experiments.outcome import ExperimentKind, Measures, Trace
from estimator.experiments.passes import PassSetup, SimulatedCurve, observe
from estimator.mode.mixture import CONFIDENT, ModeMixture
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.targets.pointing import reference_direction
from skymodel.targets.uncertainty import ModelUncertainty
from skymodel.visibility.view import view_from

_JUDGED_STEPS = 24  # a cloud is costly to judge, so only about this many are, ending with the last
_FINAL_SAMPLE = 4096  # larger than usual, so that a light solution still shows among the clusters
# Uniform attitudes, by which to measure how much of all attitudes the reported clusters cover.
_PROBES = Rotation.random(2000, np.random.default_rng(0)).as_quat()


class AgileMethod(ParticleFilterSettings):
    """The particle filter's settings, and what it is told of the truth.

    Attributes:
        window_deg: The half width of the first attitudes about each axis. Without it they are uniform.
        knows_rate: Whether the filter is told each step's true rotation.
    """

    window_deg: float | None = Field(None, ge=0, le=90)
    knows_rate: bool = False

    def started(self, setup: PassSetup, curve: SimulatedCurve, rng: np.random.Generator) -> AttitudeParticleFilter:
        """Return a filter that is ready for the curve's first point."""
        if self.window_deg is None:
            return AttitudeParticleFilter(setup.model, self, int(rng.integers(2**31)))
        # The window holds the truth, but is not centred on it.
        offset = Rotation.from_rotvec(rng.uniform(-self.window_deg, self.window_deg, 3), degrees=True)
        a_priori = (Rotation.from_quat(curve.quaternions[0]) * offset).as_quat()
        return AttitudeParticleFilter(setup.model, self, int(rng.integers(2**31)), a_priori, self.window_deg)


def _is_judged(step: int, count: int) -> bool:
    return (count - 1 - step) % max(count // _JUDGED_STEPS, 1) == 0


def _agile(setup: PassSetup, method: AgileMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure how often the truth is in the filter's 90 % region, and whether its last clusters hold the truth."""
    view = setup.view
    curve = observe(setup, view, setup.attitudes(setup.model.modes[0], view, rng), rng)
    particles = method.started(setup, curve, rng)
    true = Rotation.from_quat(curve.quaternions)
    known_rotations_rad = np.vstack([np.zeros(3), (true[:-1].inv() * true[1:]).as_rotvec()]) * method.knows_rate

    is_inside = []
    for step, point in enumerate(curve.points):
        particles.update(point, known_rotations_rad[step])
        if not _is_judged(step, len(curve.points)):
            continue
        cloud = particles.cloud()
        credibility = cloud.credibility(curve.quaternions[step])
        is_inside.append(credibility < 0.9)
        if trace:
            errors = Rotation.from_quat(curve.quaternions[step]).inv() * Rotation.from_quat(cloud.quaternions)
            errors_deg = errors.as_rotvec(degrees=True)
            trace.add(
                point.tai_s - view.tai_s[0],
                {"probability needed to hold the truth": {"region": credibility}},
                {"attitude (deg)": (errors_deg.mean(axis=0), errors_deg.std(axis=0))},
            )

    cloud = particles.cloud(_FINAL_SAMPLE)
    centres = np.array([cluster.quaternion for cluster in cloud.clusters])
    return {
        "inside_90": float(np.mean(is_inside)),
        "reported": bool(rotation_angles_deg(centres, curve.quaternions[-1]).min() < CLUSTER_RADIUS_DEG),
        "clusters": len(centres),
        "share_of_all_attitudes": float(
            np.mean(rotation_angles_deg(_PROBES, centres).min(axis=1) < CLUSTER_RADIUS_DEG)
        ),
        "median_error_deg": float(np.median(rotation_angles_deg(cloud.quaternions, curve.quaternions[-1]))),
    }


class SubjectMethod(AgileMethod):
    """How the pointing modes are ranked.

    Attributes:
        rank_by: Their `probability`, as Ravenwatch ranks them, or one of Coder's measures of the particles.
        uncertainty: The errors that the modes' filters allow for, in place of those that the model states.
        with_particles: Whether the free attitude competes with the modes.
    """

    rank_by: Literal["probability", "angle", "dissimilarity", "mahalanobis"] = "probability"
    uncertainty: ModelUncertainty | None = Field(default=None, validation_alias=AliasChoices("uncertainty", "doubts"))
    with_particles: bool = True


def _subject(setup: PassSetup, method: SubjectMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure how often the true mode, which is the model's first, is ranked first."""
    view = setup.view
    modes = setup.model.modes
    curve = observe(setup, view, setup.attitudes(modes[0], view, rng), rng)

    by_particles = []
    clouds = []
    if method.with_particles or method.rank_by != "probability":
        particles = method.started(setup, curve, rng)
        for step, point in enumerate(curve.points):
            by_particles.append(particles.update(point))
            if _is_judged(step, len(curve.points)):
                clouds.append(particles.cloud())

    # A row of scores for each time, with a column for each mode.
    if method.rank_by == "probability":
        mixture = _mixture_of(setup, method, curve, by_particles)
        tai_s = curve.view.tai_s
        scores = np.array([snapshot.probabilities[:-1] for snapshot in mixture.history])
        leaders = scores.argmax(axis=1)
        is_held = scores[-1].sum() >= CONFIDENT and not mixture.changes
    else:
        tai_s = np.array([cloud.tai_s for cloud in clouds])
        scores = _coder_scores(setup, clouds, method.rank_by)
        leaders = np.where(np.isnan(scores).all(axis=1), -1, np.nan_to_num(scores, nan=np.inf).argmin(axis=1))
        is_held = False

    if trace:
        names = [mode.name for mode in modes]
        for time_tai_s, row in zip(tai_s, scores.tolist(), strict=False):
            trace.add(time_tai_s - view.tai_s[0], {method.rank_by: dict(zip(names, row, strict=True))})

    passes_stillness = [zero_rate_p_value(cloud) > 0.05 for cloud in clouds]
    return {
        "first_share": float(np.mean(leaders == 0)),
        "first_at_end": bool(leaders[-1] == 0),
        "last_score": float(scores[-1, 0]),
        "held": bool(is_held),
        "still": bool(clouds) and bool(np.mean(passes_stillness) >= 0.9),
    }


def _mixture_of(
    setup: PassSetup, method: SubjectMethod, curve: SimulatedCurve, by_particles: list[float]
) -> ModeMixture:
    """Run the modes' filters over a curve, against the particle filter's log-likelihoods if there are any."""
    model = setup.model.model_copy(update={"uncertainty": method.uncertainty or setup.model.uncertainty})
    mixture = ModeMixture(model, setup.subjects, with_free_attitude=bool(by_particles))
    log_likelihoods = np.array(by_particles) if by_particles else None
    mixture.update(curve.view, curve.magnitudes, curve.sigmas, free_attitude_log_likelihoods=log_likelihoods)
    return mixture


def _coder_scores(setup: PassSetup, clouds: list[ParticleCloud], measure: str) -> Array:
    """Return one of Coder's measures, shape (clouds, modes). The smallest is the best, and NaN is no score."""
    tai_s = np.array([cloud.tai_s for cloud in clouds])
    # The two times a second apart give the subject's motion, as a central difference.
    view = view_from(Site(*setup.site), setup.elements.propagator, tai_s + np.c_[[0, -0.5, 0.5]])
    columns = []
    for mode in setup.model.modes:
        toward, before, after = reference_direction(mode.point.at, view, setup.subjects)
        rows = zip(clouds, toward, after - before, strict=True)
        matches = [match(cloud, np.array(mode.point.axis), aim, motion, 0.0) for cloud, aim, motion in rows]
        columns.append([found.mahalanobis if measure == "mahalanobis" else found.angle_deg for found in matches])
    scores = np.array(columns, float).T
    if measure == "dissimilarity":
        return np.asarray(scores.cumsum(axis=0) / np.c_[1 : len(scores) + 1])  # the angle's running mean, Eq 100
    return scores


AGILE = ExperimentKind(PassSetup, AgileMethod, _agile)
SUBJECT = ExperimentKind(PassSetup, SubjectMethod, _subject)
