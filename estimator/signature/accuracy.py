"""Whether a model is accurate, so that its own filters may be believed, or only rough.

The filters of the pointing modes allow a model a few per cent of error. They can then tell a mode from one pass and
date a change to seconds, but are confident and wrong if it has more. So they compete with the signature, which allows
any error, at predicting the same normal points. The result is kept as log-odds, in nats, that the model is accurate.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit, logsumexp

from estimator.mode.mixture import CONFIDENT, UNEXPLAINED, ModeChange, ModeMixture
from estimator.signature.mixture import LawMixture
from estimator.signature.passes import ObservedPass
from skymodel.targets.model import TargetModel

# Given many passes, a signature would learn even a good model's small faults, and beat it for no fault that matters.
_MAX_COMPARED_POINTS = 48
_CHANGE_MARGIN_S = 15.0  # a normal point is a mean over about twice this
_KNEE_NATS = 10.0  # beyond this, what one pass says grows only as its logarithm

# These come from accurate models on simulated passes, against rough ones on real and ray-traced passes.
_NEUTRAL_REVERSALS = 1.5  # more reversals than this suggest a turning body, and fewer a wrong model
_NATS_PER_REVERSAL = 3.5
_IN_A_MODE_ODDS = 30.0  # for an accurate model, when its filters find a mode
# A rough model's filters answer each of its faults with a change of mode, and the passes that are cut short there hide
# those faults. Real changes are rare, so each after the first counts against the model at odds of about twelve to one.
_NATS_PER_FURTHER_CHANGE = 2.5
# Only so many changes from before the compared passes count, so that a good model can outlive a spell of odd attitudes.
_MAX_EARLIER_CHANGES = 3
# The margin by which a free attitude fits counts for the model above this value, and is tempered by the divisor.
_NEUTRAL_FREE_MARGIN_NATS = 8.0
_FREE_MARGIN_DIVISOR = 2.5
_MAX_FREE_ATTITUDE_NATS = 7.0  # either way, so that this indirect evidence cannot outweigh all else

_ACCURATE_PRIOR = 0.5  # even odds, for a model that says nothing of its errors
_ACCURATE_PRIOR_IF_STATED = 0.97


def prior_accuracy(model: TargetModel) -> float:
    """Return the prior probability that a model is accurate. One that states its uncertainty is taken at its word."""
    if model.uncertainty is None:
        return _ACCURATE_PRIOR
    return 0.0 if model.uncertainty.rough else _ACCURATE_PRIOR_IF_STATED


def compared_passes(passes: Sequence[ObservedPass], changes: Sequence[ModeChange]) -> list[ObservedPass]:
    """Return the latest few passes, on which the model and the signature are to be compared.

    Each is cut short where the model's filters saw it leave a mode, since a true change would count against the model.

    Args:
        passes: The object's own, in time order.
        changes: The changes of mode that the model's filters found.
    """
    cumulative_sizes = np.cumsum([len(observed) for observed in reversed(passes)])
    count = max(int((cumulative_sizes <= _MAX_COMPARED_POINTS).sum()), 1)
    compared = []
    for observed in passes[-count:]:
        exit_tai_s = _first_mode_exit_tai_s(changes, observed.start_tai_s)
        if exit_tai_s < observed.end_tai_s:
            compared.append(observed.before(exit_tai_s - _CHANGE_MARGIN_S))
        else:
            compared.append(observed)
    return compared


def model_gain_nats(signature: LawMixture) -> float:
    """Return the tempered log-likelihood ratio of the model's filters to the signature.

    Args:
        signature: Fitted with the model, to the `compared_passes` alone.
    """
    assert signature.model
    points = signature.points
    geometry = points.geometry

    # Run fresh filters over the same normal points. Passes from different sites may interleave in time.
    order = np.argsort(geometry.view.tai_s, kind="stable")
    apparent_magnitudes = np.concatenate([observed.magnitudes for observed in signature.passes])
    sites = [signature.passes[number].site for number in geometry.pass_of[order]]
    modes = ModeMixture(signature.model, signature.others, are_screened=True)
    modes.update(geometry.view[order], apparent_magnitudes[order], np.sqrt(points.variances[order]), sites=sites)

    model_log_likelihoods = np.bincount(geometry.pass_of[order], np.array(modes.log_likelihoods))
    gains_nats = model_log_likelihoods - signature.magnitude_log_likelihoods
    tempered_nats = np.sign(gains_nats) * _KNEE_NATS * np.log1p(np.abs(gains_nats) / _KNEE_NATS)
    return float(tempered_nats.sum())


def model_accuracy(model: TargetModel, gain_nats: float, modes: ModeMixture, passes: Sequence[ObservedPass]) -> float:
    """Return the probability that the model is accurate.

    Normal points say little in one pass, so the model's own filters, which have every point, are heard too. With a
    rough model they seldom find any mode. If they find none, the model is accurate only if some free attitude fits.

    Args:
        model: The user's model.
        gain_nats: From `model_gain_nats`.
        modes: The filters that have had every point.
        passes: The `compared_passes`.
    """
    prior = prior_accuracy(model)
    if not prior:
        return 0.0
    latest = passes[-1]
    change_count = _suspect_change_count(modes.changes, passes[0].start_tai_s)
    log_odds = logit(prior) + gain_nats - _NATS_PER_FURTHER_CHANGE * max(change_count - 1, 0)

    log_odds_in_a_mode = log_odds + np.log(_IN_A_MODE_ODDS)
    if _first_mode_exit_tai_s(modes.changes, latest.start_tai_s) < np.inf:
        # If the change is believed, only the model's filters know what has followed it.
        return 1.0 if log_odds_in_a_mode > 0 else float(expit(log_odds))
    *mode_probabilities, _ = modes.probabilities.values()
    if max(mode_probabilities) >= CONFIDENT:
        # A favoured model that names a mode counts double, or the signature's vaguer answer would blunt a sound one.
        log_odds_in_a_mode += max(log_odds_in_a_mode, 0.0)

    # Average the odds over whether or not the object is in one of the modes.
    log_odds_in_no_mode = log_odds + _free_attitude_nats(modes, latest)
    unexplained = modes.probabilities[UNEXPLAINED]
    return float(expit(logsumexp([log_odds_in_a_mode, log_odds_in_no_mode], b=[1 - unexplained, unexplained])))


def _suspect_change_count(changes: Sequence[ModeChange], compared_from_tai_s: float) -> int:
    """Count the changes that may be a rough model's faults.

    These are all those in the compared passes, and the earlier ones into or out of `unexplained`. A model's faults do
    not go away when the passes that showed them are no longer compared.
    """
    earlier = [change for change in changes if change.tai_s <= compared_from_tai_s]
    earlier_misfits = sum(UNEXPLAINED in (change.left, change.to) for change in earlier)
    return len(changes) - len(earlier) + min(earlier_misfits, _MAX_EARLIER_CHANGES)


def _free_attitude_nats(modes: ModeMixture, latest: ObservedPass) -> float:
    """Return the evidence that no mode fits because the body is turning freely, and not because the model is wrong."""
    evidence_nats = (modes.free_margin_nats - _NEUTRAL_FREE_MARGIN_NATS) / _FREE_MARGIN_DIVISOR
    if latest.variability != "smooth":
        return _MAX_FREE_ATTITUDE_NATS
    if latest.reversals:
        # The particles cannot follow a fast turn. But that swings a curve to and fro, as no fault of a model does.
        evidence_nats = max(evidence_nats, _NATS_PER_REVERSAL * (latest.reversals - _NEUTRAL_REVERSALS))
    return float(np.clip(evidence_nats, -_MAX_FREE_ATTITUDE_NATS, _MAX_FREE_ATTITUDE_NATS))


def _first_mode_exit_tai_s(changes: Sequence[ModeChange], after_tai_s: float) -> float:
    """Return when the object first left one of its modes after a time, or infinity if it did not."""
    exits = [change for change in changes if change.left != UNEXPLAINED and change.not_before_tai_s > after_tai_s]
    return min((change.tai_s for change in exits), default=np.inf)
