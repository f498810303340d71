"""The demonstration night: the real service, on simulated devices and a virtual clock."""

from collections.abc import Awaitable, Callable, Coroutine
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from drivers.clock.virtual import VirtualClock
from drivers.simulated.mount import DEFAULT_LIMITS
from drivers.simulated.satellite import Switching, Tumble
from estimator.signature.family import family_of
from observatory.config.file import Config, SimulationConfig, SiteConfig
from observatory.config.planning import PlanningConfig
from observatory.planning.windows import Limits
from observatory.runtime.race import race
from observatory.service.observatory import Observatory
from observatory.simulation.built_in import built_in_orbits
from observatory.simulation.population import populate
from observatory.simulation.rig import simulated_observatory
from observatory.simulation.scenario import Role, cast_night
from observatory.simulation.traced import TracedSatellite
from observatory.store.database import Database
from observatory.store.elements import add_element_sets, set_model
from observatory.store.frames import count_frames
from observatory.store.measurements import add_measurements, count_by_object
from observatory.store.objects import describe_objects
from observatory.store.session import Session
from observatory.store.signatures import choose_family
from observatory.store.tasks import add_task, tasks_in
from skymodel.arrays import length
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError
from skymodel.measurements.record import Measurement
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc, parse_utc
from skymodel.visibility.darkness import dark_intervals

DEFAULT_SITE = Site(35.88, -106.67, 2650.0)
_BUILT_IN_DAY = "2026-01-20T12:00:00Z"
_BEFORE_DUSK_S = 90.0
_WATCHING_SPEED = 15.0
_HIGH_WATCHING_SPEED = 40.0
_WAITING_SPEED = 1500.0
OnScore = Callable[[dict[str, Any]], Awaitable[None]]
Performance = Callable[[float | None, OnScore], Coroutine[Any, Any, None]]


@dataclass(frozen=True)
class DemoNight:
    config: Config
    span: Interval
    element_sets: list[ElementSet]
    roles: list[Role]

    def submit(self, session: Session) -> None:
        """What a user would: elements, models, tasks, and the light curves of earlier nights."""
        add_element_sets(session, self.element_sets)
        for role in self.roles:
            if role.model:
                set_model(session, role.elements.norad_id, role.model)
            for request in role.requests:
                add_task(session, request)
            if family_of(role.elements):
                # Its made-up shape is its own, whatever a real catalogue calls it.
                choose_family(session, role.elements.norad_id, None)
        add_measurements(session, self.earlier_curves)

    @cached_property
    def earlier_curves(self) -> list[Measurement]:
        """Of the objects that have no model."""
        site = self.config.location
        points = list[Measurement]()
        for role in self.roles:
            if isinstance(role.truth, TracedSatellite):
                rng = np.random.default_rng([self.config.simulation.seed, role.elements.norad_id, 2])
                points += role.truth.earlier_curves(role.elements, site, self.span.start_tai_s, rng)
        return points

    def stage(self, folder: Path, clock: VirtualClock, stack: ExitStack) -> tuple[Observatory, Performance]:
        database = stack.enter_context(closing(Database(folder)))
        database.write(self.submit, clock.now_tai_s())
        observatory, sky = simulated_observatory(self.config, database, clock)
        sky.satellites.update({role.elements.norad_id: role.truth for role in self.roles})

        async def perform(speed: float | None, on_score: OnScore) -> None:
            async def play() -> None:
                await on_score(await self.play(observatory, clock, speed))

            await race(play(), populate(observatory, sky, frozenset(sky.satellites)))

        return observatory, perform

    async def play(self, observatory: Observatory, clock: VirtualClock, speed: float | None) -> dict[str, Any]:
        """Let the night run out, and score it. With no `speed`, waits are hurried and observations are not."""
        sequencer = observatory.sequencer
        while clock.now_tai_s() < self.span.end_tai_s + 2 or await is_busy(observatory):
            watching = (
                _WATCHING_SPEED if sequencer.slot and sequencer.slot.elements.is_low_orbit else _HIGH_WATCHING_SPEED
            )
            clock.speed = speed or (watching if sequencer.slot else _WAITING_SPEED)
            await clock.sleep(5.0)
        return await observatory.store.read(self.score)

    def score(self, session: Session) -> dict[str, Any]:
        states = [task.state for task in tasks_in(session)]
        objects = []
        for role in self.roles:
            attitude = role.truth.attitude
            true_period_s = attitude.period_s if isinstance(attitude, Tumble) and not role.model else None
            changes = (
                [{"time": format_utc(attitude.tai_s, 0), "to": role.true_mode}]
                if isinstance(attitude, Switching)
                else []
            )
            (described,) = describe_objects(session, [role.elements.norad_id])
            burns = [
                {"time": format_utc(t, 0), "delta_v_m_s": float(length(dv))} for t, dv in filter(None, [role.true_burn])
            ]
            truth = {
                "true_mode": role.true_mode,
                "true_period_s": true_period_s,
                "true_manoeuvres": burns,
                "true_changes": changes,
                "true_attitude_law": role.true_law,
                "truly_departs": role.truly_departs,
            }
            objects.append({**described, **truth})
        return {
            "start": format_utc(self.span.start_tai_s),
            "end": format_utc(self.span.end_tai_s),
            "tasks_done": states.count("done"),
            "tasks_failed": states.count("failed"),
            "frames": count_frames(session),
            "measurements": sum(count_by_object(session).values()) - len(self.earlier_curves),
            "earlier_measurements": len(self.earlier_curves),
            "objects": objects,
        }


