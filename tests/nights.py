"""Running the observatory in a test: in this process on a virtual clock, or as a real server."""

import json
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path

import httpx

from drivers.clock.virtual import VirtualClock
from observatory.config.file import Config
from observatory.simulation.population import populate
from observatory.simulation.rig import simulated_observatory
from observatory.store.database import Database
from observatory.store.elements import add_element_sets
from observatory.store.tasks import add_task, task_by_id
from tests.orbits import GEO, LOW, SITE

PROGRAM = Path(sys.executable).with_name("ravenwatch")
DUSK, DARK, DAWN = "2026-02-11T01:25:00Z", "2026-02-11T04:00:00Z", "2026-02-11T13:17:00Z"


class Night:
    """What a scenario gets: the observatory, and shorthand for what a user would do with it."""

    def __init__(self, observatory, sky):
        self.observatory, self.sky, self.clock, self.store = observatory, sky, observatory.clock, observatory.store
        self.mount, self.roof = observatory.devices.mount, observatory.devices.roof

    async def submit(self, request):
        task = await self.store.write(lambda session: add_task(session, request))
        await self.observatory.planner.replan()
        return task.id

    async def task(self, task_id):
        return await self.store.read(lambda session: task_by_id(session, task_id))

    async def until_state(self, task_id, *states, within_s=3600):
        for _ in range(within_s // 2):
            if (task := await self.task(task_id)).state in states:
                return task
            await self.clock.sleep(2)
        raise AssertionError(f"task {task_id} is still {task.state}: {task.reason}")

    async def until(self, is_so, within_s=3600):
        for _ in range(2 * within_s):
            if is_so():
                return
            await self.clock.sleep(0.5)
        raise AssertionError(f"it never came to pass: {await self.observatory.status()}")

    async def events(self, topic):
        return [e for e in await self.store.read(lambda session: session.events_after(0, 10**6)) if e.topic == topic]


def run_night(data_dir, start_tai_s, scenario, prepare=lambda night: None, is_populated=True, **tables):
    config, clock = Config.model_validate({"site": asdict(SITE), **tables}), VirtualClock(start_tai_s)
    with closing(Database(data_dir)) as database:
        database.write(lambda session: add_element_sets(session, [LOW, GEO]), start_tai_s)
        night = Night(*simulated_observatory(config, database, clock))
        prepare(night)
        with closing(night.store):
            sky = [populate(night.observatory, night.sky)] if is_populated else []
            clock.run(night.observatory.run(scenario(night), *sky))
    return night


def write_config(folder, tables):
    """JSON's numbers, strings and lists are TOML's too."""
    lines = (f"{name}.{key} = {json.dumps(value)}\n" for name, table in tables.items() for key, value in table.items())
    (folder / "observatory.toml").write_text("".join(lines))
    return folder / "observatory.toml"


@contextmanager
def server(folder, speed=30, port=0, **client_options):
    """`init`, then `serve` with only the clock changed. Yields the process and a client for its API."""
    config = folder / "observatory.toml"
    if not config.exists():
        subprocess.run([PROGRAM, "init", folder], check=True, capture_output=True)
        config.write_text(config.read_text() + f'start = "{DARK}"\nspeed = {speed}\n')
    with (
        (folder / "log").open("a") as log,
        subprocess.Popen(
            [PROGRAM, "serve", "--port", str(port), "--json"], cwd=folder, stdout=subprocess.PIPE, stderr=log
        ) as process,
    ):
        try:
            url = json.loads(process.stdout.readline())["url"]
            with httpx.Client(base_url=f"{url}api/v1", timeout=120, trust_env=False, **client_options) as client:
                yield process, client
        finally:
            process.terminate()


def stream_events(client, within_s=600, **request):
    """(id, topic, data) of each server-sent event."""
    with client.stream("GET", "/events", **request) as response:
        fields, deadline_s = {}, time.monotonic() + within_s
        for line in response.iter_lines():
            assert time.monotonic() < deadline_s, "the event never came"
            name, _, value = line.partition(": ")
            fields[name] = value
            if not line and "data" in fields:
                yield int(fields["id"]), fields["event"], json.loads(fields.pop("data"))
