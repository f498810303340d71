"""Learns a signature as passes arrive: sets aside those that depart, and starts anew at a lasting change."""

from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from estimator.signature.fit import Solution
from estimator.signature.laws import LAW_EXPERTS, LAWS, verdict_of
from estimator.signature.mixture import LawMixture
from estimator.signature.passes import ObservedPass
from estimator.signature.pruning import MOST_PASSES, surplus_passes
from estimator.signature.record import EarlierSignature, JudgedPass, Signature
from estimator.signature.surprise import LEAST_PASSES, Judge, departure_nats, left_out_surprises
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import TargetModel

CONFIDENT = 0.9
_CACHED_MIXTURES = 3
_MOST_SET_ASIDE = 12
_MOST_EARLIER = 3
_MOST_FORGOTTEN = 256
_BEYOND_DOUBT_NATS = 4.0  # since only one pass in fifty or so is expected to depart
_SUSPECT_NATS = 0.0
_SUSPECT_SHARE = 0.15
# A lasting change takes three passes, whose surprises add up; no one pass may count for too much either way.
_CHANGED_PASSES = 3
_CHANGE_NATS = 8.0
_CLIPPED_NATS = (-3.0, 5.0)
_SPLIT_NATS = 8.0
_FAMILIAR_PASSES = 2
_FAMILIAR_NATS = -2.0
_LONG_BACKLOG = 24


