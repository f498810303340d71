"""A user's model as a prior: an expert for each of its pointing modes, whose signature starts from its facets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from estimator.signature.geometry import NormalPoints
from estimator.signature.laws import LAW_EXPERTS, Expert, law_of
from skymodel.arrays import Array
from skymodel.elements.propagation import Propagator
from skymodel.targets.brightness import Lighting, magnitude_at_1000_km, magnitude_of
from skymodel.targets.model import Mode, TargetModel
from skymodel.targets.pointing import body_from_gcrs, is_hidden

# The chance that the object is in one of the modes and that the drawing is of some use. The experts with no model
# keep the rest, which is why a wrong drawing cannot mislead.
_USEFUL = 0.93
_TRIED_ROLLS = 36
_KEPT_ROLLS = 2
_DISTINCT_ROLLS = 8
_STRAY_SHARE = 0.1
# Of the weight of a law that is followed in axes unknown: how much goes to the modes that obey that law.
_OWN_AXES_SHARE = 0.95
_UNKNOWN_SUBJECT_SHARE = 0.2
_HIDDEN_ODDS = 1e-12


def experts_for(model: TargetModel | None, others: Mapping[int, Propagator], points: NormalPoints) -> list[Expert]:
    """The experts with no model, then those of each mode whose subject's orbit is among `others`."""
    modes = [mode for mode in model.modes if mode.other_objects <= others.keys()] if model else []
    if not (model and modes):
        return list(LAW_EXPERTS)
    experts = [replace(expert, prior=(1 - _USEFUL) * expert.prior) for expert in LAW_EXPERTS]
    for mode in modes:
        prior = _USEFUL / len(modes) * (_HIDDEN_ODDS if is_out_of_sight(mode, others, points) else 1)
        rolls_rad = [0.0] if mode.roll else _likely_rolls_rad(model, mode, others, points)
        for number, roll_rad in enumerate(rolls_rad):
            share = 1 if mode.roll else 1 / _DISTINCT_ROLLS
            experts.append(Expert(f"{mode.name}/{number}", law_of(mode), mode, prior * share, model, roll_rad, others))
    return experts


def mode_shares(model: TargetModel, expert: Expert, is_in_sight: Sequence[bool]) -> Array:
    """How an expert's weight is shared among the model's modes and, last, `unexplained`.

    Args:
        is_in_sight: For each mode, whether the Earth lets the object see what the mode points at.
    """
    if expert.model and expert.mode:
        return np.array([*(mode.name == expert.mode.name for mode in model.modes), False], float)
    obeys = np.array([law_of(mode) == expert.law for mode in model.modes]) & is_in_sight
    share = (_UNKNOWN_SUBJECT_SHARE if expert.law == "other" else _OWN_AXES_SHARE) * obeys.any()
    return np.append(share * obeys / max(obeys.sum(), 1), 1 - share)


def drawing_error_magnitude(expert: Expert, points: NormalPoints) -> float | None:
    """The rms by which the model as drawn misses the normal points, after one offset."""
    if expert.model is None:
        return None
    return float(np.std(_misses(expert.model, expert.body_from_gcrs(points.geometry.view), points)))


def is_out_of_sight(mode: Mode, others: Mapping[int, Propagator], points: NormalPoints) -> bool:
    """Whether the Earth hid the mode's subject. A place in the sky is exempt: telescopes hold on through that."""
    if not mode.other_objects <= others.keys():
        return True
    is_on_earth_or_in_orbit = law_of(mode) == "other" and not hasattr(mode.point.at, "ra_deg")
    if mode.point.through_earth or not is_on_earth_or_in_orbit:
        return False
    return bool(is_hidden(mode.point.at, points.geometry.view, others).mean() > 0.5)


def _likely_rolls_rad(
    model: TargetModel, mode: Mode, others: Mapping[int, Propagator], points: NormalPoints
) -> list[float]:
    """The best few minima of the drawing's misfit over the roll."""
    rolls_rad = np.linspace(0, 2 * np.pi, _TRIED_ROLLS, endpoint=False)
    misfits = _misses(model, body_from_gcrs(mode, points.geometry.view, others, rolls_rad), points).var(axis=-1)
    minima = np.flatnonzero((misfits <= np.roll(misfits, 1)) & (misfits <= np.roll(misfits, -1)))
    return list(rolls_rad[minima[np.argsort(misfits[minima])[:_KEPT_ROLLS]]].tolist())


def _misses(model: TargetModel, attitudes: Array, points: NormalPoints) -> Array:
    view = points.geometry.view
    fluxes = Lighting(model.facets, attitudes, view).fluxes().sum(axis=-1)
    fluxes = fluxes + _STRAY_SHARE * fluxes.mean() + 1e-30
    return np.asarray(points.magnitudes - magnitude_at_1000_km(magnitude_of(fluxes), view.range_km))
