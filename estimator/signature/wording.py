"""The attitude law as one sentence with its reason."""

from collections.abc import Mapping

from estimator.signature.findings import Findings
from estimator.signature.laws import VERDICTS, verdict_of
from estimator.signature.learner import CONFIDENT

RULED_OUT = 0.01
_DOING = {
    "earth": "Points at the Earth",
    "sun": "Points at the Sun",
    "inertial": "Holds still among the stars",
    "spinning": "Spins",
}
_NAMES = {
    "earth": "Earth-pointing",
    "sun": "Sun-pointing",
    "inertial": "an inertial attitude",
    "spinning": "spinning",
    "other": "some other law",
}
_GROUPS = {**VERDICTS, "other": ("other",)}
_CLEARLY_WORSE = 1.1


def verdict_sentence(laws: Mapping[str, float], findings: Findings, sure_mode: str | None = None) -> str:
    """What the object is doing, how sure that is, and why.

    Args:
        laws: The probability of each of `LAWS`.
        findings: The signature's.
        sure_mode: The pointing mode, if an accurate model has named one.
    """
    chances = {group: sum(laws[law] for law in members) for group, members in _GROUPS.items()}
    verdict = verdict_of(laws, CONFIDENT)
    if verdict == "undetermined":
        return _undetermined(chances, findings)
    if verdict == "spinning":
        reason = _why_spinning(findings)
    elif sure_mode and verdict_of(findings.law_probabilities, CONFIDENT) != verdict:
        reason = f"its model fits the light curve in the mode “{sure_mode}”"
    else:
        reason = _why_held(verdict, findings)
    ending = (
        ", though its latest pass departs from that" if findings.trailing_departures and verdict != "spinning" else ""
    )
    return f"{_DOING[verdict]} ({_percent(chances[verdict])} sure): {reason}{ending}."


def _undetermined(chances: Mapping[str, float], findings: Findings) -> str:
    first, second = sorted(chances, key=lambda group: -chances[group])[:2]
    ruled_out = [_NAMES[group] for group, chance in chances.items() if chance < RULED_OUT and group != second]
    parts = [f"{_NAMES[first]} has {_percent(chances[first])} and {_NAMES[second]} {_percent(chances[second])}"]
    if ruled_out:
        listed = " and ".join(filter(None, [", ".join(ruled_out[:-1]), ruled_out[-1]]))
        parts.append(f"{listed} {'is' if len(ruled_out) == 1 else 'are'} ruled out")
    if findings.chance_left > 1 - CONFIDENT:
        parts.append("its latest light curves are unlike the others")
    return f"Its attitude law is undetermined after {_passes(findings)}: {'; '.join(parts)}."


def _why_held(verdict: str, findings: Findings) -> str:
    errors = findings.mixture.law_error_magnitudes()
    by_group = {group: min(errors[law] for law in _GROUPS[group]) for group in ("earth", "sun", "inertial")}
    own_error = by_group.pop(verdict)
    rival = min(by_group, key=by_group.__getitem__)
    reason = f"under that law, each of {_passes(findings)} is forecast from the others to {own_error:.2f} mag"
    if by_group[rival] > _CLEARLY_WORSE * own_error:
        return f"{reason}, against {by_group[rival]:.2f} mag for {_NAMES[rival]}"
    return f"{reason}, and the shapes of the curves fit no other law as well"


def _why_spinning(findings: Findings) -> str:
    passes = [judged.observed for judged in findings.own] or list(findings.mixture.passes)
    periods_s = [observed.period_s for observed in passes if observed.period_s]
    count = len(periods_s) or sum(observed.variability == "flickering" for observed in passes)
    share = "its one pass" if len(passes) == 1 else f"{count} of its {len(passes)} passes"
    if periods_s:
        return f"its light curve repeats on {share}, most lately every {periods_s[-1]:.4g} s"
    return f"its light curve flickers on {share}, though no period is found"


def _passes(findings: Findings) -> str:
    count = len(findings.mixture.passes)
    passes = f"{count} pass{'es' * (count != 1)}"
    return (
        passes if findings.learned_objects == 1 else f"{passes} of {findings.learned_objects} satellites of its design"
    )


def _percent(chance: float) -> str:
    return f"{min(round(100 * chance), 99)}%"
