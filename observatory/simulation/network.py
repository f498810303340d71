"""The demonstration of a network: several simulated sites and their API, in one process and on one virtual clock.

Besides its other targets, the network watches a tumbling plate. The score compares the attitude that all the sites find
together with what each finds alone.
"""

import asyncio
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drivers.clock.virtual import VirtualClock
from drivers.simulated.sky import SimulatedSky
from estimator.assess.assessor import Assessor
from estimator.body.inference import AttitudeEstimate
from observatory.config.file import Config, SimulationConfig, SiteConfig
from observatory.config.network import NetworkConfig
from observatory.network.memory import MemoryBroker
from observatory.records.task import Request
from observatory.runtime.log import speaker
from observatory.runtime.race import race
from observatory.service.hub import Hub
from observatory.service.observatory import Observatory
from observatory.simulation.built_in import geostationary
from observatory.simulation.demo import (
    END_MARGIN_S,
    POLL_INTERVAL_S,
    DemoNight,
    NightRunner,
    ScoreCallback,
    is_busy,
    prepare_night,
)
from observatory.simulation.plate import QUATERNION, FreeTumble, tumbling_plate
from observatory.simulation.population import populate
from observatory.simulation.rig import simulated_observatory
from observatory.simulation.scenario import DemoTarget, with_integrated_orbit
from observatory.simulation.targets import steady_satellite, tumbling_satellite
from observatory.store.database import Database
from observatory.store.estimates import estimate_of
from observatory.store.frames import count_frames
from observatory.store.measurements import count_by_object, latest_measurements
from observatory.store.session import Session
from observatory.store.tasks import tasks_in
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog
from skymodel.targets.bodies import symmetries
from skymodel.time.interval import Interval
from skymodel.time.utc import parse_utc
from skymodel.visibility.darkness import dark_intervals
from skymodel.visibility.view import view_from

# Latitudes, degrees east of the first site, and heights in metres. From New Mexico, the next two are Maui and La Silla.
_OTHER_SITES = {
    "west": (20.71, -49.59, 3058.0),
    "south": (-29.01, 35.98, 2515.0),
    "north": (48.5, -16.7, 230.0),
    "east": (18.3, 39.9, 500.0),
}
_MAX_SITES = 1 + len(_OTHER_SITES)
_FIRST_NORAD_ID = 90101  # clear of the numbers of the built-in orbits
_DEFAULT_HOURS = 1.0
_BEFORE_DARKNESS_S = 120.0  # time for the sites to join and be given their tasks
_PLATE_EAST_DEG = -7.0  # of the first site, which is midway between the second and the third
_PLATE_INCLINATION_DEG = 3.0
_MAX_PLATE_MEASUREMENTS = 10**5  # more than a night gives
# Each site's object lies this much further from the first site than the site does, so that no other sees it as well.
_OUTWARD_FACTOR = 1.4
_TUMBLER_DURATION_S = 720.0  # several turns
_STEADY_DURATION_S = 270.0
# Simulated seconds to a real second: slow enough to watch an observation, and fast through the waits.
_OBSERVING_SPEED = 40.0
_WAITING_SPEED = 300.0


