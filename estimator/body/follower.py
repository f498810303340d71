"""Keeps a shape's banks started from the best attitude known, which changes as the verdict on its pointing does."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from estimator.body.initial_conditions import InitialConditions
from estimator.body.tracker import ShapeTracker
from estimator.observations.observation import Observation
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError, PropagationError
from skymodel.targets.model import Mode, TargetModel

_MAX_REMEMBERED_POINTS = 20000  # as many as an `Assessor` remembers
_MIN_POINTS = 10  # as many as a verdict on the pointing mode takes


@dataclass(frozen=True)
class Pointing:
    """A mode that the object has held since some time.

    Attributes:
        mode: The pointing mode.
        roll_rad: The roll about its pointed axis, which is zero if the mode fixes it.
        since_tai_s: When the object settled in it, or minus infinity if no change was seen.
    """

    mode: Mode
    roll_rad: float
    since_tai_s: float


class ShapeFollower:
    """Remembers an object's observations, so that its banks can start again when the pointing is better known.

    Args:
        model: The body, which must have a shape.
        orbit: The object's orbit.
        others: The orbits of any objects that the model's modes point at, by NORAD number.

    Attributes:
        tracker: The banks, once they have been started.
        note: Why there is no `tracker`, if a review could not start one.
    """

    def __init__(self, model: TargetModel, orbit: Propagator, others: Mapping[int, Propagator]) -> None:
        self._model = model
        self._orbit = orbit
        self._others = others
        self._observations: deque[Observation] = deque(maxlen=_MAX_REMEMBERED_POINTS)
        self._pointing: Pointing | None = None
        self.tracker: ShapeTracker | None = None
        self.note: str | None = None

    def update(self, observation: Observation) -> None:
        """Take in the next observation."""
        self._observations.append(observation)
        if self.tracker:
            self.tracker.update(observation)

    def review(self, pointing: Pointing | None, thorough: bool) -> None:
        """Start the banks if that is needed, and let them search for sizes.

        Args:
            pointing: The likeliest mode. A first attitude in the model overrules it.
            thorough: Only a thorough review starts the banks again for another pointing.
        """
        pointing = None if self._model.attitude else pointing
        if self.tracker is None or (thorough and pointing != self._pointing):
            try:
                self.tracker = self._replayed_tracker(pointing)
                self.note = None
                self._pointing = pointing
            except (InputError, PropagationError) as error:
                self.tracker = None
                self.note = str(error)
        if self.tracker:
            self.tracker.review(thorough)

    def _replayed_tracker(self, pointing: Pointing | None) -> ShapeTracker:
        """Make new banks, and give them every remembered observation since the pointing began."""
        observations = [
            observation
            for observation in self._observations
            if pointing is None or observation.tai_s >= pointing.since_tai_s
        ]
        if len(observations) < _MIN_POINTS:
            raise InputError("it takes ten sunlit magnitudes with their site")
        if pointing:
            initial_conditions = InitialConditions.held(
                pointing.mode, pointing.roll_rad, self._orbit, self._others, observations[0]
            )
        elif self._model.attitude:
            initial_conditions = InitialConditions.free(self._model, self._orbit, observations[0])
        else:
            raise InputError("the attitude is unknown: it must hold one of the model's modes, or have an [attitude]")

        tracker = ShapeTracker(self._model, initial_conditions)
        for observation in observations:
            tracker.update(observation)
        return tracker
