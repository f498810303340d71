"""The demonstration of a network: several simulated sites and their API, in one process and on one virtual clock."""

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
from observatory.simulation.demo import DemoNight, OnScore, Performance, is_busy, prepare_night
from observatory.simulation.plate import FreeTumble, tumbling_plate
from observatory.simulation.population import populate
from observatory.simulation.rig import simulated_observatory
from observatory.simulation.scenario import Role, flown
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

# Latitudes, degrees east of the first site, and heights. From New Mexico, the next two are Maui and La Silla.
_OTHER_SITES = {
    "west": (20.71, -49.59, 3058.0),
    "south": (-29.01, 35.98, 2515.0),
    "north": (48.5, -16.7, 230.0),
    "east": (18.3, 39.9, 500.0),
}
MOST_SITES = 1 + len(_OTHER_SITES)
_FIRST_NUMBER = 90101
_HOURS = 1.0
_LEAD_S = 120.0
_PLATE_EAST_DEG = -7.0
_OUTWARD = 1.4
_WATCHING_SPEED = 40.0
_WAITING_SPEED = 300.0


@dataclass(frozen=True)
class DemoNetwork:
    """`night` has the API's configuration and the whole cast, of which the plate is the last."""

    night: DemoNight
    sites: list[Config]

    @property
    def config(self) -> Config:
        return self.night.config

    @property
    def span(self) -> Interval:
        return self.night.span

    def stage(self, folder: Path, clock: VirtualClock, stack: ExitStack) -> tuple[Hub, Performance]:
        broker = MemoryBroker(clock)
        skies = []
        hub = Hub(self.config, stack.enter_context(closing(Database(folder))), clock, broker)
        for config in self.sites:
            database = stack.enter_context(closing(Database(folder / "sites" / str(config.network.name))))
            site, sky = simulated_observatory(config, database, clock, broker)
            stack.callback(site.store.close)
            sky.satellites.update({role.elements.norad_id: role.truth for role in self.night.roles})
            skies.append((site, sky))

        async def operate(site: Observatory, sky: SimulatedSky) -> None:
            speaker.set(f"{site.config.network.name}:")
            await site.run(populate(site, sky, frozenset(sky.satellites)))

        async def perform(speed: float | None, on_score: OnScore) -> None:
            async def play() -> None:
                await on_score(await self._play(hub, [site for site, _ in skies], clock, speed))

            running = [asyncio.create_task(operate(*pair)) for pair in skies]
            try:
                await race(play(), asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED))
            finally:
                for site, _ in skies:
                    site.stopping.set()
                await asyncio.gather(*running)

        return hub, perform

    async def _play(
        self, hub: Hub, sites: list[Observatory], clock: VirtualClock, speed: float | None
    ) -> dict[str, Any]:
        while len(hub.registry.profiles) < len(sites):
            await clock.sleep(1.0)
        await hub.store.write(self.night.submit)
        await hub.planner.replan()
        while clock.now_tai_s() < self.span.end_tai_s + 2 or await _is_busy(hub, sites):
            clock.speed = speed or (_WATCHING_SPEED if any(site.sequencer.slot for site in sites) else _WAITING_SPEED)
            await clock.sleep(5.0)
        rows = [await site.store.read(partial(_site_score, site=site)) for site in sites]
        score, plate = await hub.store.read(self.night.score), await hub.store.read(self._plate_score)
        return {**score, "frames": sum(row["frames"] for row in rows), "sites": rows, "plate": plate}

    def _plate_score(self, session: Session) -> list[dict[str, Any]]:
        """The network's own estimate of its attitude, and then what each site's measurements give alone."""
        role = self.night.roles[-1]
        model = role.model
        tumble = role.truth.attitude
        assert model
        assert isinstance(tumble, FreeTumble)
        points = [point for _, point in latest_measurements(session, role.elements.norad_id, 10**5)]
        views = {"all": (points, estimate_of(session, role.elements.norad_id))}
        for config in self.sites:
            if own := [point for point in points if str(point.site) == str(config.location)]:
                (assessor := Assessor(role.elements, model)).add(own)
                views[str(config.network.name)] = own, assessor.assess().to_json()
        rows = []
        for name, (own, estimate) in views.items():
            found = (estimate.get("shape") or {}).get("attitude") or {}
            error_deg = None
            if found:
                tai_s = parse_utc(found["time"])
                quaternion = np.array(found["quaternion"])
                attitude = AttitudeEstimate(tai_s, quaternion, np.zeros(3), 0.0, symmetries(model), False)
                error_deg = float(attitude.error_deg(tumble.state(tai_s)[:4]))
            said = {"converged": found.get("converged", False), "sigma_deg": found.get("sigma_deg")}
            rows.append({"sites": name, "measurements": len(own), **said, "error_deg": error_deg})
        return rows


