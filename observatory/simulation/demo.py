"""The demonstration night: the real service, on simulated devices and a virtual clock.

`prepare_night` chooses the night and its targets. The `DemoNight` that it returns builds the service, runs it and
scores its results against the truth.
"""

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
from observatory.planning.windows import SiteConstraints
from observatory.runtime.race import race
from observatory.service.observatory import Observatory
from observatory.simulation.built_in import built_in_orbits
from observatory.simulation.population import populate
from observatory.simulation.rig import simulated_observatory
from observatory.simulation.scenario import DemoTarget, choose_targets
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

DEFAULT_SITE = Site(35.88, -106.67, 2650.0)  # in New Mexico
_BUILT_IN_DAY = "2026-01-20T12:00:00Z"  # fixed, so that a seed gives the same night whenever it is run
_BEFORE_DUSK_S = 90.0  # so that the viewer sees the observatory open
_DUSK_SEARCH_S = 1.2 * DAY_S  # a little over a day, to hold the next dusk even if it is dark now
_MIN_NIGHT_S = 1800  # with less than this left of a night, the demonstration runs on to the next dawn
_MAX_HOURS = 30.0  # a polar night has no dawn
_ARCHIVE_RANDOM_STREAM = 2  # keeps the earlier light curves' draws apart from the target's own

# Simulated seconds to a real second: slow enough to watch an observation, and fast through the waits.
_LOW_OBJECT_SPEED = 15.0
_HIGH_OBJECT_SPEED = 40.0
_WAITING_SPEED = 1500.0
POLL_INTERVAL_S = 5.0  # how often the speed is set, and the end of the night looked for
END_MARGIN_S = 2  # lets the service notice that the last deadlines have passed

# Is given the score when the night is over.
ScoreCallback = Callable[[dict[str, Any]], Awaitable[None]]
# Runs a night beside its service. It takes a speed for the clock, or None to let that vary, and the callback.
NightRunner = Callable[[float | None, ScoreCallback], Coroutine[Any, Any, None]]


@dataclass(frozen=True)
class DemoNight:
    """A night at one site, ready to be run.

    Attributes:
        config: The observatory's configuration.
        span: From when to when it runs.
        element_sets: The catalogue that the observatory is given.
        roles: The objects to be observed, each with its truth.
    """

    config: Config
    span: Interval
    element_sets: list[ElementSet]
    roles: list[DemoTarget]

    def submit(self, session: Session) -> None:
        """Store what a user would: elements, models, tasks, and the light curves of earlier nights."""
        add_element_sets(session, self.element_sets)
        for target in self.roles:
            if target.model:
                set_model(session, target.elements.norad_id, target.model)
            for request in target.requests:
                add_task(session, request)
            if family_of(target.elements):
                # Its made-up shape is its own, whatever a real catalogue calls it.
                choose_family(session, target.elements.norad_id, None)
        add_measurements(session, self.earlier_curves)

    @cached_property
    def earlier_curves(self) -> list[Measurement]:
        """Light curves from earlier nights of the objects that have no model, for their signatures to learn from."""
        site = self.config.location
        seed = self.config.simulation.seed
        points: list[Measurement] = []
        for target in self.roles:
            if isinstance(target.truth, TracedSatellite):
                rng = np.random.default_rng([seed, target.elements.norad_id, _ARCHIVE_RANDOM_STREAM])
                points += target.truth.earlier_curves(target.elements, site, self.span.start_tai_s, rng)
        return points

    def stage(self, folder: Path, clock: VirtualClock, stack: ExitStack) -> tuple[Observatory, NightRunner]:
        """Build the observatory, with the night's tasks in its store and the targets in its sky.

        Args:
            folder: Where its data go.
            clock: Set to the start of the night.
            stack: Closes the database afterwards.

        Returns:
            The observatory, which the caller runs, and the function to run beside it.
        """
        database = stack.enter_context(closing(Database(folder)))
        database.write(self.submit, clock.now_tai_s())
        observatory, sky = simulated_observatory(self.config, database, clock)
        sky.satellites.update({target.elements.norad_id: target.truth for target in self.roles})

        async def run_night(speed: float | None, on_score: ScoreCallback) -> None:
            async def run_and_report() -> None:
                await on_score(await self._run_to_end(observatory, clock, speed))

            await race(run_and_report(), populate(observatory, sky, frozenset(sky.satellites)))

        return observatory, run_night

    def score(self, session: Session) -> dict[str, Any]:
        """Return as JSON what was done, and each object's estimates beside its truth."""
        states = [task.state for task in tasks_in(session)]
        objects = []
        for target in self.roles:
            (described,) = describe_objects(session, [target.elements.norad_id])
            objects.append({**described, **_truth_json(target)})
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

    async def _run_to_end(self, observatory: Observatory, clock: VirtualClock, speed: float | None) -> dict[str, Any]:
        """Let the night run out, and score it. With no `speed`, waits are hurried and observations are not."""
        while clock.now_tai_s() < self.span.end_tai_s + END_MARGIN_S or await is_busy(observatory):
            clock.speed = speed or _viewing_speed(observatory)
            await clock.sleep(POLL_INTERVAL_S)
        return await observatory.store.read(self.score)


