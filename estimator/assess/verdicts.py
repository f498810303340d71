"""Joins what a model's own filters say with what the signature says, each as far as the model is accurate or rough."""

from functools import cached_property
from typing import Any

import numpy as np

from estimator.assess.diagnostics import Course
from estimator.curve.departures import Departure
from estimator.curve.record import CurveRecord
from estimator.mode.mixture import CONFIDENT, UNEXPLAINED, ModeChange, ModeMixture
from estimator.signature.follower import SignatureFollower
from estimator.signature.laws import LAWS, law_of, verdict_of
from estimator.signature.mixture import PRIOR_LAW_PROBABILITIES
from estimator.signature.wording import RULED_OUT, verdict_sentence
from skymodel.arrays import Array

_MIN_POINTS_FOR_A_MODE = 10
_MIMIC_CHANCE = 0.15
_OTHER_AXES_ODDS = 0.2  # that an object in none of its modes still obeys the law of one, with its axes otherwise


class Verdicts:
    """As things stand. Make a new one after any of the three has taken in more.

    Args:
        curve: What the light curve shows with no geometry.
        modes: The filters of the model's pointing modes, if it has any.
        signature: Given an orbit.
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
        """Of the model's modes and `unexplained`; empty if it has none."""
        if self._modes is None:
            return {}
        chances = np.array(list(self._modes.probabilities.values()))
        if (by_signature := self._modes_by_signature(self._modes)) is not None:
            chances = np.minimum(self.accuracy * chances + (1 - self.accuracy) * by_signature, 1.0)
        return dict(zip(self._modes.names, chances.tolist(), strict=True))

    @cached_property
    def mode(self) -> str:
        if self._is_rotating:
            return "rotating"
        if self._modes is None:
            # A real body's glints can make a curve too uneven to call steady, which its law then settles.
            is_held = verdict_of(self.law_probabilities, CONFIDENT) in ("earth", "sun", "inertial")
            is_held = is_held and self._findings is not None and not self._findings.trailing_departures
            return "steady" if is_held else self._curve.rotation.state
        name, probability = max(self.mode_probabilities.items(), key=lambda item: item[1])
        return name if probability >= CONFIDENT and self._modes.count >= _MIN_POINTS_FOR_A_MODE else "undetermined"

    @property
    def sure_mode(self) -> str | None:
        """The verdict, if it is one of the model's modes."""
        return self.mode if self._modes and self.mode in self._modes.names[:-1] else None

    @cached_property
    def law_probabilities(self) -> dict[str, float]:
        """Of each of `LAWS`; empty without an orbit."""
        if self._signature is None:
            return {}
        by_signature = self._findings.law_probabilities if self._findings else PRIOR_LAW_PROBABILITIES
        chances = np.array([by_signature[law] for law in LAWS])
        if self._modes and self._modes.count >= _MIN_POINTS_FOR_A_MODE:
            obeys = np.array([[law_of(mode) == law for law in LAWS] for mode in self._modes.modes], float)
            is_covered = obeys.any(axis=0) & (np.array(LAWS) != "other")
            if_unexplained = chances * np.where(is_covered, _OTHER_AXES_ODDS, 1.0)
            shares = np.vstack([obeys, if_unexplained / if_unexplained.sum()])
            by_model = np.array(list(self._modes.probabilities.values())) @ shares
            chances = np.minimum(self.accuracy * by_model + (1 - self.accuracy) * chances, 1.0)
        return dict(zip(LAWS, chances.tolist(), strict=True))

    @property
    def changes(self) -> tuple[ModeChange, ...]:
        """An accurate model dates a change to seconds. With a rough one, it is known only to lie between two passes."""
        if self._modes is None or self._is_rotating:
            return ()
        if self.accuracy > 0.5:
            return self._modes.changes
        earlier = self._findings.earlier if self._findings else ()
        following = [*(old.mode or "undetermined" for old in earlier[1:]), self.mode]
        return tuple(
            ModeChange(old.until_tai_s, to, old.mode, old.last_tai_s, old.until_tai_s)
            for old, to in zip(earlier, following, strict=False)
            if old.mode and to not in (old.mode, "undetermined")
        )

    @property
    def departures(self) -> tuple[Departure, ...]:
        return (*self._curve.departures, *(self._findings.departures if self._findings else ()))

    def course(self) -> Course:
        """Of the modes' probabilities."""
        return Course(list(self._modes.moments) if self._modes else [], self.accuracy, self._findings)

    def signature_summary(self, foreign_count: int) -> dict[str, Any] | None:
        """As JSON. `foreign_count` is how many points were set aside as another object's."""
        if not (self._signature and self._findings):
            return None
        laws = self.law_probabilities
        telling = self._signature.telling_pass() if verdict_of(laws, CONFIDENT) == "undetermined" else None
        return {
            "verdict": verdict_sentence(laws, self._findings, self.sure_mode),
            "ruled_out": [law for law, probability in laws.items() if probability < RULED_OUT],
            "telling_pass": telling and telling.to_json(),
            **self._signature.summary(),
            "model_accuracy": self.accuracy if self._modes and not self._is_rotating else None,
            "foreign": foreign_count,
        }

    @property
    def chance_in_a_mode(self) -> float:
        """The likeliest mode's probability, by the model's own filters."""
        return max(list(self._modes.probabilities.values())[:-1]) if self._modes else 0.0

    def _modes_by_signature(self, modes: ModeMixture) -> Array | None:
        """On one pass, a slow tumble can pass for any mode of a rough model. Each further pass makes that rarer."""
        mixture = self._findings.mixture if self._findings else self._signature and self._signature.recent
        if not mixture:
            return None
        chances = self._findings.mode_probabilities if self._findings else mixture.mode_probabilities[-1]
        mimic = _MIMIC_CHANCE ** len(mixture.passes) * modes.probabilities[UNEXPLAINED]
        return np.asarray((1 - mimic) * chances + mimic * np.eye(len(chances))[-1])
