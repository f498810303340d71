"""Whether a model is accurate, so that its own filters may be believed, or only a rough drawing.

The filters of the pointing modes allow a model a few per cent of error. They can then tell a mode from one pass and
date a change to seconds, but are sure and wrong if it has more. So they compete with the signature, which allows any
error, at predicting the same normal points.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, logit, logsumexp

from estimator.mode.mixture import CONFIDENT, UNEXPLAINED, ModeChange, ModeMixture
from estimator.signature.mixture import LawMixture
from estimator.signature.passes import ObservedPass
from skymodel.targets.model import TargetModel

# Given many passes, a signature would learn even a good model's small faults, and beat it for no fault that matters.
_COMPARED_POINTS = 48
_MARGIN_S = 15.0  # a normal point is a mean over about twice this
_KNEE_NATS = 10.0  # beyond this, what one pass says grows only as its logarithm
# From accurate models on simulated passes, against guessed ones on real and ray-traced passes.
_USUAL_REVERSALS = 1.5
_NATS_PER_REVERSAL = 3.5
_IN_A_MODE_ODDS = 30.0
# A rough model's filters answer each of its faults with a change of mode, and the passes that are cut short there hide
# those faults. Real changes are rare, so each after the first counts against the model at odds of about twelve to one.
_NATS_PER_FURTHER_CHANGE = 2.5
_USUAL_MARGIN_NATS = 8.0
_MARGIN_DISCOUNT = 2.5
_MOST_FREE_NATS = 7.0
_ACCURATE_PRIOR = 0.5
_ACCURATE_PRIOR_IF_STATED = 0.97


def prior_accuracy(model: TargetModel) -> float:
    """A model that states its own errors, in `[doubts]`, is taken at its word."""
    if model.doubts is None:
        return _ACCURATE_PRIOR
    return 0.0 if model.doubts.rough else _ACCURATE_PRIOR_IF_STATED


def compared_passes(passes: Sequence[ObservedPass], changes: Sequence[ModeChange]) -> list[ObservedPass]:
    """The latest few of an object's own passes, which are in time order.

    Each is cut short where the model's filters saw it leave a mode, since a true change would count against the model.
    """
    sizes = np.cumsum([len(observed) for observed in reversed(passes)])
    compared = []
    for observed in passes[-max(int((sizes <= _COMPARED_POINTS).sum()), 1) :]:
        left_tai_s = _left_a_mode_tai_s(changes, observed.start_tai_s)
        compared.append(observed.before(left_tai_s - _MARGIN_S) if left_tai_s < observed.end_tai_s else observed)
    return compared


def _left_a_mode_tai_s(changes: Sequence[ModeChange], after_tai_s: float) -> float:
    times_tai_s = (own.tai_s for own in changes if own.left != UNEXPLAINED and own.not_before_tai_s > after_tai_s)
    return min(times_tai_s, default=np.inf)


def model_accuracy(model: TargetModel, gain_nats: float, modes: ModeMixture, passes: Sequence[ObservedPass]) -> float:
    """The probability that the model is accurate.

    Normal points say little in one pass, so the model's own filters, which have every point, are heard too. With a
    rough model they seldom find any mode. If they find none, the model is accurate only if some free attitude fits.

    Args:
        gain_nats: From `model_gain_nats`.
        modes: The filters that have had every point.
        passes: The `compared_passes`.
    """
    if not prior_accuracy(model):
        return 0.0
    latest = passes[-1]
    change_count = sum(change.tai_s > passes[0].start_tai_s for change in modes.changes)
    log_odds = logit(prior_accuracy(model)) + gain_nats - _NATS_PER_FURTHER_CHANGE * max(change_count - 1, 0)
    if _left_a_mode_tai_s(modes.changes, latest.start_tai_s) < np.inf:
        # If the change is believed, only the model's filters know what has followed it.
        return 1.0 if log_odds + np.log(_IN_A_MODE_ODDS) > 0 else float(expit(log_odds))
    unexplained = modes.probabilities[UNEXPLAINED]
    by_particles_nats = (modes.free_margin_nats - _USUAL_MARGIN_NATS) / _MARGIN_DISCOUNT
    # The particles cannot follow a fast turn. But that swings a curve to and fro, as no fault of a drawing does.
    by_swings_nats = _NATS_PER_REVERSAL * (latest.reversals - _USUAL_REVERSALS) if latest.reversals else -np.inf
    free_nats = max(by_particles_nats, by_swings_nats) if latest.variability == "smooth" else np.inf
    free_nats = float(np.clip(free_nats, -_MOST_FREE_NATS, _MOST_FREE_NATS))
    in_a_mode_nats = log_odds + np.log(_IN_A_MODE_ODDS)
    if max(list(modes.probabilities.values())[:-1]) >= CONFIDENT:
        # A favoured model that names a mode counts double, or the signature's vaguer answer would blunt a sound one.
        in_a_mode_nats += max(in_a_mode_nats, 0.0)
    return float(expit(logsumexp([in_a_mode_nats, log_odds + free_nats], b=[1 - unexplained, unexplained])))


def model_gain_nats(signature: LawMixture) -> float:
    """By how much the model's filters predict better than the signature, which is of the `compared_passes` alone."""
    assert signature.model
    points = signature.points
    geometry = signature.points.geometry
    order = np.argsort(geometry.view.tai_s, kind="stable")
    apparent = np.concatenate([observed.magnitudes for observed in signature.passes])
    sites = [signature.passes[number].site for number in geometry.pass_of[order]]
    modes = ModeMixture(signature.model, signature.others, are_screened=True)
    modes.update(geometry.view[order], apparent[order], np.sqrt(points.variances[order]), sites=sites)
    by_pass = np.bincount(geometry.pass_of[order], np.array(modes.log_likelihoods))
    gains_nats = by_pass - signature.magnitude_log_likelihoods
    softened_nats = np.sign(gains_nats) * _KNEE_NATS * np.log1p(np.abs(gains_nats) / _KNEE_NATS)
    return float(softened_nats.sum())
