"""What one light curve, or one pass still to come, says of a modelled object's size."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator.assess.assessor import Assessor
from estimator.body.initial_conditions import InitialConditions, real_method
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

_MOST_POINTS = 2000
_PLANNED_POINTS = 120
_PLANNED_SIGMA_MAGNITUDE = 0.05
_SEARCHED_S = 14 * DAY_S


@dataclass(frozen=True)
class Subject:
    """`mode` names the pointing mode to assume. `size_share` is how far each side may be from the model's."""

    model: TargetModel
    elements: ElementSet
    others: list[ElementSet]
    mode: str | None
    size_share: float


@dataclass(frozen=True)
class Study:
    """`estimates` has one for each look, and none for a pass that is still to come."""

    observations: list[Observation]
    attitude_from: str
    findings: list[Finding]
    estimates: list[JointEstimate]
    bank: dict[str, Any]

    def to_json(self) -> dict[str, Any]:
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


def study_curve(subject: Subject, points: list[Measurement], solver: Solver, seed: int) -> Study:
    model = subject.model
    if subject.mode:
        model = model.model_copy(update={"attitude": None, "modes": (_mode(subject),)})
    assessor = Assessor(subject.elements, model, subject.others)
    assessor.add(points)
    assessment = assessor.assess()
    if assessment.shape is None:
        raise InputError(f"no size can be estimated: {assessment.shape_note}")
    span = assessment.shape.first_tai_s, assessment.shape.attitude.tai_s
    observations = observations_of(
        sorted((p for p in points if span[0] <= p.tai_s <= span[1]), key=lambda point: point.tai_s)
    )
    observations = observations[:: len(observations) // _MOST_POINTS + 1]
    initial_conditions = _with_sizes(subject, assessment.shape.initial_conditions)
    method = real_method(model, assessment.shape.initial_conditions)
    solving = SizeMethod.model_validate({**dict(method), "solver": solver, "splits": False})
    rng = np.random.default_rng(seed)
    estimates = list(
        estimate_sizes(model, initial_conditions.start, initial_conditions.motion, solving, observations, rng)
    )
    findings = observability(model, initial_conditions.start, initial_conditions.motion, method, observations)
    return Study(
        observations,
        initial_conditions.name,
        findings,
        estimates,
        {"fit": assessment.shape.fit, "banks": assessment.banks},
    )


def study_next_pass(subject: Subject, site: Site, after_tai_s: float) -> Study:
    passes = find_passes([subject.elements], site, Interval(after_tai_s, after_tai_s + _SEARCHED_S)).passes
    if not passes:
        raise InputError(f"it has no sunlit pass in a dark sky within two weeks of {format_utc(after_tai_s, 0)}")
    orbit = Propagator(subject.elements)
    model = subject.model
    tai_s = np.linspace(*min(passes, key=lambda visible: visible.start_tai_s).interval, _PLANNED_POINTS)
    tai_s = tai_s[view_from(site, orbit, tai_s).sunlit_fraction > 0].tolist()
    observations = observations_of(
        [Measurement(tai_s=t, site=site, sigma_magnitude=_PLANNED_SIGMA_MAGNITUDE) for t in tai_s]
    )
    if model.attitude and not subject.mode:
        initial_conditions = InitialConditions.free(model, orbit, observations[0])
    else:
        others = {other.norad_id: Propagator(other) for other in subject.others}
        initial_conditions = InitialConditions.held(_mode(subject), 0.0, orbit, others, observations[0])
    initial_conditions = _with_sizes(subject, initial_conditions)
    findings = observability(
        model, initial_conditions.start, initial_conditions.motion, real_method(model, initial_conditions), observations
    )
    return Study(observations, initial_conditions.name, findings, [], {"fit": None, "banks": []})


def _mode(subject: Subject) -> Mode:
    modes = {mode.name: mode for mode in subject.model.modes}
    if not modes:
        raise InputError("the model says nothing of the attitude; add a [[mode]] or an [attitude] table")
    if subject.mode not in (None, *modes):
        raise InputError(f"the model has no mode {subject.mode!r}; it has {', '.join(modes)}")
    return modes[subject.mode or next(iter(modes))]


def _with_sizes(subject: Subject, initial_conditions: InitialConditions) -> InitialConditions:
    assert subject.model.shape
    sigmas_m = subject.size_share * np.array(subject.model.shape.size_m)
    return replace(initial_conditions, start=replace(initial_conditions.start, size_sigmas_m=sigmas_m))
