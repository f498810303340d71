"""The attitude laws, and the experts that stand for them. An expert is a law with a signature of its own.

Only the frame's motion matters, not which face is which: a signature learned in a frame that is turned by any
constant angle forecasts just as well.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from skymodel.arrays import Array
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import Mode, Reference, SkyPosition, TargetModel
from skymodel.targets.pointing import body_from_gcrs
from skymodel.visibility.view import View

LAWS = ("nadir", "yaw-steering", "sun", "inertial", "spinning", "other")
# What `attitude_law` may say, and the laws whose probabilities add up to each.
VERDICTS = {"earth": ("nadir", "yaw-steering"), "sun": ("sun",), "inertial": ("inertial",), "spinning": ("spinning",)}
_ORBIT_FIXED = ("nadir", "velocity", "orbit-normal")


@dataclass(frozen=True, eq=False)
class Expert:
    """An attitude history, with what is believed of the surfaces before any pass is seen.

    Attributes:
        law: One of `LAWS`.
        mode: The attitude. Without one, each pass may show any side of the object.
        prior: Its probability before any pass, among the experts that have no model.
        model: The user's drawing, whose facets and body axes the signature starts from.
        roll_rad: About the pointing axis, if the mode leaves that open.
        others: The orbits of any objects that the mode points at.
    """

    name: str
    law: str
    mode: Mode | None
    prior: float
    model: TargetModel | None = None
    roll_rad: float = 0.0
    others: Mapping[int, Propagator] = field(default_factory=dict)

    @property
    def has_known_axes(self) -> bool:
        """Whether the frame's axes are likely to be the body's own, so that faces lie across them."""
        return self.model is not None or self.name in ("nadir", "yaw-steering", "sun")

    def body_from_gcrs(self, view: View) -> Array:
        """Attitude matrices of shape (n, 3, 3)."""
        if self.mode is None:
            return np.tile(np.eye(3), (len(view.tai_s), 1, 1))
        return np.asarray(body_from_gcrs(self.mode, view, self.others, np.array([self.roll_rad]))[0])


def _law(name: str, law: str, prior: float, z_at: Reference, axis: str, toward: Reference) -> Expert:
    mode = {"name": name, "point": {"axis": "+z", "at": z_at}, "roll": {"axis": axis, "toward": toward}}
    return Expert(name, law, Mode.model_validate(mode), prior)


# To add a law, add a line. The priors are round figures that favour no verdict enough to decide it. `spinning` has
# no expert of its own: it shows in each pass's variability, and its mean brightness is `inertial` or `other`.
LAW_EXPERTS = (
    _law("nadir", "nadir", 0.27, "nadir", "+y", "orbit-normal"),
    _law("yaw-steering", "yaw-steering", 0.16, "nadir", "+x", "sun"),
    _law("sun", "sun", 0.16, "sun", "+y", "orbit-normal"),
    _law("sun-ecliptic", "sun", 0.04, "sun", "+y", SkyPosition(ra_deg=270, dec_deg=66.56)),
    _law("inertial", "inertial", 0.2, SkyPosition(ra_deg=0, dec_deg=90), "+x", SkyPosition(ra_deg=0, dec_deg=0)),
    Expert("other", "other", None, 0.17),
)


def law_of(mode: Mode) -> str:
    """The law that a model's pointing mode obeys. One that watches a place or another object obeys `other`."""
    at = mode.point.at
    toward = mode.roll.toward if mode.roll else "orbit-normal"
    if at in _ORBIT_FIXED and toward in _ORBIT_FIXED:
        return "nadir"
    if (at, toward) == ("nadir", "sun"):
        return "yaw-steering"
    if at == "sun":
        return "sun"
    # An orbit's plane turns by only a few degrees a day.
    is_fixed = [isinstance(reference, SkyPosition) or reference == "orbit-normal" for reference in (at, toward)]
    return "inertial" if all(is_fixed) else "other"


def verdict_of(law_probabilities: Mapping[str, float], confident: float) -> str:
    """`earth`, `sun`, `inertial` or `spinning` if it has a probability of `confident`, and else `undetermined`."""
    for verdict, laws in VERDICTS.items():
        if sum(law_probabilities.get(law, 0.0) for law in laws) >= confident:
            return verdict
    return "undetermined"


def ranked_laws(law_probabilities: Mapping[str, float]) -> list[dict[str, Any]]:
    """As JSON, likeliest first."""
    ranked = sorted(law_probabilities.items(), key=lambda item: -item[1])
    return [{"name": law, "probability": probability} for law, probability in ranked]
