"""The attitude law as one sentence with its reason. The words for each verdict come from the law's definition."""

from collections.abc import Mapping, Sequence

from estimator.signature.attitude_laws import spinning
from estimator.signature.findings import SignatureFindings
from estimator.signature.laws import CONFIDENT, HELD_VERDICTS, LAWS_BY_VERDICT, VERDICT_WORDING, verdict_of

RULED_OUT = 0.01  # the probability under which a law or a verdict is said to be ruled out
_CLEARLY_WORSE_RATIO = 1.1  # a rival's error is quoted only if it is this much larger, or it would be no reason


def verdict_sentence(
    law_probabilities: Mapping[str, float], findings: SignatureFindings, sure_mode: str | None = None
) -> str:
    """Say what the object is doing, how sure that is, and why.

    Args:
        law_probabilities: The probability of each of `LAWS`, which may include what a model's filters say.
        findings: What the signature alone says.
        sure_mode: The pointing mode, if an accurate model has named one.
    """
    probabilities = {name: sum(law_probabilities[law] for law in laws) for name, laws in LAWS_BY_VERDICT.items()}
    verdict = verdict_of(law_probabilities, CONFIDENT)
    if verdict == "undetermined":
        return _undetermined_sentence(probabilities, findings)

    is_spinning = verdict == spinning.LAW.verdict.name
    if is_spinning:
        reason = _why_spinning(findings)
    elif sure_mode and verdict_of(findings.law_probabilities, CONFIDENT) != verdict:
        reason = f"its model fits the light curve in the mode “{sure_mode}”"
    else:
        reason = _why_held(verdict, findings)
    if findings.trailing_departures and not is_spinning:
        reason += ", though its latest pass departs from that"
    return f"{VERDICT_WORDING[verdict].statement} ({_percent(probabilities[verdict])} sure): {reason}."


def _undetermined_sentence(probabilities: Mapping[str, float], findings: SignatureFindings) -> str:
    """Name the two likeliest verdicts and those that are ruled out, given the probability of each."""
    first, second = sorted(probabilities, key=lambda verdict: -probabilities[verdict])[:2]
    clauses = [
        f"{_noun(first)} has {_percent(probabilities[first])} and {_noun(second)} {_percent(probabilities[second])}"
    ]
    ruled_out = [
        _noun(verdict)
        for verdict, probability in probabilities.items()
        if probability < RULED_OUT and verdict != second
    ]
    if ruled_out:
        verb = "is" if len(ruled_out) == 1 else "are"
        clauses.append(f"{_listed(ruled_out)} {verb} ruled out")
    if findings.change_probability > 1 - CONFIDENT:
        clauses.append("its latest light curves are unlike the others")
    return f"Its attitude law is undetermined after {_learned_passes(findings)}: {'; '.join(clauses)}."


def _why_held(verdict: str, findings: SignatureFindings) -> str:
    """Compare the verdict's leave-one-out error with that of the best other controlled attitude."""
    law_errors = findings.mixture.law_error_magnitudes()
    errors = {}
    for name in HELD_VERDICTS:
        errors[name] = min(law_errors[law] for law in LAWS_BY_VERDICT[name])
    error = errors.pop(verdict)
    rival = min(errors, key=errors.__getitem__)

    reason = f"under that law, each of {_learned_passes(findings)} is forecast from the others to {error:.2f} mag"
    if errors[rival] > _CLEARLY_WORSE_RATIO * error:
        return f"{reason}, against {errors[rival]:.2f} mag for {_noun(rival)}"
    return f"{reason}, and the shapes of the curves fit no other law as well"


def _why_spinning(findings: SignatureFindings) -> str:
    passes = [scored.observed for scored in findings.object_passes] or list(findings.mixture.passes)
    periods_s = [observed.period_s for observed in passes if observed.period_s]
    count = len(periods_s) or sum(observed.variability == "flickering" for observed in passes)
    share = "its one pass" if len(passes) == 1 else f"{count} of its {len(passes)} passes"
    if periods_s:
        return f"its light curve repeats on {share}, most lately every {periods_s[-1]:.4g} s"
    return f"its light curve flickers on {share}, though no period is found"


def _learned_passes(findings: SignatureFindings) -> str:
    count = len(findings.mixture.passes)
    passes = "1 pass" if count == 1 else f"{count} passes"
    if findings.object_count == 1:
        return passes
    return f"{passes} of {findings.object_count} satellites of its design"


def _noun(verdict: str) -> str:
    return VERDICT_WORDING[verdict].noun_phrase


def _listed(items: Sequence[str]) -> str:
    """Join words as in "a, b and c"."""
    if len(items) == 1:
        return items[0]
    return f"{', '.join(items[:-1])} and {items[-1]}"


def _percent(probability: float) -> str:
    """Round to a percentage, but never claim certainty."""
    return f"{min(round(100 * probability), 99)}%"
