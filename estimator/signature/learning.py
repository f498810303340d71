"""One signature from many light curves, of one object or of many of one design."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from estimator.signature.archive import ArchiveReader
from estimator.signature.findings import SignatureFindings
from estimator.signature.laws import CONFIDENT, ranked_laws, verdict_of
from estimator.signature.learner import SignatureLearner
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
class SignatureResult:
    """What `learn_signature` found: the signature, and the attitude law that it points to.

    Attributes:
        signature: The learned signature, which forecasts brightness and can be saved with `write_signature`.
        passes: Every pass that was found among the measurements, as normal points and in time order. The signature
            may keep fewer.
        misplaced: How many measurements were left out because their element sets put the object below the horizon or
            at another range than the stated one, or could not be propagated.
    """

    signature: Signature = field(repr=False)
    passes: list[ObservedPass] = field(repr=False)
    misplaced: int
    _findings: SignatureFindings = field(repr=False)

    @property
    def attitude_law(self) -> str:
        """The verdict that has a probability of 0.9 or more, such as `earth` or `spinning`, or else `undetermined`."""
        return verdict_of(self.law_probabilities, CONFIDENT)

    @property
    def law_probabilities(self) -> dict[str, float]:
        """The probability of each attitude law, by its name, such as `nadir` or `yaw-steering`. They add up to 1."""
        return dict(self._findings.law_probabilities)

    @property
    def verdict(self) -> str:
        """One sentence that says what the object is doing, how sure that is, and why."""
        return verdict_sentence(self.law_probabilities, self._findings)

    @property
    def error_magnitude(self) -> float | None:
        """The rms error, in magnitudes, of forecasting each pass from the others; None if there is only one pass."""
        return self._findings.mixture.error_magnitude

    def to_json(self) -> dict[str, Any]:
        """Return the result as `ravenwatch learn --json` prints it."""
        findings = self._findings
        return {
            "attitude_law": self.attitude_law,
            "attitude_laws": ranked_laws(self.law_probabilities),
            "verdict": self.verdict,
            "passes": len(self.passes),
            "kept_passes": len(findings.mixture.passes),
            "objects": sorted({observed.norad_id for observed in self.passes}),
            "error_magnitude": self.error_magnitude,
            "model_error_magnitude": findings.model_error_magnitude,
            "since": format_utc(findings.earlier[-1].until_tai_s) if findings.earlier else None,
            "unlike": [
                {
                    "norad_id": scored.observed.norad_id,
                    "time": format_utc(scored.observed.start_tai_s),
                    "set_aside": scored.is_set_aside,
                }
                for scored in findings.object_passes
                if scored.departs
            ],
            "misplaced": self.misplaced,
        }


def findings_of(result: SignatureResult) -> SignatureFindings:
    """Return the fits behind a result, for plots. They are internal, so the public record does not offer them."""
    return result._findings


def learn_signature(
    measurements: Iterable[Measurement],
    catalog: Catalog,
    model: TargetModel | None = None,
    signature: Signature | None = None,
) -> SignatureResult:
    """Learn one signature from light curves, and find which attitude law they follow.

    The light curves may be of one object, or of many objects of one design. No model is needed. Expect a verdict after
    eight to sixteen passes of a low satellite.

    Args:
        measurements: Magnitudes with their times and sites, in any order. They need not name their object if the
            catalogue holds only one.
        catalog: The element sets of the objects, and of any that the model's modes point at. Each pass is placed by
            the set nearest to it in time, so give sets from the whole period.
        model: A model with pointing modes, to serve as a prior. Even a rough one gives a verdict from fewer passes.
        signature: A signature to go on from, of the same object or of its design. It is not changed.

    Returns:
        The new signature, with the verdict and each law's probability.

    Raises:
        InputError: If a measurement has no object or no site, if the catalogue lacks an object, or if no measurement
            can be learned from.
    """
    passes, misplaced = _reduce_to_passes(measurements, catalog)
    norad_ids = {observed.norad_id for observed in passes}
    if signature:
        norad_ids |= {observed.norad_id for observed in signature.learned_passes}
    # The signature of several objects is their design's, and has no catalogue number.
    norad_id = min(norad_ids) if len(norad_ids) == 1 else None
    other_ids = model.other_objects if model else ()
    others = {other_id: Propagator(catalog.nearest(other_id, passes[-1].start_tai_s)) for other_id in other_ids}

    learner = SignatureLearner(norad_id, model, others, signature)
    learner.offer(passes)
    learner.review()
    findings = SignatureFindings.of(learner)
    assert findings
    return SignatureResult(learner.signature, passes, misplaced, findings)


def _reduce_to_passes(measurements: Iterable[Measurement], catalog: Catalog) -> tuple[list[ObservedPass], int]:
    """Return the passes in time order, and how many measurements were misplaced."""
    passes = []
    misplaced = 0
    for norad_id, points in _group_by_object(measurements, catalog).items():
        reader = ArchiveReader(norad_id, catalog.history(norad_id)[::-1])
        reader.add(points)
        passes += reader.take()
        misplaced += reader.misplaced
    if not passes:
        cause = "the elements put the object elsewhere" if misplaced else "none is a good magnitude taken in sunlight"
        raise InputError(f"no measurement can be learned from: {cause}; check --site, --catalog and the times")
    return sorted(passes, key=lambda observed: observed.start_tai_s), misplaced


def _group_by_object(measurements: Iterable[Measurement], catalog: Catalog) -> dict[int, list[Measurement]]:
    """Return each object's measurements in time order. One that is given twice counts once."""
    only_id = catalog.norad_ids[0] if len(catalog) == 1 else None
    by_object: dict[int, dict[str, Measurement]] = {}
    for point in sorted(measurements, key=lambda point: point.tai_s):
        norad_id = only_id if point.norad_id is None else point.norad_id
        if norad_id is None:
            raise InputError("a measurement names no object; give --object, or add a `norad_id` column")
        if point.site is None:
            raise InputError("a measurement has no site; give --site, or add a `site` column")
        by_object.setdefault(norad_id, {})[point.id] = point
    return {norad_id: list(by_id.values()) for norad_id, by_id in by_object.items()}
