"""What one light curve, or one pass still to come, says of a modelled object's size."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator.assess.assessor import Assessor
from estimator.body.initial_conditions import InitialConditions, operational_method
from estimator.body.observability import Finding, observability
from estimator.body.sizes import JointEstimate, SizeMethod, Solver, estimate_sizes
from estimator.observations.observation import Observation, observations_of
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError
from skymodel.measurements.record import Measurement
from skymodel.targets.model import Mode, TargetModel
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc
from skymodel.visibility.passes import find_passes
from skymodel.visibility.view import view_from

# A longer curve is thinned, since the observability analysis factors a covariance with a row for each point.
_MAX_POINTS = 2000
# A pass that is still to come is sampled by this many points, with this error.
_PLANNED_POINTS = 120
_PLANNED_SIGMA_MAGNITUDE = 0.05
_PASS_SEARCH_S = 14 * DAY_S  # the error message says two weeks


@dataclass(frozen=True)
class StudyTarget:
    """The object whose size is studied.

    Attributes:
        model: Its model, which must have a shape.
        elements: Its element set.
        others: The element sets of any objects that its modes point at.
        mode: The name of the pointing mode to assume, if any.
        relative_size_sigma: The prior sigma of each side, as a fraction of the model's.
    """

    model: TargetModel
    elements: ElementSet
    others: list[ElementSet]
    mode: str | None
    relative_size_sigma: float


@dataclass(frozen=True)
class ShapeStudy:
    """What one pass says, or would say, of an object's size.

    Attributes:
        observations: The points that were used, in time order.
        attitude_from: The name of the pointing mode that was assumed, or `free`.
        findings: How well each quantity is determined.
        estimates: The joint estimate after each observation. There are none for a pass that is still to come.
        bank: The `fit` and the `banks` of the model's own hypotheses, as JSON.
    """

    observations: list[Observation]
    attitude_from: str
    findings: list[Finding]
    estimates: list[JointEstimate]
    bank: dict[str, Any]

    def to_json(self) -> dict[str, Any]:
        """Return the study as JSON, with the last estimate of the size."""
        return {
            "start": format_utc(self.observations[0].tai_s),
            "end": format_utc(self.observations[-1].tai_s),
            "points": len(self.observations),
            "attitude_from": self.attitude_from,
            "size_m": self.estimates[-1].size_m.tolist() if self.estimates else None,
            "sigma_size_m": self.estimates[-1].sigma_size_m.tolist() if self.estimates else None,
            "observability": [finding.to_json() for finding in self.findings],
            **self.bank,
        }


def study_curve(subject: StudyTarget, points: list[Measurement], solver: Solver, seed: int) -> ShapeStudy:
    """Estimate the size from a light curve, and say how well each quantity is determined.

    Args:
        subject: The object, and what to assume of it.
        points: Its measurements, in any order.
        solver: Which of Henderson's methods to use.
        seed: The seed of the particle filter, if that is the solver.

    Raises:
        InputError: There are too few points, or nothing is known of the attitude.
    """
    model = subject.model
    if subject.mode:
        model = model.model_copy(update={"attitude": None, "modes": (_assumed_mode(subject),)})
    assessor = Assessor(subject.elements, model, subject.others)
    assessor.add(points)
    assessment = assessor.assess()
    if assessment.shape is None:
        raise InputError(f"no size can be estimated: {assessment.shape_note}")

    # The assessor has found where the attitude starts from, and over what time it can be followed.
    shape = assessment.shape
    followed = [point for point in points if shape.first_tai_s <= point.tai_s <= shape.attitude.tai_s]
    observations = observations_of(sorted(followed, key=lambda point: point.tai_s))
    observations = observations[:: len(observations) // _MAX_POINTS + 1]
    initial_conditions = _with_size_prior(subject, shape.initial_conditions)
    start = initial_conditions.start
    motion = initial_conditions.motion

    method = operational_method(model, shape.initial_conditions)
    size_method = SizeMethod.model_validate({**dict(method), "solver": solver, "splits": False})
    estimates = list(estimate_sizes(model, start, motion, size_method, observations, np.random.default_rng(seed)))
    findings = observability(model, start, motion, method, observations)
    bank = {"fit": shape.fit, "banks": assessment.banks}
    return ShapeStudy(observations, initial_conditions.name, findings, estimates, bank)


def study_next_pass(subject: StudyTarget, site: Site, after_tai_s: float) -> ShapeStudy:
    """Say what the next sunlit pass over `site`, in a dark sky, could determine.

    Raises:
        InputError: There is no such pass within two weeks, or the model says nothing of the attitude.
    """
    passes = find_passes([subject.elements], site, Interval(after_tai_s, after_tai_s + _PASS_SEARCH_S)).passes
    if not passes:
        raise InputError(f"it has no sunlit pass in a dark sky within two weeks of {format_utc(after_tai_s, 0)}")
    orbit = Propagator(subject.elements)
    model = subject.model
    next_pass = min(passes, key=lambda visible: visible.start_tai_s)
    tai_s = np.linspace(*next_pass.interval, _PLANNED_POINTS)
    tai_s = tai_s[view_from(site, orbit, tai_s).sunlit_fraction > 0].tolist()
    observations = observations_of(
        [Measurement(tai_s=t, site=site, sigma_magnitude=_PLANNED_SIGMA_MAGNITUDE) for t in tai_s]
    )

    if model.attitude and not subject.mode:
        initial_conditions = InitialConditions.free(model, orbit, observations[0])
    else:
        others = {other.norad_id: Propagator(other) for other in subject.others}
        initial_conditions = InitialConditions.held(_assumed_mode(subject), 0.0, orbit, others, observations[0])
    initial_conditions = _with_size_prior(subject, initial_conditions)
    findings = observability(
        model,
        initial_conditions.start,
        initial_conditions.motion,
        operational_method(model, initial_conditions),
        observations,
    )
    return ShapeStudy(observations, initial_conditions.name, findings, [], {"fit": None, "banks": []})


def _assumed_mode(subject: StudyTarget) -> Mode:
    """Return the mode that the subject names, or else its model's first."""
    modes = {mode.name: mode for mode in subject.model.modes}
    if not modes:
        raise InputError("the model says nothing of the attitude; add a [[mode]] or an [attitude] table")
    if subject.mode not in (None, *modes):
        raise InputError(f"the model has no mode {subject.mode!r}; it has {', '.join(modes)}")
    return modes[subject.mode or next(iter(modes))]


def _with_size_prior(subject: StudyTarget, initial_conditions: InitialConditions) -> InitialConditions:
    assert subject.model.shape
    sigmas_m = subject.relative_size_sigma * np.array(subject.model.shape.size_m)
    return replace(initial_conditions, start=replace(initial_conditions.start, size_sigmas_m=sigmas_m))
