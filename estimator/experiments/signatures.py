"""The experiments on learned signatures: the attitude law, departures and rough models, against ray-traced truth."""

from itertools import chain
from typing import Literal

import numpy as np
from scipy.optimize import nnls

from estimator.assess.assessor import Assessor
from estimator.experiments.outcome import ExperimentKind, Measures, Trace
from estimator.experiments.traced import TRUE_MODES, TRUE_VERDICTS, Campaign, TracedRecord, draw_record
from estimator.signature.archive import ArchiveReader
from estimator.signature.geometry import NormalPoints
from estimator.signature.laws import LAW_EXPERTS, VERDICTS
from estimator.signature.surfaces import FIXED, basis_fluxes
from skymodel.arrays import rotate
from skymodel.files.toml import Schema

# With more anomalous passes than this, the new law is the one that should be named at the end.
_MAX_PASSING_ANOMALIES = 2
# The baseline's errors are capped, so that a few glints or dark points do not decide between the laws.
_MAX_ERROR_MAGNITUDE = 1.5


class SignatureMethod(Schema):
    """How the attitude law is named.

    Attributes:
        solver: By the `signature`, or by `least-squares`. That is the baseline: the same facets, fitted with no prior,
            and scored on passes left out.
    """

    solver: Literal["signature", "least-squares"] = "signature"


def _signatures(campaign: Campaign, method: SignatureMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure whether the law and the mode are named rightly, and which passes are flagged as departures."""
    record = draw_record(campaign, rng)
    truth = record.anomalous if campaign.anomalous_passes > _MAX_PASSING_ANOMALIES else record.attitude
    true_verdict = TRUE_VERDICTS[truth.law]
    if method.solver == "least-squares":
        return {"first": _least_squares_verdict(record) == true_verdict}

    # As in the service, each pass is judged when it ends, and an alert cannot be taken back.
    assessor = Assessor(record.elements, record.model)
    flagged = set[int]()  # the numbers of the passes
    ever_wrong = False
    starts_tai_s = [curve[0].tai_s for curve in record.curves if curve]
    for curve in filter(None, record.curves):
        assessor.add(curve)
        assessment = assessor.assess()
        times_tai_s = [departure.tai_s for departure in assessment.departures if departure.kind == "signature"]
        flagged |= set((np.searchsorted(starts_tai_s, times_tai_s, "right") - 1).tolist())
        ever_wrong |= assessment.attitude_law not in (true_verdict, "undetermined")
        if trace:
            trace.add(curve[-1].tai_s - starts_tai_s[0], {"probability": assessment.law_probabilities})

    probabilities = {}
    for verdict, laws in VERDICTS.items():
        probabilities[verdict] = sum(assessment.law_probabilities[law] for law in laws)
    ordinary_count = len(starts_tai_s) - campaign.anomalous_passes
    modes = [mode.name for mode in record.model.modes] if record.model else []
    is_named = assessment.attitude_law != "undetermined"
    return {
        "named": assessment.attitude_law == true_verdict,
        "wrong": is_named and assessment.attitude_law != true_verdict,
        "ever_wrong": ever_wrong,
        "first": max(probabilities, key=probabilities.__getitem__) == true_verdict,
        "sure_and_right": np.array([assessment.attitude_law == true_verdict, is_named]),
        "first_chance": max(probabilities.values()),
        "flagged": ordinary_count in flagged,
        "false_alarms": np.array([sum(number < ordinary_count for number in flagged), ordinary_count]),
        "last_flagged": len(starts_tai_s) - 1 in flagged,
        "restarted": bool(assessment.signature and assessment.signature["earlier"]),
        "mode_right": assessment.mode == TRUE_MODES.get(truth.law),
        "mode_wrong": assessment.mode in modes and assessment.mode != TRUE_MODES.get(truth.law),
        "unexplained": assessment.mode == "unexplained",
        "changes": len(assessment.changes),
    }


def _least_squares_verdict(record: TracedRecord) -> str:
    """Return the verdict whose law predicts best, by non-negative least squares with each pass left out in turn."""
    reader = ArchiveReader(record.elements.norad_id, [record.elements])
    reader.add(list(chain.from_iterable(record.curves)))
    points = NormalPoints.of(reader.take())
    geometry = points.geometry
    fluxes = 10 ** (-0.4 * points.magnitudes)

    errors = {}
    for expert in LAW_EXPERTS:
        if expert.mode is None or expert.name != expert.law:
            continue
        attitudes = expert.body_from_gcrs(geometry.view)
        in_body = rotate(attitudes, geometry.to_sun), rotate(attitudes, geometry.to_site)
        # Each row is over its measured flux, so that the errors are relative and the right-hand side is all ones.
        design = basis_fluxes(expert, geometry, attitudes, *in_body)[:, FIXED] / fluxes[:, None]
        ratios = np.ones(len(fluxes))
        pass_numbers = np.unique(geometry.pass_of) if len(points.passes) > 1 else ()
        for number in pass_numbers:
            is_left_out = geometry.pass_of == number
            strengths = nnls(design[~is_left_out] / design.max(), np.ones((~is_left_out).sum()), maxiter=100_000)[0]
            ratios[is_left_out] = design[is_left_out] / design.max() @ strengths
        errors_magnitude = np.abs(2.5 * np.log10(np.maximum(ratios, 1e-3)))
        errors[expert.law] = np.minimum(errors_magnitude, _MAX_ERROR_MAGNITUDE).mean()
    return TRUE_VERDICTS[min(errors, key=errors.__getitem__)]


SIGNATURES = ExperimentKind(Campaign, SignatureMethod, _signatures)
