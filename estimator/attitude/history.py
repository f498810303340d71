"""One attitude history for a light curve: the pointing mode where one is held, and elsewhere the particles'."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.attitude.cloud import ParticleCloud, mean_quaternion, rotation_angles_deg
from estimator.mode.mixture import CONFIDENT, ModeMixture
from skymodel.arrays import Array
from skymodel.dynamics.aem import Attitudes
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import Mode
from skymodel.targets.pointing import body_from_gcrs
from skymodel.visibility.view import view_from

# The particles averaged at each time: enough to smooth the path, and few enough to belong to one solution.
_NEIGHBOURS = 16
# Over a longer gap the rate no longer says which solution became which.
_MAX_GAP_S = 120.0


@dataclass(frozen=True)
class SolutionPath:
    """One of the attitude solutions, followed through time.

    Attributes:
        tai_s: The times of the clouds, shape (n,).
        quaternions: The attitudes from the body to GCRS, shape (n, 4).
        rates_rad_s: The angular rates about the body's axes, shape (n, 3).
        sigma_rates_rad_s: Their standard deviations, shape (n, 3).
        weight: The solution's weight in the last cloud.
    """

    tai_s: Array
    quaternions: Array
    rates_rad_s: Array
    sigma_rates_rad_s: Array
    weight: float


class _HeldSpan(NamedTuple):
    """A time over which one pointing mode was held."""

    start_tai_s: float
    end_tai_s: float
    mode: Mode
    roll_rad: float


def heaviest_path(clouds: Sequence[ParticleCloud]) -> SolutionPath:
    """Trace the last cloud's heaviest cluster back, through the particles nearest to where it must have been.

    Each cloud's own heaviest cluster would leap from one solution to another.

    Args:
        clouds: At least one cloud, in time order and with no long gap.
    """
    last = clouds[-1].clusters[0]
    quaternion = last.quaternion
    rate_rad_s = last.rate_rad_s
    later_tai_s = clouds[-1].tai_s
    rows = []
    for cloud in reversed(clouds):
        step_back = Rotation.from_rotvec(rate_rad_s * (cloud.tai_s - later_tai_s))
        predicted = (Rotation.from_quat(quaternion) * step_back).as_quat()
        nearest = np.argsort(rotation_angles_deg(cloud.quaternions, predicted))[:_NEIGHBOURS]

        quaternion = mean_quaternion(cloud.quaternions[nearest], predicted)
        rate_rad_s = cloud.rates_rad_s[nearest].mean(axis=0)
        sigma_rad_s = np.sqrt(cloud.rates_rad_s[nearest].var(axis=0) + cloud.rate_variances)
        rows.append((cloud.tai_s, quaternion, rate_rad_s, sigma_rad_s))
        later_tai_s = cloud.tai_s

    tai_s, quaternions, rates_rad_s, sigmas_rad_s = map(np.array, zip(*rows[::-1], strict=True))
    return SolutionPath(tai_s, quaternions, rates_rad_s, sigmas_rad_s, last.weight)


def split_at_gaps(clouds: Sequence[ParticleCloud]) -> list[list[ParticleCloud]]:
    """Split clouds, in time order, at every gap that is too long to trace a solution across."""
    runs: list[list[ParticleCloud]] = []
    for cloud in clouds:
        if not runs or cloud.tai_s - runs[-1][-1].tai_s > _MAX_GAP_S:
            runs.append([])
        runs[-1].append(cloud)
    return runs


def attitude_history(
    clouds: Sequence[ParticleCloud], mixture: ModeMixture | None, orbit: Propagator, others: Mapping[int, Propagator]
) -> list[Attitudes]:
    """Return the segments of an attitude ephemeris, each with a comment that says where it came from.

    Args:
        clouds: The particle filter's posteriors in time order. The ephemeris has their times.
        mixture: The pointing modes' filters. Without them, every segment comes from the particles.
        orbit: The object's orbit.
        others: The orbits of any objects that the modes point at, by NORAD number.
    """
    spans = _held_spans(mixture) if mixture else []

    def span_of(cloud: ParticleCloud) -> _HeldSpan | None:
        return next((span for span in spans if span.start_tai_s <= cloud.tai_s <= span.end_tai_s), None)

    segments = []
    for span, group in groupby(clouds, span_of):
        for run in split_at_gaps(list(group)):
            tai_s = np.array([cloud.tai_s for cloud in run])
            if span is None:
                path = heaviest_path(run)
                quaternions = path.quaternions
                comment = f"Free attitude: one solution of {len(run[-1].clusters)}, with a weight of {path.weight:.2f}"
            else:
                view = view_from(Site(0, 0), orbit, tai_s)  # any site will do, since a mode does not depend on it
                matrices = body_from_gcrs(span.mode, view, others, np.array([span.roll_rad]))[0]
                quaternions = Rotation.from_matrix(matrices).inv().as_quat()
                comment = f"Pointing mode {span.mode.name}"
            segments.append(Attitudes(tai_s, quaternions, comment))
    return segments


def _held_spans(mixture: ModeMixture) -> list[_HeldSpan]:
    """Return each span between changes of mode at whose end one of the model's modes was confident."""
    starts_tai_s = [-np.inf, *(change.settled_tai_s for change in mixture.changes)]
    ends_tai_s = [*(change.not_before_tai_s for change in mixture.changes), np.inf]
    spans = []
    for start_tai_s, end_tai_s in zip(starts_tai_s, ends_tai_s, strict=True):
        latest_first = (
            snapshot for snapshot in reversed(mixture.history) if start_tai_s <= snapshot.tai_s <= end_tai_s
        )
        last = next(latest_first, None)
        if last and last.probabilities[:-1].max() >= CONFIDENT:
            index = int(last.probabilities.argmax())
            spans.append(_HeldSpan(start_tai_s, end_tai_s, mixture.modes[index], float(last.rolls_rad[index])))
    return spans