@dataclass(frozen=True)
class DemoNetwork:
    """A night at several sites, ready to be run.

    Attributes:
        night: The API's configuration and all the targets, of which the plate is the last.
        sites: The configuration of each site.
    """

    night: DemoNight
    sites: list[Config]

    @property
    def config(self) -> Config:
        """The API's configuration."""
        return self.night.config

    @property
    def span(self) -> Interval:
        """From when to when the network runs."""
        return self.night.span

    def stage(self, folder: Path, clock: VirtualClock, stack: ExitStack) -> tuple[Hub, NightRunner]:
        """Build the hub and the sites, joined by a broker in memory.

        Args:
            folder: Where the hub's data go. Each site's go under `sites` within it.
            clock: Set to the start of the night.
            stack: Closes the databases afterwards.

        Returns:
            The hub, which the caller runs, and the function to run beside it. That function runs the sites.
        """
        broker = MemoryBroker(clock)
        hub = Hub(self.config, stack.enter_context(closing(Database(folder))), clock, broker)
        observatories = []
        skies = []
        for config in self.sites:
            database = stack.enter_context(closing(Database(folder / "sites" / str(config.network.name))))
            site, sky = simulated_observatory(config, database, clock, broker)
            stack.callback(site.store.close)
            sky.satellites.update({target.elements.norad_id: target.truth for target in self.night.roles})
            observatories.append(site)
            skies.append(sky)

        async def run_site(site: Observatory, sky: SimulatedSky) -> None:
            speaker.set(f"{site.config.network.name}:")
            await site.run(populate(site, sky, frozenset(sky.satellites)))

        async def run_night(speed: float | None, on_score: ScoreCallback) -> None:
            async def run_and_report() -> None:
                await on_score(await self._run_to_end(hub, observatories, clock, speed))

            running = [asyncio.create_task(run_site(site, sky)) for site, sky in zip(observatories, skies, strict=True)]
            try:
                await race(run_and_report(), asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED))
            finally:
                for site in observatories:
                    site.stopping.set()
                await asyncio.gather(*running)

        return hub, run_night

    async def _run_to_end(
        self, hub: Hub, sites: list[Observatory], clock: VirtualClock, speed: float | None
    ) -> dict[str, Any]:
        """Submit the tasks once every site has joined, let the night run out, and score it."""
        while len(hub.registry.profiles) < len(sites):
            await clock.sleep(1.0)
        await hub.store.write(self.night.submit)
        await hub.planner.replan()

        while clock.now_tai_s() < self.span.end_tai_s + END_MARGIN_S or await _is_network_busy(hub, sites):
            is_observing = any(site.sequencer.slot for site in sites)
            clock.speed = speed or (_OBSERVING_SPEED if is_observing else _WAITING_SPEED)
            await clock.sleep(POLL_INTERVAL_S)

        site_scores = [await site.store.read(partial(_site_score, site=site)) for site in sites]
        score = await hub.store.read(self.night.score)
        plate_scores = await hub.store.read(self._plate_scores)
        frame_count = sum(site_score["frames"] for site_score in site_scores)
        return {**score, "frames": frame_count, "sites": site_scores, "plate": plate_scores}

    def _plate_scores(self, session: Session) -> list[dict[str, Any]]:
        """Score the network's estimate of the plate's attitude, and then what each site's measurements give alone."""
        plate = self.night.roles[-1]
        norad_id = plate.elements.norad_id
        points = [point for _, point in latest_measurements(session, norad_id, _MAX_PLATE_MEASUREMENTS)]
        scores = [_plate_score(plate, "all", len(points), estimate_of(session, norad_id))]
        for config in self.sites:
            site_points = [point for point in points if str(point.site) == str(config.location)]
            if site_points:
                assessor = Assessor(plate.elements, plate.model)
                assessor.add(site_points)
                estimate = assessor.assess().to_json()
                scores.append(_plate_score(plate, str(config.network.name), len(site_points), estimate))
        return scores


def _plate_score(plate: DemoTarget, sites: str, measurement_count: int, estimate: dict[str, Any]) -> dict[str, Any]:
    """Compare the attitude in an estimate's JSON with the truth, allowing for the plate's symmetries."""
    tumble = plate.truth.attitude
    assert plate.model
    assert isinstance(tumble, FreeTumble)
    shape = estimate.get("shape") or {}
    found = shape.get("attitude") or {}
    error_deg = None
    if found:
        tai_s = parse_utc(found["time"])
        quaternion = np.array(found["quaternion"])
        attitude = AttitudeEstimate(tai_s, quaternion, np.zeros(3), 0.0, symmetries(plate.model), False)
        error_deg = float(attitude.error_deg(tumble.state(tai_s)[QUATERNION]))
    return {
        "sites": sites,
        "measurements": measurement_count,
        "converged": found.get("converged", False),
        "sigma_deg": found.get("sigma_deg"),
        "error_deg": error_deg,
    }


async def _is_network_busy(hub: Hub, sites: list[Observatory]) -> bool:
    for site in sites:
        if await is_busy(site):
            return True
        status = await site.status()
        if not status["network"]["caught_up"]:
            return True
    return bool(hub.estimation and hub.estimation.backlog)


def _site_score(session: Session, site: Observatory) -> dict[str, Any]:
    return {
        "name": site.config.network.name,
        "site": str(site.site),
        "tasks_done": len(tasks_in(session, ("done",))),
        "frames": count_frames(session),
        "measurements": sum(count_by_object(session).values()),
    }