class SignatureLearner:
    """`offer` it passes in any order, and `review` to take them in.

    Args:
        norad_id: The object. Passes of others are its family's. With None, all passes are of one design.
        model: A drawing with pointing modes, as a prior; by default, the one that `start` had.
        others: The orbits of the objects that its modes point at.
        start: What was learned before, of this object or of its family.
    """

    def __init__(
        self,
        norad_id: int | None,
        model: TargetModel | None = None,
        others: Mapping[int, Propagator] | None = None,
        start: Signature | None = None,
    ) -> None:
        self.norad_id = norad_id
        model = model or (start.model if start else None)
        self.model = model if model and model.modes else None
        self._others = others or {}
        self._pending: list[ObservedPass] = []
        self._mixtures: OrderedDict[tuple[ObservedPass, ...], LawMixture] = OrderedDict()
        own = start if start and start.norad_id == norad_id else Signature()
        self.passes = list(own.passes)
        self.earlier = list(own.earlier)
        self._forgotten = list(own.forgotten)
        self.forgotten_count = own.forgotten_count
        self._stored = tuple(own.learned_passes), own.solutions if own.model == self.model else {}
        self._is_screened = True
        if start and start is not own:
            self.offer(start.learned_passes)

    @property
    def signature(self) -> Signature:
        """As of the last review."""
        solutions = {fitted.expert.name: fitted.solution for fitted in self.mixture.experts} if self.mixture else {}
        kept = tuple(self.passes), tuple(self.earlier), tuple(self._forgotten), self.forgotten_count
        return Signature(self.norad_id, *kept, self.model, solutions)

    @property
    def mixture(self) -> LawMixture | None:
        """Of the passes that are learned from."""
        learned = _learned(self.passes)
        return self.mixture_of(learned) if learned else None

    @property
    def own_passes(self) -> list[JudgedPass]:
        return [judged for judged in self.passes if self.is_own(judged.observed)]

    @property
    def pending(self) -> list[ObservedPass]:
        """Offered, and not yet taken in."""
        return list(self._pending)

    def is_own(self, observed: ObservedPass) -> bool:
        return self.norad_id in (None, observed.norad_id)

    def fitted_mixture_of(self, passes: Sequence[ObservedPass]) -> LawMixture | None:
        """Only if it is at hand."""
        return self._mixtures.get(tuple(passes))

    def mixture_of(self, passes: Sequence[ObservedPass]) -> LawMixture:
        """Of these passes, in time order. The latest few mixtures are kept."""
        key = tuple(passes)
        if key not in self._mixtures:
            solutions: Mapping[str, Solution] = self._stored[1] if key == self._stored[0] else {}
            self._mixtures[key] = LawMixture(key, self.model, self._others, solutions)
        self._mixtures.move_to_end(key)
        if len(self._mixtures) > _CACHED_MIXTURES:
            self._mixtures.popitem(last=False)
        return self._mixtures[key]

    def offer(self, passes: Iterable[ObservedPass]) -> None:
        """A pass that it already has counts once, in its most complete form."""
        for observed in passes:
            # After a change of its own, the family's passes and its own old ones are of another signature.
            if self.earlier and (not self.is_own(observed) or observed.start_tai_s < self.earlier[-1].until_tai_s):
                continue
            if any(
                norad_id == observed.norad_id and observed.start_tai_s - 1 < start_tai_s < observed.end_tai_s + 1
                for norad_id, start_tai_s in self._forgotten
            ):
                continue
            alike = [known for known in (*self._pending, *_observed(self.passes)) if known.overlaps(observed)]
            if all(observed.improves_on(known) for known in alike):
                self._remove(alike)
                self._pending.append(observed)

    def discard(self, tai_s: Sequence[float]) -> None:
        """The object's passes that hold any of these times, so that they can be offered again without them."""
        times_tai_s = np.array(tai_s)
        self._remove(
            [
                observed
                for observed in (*self._pending, *_observed(self.passes))
                if self.is_own(observed)
                and ((times_tai_s > observed.start_tai_s - 1e-3) & (times_tai_s < observed.end_tai_s + 1e-3)).any()
            ]
        )

    def review(self) -> bool:
        """Take in what was offered. Returns whether anything has changed."""
        pending = sorted(self._pending, key=lambda observed: observed.start_tai_s)
        self._pending = []
        judged = [observed for observed in pending if observed.norad_id == self.norad_id]
        unjudged = [observed for observed in pending if observed.norad_id != self.norad_id]
        for first in range(0, len(unjudged), MOST_PASSES):
            self._insert(map(JudgedPass, unjudged[first : first + MOST_PASSES]))
        while judged:
            # A long archive is judged several passes to a fit, once the signature no longer changes much with each.
            count = max(len(_learned(self.passes)) // 4, 1) if len(judged) > _LONG_BACKLOG else 1
            self._take(judged[:count])
            judged = judged[count:]
        has_changed = not self._is_screened
        if has_changed:
            self._screen()
        self._is_screened = True
        return has_changed

    def _remove(self, passes: Sequence[ObservedPass]) -> None:
        self._pending = [observed for observed in self._pending if observed not in passes]
        self._is_screened &= not any(judged.observed in passes for judged in self.passes)
        self.passes = [judged for judged in self.passes if judged.observed not in passes]

    def _insert(self, new: Iterable[JudgedPass]) -> None:
        self._is_screened = False
        self.passes = sorted([*self.passes, *new], key=lambda judged: judged.observed.start_tai_s)
        frame = next(reversed(self._mixtures.values())).leader.expert if self._mixtures else LAW_EXPERTS[0]
        surplus = surplus_passes(_learned(self.passes), self.norad_id, frame)
        surplus += _observed(judged for judged in self.passes if judged.is_set_aside)[:-_MOST_SET_ASIDE]
        self._remove(surplus)
        self._forgotten += [(observed.norad_id, observed.start_tai_s) for observed in surplus]
        self._forgotten = self._forgotten[-_MOST_FORGOTTEN:]
        self.forgotten_count += sum(map(self.is_own, surplus))

    def _take(self, passes: Sequence[ObservedPass]) -> None:
        self._insert(self._judged(passes, _learned(self.passes)))
        if not self._resume_if_back():
            self._split_if_changed()

    def _judged(self, passes: Sequence[ObservedPass], learned: Sequence[ObservedPass]) -> list[JudgedPass]:
        if len(learned) < LEAST_PASSES or not passes:
            return [JudgedPass(observed) for observed in passes]
        surprises = map(Judge(self.mixture_of(learned)).surprise, passes)
        limit = departure_nats(len(learned))
        return [
            JudgedPass(observed, surprise, surprise.nats > limit, surprise.nats > limit + _BEYOND_DOUBT_NATS)
            for observed, surprise in zip(passes, surprises, strict=True)
        ]

    def _screen(self) -> None:
        """With hindsight: a learned pass may prove to depart, and one set aside to have been a new geometry."""
        if (mixture := self.mixture) is None or len(mixture.passes) <= LEAST_PASSES:
            return
        nats = np.array([surprise.nats for surprise in left_out_surprises(mixture)])
        worst = np.argsort(-nats)[: max(int(_SUSPECT_SHARE * len(nats)), 1)]
        suspects = [mixture.passes[number] for number in worst if nats[number] > _SUSPECT_NATS]
        suspects += [judged.observed for judged in self.passes if judged.departs and judged.observed not in suspects]
        own = _observed(self.own_passes)
        if len(own) < LEAST_PASSES <= len(mixture.passes) - len(own):
            # A newcomer's passes may have come before its family's, with nothing to judge them by.
            suspects += [observed for observed in own if observed not in suspects]
        trusted = [observed for observed in mixture.passes if observed not in suspects]
        again = {judged.observed: judged for judged in self._judged(suspects, trusted)}
        self.passes = [again.get(judged.observed, judged) for judged in self.passes]
        self._insert([])

    def _split_if_changed(self) -> None:
        """A cumulative sum of the surprises finds when it may have changed, and the evidence says whether it did."""
        own = self.own_passes
        sums = np.cumsum([np.clip(judged.surprise.nats, *_CLIPPED_NATS) for judged in reversed(own)])
        count = int(sums.argmax()) + 1
        if count < _CHANGED_PASSES or sums[count - 1] < _CHANGE_NATS:
            return
        after = _observed(own[-count:])
        before = [observed for observed in _learned(self.passes) if observed not in after]
        if len(before) < LEAST_PASSES:
            return
        together = sorted([*before, *after], key=lambda observed: observed.start_tai_s)
        apart_nats = self.mixture_of(before).log_evidence + self.mixture_of(after).log_evidence
        if apart_nats > self.mixture_of(together).log_evidence + _SPLIT_NATS:
            self._begin(before, after, [])

    def _resume_if_back(self) -> bool:
        """After a spell in a safe mode, for one, an object takes up its old signature."""
        own = self.own_passes
        latest = own[-_FAMILIAR_PASSES:]
        is_in_doubt = len(own) <= LEAST_PASSES + _FAMILIAR_PASSES or all(judged.departs for judged in latest)
        if not (self.earlier and len(own) > _FAMILIAR_PASSES and is_in_doubt):
            return False
        after = _observed(latest)
        old = self.earlier[-1].passes
        before = [observed for observed in _learned(self.passes) if observed not in after]
        if not before or any(judged.surprise.nats > _FAMILIAR_NATS for judged in self._judged(after, old)):
            return False
        self._begin(before, after, old)
        return True

    def _begin(
        self, before: Sequence[ObservedPass], after: Sequence[ObservedPass], resumed: Sequence[ObservedPass]
    ) -> None:
        mixture = self.mixture_of(before)
        law = verdict_of(dict(zip(LAWS, mixture.law_probabilities[-1].tolist(), strict=True)), CONFIDENT)
        mode = None
        if self.model and (chances := mixture.mode_probabilities[-1][:-1]).max() >= CONFIDENT:
            mode = self.model.modes[int(chances.argmax())].name
        own_ends_tai_s = [observed.end_tai_s for observed in before if self.is_own(observed)]
        until_tai_s = after[0].start_tai_s
        last_tai_s = max((tai_s for tai_s in own_ends_tai_s if tai_s < until_tai_s), default=until_tai_s)
        self.earlier = [*self.earlier, EarlierSignature(tuple(before), last_tai_s, until_tai_s, law, mode)]
        self.earlier = self.earlier[-_MOST_EARLIER:]
        self.passes = []
        self.forgotten_count = 0
        self._insert(map(JudgedPass, [*resumed, *after]))


def _observed(passes: Iterable[JudgedPass]) -> list[ObservedPass]:
    return [judged.observed for judged in passes]


def _learned(passes: Iterable[JudgedPass]) -> list[ObservedPass]:
    return [judged.observed for judged in passes if not judged.is_set_aside]
