"""One object's estimators between measurements, the step that updates them, and what is left if some fail."""

import json
import math
from dataclasses import dataclass, replace
from typing import Any

from estimator.assess.assessor import Assessor
from estimator.assess.diagnostics import Diagnostics
from observatory.processing.learning import SignatureInputs
from observatory.processing.ordering import Merger
from skymodel.elements.element_set import ElementSet
from skymodel.measurements.record import Measurement
from skymodel.targets.model import TargetModel

# So few new measurements are taken for live frames, whose estimate is wanted at once. More are a backlog or an upload.
_MAX_LIVE_MEASUREMENTS = 3


@dataclass(frozen=True)
class EstimatorInputs:
    """What an object's estimators are built from. If any of it changes, they start over.

    Attributes:
        elements: The element set nearest to the latest measurement, if the object has any.
        model: The user's model of the object, if there is one.
        other_elements: The element sets of the other objects that the model names.
        element_history: All of the object's element sets, for placing old passes.
        signature_uploads: How many times a signature has been uploaded for the object.
    """

    elements: ElementSet | None
    model: TargetModel | None
    other_elements: tuple[ElementSet, ...]
    element_history: tuple[ElementSet, ...] = ()
    signature_uploads: int = 0


@dataclass(frozen=True)
class Scope:
    """Which of the inputs the estimators are given. It is narrowed step by step when they fail.

    Attributes:
        model: Whether they have the model, which the pointing mode and the shape need.
        elements: Whether they have the element set, which the orbit needs too.
        measurements: Whether they have the measurements. Without them the estimate is empty but for its note.
        note: For the user, what is missing from the estimate and why.
    """

    model: bool
    elements: bool
    measurements: bool = True
    note: str | None = None

    @classmethod
    def widest(cls, inputs: EstimatorInputs) -> "Scope":
        """Return the scope that uses all of `inputs` that can be used."""
        if inputs.elements is None:
            return cls(model=False, elements=False, note="no element set, so no orbit or pointing mode")
        return cls(model=inputs.model is not None, elements=True)

    def narrowed_by(self, error: Exception) -> "Scope":
        """Give up one more input after `error`. An orbit can be had without the model, and a period without either."""
        if self.model:
            return Scope(model=False, elements=True, note=f"no pointing mode or shape: {error}")
        if self.elements:
            return Scope(model=False, elements=False, note=f"no orbit or pointing mode: {error}")
        return Scope(model=False, elements=False, measurements=False, note=f"no estimate: {error}")


@dataclass
class LiveObject:
    """An object whose estimators are in memory.

    Attributes:
        assessor: The estimators.
        merger: Holds measurements back until they can be given to the estimators in time order.
        inputs: What the estimators were built from.
        scope: Which of those inputs they were given.
        last_sequence: The store's sequence number of the last measurement that has been read.
        diagnostics: The evidence behind the latest estimate.
        diagnostics_tai_s: When diagnostics were last prepared for the store.
        first_tai_s: The time of the earliest measurement that the estimators started with.
        family: The name of the object's family, if it has one.
    """

    assessor: Assessor
    merger: Merger
    inputs: EstimatorInputs
    scope: Scope
    last_sequence: int
    diagnostics: Diagnostics
    diagnostics_tai_s: float = -math.inf
    first_tai_s: float = math.inf
    family: str | None = None


def advance(
    live: LiveObject | None,
    inputs: EstimatorInputs,
    scope: Scope,
    arrived: list[Measurement],
    sequence: int,
    is_final: bool,
    signature_inputs: SignatureInputs | None = None,
) -> tuple[LiveObject, dict[str, Any] | None]:
    """Feed measurements to an object's estimators, and make an estimate.

    Args:
        live: The object so far, whose estimators are changed in place; or None to build new ones.
        inputs: What to build them from.
        scope: Which of those inputs to use.
        arrived: The measurements that they have not had, in any order.
        sequence: The store's sequence number up to which those go.
        is_final: Whether to wait for no slower site, and to run the searches in full.
        signature_inputs: What the signature is learned from besides, if the scope allows one.

    Returns:
        The object, and its estimate as JSON values. There is no estimate if all that arrived waits for another site.
    """
    merger = live.merger if live else Merger()
    released = merger.release(arrived, is_final)
    if live and not released and not is_final:
        return replace(live, last_sequence=sequence), None

    assessor = live.assessor if live else _new_assessor(inputs, scope, signature_inputs)
    if signature_inputs:
        signature_inputs.add_passes_to(assessor)
    assessor.add(released if scope.measurements else [])

    # A new frame's estimate does not wait for the searches, which run once it is stored.
    skips_searches = live is not None and not is_final and len(released) <= _MAX_LIVE_MEASUREMENTS
    assessment = assessor.current_assessment() if skips_searches else assessor.assess(is_final)
    estimate = {**assessment.to_json(), "note": scope.note}
    if signature_inputs and estimate["signature"]:
        signature = estimate["signature"]
        signature["family"] = signature_inputs.family
        signature["misplaced"] += signature_inputs.points_without_elements
    json.dumps(estimate, allow_nan=False)  # a filter that has diverged must fail here, not in the store or the API

    advanced = LiveObject(
        assessor=assessor,
        merger=merger,
        inputs=inputs,
        scope=scope,
        last_sequence=sequence,
        diagnostics=assessor.diagnostics(),
        diagnostics_tai_s=live.diagnostics_tai_s if live else -math.inf,
        first_tai_s=earliest_tai_s(live, arrived),
        family=signature_inputs.family if signature_inputs else None,
    )
    return advanced, estimate


def earliest_tai_s(live: LiveObject | None, arrived: list[Measurement]) -> float:
    """Return the time of the earliest measurement that the estimators will have had, once they are given `arrived`."""
    if live:
        return live.first_tai_s
    return min((measurement.tai_s for measurement in arrived), default=math.inf)


def _new_assessor(inputs: EstimatorInputs, scope: Scope, signature_inputs: SignatureInputs | None) -> Assessor:
    return Assessor(
        inputs.elements if scope.elements else None,
        inputs.model if scope.model else None,
        inputs.other_elements,
        element_history=inputs.element_history,
        signature=signature_inputs.initial_signature() if signature_inputs else None,
    )
