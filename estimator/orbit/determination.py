"""Orbits from whole files of angles, object by object, with the sites' clocks checked against all of them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator.observations.observation import SITE, Observation, observations_of
from estimator.orbit.attempts import fit_from_elements
from estimator.orbit.clocks import FREE_CLOCK_SIGMA_S, SiteClock, site_clocks
from estimator.orbit.fit import ClockOffset, OrbitFit, fit_orbit
from estimator.orbit.initial_orbit import initial_orbit
from estimator.orbit.noise_model import OrbitNoiseModel
from estimator.orbit.state import POSITION, POSITION_VELOCITY
from estimator.orbit.tracker import OrbitEstimate, offset_from_elements_km
from skymodel.arrays import length
from skymodel.constants import ARCSEC_PER_RAD, DAY_S
from skymodel.dynamics.orbit import BALLISTIC, RADIATION, osculating_elements
from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError
from skymodel.measurements.record import Measurement
from skymodel.sky.directions import Direction
from skymodel.time.utc import format_utc
from skymodel.visibility.view import view_from

# An orbit is determined once its position error is below this fraction of the range, which one short track cannot give.
_MAX_RELATIVE_ERROR = 0.005
# A prediction further from the angles than this would take long to integrate, and would mean little.
_MAX_PREDICTION_S = 31 * DAY_S


@dataclass(frozen=True)
class Determination:
    """The outcome of orbit determination for one object.

    Attributes:
        norad_id: The object's catalogue number, if the measurements give one.
        track: Otherwise, the name of the track that they belong to.
        observations: Its angles, in time order.
        elements: The element set that the fit started from, or None if it used the angles alone.
        fit: The fitted orbit, or None if there is none.
        note: Why there is no orbit, or what to beware of in it.
    """

    norad_id: int | None
    track: str | None
    observations: list[Observation]
    elements: ElementSet | None
    fit: OrbitFit | None
    note: str | None = None

    @property
    def estimate(self) -> OrbitEstimate | None:
        """The state and its errors at the last observation, if there is an orbit."""
        if self.fit is None:
            return None
        final = self.fit.final_state
        used = int(self.fit.arc.is_used.sum())
        from_elements_km = None
        if self.elements:
            from_elements_km = offset_from_elements_km(Propagator(self.elements), final.tai_s, final.state)
        return OrbitEstimate(
            tai_s=final.tai_s,
            state_gcrs=final.state[POSITION_VELOCITY],
            covariance_gcrs=self.fit.covariance_at(final.tai_s),
            from_elements_km=from_elements_km,
            rms_arcsec=self.fit.rms_arcsec,
            used=used,
            rejected=len(self.observations) - used,
            manoeuvres=self.fit.burns,
        )

    @property
    def is_determined(self) -> bool:
        """Whether the range is known, which one short track cannot tell."""
        estimate = self.estimate
        if estimate is None:
            return False
        range_km = length(estimate.state_gcrs[POSITION] - self.observations[-1].geometry[SITE])
        return bool(length(estimate.sigma_km) < _MAX_RELATIVE_ERROR * range_km)

    def prediction(self, site: Site, tai_s: float) -> dict[str, Any]:
        """What a site would measure, as an entry of `predictions[]`.

        Args:
            site: Where the object is seen from.
            tai_s: The time by that site's own clock, whose offset is allowed for.

        Returns:
            The `time`, the astrometric `ra_deg` and `dec_deg`, the `sigma_arcsec` along the worst direction, and the
            `range_km`. All but the time are None if there is no orbit, or more than 31 days from the angles.
        """
        outside_arc_s = max(self.observations[0].tai_s - tai_s, tai_s - self.observations[-1].tai_s)
        if self.fit is None or outside_arc_s > _MAX_PREDICTION_S:
            return {"time": format_utc(tai_s), **dict.fromkeys(("ra_deg", "dec_deg", "sigma_arcsec", "range_km"))}

        arc = self.fit.arc
        clock_offset_s = arc.clocks_s[arc.sites.index(site), 0] if site in arc.sites else 0
        true_tai_s = tai_s - clock_offset_s
        view = view_from(site, arc.trajectory, true_tai_s)
        direction = Direction.of(view.astrometric_direction)
        east_and_north = direction.axes[:2]
        on_sky_km2 = east_and_north @ self.fit.covariance_at(true_tai_s)[POSITION, POSITION] @ east_and_north.T
        sigma_km = np.sqrt(np.linalg.eigvalsh(on_sky_km2)[-1])
        return {
            "time": format_utc(tai_s),
            "ra_deg": direction.ra_deg,
            "dec_deg": direction.dec_deg,
            "sigma_arcsec": float(sigma_km / view.range_km * ARCSEC_PER_RAD),
            "range_km": float(view.range_km),
        }

    def to_json(self) -> dict[str, Any]:
        """The object's entry in the output of `ravenwatch orbit`."""
        document: dict[str, Any] = {
            "norad_id": self.norad_id,
            "name": self.elements and self.elements.name,
            "track": self.track,
            "source": "elements and angles" if self.elements else "angles",
            "determined": self.is_determined,
            "note": self.note,
            "rms_arcsec": None,
            "manoeuvres": [],
        }
        estimate = self.estimate
        if self.fit is None or estimate is None:
            return document

        final = self.fit.final_state
        document |= {key: value for key, value in estimate.to_json().items() if key != "restarts"}
        document["osculating"] = osculating_elements(final.state)
        for name, index in (("radiation_m2_kg", RADIATION), ("ballistic_m2_kg", BALLISTIC)):
            document[name] = final.state[index]
            document[f"sigma_{name}"] = np.sqrt(final.covariance[index, index])

        arc = self.fit.arc
        rows = zip(self.observations, self.fit.residuals_arcsec.tolist(), arc.sigmas_arcsec, arc.is_used, strict=True)
        document["residuals"] = [
            {
                "time": format_utc(observation.tai_s),
                "east_arcsec": east_arcsec,
                "north_arcsec": north_arcsec,
                "sigma_arcsec": float(sigma_arcsec),
                "used": bool(is_used),
            }
            for observation, (east_arcsec, north_arcsec), sigma_arcsec, is_used in rows
        ]
        return document


