"""One signature from many light curves, of one object or of many of one design."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from estimator.signature.archive import ArchiveReader
from estimator.signature.findings import Findings
from estimator.signature.laws import ranked_laws, verdict_of
from estimator.signature.learner import CONFIDENT, SignatureLearner
from estimator.signature.passes import ObservedPass
from estimator.signature.record import Signature
from estimator.signature.wording import verdict_sentence
from skymodel.elements.catalog import Catalog
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError
from skymodel.measurements.record import Measurement
from skymodel.targets.model import TargetModel
from skymodel.time.utc import format_utc


@dataclass(frozen=True)
class Lesson:
    """`passes` were found in the light curves, and `misplaced` points were out of sight by their elements."""

    signature: Signature
    findings: Findings
    passes: list[ObservedPass]
    misplaced: int

    def to_json(self) -> dict[str, Any]:
        findings = self.findings
        laws = self.findings.law_probabilities
        departing = [judged for judged in findings.own if judged.departs]
        return {
            "attitude_law": verdict_of(laws, CONFIDENT),
            "attitude_laws": ranked_laws(laws),
            "verdict": verdict_sentence(laws, findings),
            "passes": len(self.passes),
            "kept_passes": len(findings.mixture.passes),
            "objects": sorted({observed.norad_id for observed in self.passes}),
            "error_magnitude": findings.mixture.error_magnitude,
            "model_error_magnitude": findings.model_error_magnitude,
            "since": format_utc(findings.earlier[-1].until_tai_s) if findings.earlier else None,
            "unlike": [
                {
                    "norad_id": judged.observed.norad_id,
                    "time": format_utc(judged.observed.start_tai_s),
                    "set_aside": judged.is_set_aside,
                }
                for judged in departing
            ],
            "misplaced": self.misplaced,
        }


def learn_signature(
    points: Iterable[Measurement], catalog: Catalog, model: TargetModel | None = None, start: Signature | None = None
) -> Lesson:
    """Learn one signature from all the passes among some measurements.

    Args:
        points: With magnitudes and sites, in any order. If the catalogue has just one object, they need not name it.
        catalog: The element sets of their objects, and of any that the model's modes point at.
        model: A drawing, as a prior.
        start: A signature to go on from.
    """
    passes, misplaced = _passes_of(points, catalog)
    norad_ids = {observed.norad_id for observed in [*passes, *(start.learned_passes if start else ())]}
    other_ids = model.other_objects if model else ()
    others = {other: Propagator(catalog.nearest(other, passes[-1].start_tai_s)) for other in other_ids}
    learner = SignatureLearner(min(norad_ids) if len(norad_ids) == 1 else None, model, others, start)
    learner.offer(passes)
    learner.review()
    findings = Findings.of(learner)
    assert findings
    return Lesson(learner.signature, findings, passes, misplaced)


def _passes_of(points: Iterable[Measurement], catalog: Catalog) -> tuple[list[ObservedPass], int]:
    only_id = catalog.norad_ids[0] if len(catalog) == 1 else None
    by_object: dict[int, dict[str, Measurement]] = {}
    for point in sorted(points, key=lambda point: point.tai_s):
        norad_id = only_id if point.norad_id is None else point.norad_id
        if norad_id is None:
            raise InputError("a measurement names no object; give --object, or add a `norad_id` column")
        if point.site is None:
            raise InputError("a measurement has no site; give --site, or add a `site` column")
        by_object.setdefault(norad_id, {})[point.id] = point
    passes = []
    misplaced = 0
    for norad_id, own in by_object.items():
        reader = ArchiveReader(norad_id, catalog.history(norad_id)[::-1])
        reader.add(list(own.values()))
        passes += reader.take()
        misplaced += reader.misplaced
    if not passes:
        cause = "the elements put the object elsewhere" if misplaced else "none is a good magnitude taken in sunlight"
        raise InputError(f"no measurement can be learned from: {cause}; check --site, --catalog and the times")
    return sorted(passes, key=lambda observed: observed.start_tai_s), misplaced