def _viewing_speed(observatory: Observatory) -> float:
    slot = observatory.sequencer.slot
    if not slot:
        return _WAITING_SPEED
    return _LOW_OBJECT_SPEED if slot.elements.is_low_orbit else _HIGH_OBJECT_SPEED


def _truth_json(target: DemoTarget) -> dict[str, Any]:
    attitude = target.truth.attitude
    changes = []
    if isinstance(attitude, Switching):
        changes.append({"time": format_utc(attitude.tai_s, 0), "to": target.true_mode})
    manoeuvres = []
    if target.true_burn:
        burn_tai_s, delta_v_m_s = target.true_burn
        manoeuvres.append({"time": format_utc(burn_tai_s, 0), "delta_v_m_s": float(length(delta_v_m_s))})
    return {
        "true_mode": target.true_mode,
        # The tumbler that has a model turns about two axes, and so has no one period.
        "true_period_s": attitude.period_s if isinstance(attitude, Tumble) and not target.model else None,
        "true_manoeuvres": manoeuvres,
        "true_changes": changes,
        "true_attitude_law": target.true_law,
        "truly_departs": target.truly_departs,
    }


async def is_busy(observatory: Observatory) -> bool:
    """Tell whether an observatory is still closing, observing, reducing frames or estimating."""

    def has_work(session: Session) -> bool:
        return bool(tasks_in(session, ("running", "reducing")) or count_frames(session, only_pending=True))

    is_closing = observatory.sequencer.state == "closing"
    return is_closing or await observatory.store.read(has_work) or bool(observatory.estimation.backlog)


def prepare_night(
    site: Site, catalog: Catalog | None, start_tai_s: float | None, hours: float | None, seed: int
) -> DemoNight:
    """Choose a night and its targets.

    Args:
        site: Where the observatory is.
        catalog: Real orbits to choose from. With None, orbits are made up.
        start_tai_s: When to begin. With None, it is just before the first dusk after the newest element set.
        hours: For how long to run. With None, it runs until dawn.
        seed: Fixes every random draw.

    Raises:
        InputError: If the sky is never dark in that time, or no object has an observable pass.
    """
    config = Config(
        site=SiteConfig(**asdict(site)),
        simulation=SimulationConfig(seed=seed),
        planning=PlanningConfig(follow_up_share=0),
    )
    limits = SiteConstraints(site, config.observing, DEFAULT_LIMITS)

    def nights_in(span: Interval) -> list[Interval]:
        nights = dark_intervals(site, span, config.observing.max_sun_elevation_deg)
        if not nights:
            raise InputError(
                f"at {site} the sky is not dark between {format_utc(span.start_tai_s, 0)} and "
                f"{format_utc(span.end_tai_s, 0)}; choose another --start, or more --hours"
            )
        return nights

    if start_tai_s is None:
        day_tai_s = parse_utc(_BUILT_IN_DAY)
        if catalog:
            day_tai_s = max(elements.epoch_tai_s for elements in catalog.element_sets)
        nights = nights_in(Interval(day_tai_s, day_tai_s + _DUSK_SEARCH_S))
        dusks_tai_s = [night.start_tai_s for night in nights if night.start_tai_s > day_tai_s]
        start_tai_s = dusks_tai_s[0] - _BEFORE_DUSK_S if dusks_tai_s else day_tai_s
    if hours is None:
        nights = nights_in(Interval(start_tai_s, start_tai_s + 2 * DAY_S))
        first_night = next((night for night in nights if night.duration_s > _MIN_NIGHT_S), nights[0])
        hours = min((first_night.end_tai_s - start_tai_s) / 3600, _MAX_HOURS)

    span = Interval(start_tai_s, start_tai_s + hours * 3600)
    nights = nights_in(span)
    element_sets = catalog.all_nearest(start_tai_s) if catalog else built_in_orbits(nights, limits)
    roles = choose_targets(element_sets, span, limits, seed)
    if not roles:
        raise InputError(
            f"no object has a sunlit pass in a dark sky at {site} between {format_utc(span.start_tai_s, 0)} and "
            f"{format_utc(span.end_tai_s, 0)}; low orbits are lit near dusk and dawn, so change --start or --hours"
        )
    return DemoNight(config, span, element_sets, roles)
