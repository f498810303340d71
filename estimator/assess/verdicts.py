"""Joins what a model's own filters say with what the signature says, by Bayesian model averaging.

The filters are weighted by the probability that the model is accurate, and the signature by that of its being rough.
"""

from functools import cached_property
from typing import Any

import numpy as np

from estimator.assess.diagnostics import ModeHistory
from estimator.curve.departures import Departure
from estimator.curve.record import CurveRecord
from estimator.mode.mixture import CONFIDENT, UNEXPLAINED, ModeChange, ModeMixture
from estimator.signature.follower import SignatureFollower
from estimator.signature.laws import LAWS, law_of, verdict_of
from estimator.signature.mixture import PRIOR_LAW_PROBABILITIES
from estimator.signature.wording import RULED_OUT, verdict_sentence
from skymodel.arrays import Array

# With fewer points, a mode can lead by its prior or by one lucky point.
_MIN_POINTS_FOR_A_MODE = 10
# The probability that a slow tumble passes, over one pass, for a mode of a rough model.
_MIMIC_PROBABILITY = 0.15
_OTHER_AXES_ODDS = 0.2  # that an object in none of its modes still obeys the law of one, with its axes otherwise


class Verdicts:
    """The verdicts as things stand. Make a new one after any of its three sources has taken in more.

    Args:
        curve: What the light curve shows with no geometry.
        modes: The filters of the model's pointing modes, if it has any.
        signature: The learned signature, if there is an orbit.

    Attributes:
        accuracy: The probability that the model is accurate and not a rough drawing.
    """

    def __init__(self, curve: CurveRecord, modes: ModeMixture | None, signature: SignatureFollower | None) -> None:
        self._curve = curve
        self._modes = modes
        self._signature = signature
        self._findings = signature.findings if signature else None
        self._is_rotating = curve.rotation.state == "rotating"
        # No mode's filter can follow a spin, however rough the model.
        self.accuracy = signature.accuracy(modes) if signature and modes and not self._is_rotating else 1.0

    @cached_property
    def mode_probabilities(self) -> dict[str, float]:
        """The probability of each of the model's modes and of `unexplained`. It is empty if there are no modes."""
        if self._modes is None:
            return {}
        probabilities = np.array(list(self._modes.probabilities.values()))
        by_signature = self._modes_by_signature(self._modes)
        if by_signature is not None:
            probabilities = np.minimum(self.accuracy * probabilities + (1 - self.accuracy) * by_signature, 1.0)
        return dict(zip(self._modes.names, probabilities.tolist(), strict=True))

    @cached_property
    def mode(self) -> str:
        """The name of a pointing mode, or `steady`, `rotating`, `unexplained` or `undetermined`."""
        if self._is_rotating:
            return "rotating"
        if self._modes is None:
            # A real body's glints can make a curve too uneven to call steady, which its law then settles.
            has_steady_law = verdict_of(self.law_probabilities, CONFIDENT) in ("earth", "sun", "inertial")
            is_held = has_steady_law and self._findings is not None and not self._findings.trailing_departures
            return "steady" if is_held else self._curve.rotation.state
        name, probability = max(self.mode_probabilities.items(), key=lambda item: item[1])
        is_confident = probability >= CONFIDENT and self._modes.point_count >= _MIN_POINTS_FOR_A_MODE
        return name if is_confident else "undetermined"

    @property
    def confident_mode(self) -> str | None:
        """The verdict, if it is one of the model's modes."""
        return self.mode if self._modes and self.mode in self._modes.names[:-1] else None

    @cached_property
    def law_probabilities(self) -> dict[str, float]:
        """The probability of each of `LAWS`. It is empty without an orbit."""
        if self._signature is None:
            return {}
        by_signature = self._findings.law_probabilities if self._findings else PRIOR_LAW_PROBABILITIES
        probabilities = np.array([by_signature[law] for law in LAWS])
        if self._modes and self._modes.point_count >= _MIN_POINTS_FOR_A_MODE:
            by_model = _laws_by_model(self._modes, probabilities)
            probabilities = np.minimum(self.accuracy * by_model + (1 - self.accuracy) * probabilities, 1.0)
        return dict(zip(LAWS, probabilities.tolist(), strict=True))

    @property
    def changes(self) -> tuple[ModeChange, ...]:
        """The changes of mode. An accurate model dates one to seconds, and a rough one only to between two passes."""
        if self._modes is None or self._is_rotating:
            return ()
        if self.accuracy > 0.5:
            return self._modes.changes

        # Each time that the signature was learned afresh, the one before it ended in some mode.
        earlier = self._findings.earlier if self._findings else ()
        following_modes = [*(old.mode or "undetermined" for old in earlier[1:]), self.mode]
        return tuple(
            ModeChange(old.until_tai_s, following, old.mode, old.last_tai_s, old.until_tai_s)
            for old, following in zip(earlier, following_modes, strict=False)
            if old.mode and following not in (old.mode, "undetermined")
        )

    @property
    def departures(self) -> tuple[Departure, ...]:
        """The departures that the light curve shows, and then those from the signature's forecasts."""
        return (*self._curve.departures, *(self._findings.departures if self._findings else ()))

    def mode_history(self) -> ModeHistory:
        """Return a copy of the modes' probabilities after each point."""
        return ModeHistory(list(self._modes.history) if self._modes else [], self.accuracy, self._findings)

    def signature_summary(self, foreign_count: int) -> dict[str, Any] | None:
        """Describe the signature as JSON. `foreign_count` is how many points were set aside as another object's."""
        if not (self._signature and self._findings):
            return None
        laws = self.law_probabilities
        telling = self._signature.telling_pass() if verdict_of(laws, CONFIDENT) == "undetermined" else None
        return {
            "verdict": verdict_sentence(laws, self._findings, self.confident_mode),
            "ruled_out": [law for law, probability in laws.items() if probability < RULED_OUT],
            "telling_pass": telling.to_json() if telling else None,
            **self._signature.summary(),
            "model_accuracy": self.accuracy if self._modes and not self._is_rotating else None,
            "foreign": foreign_count,
        }

    @property
    def best_mode_probability(self) -> float:
        """The likeliest mode's probability, by the model's own filters."""
        return max(list(self._modes.probabilities.values())[:-1]) if self._modes else 0.0

    def _modes_by_signature(self, modes: ModeMixture) -> Array | None:
        """Return the modes' probabilities by the signature, with `unexplained` last, or None if it has no passes.

        On one pass, a slow tumble can pass for any mode of a rough model. Each further pass makes that rarer.
        """
        if self._findings:
            mixture = self._findings.mixture
            probabilities = self._findings.mode_probabilities
        elif self._signature and self._signature.recent:
            mixture = self._signature.recent
            probabilities = mixture.mode_probabilities[-1]
        else:
            return None
        mimic = _MIMIC_PROBABILITY ** len(mixture.passes) * modes.probabilities[UNEXPLAINED]
        surely_unexplained = np.eye(len(probabilities))[-1]
        return np.asarray((1 - mimic) * probabilities + mimic * surely_unexplained)


def _laws_by_model(modes: ModeMixture, by_signature: Array) -> Array:
    """Return the probability of each of `LAWS` if the model is accurate.

    Each mode gives its probability to the law that it obeys. That of `unexplained` is divided as the signature's
    probabilities are, with less for the laws that the modes have already tried.
    """
    obeys = np.zeros((len(modes.modes), len(LAWS)))
    for row, mode in enumerate(modes.modes):
        obeys[row] = [law_of(mode) == law for law in LAWS]
    is_covered = obeys.any(axis=0) & (np.array(LAWS) != "other")
    if_unexplained = by_signature * np.where(is_covered, _OTHER_AXES_ODDS, 1.0)
    law_given_mode = np.vstack([obeys, if_unexplained / if_unexplained.sum()])
    return np.asarray(np.array(list(modes.probabilities.values())) @ law_given_mode)
