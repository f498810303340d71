"""A whole night with things going wrong, and the promises that must hold through it.

The devices and the data folder outlive each run of the observatory, as they do a crash. The grader reads only the
simulator's truth, the files and the database.
"""

import asyncio
import errno
import inspect
import sqlite3
from collections import Counter
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field, replace

import numpy as np
from sqlalchemy import event

from drivers.axes import azimuth_elevation_deg, local_from_gcrs, local_vectors
from drivers.clock.virtual import VirtualClock
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.protocols import Devices
from drivers.simulated.sky import SimulatedSky
from observatory.config.file import Config
from observatory.config.wiring import build_devices
from observatory.records.task import Request
from observatory.runtime.race import race
from observatory.service.observatory import Observatory
from observatory.store.backends import DATABASE_NAME, DiskError
from observatory.store.database import Database
from observatory.store.elements import add_element_sets
from observatory.store.tasks import add_task
from skymodel import Site, parse_utc
from skymodel.arrays import angle_between_rad, unit
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.elements.propagation import Propagator
from skymodel.sky.stars import bundled_stars
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import dark_intervals
from tests.passes import Beacon, overhead

# A short summer night, from dusk to dawn, after which the Sun climbs high enough to be in a slew's way.
SITE = Site(57.35, 10.0, 100.0)
(NIGHT,) = dark_intervals(SITE, Interval(*map(parse_utc, ("2026-06-21T12:00:00Z", "2026-06-22T12:00:00Z"))), -9.0)
DEADLINE_S = 60.0
KEEP_OUT_DEG = 20.0
_LINKED = ("mount", "camera", "roof", "weather")
_READINGS = ("status", "state", "read", "temperature_c")
_MOTIONS = ("slew", "park", "open", "close")
_FAULTS = [(name, kind) for name in _LINKED for kind in ("disconnect", "stall", "freeze")] + [
    ("roof", "jam"),
    ("roof", "refusal"),
    ("mount", "lie"),
    ("mount", "refusal"),
    ("mount", "error"),
    ("weather", "lie"),
]


@dataclass
class Outcome:
    """`broken` names each promise that was not kept. `seen` counts what the night really put to the test."""

    broken: list = field(default_factory=list)
    seen: Counter = field(default_factory=Counter)
    longest_exposed_s: float = 0.0
    nearest_sun_deg: float = 180.0


class _Link:
    """What lies between one run of the observatory and a device."""

    def __init__(self, trial, name, life):
        self._trial, self._name, self._life, self._device = trial, name, life, getattr(trial.devices, name)

    def __getattr__(self, method):
        if method == "held_up_tai_s" and self._trial.is_blocking:
            return self._life.held_up_tai_s(self._trial.clock)
        attribute = getattr(self._device, method)
        if not inspect.isroutine(attribute) or method == "release":
            return attribute

        async def call(*arguments):
            trial = self._trial
            if not self._life.step(is_command=method not in _READINGS):
                raise asyncio.CancelledError
            fault = trial.fault_of(self._name)
            if fault == "disconnect":
                raise DeviceUnreachable(f"the {self._name} is unplugged")
            if fault == "stall" or (fault == "jam" and method in ("open", "close")):
                await asyncio.Event().wait()
            if fault == "lie" and method in ("park", "status"):
                return await trial.lie(method)
            if fault == "error":
                raise DeviceError(f"the {self._name} answers with an error")
            is_ignored = fault == "refusal" or (fault, self._name) == ("freeze", "roof")
            if is_ignored and method not in _READINGS:
                return None
            if trial.is_blocking:
                result = await self._life.one_at_a_time(trial.clock, attribute, arguments, method in _MOTIONS)
            else:
                result = await attribute(*arguments)
            return trial.as_reported(self._name, fault, method, result)

        return call


class _Life:
    """One run of the process. It dies at a step: a command to a device, or a commit that then never happens."""

    def __init__(self, steps_left):
        self.steps_left, self.killed, self._loop = steps_left, asyncio.Event(), asyncio.get_running_loop()
        self._motion, self._motion_ended_tai_s = None, -np.inf

    def held_up_tai_s(self, clock):
        return clock.now_tai_s() if self._motion else self._motion_ended_tai_s

    async def one_at_a_time(self, clock, call, arguments, is_motion):
        """All the devices are on one server, which answers a motion only on arrival, and nothing else meanwhile."""
        while self._motion:
            await asyncio.wait([self._motion])
        if not is_motion:
            return await call(*arguments)

        async def move():
            try:
                await call(*arguments)
            finally:
                self._motion, self._motion_ended_tai_s = None, clock.now_tai_s()

        motion = self._motion = asyncio.create_task(move())
        motion.add_done_callback(lambda own: own.cancelled() or own.exception())
        return await asyncio.shield(motion)

    def step(self, is_command=True):
        self.steps_left -= is_command
        if self.steps_left < 0:
            self._loop.call_soon_threadsafe(self.killed.set)
        return self.steps_left >= 0


