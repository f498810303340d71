"""A user's model as a prior: an expert for each of its pointing modes, whose signature starts from its facets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from estimator.signature.attitude_laws import other
from estimator.signature.geometry import NormalPoints
from estimator.signature.laws import LAW_EXPERTS, LawExpert, law_of
from skymodel.arrays import Array
from skymodel.elements.propagation import Propagator
from skymodel.targets.brightness import Lighting, magnitude_at_1000_km, magnitude_of
from skymodel.targets.model import GroundSite, Mode, OtherObject, TargetModel
from skymodel.targets.pointing import body_from_gcrs, is_hidden

# The probability that the object is in one of the modes and that the model is of some use. The experts with no model
# keep the rest, which is why a wrong model cannot mislead.
_MODEL_PRIOR = 0.93
# A mode that leaves the roll open is tried every ten degrees. Each roll that is kept costs a fit, so only the best are.
_TRIED_ROLLS = 36
_KEPT_ROLLS = 2
# A kept roll was chosen by the data, so it has only the prior of one among about this many that could be told apart.
_DISTINCT_ROLLS = 8
# This share of the mean flux is added in every view, so that a side on which the model is black has a finite magnitude.
_STRAY_LIGHT_SHARE = 0.1
# How much of the weight of an expert with no model goes to the modes that obey its law. Under `other` it is little,
# since the object might be watching anything.
_SAME_LAW_SHARE = 0.95
_OTHER_LAW_SHARE = 0.2
# This all but rules out a mode whose target is hidden, and keeps the logarithm of its prior finite.
_HIDDEN_TARGET_ODDS = 1e-12


def experts_for(model: TargetModel | None, others: Mapping[int, Propagator], points: NormalPoints) -> list[LawExpert]:
    """Return the experts with no model, and then those of each of the model's modes.

    Args:
        model: The user's model, if there is one.
        others: The orbits of other objects, by catalogue number. A mode whose target is missing has no expert.
        points: The data, by which open rolls are chosen and hidden targets are found.
    """
    modes = [mode for mode in model.modes if mode.other_objects <= others.keys()] if model else []
    if not (model and modes):
        return list(LAW_EXPERTS)

    experts = [replace(expert, prior=(1 - _MODEL_PRIOR) * expert.prior) for expert in LAW_EXPERTS]
    for mode in modes:
        prior = _MODEL_PRIOR / len(modes)
        if is_out_of_sight(mode, others, points):
            prior *= _HIDDEN_TARGET_ODDS
        if mode.roll:
            rolls_rad = [0.0]
        else:
            rolls_rad = _likely_rolls_rad(model, mode, others, points)
            prior /= _DISTINCT_ROLLS
        for number, roll_rad in enumerate(rolls_rad):
            expert = LawExpert(
                name=f"{mode.name}/{number}",
                law=law_of(mode),
                attitude=mode,
                prior=prior,
                has_known_axes=True,
                model=model,
                roll_rad=roll_rad,
                others=others,
            )
            experts.append(expert)
    return experts


def mode_shares(model: TargetModel, expert: LawExpert, is_in_sight: Sequence[bool]) -> Array:
    """Return how an expert's weight is shared among the model's modes and, last, `unexplained`.

    Args:
        model: The model, with its modes.
        expert: One of that model's experts, or one with no model.
        is_in_sight: For each mode, whether the Earth lets the object see what the mode points at.
    """
    if expert.model and expert.mode:
        is_its_mode = [mode.name == expert.mode.name for mode in model.modes]
        return np.array([*is_its_mode, False], float)
    obeys = np.array([law_of(mode) == expert.law for mode in model.modes]) & is_in_sight
    share = _OTHER_LAW_SHARE if expert.law == other.LAW.name else _SAME_LAW_SHARE
    explained = share * obeys.any()
    return np.append(explained * obeys / max(obeys.sum(), 1), 1 - explained)


def model_rms_magnitude(expert: LawExpert, points: NormalPoints) -> float | None:
    """Return the rms residual of the expert's model as it was given, after one offset; None if it has no model."""
    if expert.model is None:
        return None
    return float(np.std(_model_residuals(expert.model, expert.body_from_gcrs(points.geometry.view), points)))


def is_out_of_sight(mode: Mode, others: Mapping[int, Propagator], points: NormalPoints) -> bool:
    """Tell whether the mode's target has no known orbit, or was behind the Earth for most of the points.

    A place in the sky is exempt, since telescopes hold their pointing through an occultation.
    """
    if not mode.other_objects <= others.keys():
        return True
    if mode.point.through_earth or not isinstance(mode.point.at, GroundSite | OtherObject):
        return False
    return bool(is_hidden(mode.point.at, points.geometry.view, others).mean() > 0.5)


def _likely_rolls_rad(
    model: TargetModel, mode: Mode, others: Mapping[int, Propagator], points: NormalPoints
) -> list[float]:
    """Return the rolls at the best few local minima of the variance of the model's residuals."""
    rolls_rad = np.linspace(0, 2 * np.pi, _TRIED_ROLLS, endpoint=False)
    attitudes = body_from_gcrs(mode, points.geometry.view, others, rolls_rad)
    variances = _model_residuals(model, attitudes, points).var(axis=-1)
    minima = np.flatnonzero((variances <= np.roll(variances, 1)) & (variances <= np.roll(variances, -1)))
    best = minima[np.argsort(variances[minima])[:_KEPT_ROLLS]]
    return list(rolls_rad[best].tolist())


def _model_residuals(model: TargetModel, attitudes: Array, points: NormalPoints) -> Array:
    """Return measured less modelled magnitudes, shape (..., n), for attitude matrices of shape (..., n, 3, 3)."""
    view = points.geometry.view
    fluxes = Lighting(model.facets, attitudes, view).fluxes().sum(axis=-1)
    fluxes = fluxes + _STRAY_LIGHT_SHARE * fluxes.mean() + 1e-30
    return np.asarray(points.magnitudes - magnitude_at_1000_km(magnitude_of(fluxes), view.range_km))
