"""Trade studies: what a design gains from each change, and which designs no other beats."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from observatory.design.metrics import Design

# What the limiting magnitude is traded against. A pixel's information and its field are exact opposites, so it is one.
Trade = Literal["information", "field"]

# The step in which each variable is usually bought, in its own unit. Sensitivities to such steps can be compared.
_DESIGN_STEPS = {"aperture_m": 0.1, "f_number": 1.0, "pixel_um": 1.0}
_CONDITION_STEPS = {
    "sky_magnitude_arcsec2": 1.0,
    "seeing_arcsec": 1.0,
    "air_transmittance": 0.1,
    "optics_transmittance": 0.1,
    "secondary_transmittance": 0.1,
    "quantum_efficiency": 0.1,
    "dark_e_px_s": 0.1,
    "read_noise_e": 1.0,
    "needed_snr": 1.0,
    "rate_arcsec_s": 1.0,
    "diameter_m": 1.0,
    "albedo": 0.01,
}
_DIFFERENCE_SHARE = 1e-5  # of a step: small enough to give the derivative, and far above rounding error
_COMPARED_DECIMALS = 9  # so that designs which differ only by rounding error count as equal


def sensitivities(design: Design, exposure_s: float | None = None) -> list[dict[str, Any]]:
    """Return the derivative of each figure by each variable, times the step in which that variable is usually bought.

    Args:
        design: Where the forward differences are taken.
        exposure_s: Held fixed for the information rate. By default it is the design's best.

    Returns:
        A row of JSON for each variable, with the one that moves the limiting magnitude most coming first.
    """
    exposure_s = exposure_s or design.best_exposure_s
    before = _figures(design, exposure_s)
    rows = []
    for variable, step in (_DESIGN_STEPS | _CONDITION_STEPS).items():
        after = _figures(_perturbed(design, variable, _DIFFERENCE_SHARE * step), exposure_s)
        changes = {figure: (after[figure] - before[figure]) / _DIFFERENCE_SHARE for figure in before}
        row: dict[str, Any] = {"variable": variable, "step": step, **changes}
        rows.append(row)
    return sorted(rows, key=lambda row: -abs(row["limiting_magnitude"]))


def pareto_front(designs: Sequence[Design], trade: Trade) -> list[Design]:
    """Return the designs that no other beats in both the limiting magnitude and the `trade`, deepest first."""
    # Taken from the deepest, a design is on the front if it beats all before it in the other objective.
    ascending = sorted(designs, key=lambda design: _objectives(design, trade))
    front: list[Design] = []
    best_traded = -np.inf
    for design in reversed(ascending):
        _, traded = _objectives(design, trade)
        if traded > best_traded:
            best_traded = traded
            front.append(design)
    return front


def knee(front: Sequence[Design], trade: Trade) -> Design:
    """Return the design nearest the utopia point, with each objective scaled to its range (Coder 2016, Eq 37)."""
    objectives = np.array([_objectives(design, trade) for design in front])
    utopia = objectives.max(axis=0)
    shortfalls = (utopia - objectives) / np.maximum(np.ptp(objectives, axis=0), 1e-12)
    return front[int(np.hypot(*shortfalls.T).argmin())]


def _figures(design: Design, exposure_s: float) -> dict[str, float]:
    return {
        "limiting_magnitude": design.limiting_magnitude,
        "information": design.information,
        "information_rate_per_s": design.information_rate_per_s(exposure_s),
    }


def _perturbed(design: Design, variable: str, change: float) -> Design:
    """Return the design with `change` added to one of its own variables, or to one of its conditions."""
    if variable in _DESIGN_STEPS:
        return replace(design, **{variable: getattr(design, variable) + change})
    # The rate is a derived property, which can only be overridden.
    field = "given_rate_arcsec_s" if variable == "rate_arcsec_s" else variable
    conditions = replace(design.conditions, **{field: getattr(design.conditions, variable) + change})
    return replace(design, conditions=conditions)


def _objectives(design: Design, trade: Trade) -> tuple[float, float]:
    """Return the two figures to maximise: the limiting magnitude, and the information or its negative."""
    traded = design.information if trade == "information" else -design.information
    return round(design.limiting_magnitude, _COMPARED_DECIMALS), round(traded, _COMPARED_DECIMALS)
