"""The experts that stand for the attitude laws, and the tables that follow from the registry of laws.

An expert is an attitude history with a signature of its own. Only the frame's motion matters, not which face is which:
a signature learned in a frame that is turned by any constant angle forecasts just as well.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from estimator.signature.attitude_laws import other, spinning
from estimator.signature.attitude_laws.definition import AttitudeFunction
from estimator.signature.attitude_laws.registry import ATTITUDE_LAWS
from skymodel.arrays import Array
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import Mode, TargetModel
from skymodel.targets.pointing import body_from_gcrs
from skymodel.visibility.view import View

CONFIDENT = 0.9  # the probability at which a verdict is named


@dataclass(frozen=True, eq=False)
class LawExpert:
    """An attitude history, with what is believed of the surfaces before any pass is seen.

    Attributes:
        name: Unique within a mixture. A signature's solutions are stored under it.
        law: One of `LAWS`.
        attitude: A pointing mode or a function of the view. With None, each pass may show any side of the object.
        prior: Its probability before any pass, given that the object does not spin.
        has_known_axes: Whether the frame's axes are likely to be the body's own, so that faces lie across them.
        model: The user's model, whose facets and body axes the signature starts from.
        roll_rad: The angle about the pointing axis, if the mode leaves that open.
        others: The orbits of any objects that the mode points at, by catalogue number.
    """

    name: str
    law: str
    attitude: Mode | AttitudeFunction | None
    prior: float
    has_known_axes: bool
    model: TargetModel | None = None
    roll_rad: float = 0.0
    others: Mapping[int, Propagator] = field(default_factory=dict)

    @property
    def is_free(self) -> bool:
        """Whether it assumes no attitude, so that nothing learned of one side carries over to another pass."""
        return self.attitude is None

    @property
    def mode(self) -> Mode | None:
        """Its attitude, if that is a pointing mode."""
        return self.attitude if isinstance(self.attitude, Mode) else None

    @property
    def attitude_name(self) -> str:
        """The name to show for its attitude. Unlike `name`, it is the same for every roll of a model's mode."""
        return self.mode.name if self.mode else self.name

    def body_from_gcrs(self, view: View) -> Array:
        """Return the attitude matrices, shape (n, 3, 3), for a view with times of shape (n,)."""
        if self.attitude is None:
            return np.tile(np.eye(3), (len(view.tai_s), 1, 1))
        if isinstance(self.attitude, Mode):
            return np.asarray(body_from_gcrs(self.attitude, view, self.others, np.array([self.roll_rad]))[0])
        return self.attitude(view)


def _law_experts() -> tuple[LawExpert, ...]:
    """Make an expert of each frame of each law, with priors that add up to 1."""
    frames = [(law, frame) for law in ATTITUDE_LAWS.values() for frame in law.frames]
    total_weight = math.fsum(frame.prior_weight for _, frame in frames)
    return tuple(
        LawExpert(frame.name, law.name, frame.attitude, frame.prior_weight / total_weight, frame.has_known_axes)
        for law, frame in frames
    )


def _laws_by_verdict() -> dict[str, tuple[str, ...]]:
    grouped: dict[str, tuple[str, ...]] = {}
    for law in ATTITUDE_LAWS.values():
        grouped[law.verdict.name] = (*grouped.get(law.verdict.name, ()), law.name)
    return grouped


LAWS = tuple(ATTITUDE_LAWS)
LAW_EXPERTS = _law_experts()
# The laws whose probabilities add up to each verdict, that of `other` included.
LAWS_BY_VERDICT = _laws_by_verdict()
# The same for the verdicts that `attitude_law` may name.
VERDICTS = {verdict: laws for verdict, laws in LAWS_BY_VERDICT.items() if verdict != other.LAW.verdict.name}
# The verdicts that mean a controlled attitude.
HELD_VERDICTS = tuple(verdict for verdict in VERDICTS if verdict != spinning.LAW.verdict.name)
VERDICT_WORDING = {law.verdict.name: law.verdict for law in ATTITUDE_LAWS.values()}


def law_of(mode: Mode) -> str:
    """Return the law that a model's pointing mode obeys. One that watches a place or another object obeys `other`."""
    for law in ATTITUDE_LAWS.values():
        if law.is_obeyed_by and law.is_obeyed_by(mode):
            return law.name
    return other.LAW.name


def verdict_of(law_probabilities: Mapping[str, float], confident: float) -> str:
    """Return the one of `VERDICTS` whose laws together reach the probability `confident`, or else `undetermined`."""
    for verdict, laws in VERDICTS.items():
        if sum(law_probabilities.get(law, 0.0) for law in laws) >= confident:
            return verdict
    return "undetermined"


def ranked_laws(law_probabilities: Mapping[str, float]) -> list[dict[str, Any]]:
    """Return each law's `name` and `probability` as JSON, likeliest first."""
    ranked = sorted(law_probabilities.items(), key=lambda item: -item[1])
    return [{"name": law, "probability": probability} for law, probability in ranked]
