"""Whole light curves, as from files, assessed object by object."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from estimator.assess.assessor import Assessment, Assessor
from estimator.attitude.follower import ParticleBudget
from estimator.mode.mixture import ModeSnapshot
from estimator.signature.record import Signature
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError, PropagationError
from skymodel.measurements.record import Measurement
from skymodel.targets.model import TargetModel


@dataclass(frozen=True)
class LightCurve:
    """One object's measurements, and what is concluded from them.

    Attributes:
        name: The object's name in its element set.
        points: The measurements in time order.
        assessment: The conclusions.
        elements: The element set nearest to the middle measurement, if the catalogue has the object.
        assessor: The estimators that were run, for their diagnostics and attitudes.
    """

    name: str | None
    points: list[Measurement]
    assessment: Assessment
    elements: ElementSet | None
    assessor: Assessor

    @property
    def moments(self) -> Sequence[ModeSnapshot]:
        """The modes' probabilities after each point."""
        return self.assessor.mode_history

    def to_json(self) -> dict[str, Any]:
        """Return the assessment as JSON, with the object's name and the first point's track."""
        return {**self.assessment.to_json(), "name": self.name, "track": self.points[0].track}


def assess_light_curves(
    points: Iterable[Measurement],
    catalog: Catalog,
    model: TargetModel | None,
    effort: ParticleBudget | None = None,
    signature: Signature | None = None,
) -> list[LightCurve]:
    """Assess each object among some measurements by itself.

    Args:
        points: The measurements, in any order.
        catalog: The element sets of the objects, and of any that the model's modes point at.
        model: A target model, which is applied to every object.
        effort: How much computing the particle filter may take.
        signature: What was learned before, from which every object starts.

    Raises:
        InputError: A model with modes or a signature was given, but an object has no elements or a point no site.
    """
    groups = group_by_object(points, catalog)
    return [_assess(norad_id, group, catalog, model, effort, signature) for norad_id, group in groups]


def group_by_object(points: Iterable[Measurement], catalog: Catalog) -> list[tuple[int | None, list[Measurement]]]:
    """Return each object's NORAD number and its points, in time order and without repeats.

    Points with no object are grouped by track. With no track either, they belong to the catalogue's object if it has
    only one.
    """
    only_id = catalog.norad_ids[0] if len(catalog) == 1 else None
    groups: dict[tuple[int | None, str | None], dict[str, Measurement]] = {}
    for point in sorted(points, key=lambda point: point.tai_s):
        norad_id = only_id if point.norad_id is None and point.track is None else point.norad_id
        track = point.track if norad_id is None else None
        groups.setdefault((norad_id, track), {})[point.id] = point
    return [(norad_id, list(group.values())) for (norad_id, _), group in groups.items()]


def _assess(
    norad_id: int | None,
    points: list[Measurement],
    catalog: Catalog,
    model: TargetModel | None,
    effort: ParticleBudget | None,
    signature: Signature | None,
) -> LightCurve:
    tai_s = points[len(points) // 2].tai_s
    elements = catalog.nearest(norad_id, tai_s) if norad_id is not None and norad_id in catalog else None
    lacks_geometry = elements is None or any(point.site is None for point in points)
    if model and model.modes and lacks_geometry:
        raise InputError(
            "a model's pointing modes need the object's elements and the site; give --catalog, --object and --site"
        )
    if signature and lacks_geometry:
        raise InputError("a signature needs the object's elements and the site; give --catalog, --object and --site")

    others = [catalog.nearest(other, tai_s) for other in model.other_objects] if model else []
    history = catalog.history(elements.norad_id) if elements else []
    assessor = Assessor(elements, model, others, effort, element_history=history, signature=signature)
    try:
        assessor.add(points)
    except PropagationError as error:
        if model or signature:
            raise
        # The period search needs no orbit, so it can still be run.
        logging.getLogger(__name__).warning("The light curve is not corrected for range: %s", error)
        assessor = Assessor()
        assessor.add(points)
    return LightCurve(elements.name if elements else None, points, assessor.assess(), elements, assessor)
