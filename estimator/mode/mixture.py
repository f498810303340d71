"""A mixture of experts over a model's pointing modes."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from estimator.curve.pass_orbits import PASS_GAP_S
from estimator.filters.switching import MarkovChain
from estimator.mode.experts import PointingExperts
from estimator.mode.point import Point
from estimator.mode.shapeless import ShapelessExperts
from estimator.observations.channels import Channels
from skymodel.arrays import Array, angle_between_rad
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import SkyPosition, TargetModel
from skymodel.targets.pointing import is_hidden
from skymodel.targets.uncertainty import ModelUncertainty
from skymodel.time.utc import format_utc
from skymodel.visibility.view import View

UNEXPLAINED = "unexplained"
CONFIDENT = 0.9
_UNEXPLAINED_PRIOR = 0.2
# Between visits a switch is taken to be far rarer, or the evidence of a high object's short visits could not add up.
_WATCHED_SWITCHES_PER_S = 3e-4
_WATCHED_S = 10.0
_UNWATCHED_SWITCHES_PER_S = 1e-7
_KNOWN_EVERY_S = 5.0
_KNOWN_AFTER_S = 20.0
_RECOVERING_SHARE = 0.03  # an object that is adrift seldom takes up a mode
_SLEW_PRIOR = 0.5
_SLEW_S = 10.0
_RULED_OUT = -100.0
# A telescope may hold its attitude while the Earth passes before its target, so that is only made unlikely.
_OCCULTED_ODDS = 0.05
_LONGEST_SLEW_S = 120.0
_SHORTEST_STAY_S = 45.0
_OPENING_S = 20.0
# The first points count for little, or one that is a glint would be taken for the overall brightness.
_FIRST_SIGMAS_MAGNITUDE = (1.5, 0.8, 0.4, 0.2)
_TEMPERATURE_AFTER_A_SWITCH = 1.5
_MARGIN_POINTS = 100
_MOMENTS = 20000
_BATCH = 64


@dataclass(frozen=True)
class ModeChange:
    """It left the mode `left` between the measurements at `not_before_tai_s` and `tai_s`, and by `settled_tai_s`
    was in the mode `to`."""

    tai_s: float
    to: str
    left: str
    not_before_tai_s: float
    settled_tai_s: float

    def to_json(self) -> dict[str, Any]:
        times = {"time": self.tai_s, "not_before": self.not_before_tai_s, "settled": self.settled_tai_s}
        return {**{key: format_utc(tai_s) for key, tai_s in times.items()}, "to": self.to, "from": self.left}


class Moment(NamedTuple):
    """The probabilities after a point, and for each of the model's modes its best expert's forecast and roll."""

    tai_s: float
    probabilities: Array
    expected_magnitudes: Array
    rolls_rad: Array


class ModeMixture:
    """Weighs the experts by how well each predicted the magnitudes so far.

    The shapeless experts stand for `unexplained`, and with them the free attitude, if it `has_rival`. Points that
    `are_screened` of glints count in full from the first.
    """

    def __init__(
        self,
        model: TargetModel,
        others: Mapping[int, Propagator] | None = None,
        has_rival: bool = False,
        are_screened: bool = False,
    ) -> None:
        self._first_sigmas_magnitude = () if are_screened else _FIRST_SIGMAS_MAGNITUDE
        self._free_margins_nats = np.zeros(len(ShapelessExperts()))
        self._margin_count = 0
        self._pass_start_tai_s = -np.inf
        self.log_likelihoods: deque[float] = deque(maxlen=_MOMENTS)
        self.names = [*(mode.name for mode in model.modes), UNEXPLAINED]
        self.modes = model.modes
        self._others = others or {}
        self._doubts = model.doubts or ModelUncertainty()
        self._pointing = PointingExperts(model, self._others, self._doubts)
        self._shapeless = [ShapelessExperts()]
        self._owner = np.r_[self._pointing.mode_index, [len(model.modes)] * (len(self._shapeless[0]) + has_rival)]
        self._starts = np.searchsorted(self._owner, np.arange(len(self.names)))
        priors = np.array([(1 - _UNEXPLAINED_PRIOR) / len(model.modes)] * len(model.modes) + [_UNEXPLAINED_PRIOR])
        is_slew = np.r_[np.zeros(self._starts[-1], bool), ShapelessExperts.IS_SLEW, np.zeros(int(has_rival), bool)]
        shares = np.r_[self._pointing.prior_shares, np.ones(len(is_slew) - self._starts[-1])] * ~is_slew
        priors = (
            shares * (priors / np.bincount(self._owner, shares))[self._owner] + is_slew * _SLEW_PRIOR / is_slew.sum()
        )
        self._chain = MarkovChain(np.log(priors / priors.sum()), self._owner)
        self._is_slew = is_slew
        self._is_sky = np.array([isinstance(mode.point.at, SkyPosition) for mode in model.modes])
        self._minds_earth = np.array([not mode.point.through_earth for mode in model.modes])
        self._channels = Channels()
        self._last = dict[int, tuple[float, Array]]()
        self.hidden = np.zeros(len(model.modes), bool)
        self.moments: deque[Moment] = deque(maxlen=_MOMENTS)
        self._known = deque([(-np.inf, self._pointing.first_knowledge)])
        self._first_tai_s = np.inf
        self.count = 0

    def update(
        self,
        view: View,
        magnitudes: Array,
        sigmas: Array,
        is_limit: Array | None = None,
        rival: Array | None = None,
        sites: Sequence[Site | None] | None = None,
    ) -> None:
        """Take in magnitudes in time order. `rival` is the free attitude's log-likelihood of each.

        Without `sites`, all are from the view's.
        """
        pairs = zip(sites or [view.site] * len(magnitudes), view.tai_s.tolist(), strict=True)
        channels = [self._channels.take(site, tai_s)[0] for site, tai_s in pairs]
        self._shapeless += [ShapelessExperts() for _ in range(len(self._shapeless), len(self._channels))]
        for first in range(0, len(magnitudes), _BATCH):
            part = slice(first, first + _BATCH)
            limits = np.zeros(len(magnitudes[part]), bool) if is_limit is None else is_limit[part]
            rivals = None if rival is None else rival[part]
            self._update(view[part], magnitudes[part], sigmas[part], limits, rivals, channels[part])

    def _update(
        self, view: View, magnitudes: Array, sigmas: Array, is_limit: Array, rival: Array | None, channels: list[int]
    ) -> None:
        predicted = self._pointing.predict(view)
        range_km = view.range_km
        self._first_tai_s = min(self._first_tai_s, float(view.tai_s[0]))
        geometry = np.stack([view.offset_gcrs_km, view.position_gcrs_km], axis=1)
        hidden = np.transpose([is_hidden(mode.point.at, view, self._others) for mode in self.modes])
        before = []
        for channel, now in zip(channels, zip(view.tai_s.tolist(), geometry, strict=True), strict=True):
            before.append(self._last.get(channel, now))
            self._last[channel] = now
        turns_rad = angle_between_rad(geometry, np.array([own for _, own in before])).max(axis=1)
        for index, tai_s in enumerate(view.tai_s.tolist()):
            last_tai_s = self.moments[-1].tai_s if self.moments else tai_s
            elapsed_s = tai_s - before[index][0]
            self._allow_switch(last_tai_s, tai_s)
            caution = sum(self._first_sigmas_magnitude[self.count : self.count + 1])
            point = Point(
                float(magnitudes[index]),
                float(sigmas[index] ** 2 + self._doubts.scatter_magnitude**2 + caution**2),
                bool(is_limit[index]),
                elapsed_s,
                float(turns_rad[index]),
                channels[index],
                (tai_s - last_tai_s) / elapsed_s if elapsed_s else 1.0,
            )
            best = self._best_experts()
            expected = self._pointing.expected(predicted, index, best)
            shapeless = self._shapeless[point.channel].step(float(range_km[index]), point)
            free = np.zeros(0) if rival is None else shapeless[:1] if caution else rival[index : index + 1]
            if tai_s - last_tai_s > PASS_GAP_S:
                self._pass_start_tai_s = tai_s
                self._free_margins_nats = np.zeros(len(shapeless))
                self._margin_count = 0
            elif len(free) and not caution:
                self._free_margins_nats += free - shapeless
                self._margin_count += 1
            likelihoods = np.r_[
                self._pointing.step(predicted, index, point) + self._veil(hidden[index]), shapeless, free
            ]
            likelihoods = np.where(np.isfinite(likelihoods), likelihoods, _RULED_OUT)
            self.log_likelihoods.append(self._chain.weigh(likelihoods))
            self.moments.append(Moment(tai_s, self._mode_weights(), expected, self._pointing.rolls_rad(best)))
            self.count += 1

    @property
    def probabilities(self) -> dict[str, float]:
        return dict(zip(self.names, self._mode_weights().tolist(), strict=True))

    @property
    def free_margin_nats(self) -> float:
        """By how much the model in a free attitude has predicted the latest pass better than any shapeless expert.

        It is for at most a hundred points, so that a faster camera makes it no larger.
        """
        return float(self._free_margins_nats.min()) * _MARGIN_POINTS / max(self._margin_count, _MARGIN_POINTS)

    @property
    def changes(self) -> tuple[ModeChange, ...]:
        """The switches on the way to the leading expert. A brief spell between two modes is the slew between them.

        The last is left out until it is sure, and leads to `undetermined` until the new mode is.
        """
        changes: list[ModeChange] = []
        for switch in self._chain.switches:
            to = self.names[switch.entered]
            left = self.names[switch.left]
            change = ModeChange(switch.time_s, to, left, switch.not_before_s, switch.time_s)
            brief_s = _LONGEST_SLEW_S if left == UNEXPLAINED else _SHORTEST_STAY_S
            if changes and change.tai_s - changes[-1].settled_tai_s < brief_s:
                change = replace(changes.pop(), to=to, settled_tai_s=switch.time_s)
            if change.to != change.left and change.tai_s > self._first_tai_s + _OPENING_S:
                changes.append(change)
        if changes and self._chain.chance_of_switch(changes[-1].tai_s - _SHORTEST_STAY_S) < CONFIDENT:
            changes.pop()
        elif changes and self._mode_weights().max() < CONFIDENT:
            changes[-1] = replace(changes[-1], to="undetermined")
        return tuple(changes)

    @property
    def best_pointing(self) -> tuple[int, float]:
        """The likeliest of the model's modes, by its place in the model, and the likeliest roll in it."""
        mode = int(np.logaddexp.reduceat(self._chain.log_weights, self._starts)[:-1].argmax())
        return mode, float(self._pointing.rolls_rad(self._best_experts())[mode])

    def _best_experts(self) -> Array:
        parts = np.split(self._chain.log_weights, self._starts[1:])[:-1]
        return np.asarray(self._starts[:-1] + [part.argmax() for part in parts])

    def _mode_weights(self) -> Array:
        weights = np.minimum(np.bincount(self._owner, np.exp(self._chain.log_weights)), 1.0)
        latest = self._chain.latest_switch
        if latest and latest.not_before_s >= self._pass_start_tai_s and latest.entered < len(self.modes):
            # Part of a pass tells modes apart mostly by their level, which the model gets wrong on faces not yet seen.
            weights = weights ** (1 / _TEMPERATURE_AFTER_A_SWITCH)
            weights /= weights.sum()
        return weights

    def _veil(self, hidden: Array) -> Array:
        penalties = np.where(self._is_sky, np.log(_OCCULTED_ODDS) * (hidden & ~self.hidden), _RULED_OUT * hidden)
        self.hidden = hidden
        return np.asarray((penalties * self._minds_earth)[self._pointing.mode_index])

    def _allow_switch(self, last_tai_s: float, tai_s: float) -> None:
        pointing_count = len(self._pointing.mode_index)
        weights = np.exp(self._chain.log_weights[:pointing_count])
        known = self._known
        if weights.sum() > 0.5 and last_tai_s >= known[-1][0] + _KNOWN_EVERY_S:
            known.append((last_tai_s, self._pointing.knowledge(weights)))
        # The latest may have been bent by the start of a slew, before that showed.
        while len(known) > 1 and known[1][0] <= known[-1][0] - _KNOWN_AFTER_S:
            known.popleft()
        per_s = _WATCHED_SWITCHES_PER_S * _WATCHED_S / max(tai_s - last_tai_s, _WATCHED_S) + _UNWATCHED_SWITCHES_PER_S
        rates_per_s = np.where(self._owner < len(self.modes), per_s, _RECOVERING_SHARE * per_s)
        heirs = self._chain.pass_time(last_tai_s, tai_s, np.where(self._is_slew, 1 / _SLEW_S, rates_per_s))
        self._pointing.restart(heirs[heirs < pointing_count], known[0][1])
