"""A network of real processes on loopback: Mosquitto, PostgreSQL, an API, estimators and sites."""

import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import asdict

import httpx

from tests.infrastructure import Mosquitto, free_port, running, wait_for
from tests.nights import PROGRAM, write_config
from tests.orbits import SITE


class Member:
    def __init__(self, folder, tables):
        folder.mkdir()
        write_config(folder, tables)
        self.folder, self.port, self.process = folder, free_port(), None
        self.api = httpx.Client(base_url=f"http://127.0.0.1:{self.port}/api/v1", timeout=120, trust_env=False)

    def start(self):
        with (self.folder / "log").open("a") as log:
            command = [PROGRAM, "serve", "--port", str(self.port)]
            self.process = subprocess.Popen(command, cwd=self.folder, stdout=log, stderr=log)

    def is_healthy(self):
        assert self.process.poll() is None, self.log
        try:
            return self.api.get("/health").status_code == 200
        except httpx.TransportError:
            return False

    def get(self, route, **parameters):
        return self.api.get(route, params=parameters).raise_for_status().json()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @property
    def log(self):
        return (self.folder / "log").read_text()


class Fleet:
    def __init__(self, folder, stack, broker, database_url, shared_tables):
        self._folder, self._stack, self.broker, self._shared = folder, stack, broker, shared_tables
        self.database_url, self.members = database_url, {}

    def add(self, name, role, place=SITE, **tables):
        own = {"site": asdict(place), "network": self.broker.table(role, name if role == "site" else None)}
        own |= {} if role == "site" else {"service": {"database_url": self.database_url}}
        merged = {key: self._shared.get(key, {}) | table for key, table in (self._shared | own | tables).items()}
        self.members[name] = member = Member(self._folder / name, merged)
        self._stack.callback(member.api.close)
        self._stack.callback(member.kill)
        member.start()
        return member

    def wait_until_up(self):
        for name, member in self.members.items():
            wait_for(member.is_healthy, f"{name} came up")


@contextmanager
def fleet(folder, postgres, users, **shared_tables):
    with ExitStack() as stack:
        yield Fleet(folder, stack, stack.enter_context(running(Mosquitto, *users)), postgres.new_url(), shared_tables)
