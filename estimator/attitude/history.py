"""One attitude history for a light curve: the pointing mode where one is held, and elsewhere the particles'."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.attitude.cloud import Cloud, apart_deg
from estimator.mode.mixture import CONFIDENT, ModeMixture
from skymodel.arrays import Array, unit
from skymodel.dynamics.aem import Attitudes
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import Mode
from skymodel.targets.pointing import body_from_gcrs
from skymodel.visibility.view import view_from

_NEIGHBOURS = 16
_LONGEST_GAP_S = 120.0


@dataclass(frozen=True)
class Path:
    """One of the solutions, which had `weight` at its end. Rates are about the body's axes."""

    tai_s: Array
    quaternions: Array
    rates_rad_s: Array
    sigma_rates_rad_s: Array
    weight: float


def heaviest_path(clouds: Sequence[Cloud]) -> Path:
    """Traced back from the last cloud's heaviest cluster, through the particles nearest to where it must have been.

    Each cloud's own heaviest cluster would leap from one solution to another.
    """
    last = clouds[-1].clusters[0]
    rows = []
    quaternion = last.quaternion
    rate_rad_s = last.rate_rad_s
    later_tai_s = clouds[-1].tai_s
    for cloud in reversed(clouds):
        before = (
            Rotation.from_quat(quaternion) * Rotation.from_rotvec(rate_rad_s * (cloud.tai_s - later_tai_s))
        ).as_quat()
        nearest = np.argsort(apart_deg(cloud.quaternions, before))[:_NEIGHBOURS]
        quaternion = unit(np.sign(cloud.quaternions[nearest] @ before) @ cloud.quaternions[nearest])
        rate_rad_s = cloud.rates_rad_s[nearest].mean(axis=0)
        later_tai_s = cloud.tai_s
        rows.append(
            (
                cloud.tai_s,
                quaternion,
                rate_rad_s,
                np.sqrt(cloud.rates_rad_s[nearest].var(axis=0) + cloud.rate_variances),
            )
        )
    tai_s, quaternions, rates_rad_s, sigmas_rad_s = map(np.array, zip(*rows[::-1], strict=True))
    return Path(tai_s, quaternions, rates_rad_s, sigmas_rad_s, last.weight)


def unbroken(clouds: Sequence[Cloud]) -> list[list[Cloud]]:
    runs: list[list[Cloud]] = []
    for cloud in clouds:
        if not runs or cloud.tai_s - runs[-1][-1].tai_s > _LONGEST_GAP_S:
            runs.append([])
        runs[-1].append(cloud)
    return runs


def attitude_history(
    clouds: Sequence[Cloud], mixture: ModeMixture | None, orbit: Propagator, others: Mapping[int, Propagator]
) -> list[Attitudes]:
    spans = _held_spans(mixture) if mixture else []
    segments = []

    def span_of(cloud: Cloud) -> int | None:
        return next((n for n, (start, end, _, _) in enumerate(spans) if start <= cloud.tai_s <= end), None)

    for number, group in groupby(clouds, span_of):
        for run in unbroken(list(group)):
            tai_s = np.array([cloud.tai_s for cloud in run])
            if number is None:
                path = heaviest_path(run)
                comment = f"Free attitude: one solution of {len(run[-1].clusters)}, with a weight of {path.weight:.2f}"
                segments.append(Attitudes(tai_s, path.quaternions, comment))
            else:
                mode, roll_rad = spans[number][2:]
                matrices = body_from_gcrs(mode, view_from(Site(0, 0), orbit, tai_s), others, np.array([roll_rad]))[0]
                segments.append(
                    Attitudes(tai_s, Rotation.from_matrix(matrices).inv().as_quat(), f"Pointing mode {mode.name}")
                )
    return segments


def _held_spans(mixture: ModeMixture) -> list[tuple[float, float, Mode, float]]:
    """From and to, the mode and its roll, for each stretch between changes at whose end a mode was sure."""
    starts = [-np.inf, *(change.settled_tai_s for change in mixture.changes)]
    ends = [*(change.not_before_tai_s for change in mixture.changes), np.inf]
    spans = []
    for start, end in zip(starts, ends, strict=True):
        last = next((moment for moment in reversed(mixture.moments) if start <= moment.tai_s <= end), None)
        if last and last.probabilities[:-1].max() >= CONFIDENT:
            mode = int(last.probabilities.argmax())
            spans.append((start, end, mixture.modes[mode], float(last.rolls_rad[mode])))
    return spans
