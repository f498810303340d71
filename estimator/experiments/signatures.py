"""The experiments on learned signatures: the attitude law, departures and rough models, against ray-traced truth."""

from typing import Literal

import numpy as np
from scipy.optimize import nnls

from estimator.assess.assessor import Assessor
from estimator.experiments.outcome import Kind, Measures, Trace
from estimator.experiments.traced import TRUE_MODES, TRUE_VERDICTS, Campaign, Record, draw_record
from estimator.signature.archive import ArchiveReader
from estimator.signature.geometry import NormalPoints
from estimator.signature.laws import LAW_EXPERTS, VERDICTS
from estimator.signature.surfaces import FIXED, basis_fluxes
from skymodel.arrays import rotate
from skymodel.files.toml import Schema


class SignatureMethod(Schema):
    """`least-squares` is the baseline: the same facets, fitted with no prior, and scored on passes left out."""

    solver: Literal["signature", "least-squares"] = "signature"


def _signatures(campaign: Campaign, method: SignatureMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    record = draw_record(campaign, rng)
    truth = record.odd if campaign.odd_passes > 2 else record.attitude
    true_verdict = TRUE_VERDICTS[truth.law]
    if method.solver == "least-squares":
        return {"first": _least_squares_verdict(record) == true_verdict}
    # As in the service, each pass is judged when it ends, and an alert cannot be taken back.
    assessor = Assessor(record.elements, record.model)
    flagged = set[int]()
    ever_wrong = False
    starts_tai_s = [curve[0].tai_s for curve in record.curves if curve]
    for curve in filter(None, record.curves):
        assessor.add(curve)
        verdict = assessor.assess()
        times_tai_s = [departure.tai_s for departure in verdict.departures if departure.kind == "signature"]
        flagged |= set((np.searchsorted(starts_tai_s, times_tai_s, "right") - 1).tolist())
        ever_wrong |= verdict.attitude_law not in (true_verdict, "undetermined")
        if trace:
            trace.add(curve[-1].tai_s - starts_tai_s[0], {"probability": verdict.law_probabilities})
    chances = {name: sum(verdict.law_probabilities[law] for law in laws) for name, laws in VERDICTS.items()}
    ordinary = len(starts_tai_s) - campaign.odd_passes
    modes = [mode.name for mode in record.model.modes] if record.model else []
    is_named = verdict.attitude_law != "undetermined"
    return {
        "named": verdict.attitude_law == true_verdict,
        "wrong": is_named and verdict.attitude_law != true_verdict,
        "ever_wrong": ever_wrong,
        "first": max(chances, key=chances.__getitem__) == true_verdict,
        "sure_and_right": np.array([verdict.attitude_law == true_verdict, is_named]),
        "first_chance": max(chances.values()),
        "flagged": ordinary in flagged,
        "false_alarms": np.array([sum(number < ordinary for number in flagged), ordinary]),
        "last_flagged": len(starts_tai_s) - 1 in flagged,
        "restarted": bool(verdict.signature and verdict.signature["earlier"]),
        "mode_right": verdict.mode == TRUE_MODES.get(truth.law),
        "mode_wrong": verdict.mode in modes and verdict.mode != TRUE_MODES.get(truth.law),
        "unexplained": verdict.mode == "unexplained",
        "changes": len(verdict.changes),
    }


def _least_squares_verdict(record: Record) -> str:
    reader = ArchiveReader(record.elements.norad_id, [record.elements])
    reader.add([point for curve in record.curves for point in curve])
    points = NormalPoints.of(reader.take())
    geometry = points.geometry
    fluxes = 10 ** (-0.4 * points.magnitudes)
    errors = {}
    for expert in LAW_EXPERTS:
        if expert.mode is None or expert.name != expert.law:
            continue
        attitudes = expert.body_from_gcrs(geometry.view)
        in_body = rotate(attitudes, geometry.to_sun), rotate(attitudes, geometry.to_site)
        design = basis_fluxes(expert, geometry, attitudes, *in_body)[:, FIXED] / fluxes[:, None]
        ratios = np.ones(len(fluxes))
        for number in np.unique(geometry.pass_of) if len(points.passes) > 1 else ():
            is_out = geometry.pass_of == number
            strengths = nnls(design[~is_out] / design.max(), np.ones((~is_out).sum()), maxiter=100_000)[0]
            ratios[is_out] = design[is_out] / design.max() @ strengths
        errors[expert.law] = np.minimum(np.abs(2.5 * np.log10(np.maximum(ratios, 1e-3))), 1.5).mean()
    return TRUE_VERDICTS[min(errors, key=errors.__getitem__)]


SIGNATURES = Kind(Campaign, SignatureMethod, _signatures)
