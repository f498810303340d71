"""What an object's signature says of it now: its attitude law, and the passes that departed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from estimator.curve.departures import Departure
from estimator.signature.drawing import drawing_error_magnitude
from estimator.signature.laws import LAWS
from estimator.signature.learner import SignatureLearner
from estimator.signature.mixture import LawMixture
from estimator.signature.particles import frame_expert
from estimator.signature.record import EarlierSignature, JudgedPass
from skymodel.arrays import Array

# The chance that an object has left its signature for good, by how many of its latest passes depart. One is more often
# a passing event, cloud or another object; three start a new signature if they agree with each other.
_LEFT_BY_DEPARTURES = (0.0, 0.04, 0.5, 0.8)
_LEFT_IF_SPINNING = 0.98
_UNLIKE_FAMILY_PRIOR = 0.05
_CLIPPED_NATS = (-3.0, 5.0)
_LISTED_DEPARTURES = 12


@dataclass(frozen=True, eq=False)
class Findings:
    """A snapshot, so another thread may read it while the learning goes on.

    Attributes:
        mixture: Of all the passes that are learned from, the family's included.
        own: The object's own passes since its last lasting change, in time order.
        lately: Of its latest passes alone, if it may have left that signature; `chance_left` is the probability.
        forgotten_count: How many more of its own passes were learned from and then let go.
    """

    mixture: LawMixture
    own: tuple[JudgedPass, ...]
    earlier: tuple[EarlierSignature, ...]
    lately: LawMixture | None
    chance_left: float
    forgotten_count: int

    @classmethod
    def of(cls, learner: SignatureLearner) -> "Findings | None":
        """None until there is a pass to learn from."""
        if (mixture := learner.mixture) is None:
            return None
        own = learner.own_passes
        has_family = not all(map(learner.is_own, mixture.passes))
        chance_left, count = (0.0, 0) if learner.norad_id is None else _chance_left(own, has_family)
        lately = learner.mixture_of([judged.observed for judged in own[-count:]]) if chance_left else None
        return cls(mixture, tuple(own), tuple(learner.earlier), lately, chance_left, learner.forgotten_count)

    @cached_property
    def law_probabilities(self) -> dict[str, float]:
        chances = self.mixture.law_probabilities[-1]
        if self.lately:
            chances = (1 - self.chance_left) * chances + self.chance_left * self.lately.law_probabilities[-1]
        return dict(zip(LAWS, chances.tolist(), strict=True))

    @cached_property
    def mode_probabilities(self) -> Array:
        """For the model's modes, and then `unexplained`."""
        chances = self.mixture.mode_probabilities[-1]
        if self.lately:
            chances = (1 - self.chance_left) * chances + self.chance_left * self.lately.mode_probabilities[-1]
        return np.asarray(chances)

    @property
    def trailing_departures(self) -> int:
        """How many of its latest passes in a row depart. A design, of many objects, has no latest pass."""
        return _trailing_departures(self.own) if self.chance_left else 0

    @property
    def learned_objects(self) -> int:
        return len({observed.norad_id for observed in self.mixture.passes})

    @cached_property
    def model_error_magnitude(self) -> float | None:
        """The rms by which the model as drawn misses the passes, in its likeliest mode."""
        return drawing_error_magnitude(frame_expert(self.mixture).expert, self.mixture.points)

    @cached_property
    def departures(self) -> list[Departure]:
        """The lasting changes and the passes that depart, in time order."""
        found = [_lasting_change(earlier) for earlier in self.earlier]
        found += [_departure(judged) for judged in self.own if judged.departs]
        return sorted(found, key=lambda departure: departure.tai_s)[-_LISTED_DEPARTURES:]


def _trailing_departures(own: tuple[JudgedPass, ...] | list[JudgedPass]) -> int:
    return next((count for count, judged in enumerate(reversed(own)) if not judged.departs), len(own))


def _chance_left(own: list[JudgedPass], has_family: bool) -> tuple[float, int]:
    """The probability that the signature is no longer the object's, and for how many of its passes it has not been."""
    count = _trailing_departures(own)
    chance = _LEFT_BY_DEPARTURES[min(count, len(_LEFT_BY_DEPARTURES) - 1)]
    if count and own[-1].observed.variability == "periodic":
        return _LEFT_IF_SPINNING, 1
    if has_family and own:
        nats = sum(float(np.clip(judged.surprise.nats, *_CLIPPED_NATS)) for judged in own)
        unlike_family = float(expit(logit(_UNLIKE_FAMILY_PRIOR) + nats))
        if unlike_family > max(chance, 1e-3):
            return unlike_family, len(own)
    return chance, count


def _departure(judged: JudgedPass) -> Departure:
    observed = judged.observed
    surprise = judged.surprise
    if observed.period_s:
        how = f"it repeats every {observed.period_s:.4g} s"
    elif abs(surprise.residual_magnitude) > 0.7 * surprise.error_magnitude:
        how = (
            f"{abs(surprise.residual_magnitude):.1f} mag {'fainter' if surprise.residual_magnitude > 0 else 'brighter'}"
        )
    else:
        how = f"its curve is {surprise.error_magnitude:.1f} mag off"
    # A second in, so that the time lies within the pass however it is rounded.
    tai_s = observed.start_tai_s + min(1.0, (observed.end_tai_s - observed.start_tai_s) / 2)
    return Departure(tai_s, "signature", f"was unlike what its other passes forecast: {how}")


def _lasting_change(earlier: EarlierSignature) -> Departure:
    law = "" if earlier.attitude_law == "undetermined" else f"; until then its attitude law was {earlier.attitude_law}"
    return Departure(earlier.until_tai_s + 1, "signature", f"changed for good, and has a new signature{law}")
