"""One object's estimators between measurements, and what is left of them if some fail."""

import json
import math
from dataclasses import dataclass, replace
from typing import Any

from estimator.assess.assessor import Assessor
from estimator.assess.diagnostics import Diagnostics
from observatory.processing.learning import Sources
from observatory.processing.ordering import Merger
from skymodel.elements.element_set import ElementSet
from skymodel.measurements.record import Measurement
from skymodel.targets.model import TargetModel

_HURRIED_POINTS = 3


@dataclass(frozen=True)
class Inputs:
    elements: ElementSet | None
    model: TargetModel | None
    others: tuple[ElementSet, ...]
    element_history: tuple[ElementSet, ...] = ()
    signature_uploads: int = 0


@dataclass(frozen=True)
class Scope:
    """What the estimators are given of the inputs. The `note` tells the user what is missing, and why."""

    model: bool
    elements: bool
    measurements: bool = True
    note: str | None = None

    @classmethod
    def widest(cls, inputs: Inputs) -> "Scope":
        if inputs.elements is None:
            return cls(False, False, note="no element set, so no orbit or pointing mode")
        return cls(inputs.model is not None, True)

    def narrowed_by(self, error: Exception) -> "Scope":
        """An orbit can be had without the model, and a period without the elements."""
        if self.model:
            return Scope(False, True, note=f"no pointing mode or shape: {error}")
        if self.elements:
            return Scope(False, False, note=f"no orbit or pointing mode: {error}")
        return Scope(False, False, False, f"no estimate: {error}")


@dataclass
class LiveObject:
    assessor: Assessor
    merger: Merger
    inputs: Inputs
    scope: Scope
    last_sequence: int
    grounds: Diagnostics
    shown_tai_s: float = -math.inf
    first_tai_s: float = math.inf
    family: str | None = None


def advance(
    live: LiveObject | None,
    inputs: Inputs,
    scope: Scope,
    arrived: list[Measurement],
    sequence: int,
    is_final: bool,
    sources: Sources | None = None,
) -> tuple[LiveObject, dict[str, Any] | None]:
    """There is no estimate if all that arrived must wait for another site."""
    merger = live.merger if live else Merger()
    new = merger.release(arrived, is_final)
    if live and not new and not is_final:
        return replace(live, last_sequence=sequence), None
    assessor = live.assessor if live else _assessor_for(inputs, scope, sources)
    if sources:
        sources.offer_to(assessor)
    assessor.add(new if scope.measurements else [])
    # A new frame's estimate does not wait for the searches, which run once it is stored.
    is_hurried = live is not None and not is_final and len(new) <= _HURRIED_POINTS
    estimate = {**(assessor.standing() if is_hurried else assessor.assess(is_final)).to_json(), "note": scope.note}
    if sources and (signature := estimate["signature"]):
        signature |= {"family": sources.family, "misplaced": signature["misplaced"] + sources.misplaced}
    json.dumps(estimate, allow_nan=False)  # a filter that has blown up must fail here, not in the store or the API
    shown_tai_s = live.shown_tai_s if live else -math.inf
    kept = shown_tai_s, first_time_of(live, arrived), sources.family if sources else None
    return LiveObject(assessor, merger, inputs, scope, sequence, assessor.grounds(), *kept), estimate


def first_time_of(live: LiveObject | None, arrived: list[Measurement]) -> float:
    """Of the earliest measurement that the estimators will have had."""
    return live.first_tai_s if live else min((point.tai_s for point in arrived), default=math.inf)


def _assessor_for(inputs: Inputs, scope: Scope, sources: Sources | None) -> Assessor:
    return Assessor(
        inputs.elements if scope.elements else None,
        inputs.model if scope.model else None,
        inputs.others,
        element_history=inputs.element_history,
        signature=sources.start() if sources else None,
    )