def prepare_network(
    count: int, home: Site, catalog: Catalog | None, start_tai_s: float | None, hours: float | None, seed: int
) -> DemoNetwork:
    """Choose a network's sites, its night and its targets.

    Args:
        count: How many sites there are, up to five.
        home: The first site. The others are placed by their longitude from it.
        catalog: Real orbits, from which the first site's targets are chosen. With None, each site gets a made-up one.
        start_tai_s: When to begin. With None, it is just before the last of the sites grows dark.
        hours: For how long to run. With None, it is one hour.
        seed: Fixes every random draw.

    Raises:
        InputError: If the first site has no darkness or no observable pass.
    """
    places = {"home": home}
    for name, (latitude_deg, east_deg, height_m) in list(_OTHER_SITES.items())[: count - 1]:
        places[name] = Site(latitude_deg, round(_wrapped_deg(home.longitude_deg + east_deg), 6), height_m)

    night = prepare_night(home, catalog, start_tai_s, hours if start_tai_s else None, seed)
    darkness = _shared_darkness(list(places.values()), night)
    start_tai_s = start_tai_s or max(darkness.start_tai_s - _BEFORE_DARKNESS_S, night.span.start_tai_s)
    span = Interval(start_tai_s, start_tai_s + 3600 * (hours or _DEFAULT_HOURS))

    if catalog:
        # The targets are chosen again, now that the span is known.
        night = prepare_night(home, catalog, start_tai_s, span.duration_s / 3600, seed)
        roles = night.roles
        catalog_sets = night.element_sets
    else:
        roles = _one_target_per_site(list(places.values()), span, seed)
        catalog_sets = []
    plate_orbit = geostationary(home, _PLATE_EAST_DEG, start_tai_s)
    plate_orbit = replace(plate_orbit, norad_id=_FIRST_NORAD_ID, inclination_deg=_PLATE_INCLINATION_DEG)
    plate_tai_s = (darkness.overlap(span) or span).start_tai_s + _BEFORE_DARKNESS_S / 2
    roles.append(tumbling_plate(plate_orbit, span, plate_tai_s, seed))
    element_sets = [*catalog_sets, *(target.elements for target in roles)]

    def config(role: str, name: str, place: Site, number: int) -> Config:
        tables = {
            "site": SiteConfig(**asdict(place)),
            "simulation": SimulationConfig(seed=seed * _MAX_SITES + number),
            "network": NetworkConfig().model_copy(update={"role": role, "name": name}),
        }
        return night.config.model_copy(update=tables)

    sites = [config("site", name, place, number) for number, (name, place) in enumerate(places.items())]
    return DemoNetwork(DemoNight(config("api", "api", home, 0), span, element_sets, roles), sites)


def _shared_darkness(places: list[Site], night: DemoNight) -> Interval:
    """Return as much of the first site's night as the others share, leaving out any site that shares none."""
    day = Interval(night.span.start_tai_s, night.span.start_tai_s + DAY_S)
    shared = day
    for place in places:
        for dark in dark_intervals(place, day, night.config.observing.max_sun_elevation_deg):
            overlap = dark.overlap(shared)
            if overlap:
                shared = overlap
                break
    return shared


def _one_target_per_site(places: list[Site], span: Interval, seed: int) -> list[DemoTarget]:
    """Make a geostationary object for each site, where that site sees it best. The first tumbles."""
    home = places[0]
    made = []
    for number, place in enumerate(places, start=1):
        east_deg = _OUTWARD_FACTOR * _wrapped_deg(place.longitude_deg - home.longitude_deg)
        elements = geostationary(home, east_deg, span.start_tai_s)
        elements = replace(elements, norad_id=_FIRST_NORAD_ID + number, name=f"DEMO GEO {number}")
        rng = np.random.default_rng([seed, elements.norad_id])
        request = Request(elements.norad_id, priority=1, not_after_tai_s=span.end_tai_s)
        if number == 1:
            line_of_sight = view_from(place, elements, span.start_tai_s).astrometric_direction
            truth = tumbling_satellite(elements, rng, line_of_sight)
            target = DemoTarget(elements, None, [replace(request, duration_s=_TUMBLER_DURATION_S)], truth, "rotating")
        else:
            truth = steady_satellite(elements, rng)
            target = DemoTarget(elements, None, [replace(request, duration_s=_STEADY_DURATION_S)], truth, "steady")
        made.append(with_integrated_orbit(target, span, seed))
    return made


def _wrapped_deg(longitude_deg: float) -> float:
    return (longitude_deg + 180) % 360 - 180
