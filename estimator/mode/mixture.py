"""A mixture of experts over a model's pointing modes.

The gate is Bayes' rule on a Markov chain: between points, weight flows to every expert, directly or by way of a slew,
so none is locked out. Each expert remembers the switches on its likeliest path, which dates a change of mode.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from estimator.curve.pass_orbits import PASS_GAP_S
from estimator.filters.switching import MarkovChain
from estimator.mode.experts import PointingExperts
from estimator.mode.point import PhotometricPoint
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
# The probability at which a mode, a law or a change is stated as the verdict.
CONFIDENT = 0.9

# The prior weight of `unexplained`. The model's modes share the rest equally.
_UNEXPLAINED_PRIOR = 0.2
# The slew experts' weight on top of those, so that a third of what leaves a mode goes by way of a slew.
_SLEW_PRIOR = 0.5
_MEAN_SLEW_S = 10.0

# While the object is watched, which is with points this close, it switches about once an hour. Between visits a
# switch is taken to be far rarer, or the evidence of a high object's short visits could not add up.
_WATCHED_GAP_S = 10.0
_WATCHED_SWITCHES_PER_S = 3e-4
_UNWATCHED_SWITCHES_PER_S = 1e-7
_RECOVERY_RATE_RATIO = 0.03  # an object that is adrift seldom takes up a mode

# The estimate of the surfaces is saved this often. A new mode starts from one that is this much older than the
# latest, which may have been biased by the start of a slew before that showed.
_SURFACES_INTERVAL_S = 5.0
_SURFACES_LAG_S = 20.0

# The log-likelihood of an impossible point. It is finite so that the expert can still recover.
_RULED_OUT_LOG_LIKELIHOOD = -100.0
# A telescope may hold its attitude while the Earth passes before its target, so that is only made unlikely.
_OCCULTED_ODDS = 0.05

# A shorter spell of `unexplained`, or in a mode, is taken for part of the slew between the modes on either side.
_MAX_SLEW_S = 120.0
_MIN_STAY_S = 45.0
# A switch this soon after the first point is the filters settling, and is no change of mode.
_SETTLING_S = 20.0

# The first points count for little, or one that is a glint would be taken for the overall brightness.
_FIRST_SIGMAS_MAGNITUDE = (1.5, 0.8, 0.4, 0.2)
# Part of a pass tells modes apart mostly by their level, which the model gets wrong on faces not yet seen.
_TEMPERATURE_AFTER_A_SWITCH = 1.5

_MAX_MARGIN_POINTS = 100  # so that a faster camera makes the free attitude's margin no larger
_MAX_HISTORY = 20000  # points, as many as an `Assessor` remembers
_BATCH = 64  # points linearised at once, which trades the overhead of a call against the Jacobians' memory


@dataclass(frozen=True)
class ModeChange:
    """A change from one pointing mode to another.

    Attributes:
        tai_s: The time of the first measurement that was no longer in the old mode.
        to: The name of the new mode, or `unexplained`, or `undetermined` until it is known.
        left: The name of the old mode, or `unexplained`.
        not_before_tai_s: The time of the last measurement in the old mode.
        settled_tai_s: The time by which the object was in the new mode.
    """

    tai_s: float
    to: str
    left: str
    not_before_tai_s: float
    settled_tai_s: float

    def to_json(self) -> dict[str, Any]:
        """Return the change as JSON, with its times in UTC."""
        return {
            "time": format_utc(self.tai_s),
            "not_before": format_utc(self.not_before_tai_s),
            "settled": format_utc(self.settled_tai_s),
            "to": self.to,
            "from": self.left,
        }


class ModeSnapshot(NamedTuple):
    """The state of a mixture after one point. Modes are in the model's order.

    Attributes:
        tai_s: The time of the point.
        probabilities: The probability of each mode, and last of `unexplained`, shape (modes + 1,).
        expected_magnitudes: What each mode's best expert predicted for the point, shape (modes,).
        rolls_rad: That expert's roll about the pointed axis, which is zero if the mode fixes it, shape (modes,).
    """

    tai_s: float
    probabilities: Array
    expected_magnitudes: Array
    rolls_rad: Array


class ModeMixture:
    """The probability of each of a model's pointing modes, from how well its experts have predicted the magnitudes.

    Experts that know no shape compete with the modes, and stand for `unexplained`.

    Args:
        model: The object's shape, with at least one pointing mode.
        others: The orbits of any objects that the modes point at, by NORAD number.
        with_free_attitude: Whether a particle filter also competes, as a part of `unexplained`. If so, every `update`
            must be given its log-likelihoods.
        are_screened: Whether glints have already been taken out of the points. If not, the first few count for less.

    Attributes:
        modes: The model's pointing modes.
        names: Their names, followed by `unexplained`.
        history: The state after each of the latest 20,000 points.
        log_likelihoods: The log-likelihood of each of those points under the whole mixture.
        point_count: The number of points taken in.
        is_hidden: Whether the Earth hid each mode's subject at the latest point, shape (modes,).
    """

    def __init__(
        self,
        model: TargetModel,
        others: Mapping[int, Propagator] | None = None,
        *,
        with_free_attitude: bool = False,
        are_screened: bool = False,
    ) -> None:
        self.modes = model.modes
        self.names = [*(mode.name for mode in model.modes), UNEXPLAINED]
        self.history: deque[ModeSnapshot] = deque(maxlen=_MAX_HISTORY)
        self.log_likelihoods: deque[float] = deque(maxlen=_MAX_HISTORY)
        self.point_count = 0
        self.is_hidden = np.zeros(len(model.modes), bool)

        self._others = others or {}
        self._uncertainty = model.uncertainty or ModelUncertainty()
        self._first_sigmas_magnitude = () if are_screened else _FIRST_SIGMAS_MAGNITUDE
        self._points_at_sky = np.array([isinstance(mode.point.at, SkyPosition) for mode in model.modes])
        self._needs_clear_view = np.array([not mode.point.through_earth for mode in model.modes])

        # The experts are in the order: pointing, shapeless, and the free attitude if there is one.
        self._pointing = PointingExperts(model, self._others, self._uncertainty)
        self._shapeless = [ShapelessExperts()]  # one set for each channel
        unexplained_count = len(self._shapeless[0]) + with_free_attitude
        self._mode_of_expert = np.r_[self._pointing.mode_index, [len(model.modes)] * unexplained_count]
        self._first_experts = np.searchsorted(self._mode_of_expert, np.arange(len(self.names)))
        self._is_slew = np.r_[
            np.zeros(len(self._pointing.mode_index), bool),
            ShapelessExperts.IS_SLEW,
            np.zeros(int(with_free_attitude), bool),
        ]
        self._chain = MarkovChain(self._log_priors(unexplained_count), self._mode_of_expert)

        self._channels = Channels()
        self._latest_by_channel: dict[int, tuple[float, Array]] = {}  # the time and the geometry
        self._saved_surfaces = deque([(-np.inf, self._pointing.prior_surfaces)])  # each with its time
        self._first_tai_s = np.inf
        self._pass_start_tai_s = -np.inf
        self._free_margins_nats = np.zeros(len(self._shapeless[0]))
        self._margin_count = 0

    def update(
        self,
        view: View,
        magnitudes: Array,
        sigmas_magnitude: Array,
        is_limit: Array | None = None,
        *,
        free_attitude_log_likelihoods: Array | None = None,
        sites: Sequence[Site | None] | None = None,
    ) -> None:
        """Take in magnitudes in time order.

        Args:
            view: The object as it was seen at the n times of the points.
            magnitudes: The apparent magnitudes above the atmosphere, shape (n,).
            sigmas_magnitude: Their standard deviations, shape (n,).
            is_limit: Which of them are only upper limits on the brightness, shape (n,). By default none is.
            free_attitude_log_likelihoods: What the particle filter's `update` returned for each point, shape (n,).
                Give it if, and only if, the mixture was made `with_free_attitude`.
            sites: The site of each point, so that each has errors of its own. By default all are the view's.
        """
        sites_and_times = zip(sites or [view.site] * len(magnitudes), view.tai_s.tolist(), strict=True)
        channels = [self._channels.take(site, tai_s)[0] for site, tai_s in sites_and_times]
        while len(self._shapeless) < len(self._channels):
            self._shapeless.append(ShapelessExperts())

        for first in range(0, len(magnitudes), _BATCH):
            batch = slice(first, first + _BATCH)
            limits = np.zeros(len(magnitudes[batch]), bool) if is_limit is None else is_limit[batch]
            by_particles = None if free_attitude_log_likelihoods is None else free_attitude_log_likelihoods[batch]
            self._update_batch(
                view[batch], magnitudes[batch], sigmas_magnitude[batch], limits, by_particles, channels[batch]
            )

    @property
    def probabilities(self) -> dict[str, float]:
        """The probability of each mode and of `unexplained`, by name."""
        return dict(zip(self.names, self._mode_probabilities().tolist(), strict=True))

    @property
    def changes(self) -> tuple[ModeChange, ...]:
        """The changes of mode on the likeliest path, oldest first. A brief spell between two modes is their slew.

        The last is left out until it has a probability of 0.9, and leads to `undetermined` until the new mode has too.
        """
        changes: list[ModeChange] = []
        for switch in self._chain.switches:
            entered = self.names[switch.entered]
            left = self.names[switch.left]
            change = ModeChange(switch.time_s, entered, left, switch.not_before_s, switch.time_s)
            brief_s = _MAX_SLEW_S if left == UNEXPLAINED else _MIN_STAY_S
            if changes and change.tai_s - changes[-1].settled_tai_s < brief_s:
                change = replace(changes.pop(), to=entered, settled_tai_s=switch.time_s)
            if change.to != change.left and change.tai_s > self._first_tai_s + _SETTLING_S:
                changes.append(change)

        if changes and self._chain.switch_probability(changes[-1].tai_s - _MIN_STAY_S) < CONFIDENT:
            changes.pop()
        elif changes and self._mode_probabilities().max() < CONFIDENT:
            changes[-1] = replace(changes[-1], to="undetermined")
        return tuple(changes)

    @property
    def likeliest_pointing(self) -> tuple[int, float]:
        """The index in `modes` of the likeliest mode, even if none fits, and the likeliest roll in it in radians."""
        log_probabilities = np.logaddexp.reduceat(self._chain.log_weights, self._first_experts)
        index = int(log_probabilities[:-1].argmax())
        return index, float(self._pointing.rolls_rad(self._best_experts())[index])

    @property
    def free_margin_nats(self) -> float:
        """The log-likelihood ratio, over the latest pass, of the free attitude to the best expert that knows no shape.

        It is scaled down to at most a hundred points, so that a faster camera makes it no larger.
        """
        return float(self._free_margins_nats.min()) * _MAX_MARGIN_POINTS / max(self._margin_count, _MAX_MARGIN_POINTS)

    def _log_priors(self, unexplained_count: int) -> Array:
        """Divide each mode's prior between its experts, add the slews' own, and normalise."""
        mode_count = len(self.modes)
        by_mode = np.array([(1 - _UNEXPLAINED_PRIOR) / mode_count] * mode_count + [_UNEXPLAINED_PRIOR])
        weights = np.r_[self._pointing.prior_weights, np.ones(unexplained_count)] * ~self._is_slew
        per_weight = by_mode / np.bincount(self._mode_of_expert, weights)
        priors = weights * per_weight[self._mode_of_expert] + self._is_slew * _SLEW_PRIOR / self._is_slew.sum()
        return np.asarray(np.log(priors / priors.sum()))

    def _update_batch(
        self,
        view: View,
        magnitudes: Array,
        sigmas_magnitude: Array,
        is_limit: Array,
        by_particles: Array | None,
        channels: list[int],
    ) -> None:
        """Linearise the model for a few points at once, and then step the experts and the gate through each."""
        prediction = self._pointing.predict(view)
        range_km = view.range_km
        hidden = np.transpose([is_hidden(mode.point.at, view, self._others) for mode in self.modes])
        previous_tai_s, turns_rad = self._advance_channels(view, channels)
        self._first_tai_s = min(self._first_tai_s, float(view.tai_s[0]))

        for index, tai_s in enumerate(view.tai_s.tolist()):
            last_tai_s = self.history[-1].tai_s if self.history else tai_s
            self._allow_switch(last_tai_s, tai_s)

            elapsed_s = tai_s - previous_tai_s[index]
            is_early = self.point_count < len(self._first_sigmas_magnitude)
            early_sigma = self._first_sigmas_magnitude[self.point_count] if is_early else 0
            point = PhotometricPoint(
                magnitude=float(magnitudes[index]),
                variance=float(sigmas_magnitude[index] ** 2 + self._uncertainty.scatter_magnitude**2 + early_sigma**2),
                is_limit=bool(is_limit[index]),
                elapsed_s=elapsed_s,
                turn_rad=float(turns_rad[index]),
                channel=channels[index],
                unshared_fraction=(tai_s - last_tai_s) / elapsed_s if elapsed_s else 1.0,
            )
            best = self._best_experts()
            expected = self._pointing.expected_magnitudes(prediction, index, best)

            # The log-likelihoods of the three kinds of expert.
            pointing = self._pointing.step(prediction, index, point) + self._occultation_penalties(hidden[index])
            shapeless = self._shapeless[point.channel].step(float(range_km[index]), point)
            if by_particles is None:
                free = np.zeros(0)
            elif is_early:
                free = shapeless[:1]  # the particles did not widen this point's error, so they cannot be compared
            else:
                free = by_particles[index : index + 1]

            if tai_s - last_tai_s > PASS_GAP_S:
                self._pass_start_tai_s = tai_s
                self._free_margins_nats = np.zeros(len(shapeless))
                self._margin_count = 0
            elif len(free) and not is_early:
                self._free_margins_nats += free - shapeless
                self._margin_count += 1

            log_likelihoods = np.r_[pointing, shapeless, free]
            log_likelihoods = np.where(np.isfinite(log_likelihoods), log_likelihoods, _RULED_OUT_LOG_LIKELIHOOD)
            self.log_likelihoods.append(self._chain.weigh(log_likelihoods))
            self.history.append(
                ModeSnapshot(tai_s, self._mode_probabilities(), expected, self._pointing.rolls_rad(best))
            )
            self.point_count += 1

    def _advance_channels(self, view: View, channels: list[int]) -> tuple[list[float], Array]:
        """Record each point as the latest of its channel.

        Returns:
            For each point, the time of the one before it in its channel, and the angle through which the line of
            sight or the orbit has since turned, whichever is larger.
        """
        geometries = np.stack([view.offset_gcrs_km, view.position_gcrs_km], axis=1)
        previous_tai_s = []
        previous_geometries = []
        for channel, tai_s, geometry in zip(channels, view.tai_s.tolist(), geometries, strict=True):
            earlier_tai_s, earlier_geometry = self._latest_by_channel.get(channel, (tai_s, geometry))
            previous_tai_s.append(earlier_tai_s)
            previous_geometries.append(earlier_geometry)
            self._latest_by_channel[channel] = (tai_s, geometry)
        return previous_tai_s, angle_between_rad(geometries, np.array(previous_geometries)).max(axis=1)

    def _allow_switch(self, last_tai_s: float, tai_s: float) -> None:
        """Make the gate's time update, and restart the experts that now owe most of their weight to a switch."""
        pointing_count = len(self._pointing.mode_index)
        pointing_weights = np.exp(self._chain.log_weights[:pointing_count])
        saved = self._saved_surfaces
        if pointing_weights.sum() > 0.5 and last_tai_s >= saved[-1][0] + _SURFACES_INTERVAL_S:
            saved.append((last_tai_s, self._pointing.surface_estimate(pointing_weights)))
        while len(saved) > 1 and saved[1][0] <= saved[-1][0] - _SURFACES_LAG_S:
            saved.popleft()
        _, surfaces = saved[0]

        gap_s = max(tai_s - last_tai_s, _WATCHED_GAP_S)
        switches_per_s = _WATCHED_SWITCHES_PER_S * _WATCHED_GAP_S / gap_s + _UNWATCHED_SWITCHES_PER_S
        is_in_a_mode = self._mode_of_expert < len(self.modes)
        leaving_per_s = np.where(is_in_a_mode, switches_per_s, _RECOVERY_RATE_RATIO * switches_per_s)
        leaving_per_s = np.where(self._is_slew, 1 / _MEAN_SLEW_S, leaving_per_s)
        entered = self._chain.pass_time(last_tai_s, tai_s, leaving_per_s)
        self._pointing.restart(entered[entered < pointing_count], surfaces)

    def _occultation_penalties(self, hidden: Array) -> Array:
        """Record which modes' subjects the Earth now hides, and return what that adds to each pointing expert's score.

        A place in the sky is penalised once, as it sets. Any other subject is ruled out for as long as it is hidden.
        """
        has_just_set = hidden & ~self.is_hidden
        self.is_hidden = hidden
        penalties = np.where(
            self._points_at_sky, np.log(_OCCULTED_ODDS) * has_just_set, _RULED_OUT_LOG_LIKELIHOOD * hidden
        )
        return np.asarray((penalties * self._needs_clear_view)[self._pointing.mode_index])

    def _best_experts(self) -> Array:
        """Return the number of the heaviest expert of each of the model's modes."""
        by_mode = np.split(self._chain.log_weights, self._first_experts[1:])[:-1]
        return np.asarray(self._first_experts[:-1] + [log_weights.argmax() for log_weights in by_mode])

    def _mode_probabilities(self) -> Array:
        """Sum the experts' weights by mode, and temper them for the rest of a pass in which a mode was entered."""
        probabilities = np.minimum(np.bincount(self._mode_of_expert, np.exp(self._chain.log_weights)), 1.0)
        latest = self._chain.latest_switch
        if latest and latest.not_before_s >= self._pass_start_tai_s and latest.entered < len(self.modes):
            probabilities = probabilities ** (1 / _TEMPERATURE_AFTER_A_SWITCH)
            probabilities /= probabilities.sum()
        return probabilities
