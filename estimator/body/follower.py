"""Keeps a shape's banks standing on the best attitude known, which changes as the verdict on its pointing does."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from estimator.body.initial_conditions import InitialConditions
from estimator.body.tracker import ShapeTracker
from estimator.observations.observation import Observation
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError, PropagationError
from skymodel.targets.model import Mode, TargetModel

_REMEMBERED_POINTS = 20000
_LEAST_POINTS = 10


@dataclass(frozen=True)
class Pointing:
    """A mode that the object has held since some time."""

    mode: Mode
    roll_rad: float
    since_tai_s: float


class ShapeFollower:
    """`note` says why there is no `tracker`, if there is none."""

    def __init__(self, model: TargetModel, orbit: Propagator, others: Mapping[int, Propagator]) -> None:
        self._model = model
        self._orbit = orbit
        self._others = others
        self._looks: deque[Observation] = deque(maxlen=_REMEMBERED_POINTS)
        self._pointing: Pointing | None = None
        self.tracker: ShapeTracker | None = None
        self.note: str | None = None

    def update(self, observation: Observation) -> None:
        self._looks.append(observation)
        if self.tracker:
            self.tracker.update(observation)

    def review(self, pointing: Pointing | None, thorough: bool) -> None:
        """A first attitude in the model overrules `pointing`. Only a `thorough` review starts the banks again."""
        pointing = None if self._model.attitude else pointing
        if self.tracker is None or (thorough and pointing != self._pointing):
            try:
                self.tracker = self._started(pointing)
                self.note = None
                self._pointing = pointing
            except (InputError, PropagationError) as error:
                self.tracker, self.note = None, str(error)
        if self.tracker:
            self.tracker.review(thorough)

    def _started(self, pointing: Pointing | None) -> ShapeTracker:
        observations = [
            observation for observation in self._looks if pointing is None or observation.tai_s >= pointing.since_tai_s
        ]
        if len(observations) < _LEAST_POINTS:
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