async def _is_busy(hub: Hub, sites: list[Observatory]) -> bool:
    for site in sites:
        if await is_busy(site) or not (await site.status())["network"]["caught_up"]:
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
    """Without a start it begins as the last of the sites grows dark. A `catalog`'s cast is that of the first site."""
    places = {"home": home} | {
        name: Site(latitude_deg, round((home.longitude_deg + east_deg + 180) % 360 - 180, 6), height_m)
        for name, (latitude_deg, east_deg, height_m) in list(_OTHER_SITES.items())[: count - 1]
    }
    night = prepare_night(home, catalog, start_tai_s, hours if start_tai_s else None, seed)
    shared = _shared_darkness(list(places.values()), night)
    start_tai_s = start_tai_s or max(shared.start_tai_s - _LEAD_S, night.span.start_tai_s)
    span = Interval(start_tai_s, start_tai_s + 3600 * (hours or _HOURS))
    if catalog:
        night = prepare_night(home, catalog, start_tai_s, span.duration_s / 3600, seed)
    roles = night.roles if catalog else _one_for_each(list(places.values()), span, seed)
    orbit = replace(geostationary(home, _PLATE_EAST_DEG, start_tai_s), norad_id=_FIRST_NUMBER, inclination_deg=3.0)
    roles.append(tumbling_plate(orbit, span, (shared.overlap(span) or span).start_tai_s + _LEAD_S / 2, seed))
    element_sets = [*(night.element_sets if catalog else ()), *(role.elements for role in roles)]

    def config(role: str, name: str, place: Site, number: int) -> Config:
        own = {
            "site": SiteConfig(**asdict(place)),
            "simulation": SimulationConfig(seed=seed * MOST_SITES + number),
            "network": NetworkConfig().model_copy(update={"role": role, "name": name}),
        }
        return night.config.model_copy(update=own)

    sites = [config("site", name, place, number) for number, (name, place) in enumerate(places.items())]
    return DemoNetwork(DemoNight(config("api", "api", home, 0), span, element_sets, roles), sites)


def _shared_darkness(places: list[Site], night: DemoNight) -> Interval:
    """As much of the first site's night as the others share, leaving out any that shares none."""
    day = Interval(night.span.start_tai_s, night.span.start_tai_s + DAY_S)
    shared = day
    for place in places:
        parts = (
            dark.overlap(shared) for dark in dark_intervals(place, day, night.config.observing.max_sun_elevation_deg)
        )
        shared = next(filter(None, parts), shared)
    return shared


def _one_for_each(places: list[Site], span: Interval, seed: int) -> list[Role]:
    """A geostationary object for each site, where that one sees it best; the first tumbles."""
    roles = []
    for number, place in enumerate(places, start=1):
        east_deg = _OUTWARD * ((place.longitude_deg - places[0].longitude_deg + 180) % 360 - 180)
        elements = geostationary(places[0], east_deg, span.start_tai_s)
        elements = replace(elements, norad_id=_FIRST_NUMBER + number, name=f"DEMO GEO {number}")
        rng = np.random.default_rng([seed, elements.norad_id])
        request = Request(elements.norad_id, 1, None, span.end_tai_s)
        if number == 1:
            truth = tumbling_satellite(
                elements, rng, view_from(place, elements, span.start_tai_s).astrometric_direction
            )
            role = Role(elements, None, [replace(request, duration_s=720.0)], truth, "rotating")
        else:
            role = Role(elements, None, [replace(request, duration_s=270.0)], steady_satellite(elements, rng), "steady")
        roles.append(flown(role, span, seed))
    return roles