async def is_busy(observatory: Observatory) -> bool:
    def has_work(session: Session) -> bool:
        return bool(tasks_in(session, ("running", "reducing")) or count_frames(session, only_pending=True))

    is_moving = observatory.sequencer.state == "closing"
    return is_moving or await observatory.store.read(has_work) or bool(observatory.estimation.backlog)


def prepare_night(
    site: Site, catalog: Catalog | None, start_tai_s: float | None, hours: float | None, seed: int
) -> DemoNight:
    """Without a start it begins at a dusk, and without `hours` it runs until dawn."""
    config = Config(
        site=SiteConfig(**asdict(site)),
        simulation=SimulationConfig(seed=seed),
        planning=PlanningConfig(follow_up_share=0),
    )
    limits = Limits(site, config.observing, DEFAULT_LIMITS)

    def nights_in(span: Interval) -> list[Interval]:
        nights = dark_intervals(site, span, config.observing.max_sun_elevation_deg)
        if not nights:
            raise InputError(
                f"at {site} the sky is not dark between {format_utc(span.start_tai_s, 0)} and "
                f"{format_utc(span.end_tai_s, 0)}; choose another --start, or more --hours"
            )
        return nights

    if start_tai_s is None:
        day_tai_s = max(e.epoch_tai_s for e in catalog.element_sets) if catalog else parse_utc(_BUILT_IN_DAY)
        nights = nights_in(Interval(day_tai_s, day_tai_s + 1.2 * DAY_S))
        start_tai_s = next((n.start_tai_s - _BEFORE_DUSK_S for n in nights if n.start_tai_s > day_tai_s), day_tai_s)
    if hours is None:
        nights = nights_in(Interval(start_tai_s, start_tai_s + 2 * DAY_S))
        dawn_tai_s = next((night for night in nights if night.duration_s > 1800), nights[0]).end_tai_s
        hours = min((dawn_tai_s - start_tai_s) / 3600, 30.0)
    span = Interval(start_tai_s, start_tai_s + hours * 3600)
    nights = nights_in(span)
    element_sets = catalog.all_nearest(start_tai_s) if catalog else built_in_orbits(nights, limits)
    roles = cast_night(element_sets, span, limits, seed)
    if not roles:
        raise InputError(
            f"no object has a sunlit pass in a dark sky at {site} between {format_utc(span.start_tai_s, 0)} and "
            f"{format_utc(span.end_tai_s, 0)}; low orbits are lit near dusk and dawn, so change --start or --hours"
        )
    return DemoNight(config, span, element_sets, roles)
