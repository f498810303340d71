"""A signature as it is kept: the passes that it was learned from, and what the fits made of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from estimator.signature.fit import Solution
from estimator.signature.forecasting import Brightness, Forecaster
from estimator.signature.mixture import LawMixture
from estimator.signature.passes import ObservedPass
from estimator.signature.surprise import Surprise
from skymodel.errors import InputError
from skymodel.targets.model import TargetModel
from skymodel.visibility.view import View


@dataclass(frozen=True, eq=False)
class JudgedPass:
    """One that `departs` is reported. One that does so beyond doubt `is_set_aside`: kept, but not learned from.

    To set aside every doubtful pass would let a wrong law that leads early shut out the evidence against it.
    """

    observed: ObservedPass
    surprise: Surprise = field(default_factory=Surprise)
    departs: bool = False
    is_set_aside: bool = False


@dataclass(frozen=True, eq=False)
class EarlierSignature:
    """What held until a lasting change, with its `attitude_law` and, if there was a model, its `mode`."""

    passes: tuple[ObservedPass, ...]
    last_tai_s: float
    until_tai_s: float
    attitude_law: str
    mode: str | None = None


@dataclass(frozen=True, eq=False)
class Signature:
    """An object's brightness by the directions to the Sun and the site in its body frame, under each attitude law.

    Attributes:
        norad_id: The object, or None for a design of which there are many.
        passes: In time order. Those of other objects are its family's.
        earlier: The signatures that it had before each lasting change, oldest first.
        forgotten: The object and start of the latest passes that were let go to bound the memory.
        forgotten_count: How many were, in all.
        model: The drawing that it started from.
        solutions: By expert, so that it can forecast with no new search.
    """

    norad_id: int | None = None
    passes: tuple[JudgedPass, ...] = ()
    earlier: tuple[EarlierSignature, ...] = ()
    forgotten: tuple[tuple[int, float], ...] = ()
    forgotten_count: int = 0
    model: TargetModel | None = None
    solutions: Mapping[str, Solution] = field(default_factory=dict)

    @property
    def learned_passes(self) -> list[ObservedPass]:
        return [judged.observed for judged in self.passes if not judged.is_set_aside]

    def forecaster(self) -> Forecaster:
        """It takes a moment to make, so keep it if there are many forecasts to do."""
        if not self.learned_passes:
            raise InputError("the signature holds no pass; make it with `ravenwatch learn`")
        return Forecaster(LawMixture(self.learned_passes, self.model, solutions=self.solutions))

    def brightness(self, view: View) -> Brightness:
        """Apparent magnitudes and their one-sigma errors, for a view with times of shape (n,)."""
        return self.forecaster().brightness(view, self.norad_id)
