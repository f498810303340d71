"""Orbit fitting, with results that show nothing of how the fit is made."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

from estimator.orbit.clocks import SiteClock
from estimator.orbit.determination import Determination, determine_orbits
from estimator.orbit.fit import OrbitFit
from estimator.orbit.products import FIRST_SPARE_ID, elements_of
from estimator.orbit.tracker import OrbitEstimate
from skymodel import Catalog, ElementSet, InputError, Measurement, Site, View, view_from
from skymodel.arrays import Array
from skymodel.constants import DAY_S

_MAX_AHEAD_S = 30 * DAY_S  # as for `ravenwatch orbit --hours`


@dataclass(frozen=True)
class FittedOrbit:
    """What the angles of one object say of its orbit. `fit_orbits` makes these.

    If no orbit was found, `estimate` is None and `note` says why. Whatever needs the orbit then raises `InputError`.

    Attributes:
        norad_id: The object's catalogue number, if the measurements give one.
        track: Otherwise, the name of the track that they belong to.
        measurements: Its angles in time order, each counted once.
        estimate: The state and its covariance at the last of them, with the residuals' rms and any manoeuvres.
        is_determined: Whether the range is known to half a per cent, which one short track cannot give.
        note: Why there is no orbit, or what to beware of in it.
        clocks: The offset of each of its sites' clocks that could be checked.
    """

    norad_id: int | None
    track: str | None
    measurements: list[Measurement] = field(repr=False)
    estimate: OrbitEstimate | None = field(repr=False)
    is_determined: bool
    note: str | None
    clocks: list[SiteClock] = field(repr=False)
    _determination: Determination = field(repr=False)

    @property
    def residuals_arcsec(self) -> Array:
        """Observed minus computed, east and north, for each of the `measurements`, shape (n, 2)."""
        return self._fit.residuals_arcsec.copy()

    @property
    def is_used(self) -> Array:
        """Whether the fit used each of the `measurements`, or rejected it as an outlier, shape (n,)."""
        return self._fit.arc.is_used.copy()

    def view_from(self, site: Site, tai_s: ArrayLike) -> View:
        """Return the object's state on this orbit, and how it appears from a site.

        Args:
            site: Where it is seen from.
            tai_s: One true time or an array of them, in TAI seconds since 1970.
        """
        return view_from(site, self._fit.arc.trajectory, tai_s)

    def covariance_gcrs(self, tai_s: float) -> Array:
        """Return the covariance of the GCRS position (km) and velocity (km/s), shape (6, 6).

        Args:
            tai_s: The time, in TAI seconds since 1970. Beyond the angles, the error grows with the process noise.
        """
        return self._fit.covariance_at(tai_s)

    def to_elements(self, ahead_s: float = DAY_S, spare_id: int = FIRST_SPARE_ID) -> ElementSet:
        """Return an SGP4 element set that follows this orbit, with its epoch at the last angle.

        Args:
            ahead_s: The span after the last angle over which the elements are fitted, up to 30 days.
            spare_id: The catalogue number to give an object that has none.

        Raises:
            PropagationError: If SGP4 cannot follow the orbit.
        """
        elements, _ = elements_of(determination_of(self, ahead_s), ahead_s, spare_id)
        return elements

    def to_json(self) -> dict[str, Any]:
        """Return the object's entry as `ravenwatch orbit --json` prints it, without the predictions."""
        return self._determination.to_json()

    @property
    def _fit(self) -> OrbitFit:
        return _required_fit(self._determination)


def fit_orbits(measurements: Iterable[Measurement], catalog: Catalog | None = None) -> list[FittedOrbit]:
    """Fit an orbit to the angles of each object, find any manoeuvres, and check the sites' clocks.

    This is `ravenwatch orbit`. Give all of a night's objects in one call, since together they show a clock's error.

    Args:
        measurements: In any order, each with its site. Those without angles are left out. One that names no object
            belongs with the others of its `track`.
        catalog: The element sets to start from. An object that is not in it starts from its angles alone.

    Returns:
        A result for each object or unnamed track, whether or not an orbit was found.

    Raises:
        InputError: If no measurement has angles, or one with angles has no site.
    """
    angles = [point for point in measurements if point.ra_deg is not None]
    if not angles:
        raise InputError("none of the measurements has angles, so there is no orbit to fit")
    determinations, clocks = determine_orbits(angles, catalog or Catalog())
    return [_fitted_orbit(determination, clocks) for determination in determinations]


def determination_of(orbit: FittedOrbit, ahead_s: float) -> Determination:
    """Return the internal record of an `orbit`, after checking that it can be carried `ahead_s` past its angles."""
    if not 0 < ahead_s <= _MAX_AHEAD_S:
        raise InputError(f"ahead_s must be above 0 and at most {_MAX_AHEAD_S:.0f} (30 days), not {ahead_s}")
    _required_fit(orbit._determination)
    return orbit._determination


def _required_fit(determination: Determination) -> OrbitFit:
    if determination.fit is None:
        raise InputError(f"object {determination.norad_id or determination.track} has no orbit: {determination.note}")
    return determination.fit


def _fitted_orbit(determination: Determination, clocks: list[SiteClock]) -> FittedOrbit:
    measurements = [observation.measurement for observation in determination.observations]
    sites = {point.site for point in measurements}
    return FittedOrbit(
        norad_id=determination.norad_id,
        track=determination.track,
        measurements=measurements,
        estimate=determination.estimate,
        is_determined=determination.is_determined,
        note=determination.note,
        clocks=[clock for clock in clocks if clock.site in sites],
        _determination=determination,
    )
