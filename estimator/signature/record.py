"""A signature as it is kept: the passes that it was learned from, and what the fits made of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from estimator.signature.fit import Solution
from estimator.signature.forecasting import BrightnessForecast, Forecaster
from estimator.signature.mixture import LawMixture
from estimator.signature.passes import ObservedPass
from estimator.signature.surprise import Surprise
from skymodel.errors import InputError
from skymodel.targets.model import TargetModel
from skymodel.visibility.view import View


@dataclass(frozen=True, eq=False)
class ScoredPass:
    """A pass, with the result of comparing it with what the other passes forecast.

    Attributes:
        observed: The pass's normal points.
        surprise: How unlike the forecast it was. It is zero for a pass that has not been tested.
        departs: Whether it is reported as a departure.
        is_set_aside: Whether it departs so clearly that it is kept but not learned from. To set aside every pass that
            departs would let a wrong law that leads early shut out the evidence against it.
    """

    observed: ObservedPass
    surprise: Surprise = field(default_factory=Surprise)
    departs: bool = False
    is_set_aside: bool = False


@dataclass(frozen=True, eq=False)
class EarlierSignature:
    """The signature that an object had until a lasting change.

    Attributes:
        passes: The passes that it was learned from, in time order.
        last_tai_s: The end of the object's last pass before the change.
        until_tai_s: The start of its first pass after the change.
        attitude_law: The verdict at that time, which may be `undetermined`.
        mode: The pointing mode at that time, if there was a model and one mode was sure.
    """

    passes: tuple[ObservedPass, ...]
    last_tai_s: float
    until_tai_s: float
    attitude_law: str
    mode: str | None = None


@dataclass(frozen=True, eq=False)
class Signature:
    """An object's brightness by the directions to the Sun and the site in its body frame, under each attitude law.

    Get one from `learn_signature`, `read_signature` or `Assessor.signature`. Its attributes are named like the keys of
    a signature file.

    Attributes:
        norad_id: The object's catalogue number, or None for a design of which there are many.
        passes: The passes that it holds, in time order. Those of other objects are its family's.
        earlier: The signatures that the object had before each lasting change, oldest first.
        forgotten: The catalogue number and the start, in TAI seconds, of the latest passes that were dropped to bound
            the memory. They are remembered so as not to be learned twice.
        forgotten_count: How many of the object's passes have been dropped since its last lasting change.
        model: The model that served as a prior, if there was one.
        solutions: What each fit found. They only save time, and their contents may change with any release.
    """

    norad_id: int | None = None
    passes: tuple[ScoredPass, ...] = ()
    earlier: tuple[EarlierSignature, ...] = ()
    forgotten: tuple[tuple[int, float], ...] = ()
    forgotten_count: int = 0
    model: TargetModel | None = None
    solutions: Mapping[str, Solution] = field(default_factory=dict)

    @property
    def learned_passes(self) -> list[ObservedPass]:
        """The passes that it is fitted to: all that it holds but those set aside as departures."""
        return [scored.observed for scored in self.passes if not scored.is_set_aside]

    def forecaster(self) -> Forecaster:
        """Prepare to forecast brightness. This takes a moment, so keep the result if there are many forecasts to do.

        Raises:
            InputError: If the signature holds no pass to forecast from.
        """
        if not self.learned_passes:
            raise InputError("the signature holds no pass; make it with `ravenwatch learn`")
        return Forecaster(LawMixture(self.learned_passes, self.model, solutions=self.solutions))

    def brightness(self, view: View) -> BrightnessForecast:
        """Forecast the object's apparent magnitudes and their errors, as if it were fully sunlit.

        Args:
            view: The object as seen from a site at n times, from `view_from`.

        Returns:
            The magnitudes and their one-sigma errors, each of shape (n,).

        Raises:
            InputError: If the signature holds no pass to forecast from.
        """
        return self.forecaster().brightness(view, self.norad_id)