def determine_orbits(
    measurements: Iterable[Measurement], catalog: Catalog
) -> tuple[list[Determination], list[SiteClock]]:
    """Determine the orbit of every object among some measurements, and check the sites' clocks.

    An object in the catalogue starts from its element set nearest in time; any other starts from its angles alone.
    Each is fitted twice. The clocks are free at first, or a wrong one would pass for burns and unmodelled forces.
    The second fit takes the offsets that all the objects together show.

    Args:
        measurements: In any order, each with angles and a site. One that names no object belongs with its track.
        catalog: The element sets to start from. It may be empty.

    Returns:
        The outcome for each object, with or without an orbit; and the clock of each site that could be checked.

    Raises:
        InputError: If a measurement has no site.
    """
    objects = _group_by_object(measurements, catalog)

    free_clocks: dict[Site, ClockOffset] = {}
    for entry in objects:
        sites = (observation.measurement.site for observation in entry.observations)
        free_clocks |= {site: (0.0, FREE_CLOCK_SIGMA_S) for site in sites if site}
    objects = [_first_fit(entry, free_clocks) for entry in objects]

    sound_fits = [(entry.fit, entry.elements is not None) for entry in objects if entry.fit and not _warning(entry.fit)]
    clocks = site_clocks(sound_fits)
    applied_clocks = _applied_offsets(clocks)
    return [_final_fit(entry, applied_clocks) for entry in objects], clocks


def _group_by_object(measurements: Iterable[Measurement], catalog: Catalog) -> list[Determination]:
    """An entry with no fit yet for each object or unnamed track. A measurement given twice counts once."""
    groups: dict[tuple[int | None, str | None], dict[str, Measurement]] = {}
    for point in sorted(measurements, key=lambda point: point.tai_s):
        track = point.track if point.norad_id is None else None
        groups.setdefault((point.norad_id, track), {})[point.id] = point

    objects = []
    for norad_id, track in sorted(groups, key=lambda key: (key[0] or 0, key[1] or "")):
        observations = observations_of(list(groups[norad_id, track].values()))
        elements = None
        if norad_id is not None and norad_id in catalog:
            elements = catalog.nearest(norad_id, observations[0].tai_s)
        objects.append(Determination(norad_id, track, observations, elements, fit=None))
    return objects


def _applied_offsets(clocks: list[SiteClock]) -> dict[Site, ClockOffset]:
    """The offsets from true time to allow for. A site that was checked against another takes on that one's too."""
    absolute_s: dict[Site | None, float] = {
        clock.site: clock.offset_s for clock in clocks if clock.is_applied and not clock.against
    }
    return {
        clock.site: (clock.offset_s + absolute_s.get(clock.against, 0), clock.sigma_s)
        for clock in clocks
        if clock.is_applied or clock.against in absolute_s
    }


def _first_fit(entry: Determination, clocks: dict[Site, ClockOffset]) -> Determination:
    """Fit from the elements if there are any and they serve, and otherwise from the angles alone."""
    observations = entry.observations
    note = None
    if entry.elements:
        try:
            return replace(entry, fit=fit_from_elements(observations, Propagator(entry.elements), clocks))
        except PropagationError as error:
            note = f"the elements were set aside: {error}"

    # With no elements nothing shows the time itself, and leaving it free only blurs the sites' differences.
    counts = Counter(observation.measurement.site for observation in observations)
    busiest, _ = counts.most_common(1)[0]
    clocks = {site: clock for site, clock in clocks.items() if site != busiest}
    try:
        a_priori, reference = initial_orbit(observations)
        fit = fit_orbit(observations, a_priori, reference, OrbitNoiseModel(), clocks)
        return replace(entry, elements=None, fit=fit, note=note)
    except PropagationError as error:
        if note is None or note.endswith(str(error)):
            return replace(entry, note=str(error))
        return replace(entry, note=f"{note}; {error}")


def _final_fit(entry: Determination, clocks: dict[Site, ClockOffset]) -> Determination:
    """Fit again with the clocks as found, about the first fit's orbit."""
    if entry.fit is None:
        return entry
    try:
        arc = entry.fit.arc
        fit = fit_orbit(entry.observations, arc.a_priori, arc.trajectory, OrbitNoiseModel(), clocks, entry.fit.excluded)
        return _with_notes(replace(entry, fit=fit))
    except PropagationError as error:
        return replace(entry, fit=None, note=str(error))


def _warning(fit: OrbitFit) -> str | None:
    """What makes a fit suspect, if anything does."""
    if fit.is_poor:
        return "no one orbit fits these angles well; they may be of several objects"
    if not fit.is_coasting:
        return "it does not coast as a compact object would: low thrust, or a great area for its mass"
    return None


def _with_notes(entry: Determination) -> Determination:
    assert entry.fit
    notes = [entry.note, _warning(entry.fit)]
    excluded = entry.fit.excluded
    if excluded:
        first_time = format_utc(entry.observations[excluded[0]].tai_s, 0)
        notes.append(
            f"{len(excluded)} points, the first at {first_time}, lie far from the "
            "rest and were left out: they are of another object, or follow a very large burn"
        )
    if not entry.is_determined:
        notes.append("the range is barely known, and the orbit is taken to be nearly round; observe it again")
    return replace(entry, note="; ".join(filter(None, notes)) or None)
