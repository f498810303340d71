"""Learns a signature as passes arrive: sets aside those that depart, and starts anew at a lasting change.

Each new pass is scored against the passes learned so far. A cumulative sum (CUSUM) of the scores proposes a change
point, which a Bayes factor then confirms or rejects. After each batch, the suspect passes are scored again.
"""

from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from estimator.signature.laws import CONFIDENT, LAW_EXPERTS, LAWS, verdict_of
from estimator.signature.mixture import LawMixture
from estimator.signature.passes import TIME_ROUNDING_S, ObservedPass
from estimator.signature.pruning import MAX_PASSES, surplus_passes
from estimator.signature.record import EarlierSignature, ScoredPass, Signature
from estimator.signature.surprise import (
    MIN_PASSES_FOR_A_TEST,
    DepartureTest,
    departure_threshold_nats,
    leave_one_out_surprises,
)
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import TargetModel

_CACHED_MIXTURES = 3  # the test for a change fits the passes before it, after it and together
# These three bound the size of a stored signature.
_MAX_SET_ASIDE = 12
_MAX_EARLIER = 3
_MAX_FORGOTTEN = 256
_FORGOTTEN_MARGIN_S = 1.0  # generously more than the rounding of a stored time

# A pass is set aside only this far above the threshold, since only one pass in fifty or so is expected to depart.
_SET_ASIDE_MARGIN_NATS = 4.0
# With hindsight, at most this share of the learned passes is scored again, and only those that lean toward a departure.
_SUSPECT_SHARE = 0.15
_SUSPECT_NATS = 0.0
# Hindsight costs a second fit. Once a signature is full, one pass adds little of it, so it waits for this many.
_PASSES_PER_SCREENING_WHEN_FULL = 8

# A lasting change takes three passes, whose surprises add up. No one pass may count for too much either way.
_MIN_CHANGED_PASSES = 3
_CUSUM_THRESHOLD_NATS = 8.0
SURPRISE_LIMITS_NATS = (-3.0, 5.0)
_SPLIT_THRESHOLD_NATS = 8.0  # the log Bayes factor of two signatures against one
# An earlier signature is resumed when it explains this many of the latest passes, each with no more surprise than this.
_RESUMING_PASSES = 2
_RESUMING_NATS = -2.0

# While more passes than this are waiting, each fit scores a batch, a quarter as large as the signature. By then the
# signature no longer changes much with each pass.
_LONG_BACKLOG = 24
_LEARNED_PER_BATCHED_PASS = 4