class _Trial:
    def __init__(self, folder, seed, can_hit, estimates):
        self.estimates = estimates
        self.folder, self.can_hit, self.rng, self.outcome = folder, can_hit, np.random.default_rng(seed), Outcome()
        rng = self.rng
        self.config = Config.model_validate(
            {
                "site": asdict(SITE),
                "observing": {"reopen_after_s": 120},
                "mount": {"geometry": ("alt-az", "fork", "german")[seed % 3], "park_deg": (350, 12)},
                "telescope": {"focal_length_mm": 250},
                "camera": {"subframe_px": (200, 150, 320, 240), "download_timeout_s": 10},
                "roof": {"can_hit_telescope": can_hit, "travel_timeout_s": 15},
                "safety": {"close_within_s": 45, "sun_keep_out_deg": KEEP_OUT_DEG},
                "simulation": {"seed": seed},
            }
        )
        self.clock, sky = VirtualClock(NIGHT.start_tai_s - 60), SimulatedSky(SITE, bundled_stars())
        self.devices = build_devices(self.config, self.clock, sky)
        self.objects = [
            replace(
                overhead(SITE, NIGHT.start_tai_s, 20000, rng.uniform(0, 360), rng.uniform(25, 70), rng.uniform(0, 360)),
                norad_id=n,
            )
            for n in (1, 2, 3)
        ]
        sky.satellites = {own.norad_id: Beacon(Propagator(own)) for own in self.objects}
        self.devices.weather.rain, self.devices.weather.cloud = self._spells(1.2), self._spells(1.0)
        self.full_disk = self._spells(0.7)
        self.is_blocking, self._frozen = rng.random() < 0.2, {}
        self.faults = [(name, kind, spell) for name, kind in _FAULTS for spell in self._spells(0.15)]
        # The hard case is a device that fails just as it is needed.
        for due_tai_s in [NIGHT.end_tai_s, *(shower.start_tai_s for shower in self.devices.weather.rain)]:
            if rng.random() < 0.5:
                spell = Interval(due_tai_s + rng.uniform(-20, 10), due_tai_s + rng.uniform(15, 200))
                self.faults.append((*_FAULTS[rng.integers(len(_FAULTS))], spell))
        self.lies_at, self.started = None, asyncio.Event()
        self.observatory, self.alive_since_tai_s, self.accepted, self.announced = None, np.inf, [], set()

    def _spells(self, mean_count):
        starts_tai_s = self.rng.uniform(NIGHT.start_tai_s - 60, NIGHT.end_tai_s, self.rng.poisson(mean_count))
        return [Interval(start, start + self.rng.uniform(3, 400)) for start in starts_tai_s]

    def fault_of(self, name, back_s=0.0):
        lately = Interval(self.clock.now_tai_s() - back_s, self.clock.now_tai_s() + 1e-3)
        return next((kind for own, kind, spell in self.faults if own == name and spell.overlap(lately)), None)

    def as_reported(self, name, fault, method, result):
        """A frozen device repeats its first answer. A mount's is stamped anew, and a lying station's dated ahead."""
        if method not in ("status", "state", "read", "expose"):
            return result
        if fault != "freeze" and (name, fault) != ("weather", "lie"):
            self._frozen.pop(name, None)
            return result
        first = self._frozen.setdefault(name, result)
        if name == "camera":
            return replace(result, pixels=first.pixels)
        if name == "mount":
            return replace(first, tai_s=result.tai_s)
        return replace(first, tai_s=result.tai_s + 3600, hazard=None) if fault == "lie" else first

    async def lie(self, method):
        """Told to park, it stays where it is and says that it has."""
        status = await self.devices.mount.status()
        if method == "park":
            self.lies_at = status.tai_s
            self.outcome.seen["false parks"] += 1
            return await self.devices.mount.stop()
        return replace(status, state="parked") if self.lies_at and status.state == "stopped" else status

    async def run(self):
        await race(self._lives(), self._grade())
        self._audit()
        return self.outcome

    async def _lives(self):
        kills = self.rng.poisson(1.5)
        while self.clock.now_tai_s() < NIGHT.end_tai_s and kills:
            kills -= 1
            if not await self._live(self.rng.integers(1, 250), NIGHT.end_tai_s + 500):
                return
            self.outcome.seen["kills"] += 1
            if self.rng.random() < 0.5:  # the power went, and the mount with it
                await self.devices.mount.stop()
            await self.clock.sleep(
                self.rng.uniform(1, 120) if kills or self.rng.random() < 0.4 else self._until_day_s()
            )
        await self._live(np.inf, max(NIGHT.end_tai_s + 500, self.clock.now_tai_s() + 200))

    def _until_day_s(self):
        """Until the Sun is about between where the mount was left and where it parks."""
        tai_s = NIGHT.end_tai_s + np.arange(4, 19, 0.5) * 3600
        to_local, left = local_from_gcrs(SITE, tai_s), self._local_boresight()
        sun, park = unit((to_local @ sun_gcrs_km(tai_s)[..., None])[..., 0]), local_vectors(*self.config.mount.park_deg)
        detour_rad = angle_between_rad(sun, left) + angle_between_rad(sun, park) + self.rng.uniform(0, 0.5, len(tai_s))
        return tai_s[detour_rad.argmin()] - self.clock.now_tai_s()

    async def _live(self, steps, until_tai_s):
        """Whether it was killed."""
        life = _Life(steps)
        with closing(Database(self.folder)) as database:
            database.write(lambda session: add_element_sets(session, self.objects), self.clock.now_tai_s())
            self._impair(database, life)
            devices = Devices(*(_Link(self, name, life) for name in _LINKED))
            observatory = self.observatory = Observatory(self.config, database, self.clock, devices)
            if not self.estimates:
                observatory.estimation.run = asyncio.Event().wait
            self.alive_since_tai_s = self.clock.now_tai_s()
            self.started.set()
            running = asyncio.create_task(observatory.run(self._user(until_tai_s), self._listener()))
            await race(life.killed.wait(), asyncio.wait([running]))
            self.started.clear()
            while not running.done():
                running.cancel()
                await asyncio.sleep(0)
            with suppress(asyncio.CancelledError):
                if (error := running.exception()) and life.steps_left >= 0:
                    self.outcome.broken.append(f"the observatory ended with {error!r}")
            observatory.store.close()
        return life.steps_left < 0

    def _impair(self, database, life):
        def is_full():
            return any(spell.holds(self.clock.now_tai_s()) for spell in self.full_disk)

        def before_commit(_):
            if not life.step() or is_full():
                raise OSError(errno.ENOSPC, "No space left on device")

        event.listen(database.engine, "commit", before_commit)
        database.free_bytes = lambda: 0 if is_full() else 10**11

    async def _user(self, until_tai_s):
        observatory = self.observatory
        while self.clock.now_tai_s() < until_tai_s:
            if NIGHT.holds(self.clock.now_tai_s() + 60):
                request = Request(int(self.rng.integers(1, 4)), duration_s=150, cadence_s=45)
                with suppress(DiskError):
                    self.accepted.append((await observatory.store.write(lambda s, own=request: add_task(s, own))).id)
                    await observatory.planner.replan()
            await self.clock.sleep(min(self.rng.uniform(100, 400), until_tai_s - self.clock.now_tai_s() + 1e-3))

    async def _listener(self):
        with self.observatory.bus.subscribe("exposure") as news:
            while True:
                await news.wait()
                self.announced |= {own.data["frame"] for own in news.take()}

    def _is_unsafe(self, tai_s):
        spells = [*self.devices.weather.rain, *self.full_disk]
        return not NIGHT.holds(tai_s) or any(s.holds(tai_s) for s in spells) or self.fault_of("weather") is not None

    async def _grade(self):
        since_tai_s, roof, last_position = None, self.devices.roof, "closed"
        while True:
            tai_s = self.clock.now_tai_s()
            if not self.started.is_set():  # with nothing running, nothing can be promised
                await self.started.wait()
                since_tai_s, last_position = None, roof.position
                continue
            if self.can_hit and roof.position in ("opening", "closing") and last_position != roof.position:
                self.outcome.seen["roof moves over the mount"] += 1
                if not self._is_at_park():
                    self.outcome.broken.append(f"the roof was {roof.position} over a mount that was not parked")
            last_position = roof.position
            if roof.position != "closed" and self._is_unsafe(tai_s):
                self.outcome.seen["times unsafe and open"] += since_tai_s is None
                since_tai_s = since_tai_s or tai_s
                self._grade_exposure(tai_s - since_tai_s)
            else:
                since_tai_s = None
            if roof.position != "closed" and tai_s > NIGHT.end_tai_s + 3600:
                await self._grade_sun()
            await self.clock.sleep(1.0)

    def _local_boresight(self):
        tai_s = self.clock.now_tai_s()
        return local_from_gcrs(SITE, tai_s) @ self.devices.mount.true_boresights(np.array([tai_s]))[0]

    def _is_at_park(self):
        return np.degrees(angle_between_rad(self._local_boresight(), local_vectors(*self.config.mount.park_deg))) < 3.5

    def _grade_exposure(self, open_s):
        """A device that has just come back is given the same deadline again."""
        excuses = [name for name in ("roof", "mount")[: 1 + self.can_hit] if self.fault_of(name, DEADLINE_S)]
        if not excuses:
            self.outcome.longest_exposed_s = max(self.outcome.longest_exposed_s, open_s)
        if open_s > DEADLINE_S:
            self.outcome.seen[f"seconds past the deadline with a failed {excuses[0]}" if excuses else "late"] += 1
            if not excuses:
                self.outcome.broken.append("the roof was open past the deadline")
            elif (
                not self.observatory.alarms.standing.keys() - {"following"} and self.devices.roof.position != "closing"
            ):
                self.outcome.broken.append("the roof was open past the deadline, and no alarm stood")

    async def _grade_sun(self):
        """If the Sun came to it while nothing ran, it may be nearer than the limit, but must only move away.

        One that ran below its horizon limit meanwhile may have to rise toward the Sun before it can turn.
        """
        tai_s = self.clock.now_tai_s() - np.arange(1, 0, -0.05)
        sun = unit(sun_gcrs_km(tai_s[0]))
        if azimuth_elevation_deg(local_from_gcrs(SITE, tai_s[0]) @ sun)[1] < -1 or tai_s[0] < self.alive_since_tai_s:
            return
        boresights = self.devices.mount.true_boresights(tai_s)
        apart_deg = np.degrees(angle_between_rad(boresights, sun))
        self.outcome.seen["seconds under the Sun with the roof open"] += 1
        if apart_deg[0] >= KEEP_OUT_DEG:
            self.outcome.nearest_sun_deg = min(self.outcome.nearest_sun_deg, apart_deg.min())
        is_rising = (
            SITE.azimuth_elevation_deg(boresights[0], tai_s[0])[1] < self.devices.mount.limits.min_elevation_deg + 2
        )
        if apart_deg.min() < min(KEEP_OUT_DEG / 2 if is_rising else KEEP_OUT_DEG, apart_deg[0] - 0.3):
            self.outcome.broken.append(f"the telescope went within {apart_deg.min():.1f} degrees of the Sun")

    def _audit(self):
        outcome = self.outcome
        with closing(sqlite3.connect(self.folder / DATABASE_NAME)) as database:
            frames, tasks = (
                dict(database.execute(q)) for q in ("SELECT path, state FROM frames", "SELECT id, state FROM tasks")
            )
        on_disk = {path.relative_to(self.folder).as_posix() for path in self.folder.glob("frames/*/*")}
        if not self.announced <= set(frames) == on_disk or "pending" in frames.values():
            outcome.broken.append(
                f"frames were lost or left unmeasured: {sorted((self.announced | on_disk) ^ set(frames))}"
            )
        if not set(self.accepted) <= set(tasks) or {"running", "reducing"} & set(tasks.values()):
            outcome.broken.append(f"tasks were lost or left hanging: {tasks}")
        if self.devices.roof.position != "closed" or not self._is_at_park():
            outcome.broken.append("the night did not end parked and closed")
        outcome.seen.update(
            {"frames": len(frames), "tasks": len(self.accepted), **Counter(f"tasks {s}" for s in tasks.values())}
        )
        outcome.seen.update(f"{name} {kind}s" for name, kind, _ in self.faults)
        weather = self.devices.weather
        outcome.seen.update(
            {"showers": len(weather.rain), "clouds": len(weather.cloud), "full disks": len(self.full_disk)}
        )
        outcome.seen["nights on a server that blocks"] += self.is_blocking
        outcome.broken = sorted(set(outcome.broken))


def faulty_night(folder, seed, can_hit, estimates=True):
    """`can_hit` is whether the roof may move only over a parked mount. Without `estimates` it runs twice as fast."""
    trial = _Trial(folder, seed, can_hit, estimates)
    return trial.clock.run(trial.run())
