"""What a design gains from each change, and which designs no other beats."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from observatory.design.metrics import Design

Trade = Literal["information", "field"]
_OWN_STEPS = {"aperture_m": 0.1, "f_number": 1.0, "pixel_um": 1.0}
_STEPS = {
    **_OWN_STEPS,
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
_NUDGE = 1e-5


def sensitivities(design: Design, exposure_s: float | None = None) -> list[dict[str, Any]]:
    """Each figure's slope, times the step in which that variable is usually bought. The largest in depth is first."""
    exposure_s = exposure_s or design.best_exposure_s
    rows = []

    def figures(own: Design) -> dict[str, float]:
        return {
            "limiting_magnitude": own.limiting_magnitude,
            "information": own.information,
            "information_rate_per_s": own.information_rate_per_s(exposure_s),
        }

    before = figures(design)
    for name, step in _STEPS.items():
        value = getattr(design if name in _OWN_STEPS else design.conditions, name) + _NUDGE * step
        change = {"given_rate_arcsec_s" if name == "rate_arcsec_s" else name: value}
        if name not in _OWN_STEPS:
            change = {"conditions": replace(design.conditions, **change)}
        after = figures(replace(design, **change))
        rows.append({"variable": name, "step": step, **{key: (after[key] - before[key]) / _NUDGE for key in before}})
    return sorted(rows, key=lambda row: -abs(row["limiting_magnitude"]))


def pareto_front(designs: Sequence[Design], trade: Trade) -> list[Design]:
    """Deepest first. A pixel's field and its information are exact opposites, so depth is traded against one."""
    front: list[Design] = []
    best = -np.inf
    for (_, gain), design in sorted(zip(_scores(designs, trade), designs, strict=True), key=lambda p: p[0])[::-1]:
        if gain > best:
            best = gain
            front.append(design)
    return front


def knee(front: Sequence[Design], trade: Trade) -> Design:
    """The one nearest to having the best of both, once each is scaled to the front's range (Coder 2016, Eq 37)."""
    scores = np.array(_scores(front, trade))
    shortfalls = (scores.max(axis=0) - scores) / np.maximum(np.ptp(scores, axis=0), 1e-12)
    return front[int(np.hypot(*shortfalls.T).argmin())]


def _scores(designs: Sequence[Design], trade: Trade) -> list[tuple[float, float]]:
    """Rounded, so that designs which differ only by floating point count as equal."""
    sign = 1 if trade == "information" else -1
    return [(round(design.limiting_magnitude, 9), round(sign * design.information, 9)) for design in designs]
