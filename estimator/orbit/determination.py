"""Orbits from whole files of angles, object by object, with the sites' clocks checked against all of them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator.observations.observation import SITE, Observation, observations_of
from estimator.orbit.assumptions import Assumptions
from estimator.orbit.attempts import fit_from_elements
from estimator.orbit.clocks import FREE_CLOCK_SIGMA_S, SiteClock, site_clocks
from estimator.orbit.first_orbit import first_orbit
from estimator.orbit.fit import Clock, OrbitFit, fit_orbit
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

_DETERMINED_SHARE = 0.005  # of the range
_FORESIGHT_S = 31 * DAY_S


@dataclass(frozen=True)
class Determination:
    """`fit` is None if there is no orbit, and `note` then says why. `elements` are those it started from."""

    norad_id: int | None
    track: str | None
    observations: list[Observation]
    elements: ElementSet | None
    fit: OrbitFit | None
    note: str | None = None

    @property
    def estimate(self) -> OrbitEstimate | None:
        if self.fit is None:
            return None
        last = self.fit.last
        used = int(self.fit.arc.is_used.sum())
        offset_km = (
            offset_from_elements_km(Propagator(self.elements), last.tai_s, last.state) if self.elements else None
        )
        orbit = last.tai_s, last.state[:6], self.fit.covariance_at(last.tai_s), offset_km, self.fit.rms_arcsec
        return OrbitEstimate(*orbit, used, len(self.observations) - used, manoeuvres=self.fit.burns)

    @property
    def is_determined(self) -> bool:
        """Whether the range is known, which one short track cannot tell."""
        estimate = self.estimate
        if estimate is None:
            return False
        range_km = length(estimate.state_gcrs[:3] - self.observations[-1].geometry[SITE])
        return bool(length(estimate.sigma_km) < _DETERMINED_SHARE * range_km)

    def prediction(self, site: Site, tai_s: float) -> dict[str, Any]:
        """What `site` would measure when its own clock reads `tai_s`. The sigma is along the worst direction.

        Nothing is said of a time more than a month from the angles.
        """
        if (
            self.fit is None
            or max(self.observations[0].tai_s - tai_s, tai_s - self.observations[-1].tai_s) > _FORESIGHT_S
        ):
            return {"time": format_utc(tai_s), **dict.fromkeys(("ra_deg", "dec_deg", "sigma_arcsec", "range_km"))}
        arc = self.fit.arc
        true_tai_s = tai_s - (arc.clocks_s[arc.sites.index(site), 0] if site in arc.sites else 0)
        view = view_from(site, arc.trajectory, true_tai_s)
        seen = Direction.of(view.astrometric_direction)
        across_km2 = seen.axes[:2] @ self.fit.covariance_at(true_tai_s)[:3, :3] @ seen.axes[:2].T
        return {
            "time": format_utc(tai_s),
            "ra_deg": seen.ra_deg,
            "dec_deg": seen.dec_deg,
            "sigma_arcsec": float(np.sqrt(np.linalg.eigvalsh(across_km2)[-1]) / view.range_km * ARCSEC_PER_RAD),
            "range_km": float(view.range_km),
        }

    def to_json(self) -> dict[str, Any]:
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
        if self.fit and (estimate := self.estimate):
            last = self.fit.last
            arc = self.fit.arc
            residuals = zip(
                self.observations, self.fit.residuals_arcsec.tolist(), arc.sigmas_arcsec, arc.is_used, strict=True
            )
            document |= {key: value for key, value in estimate.to_json().items() if key != "restarts"}
            document["osculating"] = osculating_elements(last.state)
            for name, index in (("radiation_m2_kg", RADIATION), ("ballistic_m2_kg", BALLISTIC)):
                document |= {name: last.state[index], f"sigma_{name}": np.sqrt(last.covariance[index, index])}
            document["residuals"] = [
                {
                    "time": format_utc(observation.tai_s),
                    "east_arcsec": east,
                    "north_arcsec": north,
                    "sigma_arcsec": float(sigma),
                    "used": bool(used),
                }
                for observation, (east, north), sigma, used in residuals
            ]
        return document


def determine_orbits(points: Iterable[Measurement], catalog: Catalog) -> tuple[list[Determination], list[SiteClock]]:
    """Every point needs angles and a site. One that names no object belongs with its track."""
    groups: dict[tuple[int | None, str | None], dict[str, Measurement]] = {}
    for point in sorted(points, key=lambda point: point.tai_s):
        groups.setdefault((point.norad_id, point.track if point.norad_id is None else None), {})[point.id] = point
    found = []
    for (norad_id, track), group in sorted(groups.items(), key=lambda item: (item[0][0] or 0, item[0][1] or "")):
        observations = observations_of(list(group.values()))
        elements = (
            catalog.nearest(norad_id, observations[0].tai_s) if norad_id is not None and norad_id in catalog else None
        )
        found.append(Determination(norad_id, track, observations, elements, None))
    # The clocks are free at first, or a wrong one would pass for burns and rough forces.
    sites = {observation.measurement.site for entry in found for observation in entry.observations}
    free = {site: (0.0, FREE_CLOCK_SIGMA_S) for site in sites if site}
    found = [_fitted(entry, free) for entry in found]
    clocks = site_clocks(
        [(entry.fit, entry.elements is not None) for entry in found if entry.fit and not _misfit(entry.fit)]
    )
    offsets_s = {clock.site: clock.offset_s for clock in clocks if clock.is_applied and not clock.against}
    applied = {
        clock.site: (clock.offset_s + (offsets_s.get(clock.against, 0) if clock.against else 0), clock.sigma_s)
        for clock in clocks
        if clock.is_applied or clock.against in offsets_s
    }
    return [_refitted(entry, applied) for entry in found], clocks


def _fitted(entry: Determination, clocks: dict[Site, Clock]) -> Determination:
    observations = entry.observations
    note = None
    if entry.elements:
        try:
            return replace(entry, fit=fit_from_elements(observations, Propagator(entry.elements), clocks))
        except PropagationError as error:
            note = f"the elements were set aside: {error}"
    # With no elements nothing shows the time itself, and leaving it free only blurs the sites' differences.
    ((busiest, _),) = Counter(observation.measurement.site for observation in observations).most_common(1)
    clocks = {site: clock for site, clock in clocks.items() if site != busiest}
    try:
        fit = fit_orbit(observations, *first_orbit(observations), Assumptions(), clocks)
        return replace(entry, elements=None, fit=fit, note=note)
    except PropagationError as error:
        is_same = note and note.endswith(str(error))
        return replace(entry, note=str(error) if is_same else "; ".join(filter(None, (note, str(error)))))


def _refitted(entry: Determination, clocks: dict[Site, Clock]) -> Determination:
    if entry.fit is None:
        return entry
    try:
        arc = entry.fit.arc
        fit = fit_orbit(entry.observations, arc.guess, arc.trajectory, Assumptions(), clocks, entry.fit.strangers)
        return _noted(replace(entry, fit=fit))
    except PropagationError as error:
        return replace(entry, fit=None, note=str(error))


def _misfit(fit: OrbitFit) -> str | None:
    if fit.is_poor:
        return "no one orbit fits these angles well; they may be of several objects"
    if not fit.coasts:
        return "it does not coast as a compact object would: low thrust, or a great area for its mass"
    return None


def _noted(entry: Determination) -> Determination:
    assert entry.fit
    notes = [entry.note, _misfit(entry.fit)]
    if strangers := entry.fit.strangers:
        first_time = format_utc(entry.observations[strangers[0]].tai_s, 0)
        notes.append(
            f"{len(strangers)} points, the first at {first_time}, lie far from the "
            "rest and were left out: they are of another object, or follow a very large burn"
        )
    if not entry.is_determined:
        notes.append("the range is barely known, and the orbit is taken to be nearly round; observe it again")
    return replace(entry, note="; ".join(filter(None, notes)) or None)