class SignatureLearner:
    """Keeps one signature up to date. `offer` it passes in any order, and `review` to take them in.

    Args:
        norad_id: The object. Passes of others are its family's. With None, all passes are of one design.
        model: A model with pointing modes, as a prior. By default it is the one that `start` had.
        others: The orbits of the objects that its modes point at, by catalogue number.
        start: What was learned before, of this object or of its family.

    Attributes:
        passes: Those that have been taken in since the last lasting change, in time order.
        earlier: The signatures from before each lasting change, oldest first.
        forgotten_count: How many of the object's passes have been dropped since the last lasting change.
    """

    def __init__(
        self,
        norad_id: int | None,
        model: TargetModel | None = None,
        others: Mapping[int, Propagator] | None = None,
        start: Signature | None = None,
    ) -> None:
        self.norad_id = norad_id
        if model is None and start:
            model = start.model
        self.model = model if model and model.modes else None
        self._others = others or {}
        self._pending: list[ObservedPass] = []
        self._mixtures: OrderedDict[tuple[ObservedPass, ...], LawMixture] = OrderedDict()
        self._has_changed = False
        self._passes_since_screening = _PASSES_PER_SCREENING_WHEN_FULL  # so that restarts cannot put it off for ever

        # The object's own signature is continued. Any other only contributes its passes.
        continued = start if start and start.norad_id == norad_id else Signature()
        self.passes = list(continued.passes)
        self.earlier = list(continued.earlier)
        self._forgotten = list(continued.forgotten)
        self.forgotten_count = continued.forgotten_count
        self._stored_passes = tuple(continued.learned_passes)
        self._stored_solutions = continued.solutions if continued.model == self.model else {}
        if start and start is not continued:
            self.offer(start.learned_passes)

    @property
    def signature(self) -> Signature:
        """The signature as of the last review."""
        mixture = self.mixture
        solutions = {fitted.expert.name: fitted.solution for fitted in mixture.experts} if mixture else {}
        return Signature(
            norad_id=self.norad_id,
            passes=tuple(self.passes),
            earlier=tuple(self.earlier),
            forgotten=tuple(self._forgotten),
            forgotten_count=self.forgotten_count,
            model=self.model,
            solutions=solutions,
        )

    @property
    def mixture(self) -> LawMixture | None:
        """The fit to the passes that are learned from, or None if there is none."""
        learned = _learned(self.passes)
        return self.mixture_of(learned) if learned else None

    @property
    def object_passes(self) -> list[ScoredPass]:
        """The passes of the object itself, without its family's."""
        return [scored for scored in self.passes if self.is_of_object(scored.observed)]

    @property
    def pending(self) -> list[ObservedPass]:
        """The passes that have been offered and not yet taken in."""
        return list(self._pending)

    def is_of_object(self, observed: ObservedPass) -> bool:
        """Tell whether a pass is of the object itself. For a design, every pass is."""
        return self.norad_id in (None, observed.norad_id)

    def cached_mixture_of(self, passes: Sequence[ObservedPass]) -> LawMixture | None:
        """Return the fit to these passes if it is in the cache, and otherwise None."""
        return self._mixtures.get(tuple(passes))

    def mixture_of(self, passes: Sequence[ObservedPass]) -> LawMixture:
        """Return the fit to these passes, which are in time order. The most recently used fits are cached."""
        key = tuple(passes)
        if key not in self._mixtures:
            solutions = self._stored_solutions if key == self._stored_passes else {}
            self._mixtures[key] = LawMixture(key, self.model, self._others, solutions)
        self._mixtures.move_to_end(key)
        if len(self._mixtures) > _CACHED_MIXTURES:
            self._mixtures.popitem(last=False)
        return self._mixtures[key]

    def offer(self, passes: Iterable[ObservedPass]) -> None:
        """Queue passes for the next review. A pass that it already has counts once, in its most complete form."""
        for observed in passes:
            if self._is_superseded(observed) or self._was_forgotten(observed):
                continue
            duplicates = [known for known in self._known_passes() if known.overlaps(observed)]
            if all(observed.improves_on(known) for known in duplicates):
                self._remove(duplicates)
                self._pending.append(observed)

    def discard(self, tai_s: Sequence[float]) -> None:
        """Remove the object's passes that hold any of these times, so that they can be offered again without them."""
        times_tai_s = np.array(tai_s)

        def holds_any(observed: ObservedPass) -> bool:
            is_after_start = times_tai_s > observed.start_tai_s - TIME_ROUNDING_S
            is_before_end = times_tai_s < observed.end_tai_s + TIME_ROUNDING_S
            return bool((is_after_start & is_before_end).any())

        self._remove([known for known in self._known_passes() if self.is_of_object(known) and holds_any(known)])

    def review(self) -> bool:
        """Take in what was offered, and return whether anything has changed."""
        pending = _in_time_order(self._pending)
        self._pending = []

        # The passes of a family or a design are not one object's history, so they are not scored in sequence.
        unscored = [observed for observed in pending if observed.norad_id != self.norad_id]
        for first in range(0, len(unscored), MAX_PASSES):
            self._insert(map(ScoredPass, unscored[first : first + MAX_PASSES]))

        backlog = [observed for observed in pending if observed.norad_id == self.norad_id]
        while backlog:
            batch_size = 1
            if len(backlog) > _LONG_BACKLOG:
                batch_size = max(len(_learned(self.passes)) // _LEARNED_PER_BATCHED_PASS, 1)
            self._insert(self._score(backlog[:batch_size], against=_learned(self.passes)))
            if not self._resume_earlier_if_back():
                self._split_if_changed()
            backlog = backlog[batch_size:]

        has_changed = self._has_changed
        self._passes_since_screening += len(pending)
        is_due = not self.forgotten_count or self._passes_since_screening >= _PASSES_PER_SCREENING_WHEN_FULL
        if has_changed and is_due:
            self._screen()
            self._passes_since_screening = 0
        self._has_changed = False
        return has_changed

    def _known_passes(self) -> list[ObservedPass]:
        return [*self._pending, *_observed(self.passes)]

    def _is_superseded(self, observed: ObservedPass) -> bool:
        """After a lasting change, the family's passes and the object's old ones are of another signature."""
        if not self.earlier:
            return False
        return not self.is_of_object(observed) or observed.start_tai_s < self.earlier[-1].until_tai_s

    def _was_forgotten(self, observed: ObservedPass) -> bool:
        earliest_tai_s = observed.start_tai_s - _FORGOTTEN_MARGIN_S
        latest_tai_s = observed.end_tai_s + _FORGOTTEN_MARGIN_S
        return any(
            norad_id == observed.norad_id and earliest_tai_s < start_tai_s < latest_tai_s
            for norad_id, start_tai_s in self._forgotten
        )

    def _remove(self, passes: Sequence[ObservedPass]) -> None:
        self._pending = [observed for observed in self._pending if observed not in passes]
        if any(scored.observed in passes for scored in self.passes):
            self._has_changed = True
        self.passes = [scored for scored in self.passes if scored.observed not in passes]

    def _insert(self, new_passes: Iterable[ScoredPass]) -> None:
        self._has_changed = True
        self.passes = sorted([*self.passes, *new_passes], key=lambda scored: scored.observed.start_tai_s)
        self._prune()

    def _prune(self) -> None:
        """Drop passes until the signature is within its limits, and note which they were."""
        # Geometries are compared under the likeliest law of the latest fit, which spares a new one.
        latest_mixture = next(reversed(self._mixtures.values()), None)
        expert = latest_mixture.likeliest.expert if latest_mixture else LAW_EXPERTS[0]
        surplus = surplus_passes(_learned(self.passes), self.norad_id, expert)
        set_aside = [scored.observed for scored in self.passes if scored.is_set_aside]
        surplus += set_aside[:-_MAX_SET_ASIDE]

        self._remove(surplus)
        self._forgotten += [(observed.norad_id, observed.start_tai_s) for observed in surplus]
        self._forgotten = self._forgotten[-_MAX_FORGOTTEN:]
        self.forgotten_count += sum(map(self.is_of_object, surplus))

    def _score(self, passes: Sequence[ObservedPass], against: Sequence[ObservedPass]) -> list[ScoredPass]:
        """Test each of `passes` against the signature of some others. With too few of those, none departs."""
        if len(against) < MIN_PASSES_FOR_A_TEST or not passes:
            return [ScoredPass(observed) for observed in passes]
        test = DepartureTest(self.mixture_of(against))
        threshold_nats = departure_threshold_nats(len(against))
        scored = []
        for observed in passes:
            surprise = test.surprise(observed)
            departs = surprise.nats > threshold_nats
            is_set_aside = surprise.nats > threshold_nats + _SET_ASIDE_MARGIN_NATS
            scored.append(ScoredPass(observed, surprise, departs, is_set_aside))
        return scored

    def _screen(self) -> None:
        """Score the suspects with hindsight: a learned pass may prove to depart, and a departure to be ordinary."""
        mixture = self.mixture
        if mixture is None or len(mixture.passes) <= MIN_PASSES_FOR_A_TEST:
            return
        suspects = self._suspects(mixture)
        trusted = [observed for observed in mixture.passes if observed not in suspects]
        rescored = {scored.observed: scored for scored in self._score(suspects, against=trusted)}
        self.passes = [rescored.get(scored.observed, scored) for scored in self.passes]
        self._prune()

    def _suspects(self, mixture: LawMixture) -> list[ObservedPass]:
        """Return the learned passes that fit the others worst, and those that depart as things stand."""
        surprises_nats = np.array([surprise.nats for surprise in leave_one_out_surprises(mixture)])
        worst = np.argsort(-surprises_nats)[: max(int(_SUSPECT_SHARE * len(surprises_nats)), 1)]
        suspects = [mixture.passes[number] for number in worst if surprises_nats[number] > _SUSPECT_NATS]
        suspects += [scored.observed for scored in self.passes if scored.departs and scored.observed not in suspects]

        object_passes = _observed(self.object_passes)
        family_count = len(mixture.passes) - len(object_passes)
        if len(object_passes) < MIN_PASSES_FOR_A_TEST <= family_count:
            # A newcomer's passes may have come before its family's, with nothing to test them against.
            suspects += [observed for observed in object_passes if observed not in suspects]
        return suspects

    def _split_if_changed(self) -> None:
        """Start a new signature if the latest passes are better explained by one of their own."""
        # The peak of the cumulative sum, taken back from the latest pass, is where a change is likeliest.
        object_passes = self.object_passes
        cusum = np.cumsum([np.clip(scored.surprise.nats, *SURPRISE_LIMITS_NATS) for scored in reversed(object_passes)])
        changed_count = int(cusum.argmax()) + 1
        if changed_count < _MIN_CHANGED_PASSES or cusum[changed_count - 1] < _CUSUM_THRESHOLD_NATS:
            return
        after = _observed(object_passes[-changed_count:])
        before = [observed for observed in _learned(self.passes) if observed not in after]
        if len(before) < MIN_PASSES_FOR_A_TEST:
            return

        split_log_evidence = self.mixture_of(before).log_evidence + self.mixture_of(after).log_evidence
        joint_log_evidence = self.mixture_of(_in_time_order([*before, *after])).log_evidence
        if split_log_evidence > joint_log_evidence + _SPLIT_THRESHOLD_NATS:
            self._start_anew(before, after, resumed=[])

    def _resume_earlier_if_back(self) -> bool:
        """Take up the previous signature again if the latest passes fit it, as after a spell in a safe mode.

        Returns:
            Whether it was taken up.
        """
        object_passes = self.object_passes
        if not self.earlier or len(object_passes) <= _RESUMING_PASSES:
            return False
        latest = object_passes[-_RESUMING_PASSES:]
        # A young signature may not yet be able to say that passes depart from it.
        is_young = len(object_passes) <= MIN_PASSES_FOR_A_TEST + _RESUMING_PASSES
        if not (is_young or all(scored.departs for scored in latest)):
            return False

        after = _observed(latest)
        before = [observed for observed in _learned(self.passes) if observed not in after]
        previous = self.earlier[-1].passes
        if not before or any(scored.surprise.nats > _RESUMING_NATS for scored in self._score(after, against=previous)):
            return False
        self._start_anew(before, after, resumed=previous)
        return True

    def _start_anew(
        self, before: Sequence[ObservedPass], after: Sequence[ObservedPass], resumed: Sequence[ObservedPass]
    ) -> None:
        """File the passes `before` a change as an earlier signature, and go on from those `resumed` and `after`."""
        ended = self._as_earlier(before, until_tai_s=after[0].start_tai_s)
        self.earlier = [*self.earlier, ended][-_MAX_EARLIER:]
        self.passes = []
        self.forgotten_count = 0
        self._insert(map(ScoredPass, [*resumed, *after]))

    def _as_earlier(self, passes: Sequence[ObservedPass], until_tai_s: float) -> EarlierSignature:
        mixture = self.mixture_of(passes)
        law_probabilities = dict(zip(LAWS, mixture.law_probabilities[-1].tolist(), strict=True))
        mode = None
        if self.model:
            mode_probabilities = mixture.mode_probabilities[-1][: len(self.model.modes)]
            if mode_probabilities.max() >= CONFIDENT:
                mode = self.model.modes[int(mode_probabilities.argmax())].name
        ends_tai_s = [observed.end_tai_s for observed in passes if self.is_of_object(observed)]
        last_tai_s = max((tai_s for tai_s in ends_tai_s if tai_s < until_tai_s), default=until_tai_s)
        return EarlierSignature(tuple(passes), last_tai_s, until_tai_s, verdict_of(law_probabilities, CONFIDENT), mode)


def _in_time_order(passes: Iterable[ObservedPass]) -> list[ObservedPass]:
    return sorted(passes, key=lambda observed: observed.start_tai_s)


def _observed(passes: Iterable[ScoredPass]) -> list[ObservedPass]:
    return [scored.observed for scored in passes]


def _learned(passes: Iterable[ScoredPass]) -> list[ObservedPass]:
    return [scored.observed for scored in passes if not scored.is_set_aside]
