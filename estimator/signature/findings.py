"""What an object's signature says of it now: its attitude law, and the passes that departed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from estimator.curve.departures import Departure
from estimator.signature.laws import LAWS
from estimator.signature.learner import SURPRISE_LIMITS_NATS, SignatureLearner
from estimator.signature.mixture import LawMixture
from estimator.signature.model_prior import model_rms_magnitude
from estimator.signature.particles import frame_expert
from estimator.signature.record import EarlierSignature, ScoredPass
from skymodel.arrays import Array

# The probability that an object has left its signature for good, by how many of its latest passes depart. One is more
# often a passing event, cloud or another object; three start a new signature if they agree with each other.
_CHANGE_PROBABILITY_BY_DEPARTURES = (0.0, 0.04, 0.5, 0.8)
_CHANGE_PROBABILITY_IF_PERIODIC = 0.98  # cloud does not make a curve repeat
_UNLIKE_FAMILY_PRIOR = 0.05  # the probability that an object is not of its family's design, before its first pass
_MIN_UNLIKE_FAMILY_PROBABILITY = 1e-3  # less is not worth a second fit
_MAX_LISTED_DEPARTURES = 12
# A departure is worded as "fainter" or "brighter" if its mean residual is this share of its rms, or half in squares.
_MOSTLY_OFFSET_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class SignatureFindings:
    """A snapshot of what has been learned, which another thread may read while the learning goes on.

    Attributes:
        mixture: The fit to all the passes that are learned from, the family's included.
        object_passes: The object's own passes since its last lasting change, in time order.
        earlier: The signatures from before each lasting change, oldest first.
        mixture_if_changed: The fit to its latest passes alone, if the signature may no longer hold for it.
        change_probability: The probability that the signature no longer holds.
        forgotten_count: How many more of the object's passes were learned from and then dropped.
    """

    mixture: LawMixture
    object_passes: tuple[ScoredPass, ...]
    earlier: tuple[EarlierSignature, ...]
    mixture_if_changed: LawMixture | None
    change_probability: float
    forgotten_count: int

    @classmethod
    def of(cls, learner: SignatureLearner) -> "SignatureFindings | None":
        """Take a snapshot of a learner, or return None if it has no pass to learn from yet."""
        mixture = learner.mixture
        if mixture is None:
            return None
        object_passes = learner.object_passes
        change_probability = 0.0
        mixture_if_changed = None
        if learner.norad_id is not None:
            has_family = not all(map(learner.is_of_object, mixture.passes))
            change_probability, changed_count = _possible_change(object_passes, has_family)
            if change_probability:
                mixture_if_changed = learner.mixture_of([scored.observed for scored in object_passes[-changed_count:]])
        return cls(
            mixture=mixture,
            object_passes=tuple(object_passes),
            earlier=tuple(learner.earlier),
            mixture_if_changed=mixture_if_changed,
            change_probability=change_probability,
            forgotten_count=learner.forgotten_count,
        )

    @cached_property
    def law_probabilities(self) -> dict[str, float]:
        """The present probability of each of `LAWS`, allowing for a change."""
        probabilities = self.mixture.law_probabilities[-1]
        if self.mixture_if_changed:
            probabilities = self._blend(probabilities, self.mixture_if_changed.law_probabilities[-1])
        return dict(zip(LAWS, probabilities.tolist(), strict=True))

    @cached_property
    def mode_probabilities(self) -> Array:
        """The present probability of each of the model's modes and then of `unexplained`, allowing for a change."""
        probabilities = self.mixture.mode_probabilities[-1]
        if self.mixture_if_changed:
            probabilities = self._blend(probabilities, self.mixture_if_changed.mode_probabilities[-1])
        return np.asarray(probabilities)

    @property
    def trailing_departures(self) -> int:
        """How many of its latest passes in a row depart. A design, of many objects, has no latest pass."""
        return _count_trailing_departures(self.object_passes) if self.change_probability else 0

    @property
    def object_count(self) -> int:
        """How many different objects were learned from."""
        return len({observed.norad_id for observed in self.mixture.passes})

    @cached_property
    def model_error_magnitude(self) -> float | None:
        """The rms residual of the model as it was given, in its likeliest mode; None with no model."""
        return model_rms_magnitude(frame_expert(self.mixture).expert, self.mixture.points)

    @cached_property
    def departures(self) -> list[Departure]:
        """The latest of the lasting changes and of the passes that depart, in time order."""
        departures = [_lasting_change(earlier) for earlier in self.earlier]
        departures += [_departure(scored) for scored in self.object_passes if scored.departs]
        return sorted(departures, key=lambda departure: departure.tai_s)[-_MAX_LISTED_DEPARTURES:]

    def _blend(self, if_unchanged: Array, if_changed: Array) -> Array:
        return (1 - self.change_probability) * if_unchanged + self.change_probability * if_changed


def _count_trailing_departures(passes: Sequence[ScoredPass]) -> int:
    for count, scored in enumerate(reversed(passes)):
        if not scored.departs:
            return count
    return len(passes)


def _possible_change(object_passes: Sequence[ScoredPass], has_family: bool) -> tuple[float, int]:
    """Return the probability that the signature is not the object's, and for how many of its passes it has not been."""
    count = _count_trailing_departures(object_passes)
    if count and object_passes[-1].observed.variability == "periodic":
        return _CHANGE_PROBABILITY_IF_PERIODIC, 1
    probability = _CHANGE_PROBABILITY_BY_DEPARTURES[min(count, len(_CHANGE_PROBABILITY_BY_DEPARTURES) - 1)]

    # A signature that is largely the family's may never have been the object's.
    if has_family and object_passes:
        evidence_nats = sum(float(np.clip(scored.surprise.nats, *SURPRISE_LIMITS_NATS)) for scored in object_passes)
        unlike_family = float(expit(logit(_UNLIKE_FAMILY_PRIOR) + evidence_nats))
        if unlike_family > max(probability, _MIN_UNLIKE_FAMILY_PROBABILITY):
            return unlike_family, len(object_passes)
    return probability, count


def _departure(scored: ScoredPass) -> Departure:
    observed = scored.observed
    surprise = scored.surprise
    if observed.period_s:
        how = f"it repeats every {observed.period_s:.4g} s"
    elif abs(surprise.residual_magnitude) > _MOSTLY_OFFSET_SHARE * surprise.error_magnitude:
        direction = "fainter" if surprise.residual_magnitude > 0 else "brighter"
        how = f"{abs(surprise.residual_magnitude):.1f} mag {direction}"
    else:
        how = f"its curve is {surprise.error_magnitude:.1f} mag off"
    # It is dated a second in, so that the time lies within the pass however it is rounded.
    tai_s = observed.start_tai_s + min(1.0, (observed.end_tai_s - observed.start_tai_s) / 2)
    return Departure(tai_s, "signature", f"was unlike what its other passes forecast: {how}")


def _lasting_change(earlier: EarlierSignature) -> Departure:
    text = "changed for good, and has a new signature"
    if earlier.attitude_law != "undetermined":
        text += f"; until then its attitude law was {earlier.attitude_law}"
    return Departure(earlier.until_tai_s + 1, "signature", text)
