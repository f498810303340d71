"""A real Mosquitto, set up by the files in deploy/, and a real PostgreSQL. Both are on loopback, and can be killed."""

import itertools
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg
import pytest

DEPLOY = Path(__file__).parents[1] / "deploy"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, what, within_s=120, every_s=0.1):
    deadline_s = time.monotonic() + within_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"it never came to pass that {what}"
        time.sleep(every_s)
    return result


def _program(name, *folders):
    found = shutil.which(name, path=os.pathsep.join([*map(str, folders), os.environ["PATH"]]))
    return found or pytest.skip(f"needs {name}, from Debian's mosquitto or postgresql")


class _Server:
    process = None

    def start(self):
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log, cwd=self.folder, **self.options)
        wait_for(self._is_up, f"{self.command[0]} started")

    def _is_up(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with suppress(OSError, psycopg.OperationalError), self.probe():
            return True
        return False

    def kill(self):
        self.process.kill()
        self.process.wait()


class Mosquitto(_Server):
    """It keeps nothing on disk, so that a kill loses all that it could."""

    def __init__(self, folder, *users):
        self.folder, self.port, self.secrets, self.options = folder, free_port(), folder / "secrets", {}
        self.command = [_program("mosquitto", "/usr/sbin"), "-c", folder / "mosquitto.conf"]
        subprocess.run(
            [shutil.copy(DEPLOY / "make-secrets", folder), "127.0.0.1", *users], check=True, capture_output=True
        )
        subprocess.run([_program("mosquitto_passwd"), "-U", self.secrets / "users"], check=True, capture_output=True)
        text = (DEPLOY / "mosquitto.conf").read_text().replace("/mosquitto/", f"{folder}/")
        text = text.replace("listener 8883", f"listener {self.port} 127.0.0.1").replace("persistence true", "")
        assert " 127.0.0.1" in text
        (folder / "mosquitto.conf").write_text(text + ("user root\n" if os.geteuid() == 0 else ""))

    def probe(self):
        return socket.create_connection(("127.0.0.1", self.port))

    def table(self, role, user=None):
        """The `[network]` table for one of its users."""
        return {
            "role": role,
            **({"name": user} if role == "site" else {"username": user} if user else {}),
            "broker": f"mqtts://127.0.0.1:{self.port}",
            "ca_file": str(self.secrets / "ca.pem"),
            "password_file": str(self.secrets / f"{user or role}.password"),
        }


class Postgres(_Server):
    """Its databases sort by a language's rules, as most servers' do, and not by bytes."""

    def __init__(self, folder):
        programs = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
        self.folder, self.port, self._numbers = folder, free_port(), itertools.count()
        self.options = {"user": "postgres"} if os.geteuid() == 0 else {}  # it refuses to run as root
        create = [
            _program("initdb", *programs),
            "-D",
            "data",
            "-U",
            "ravenwatch",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--no-sync",
        ]
        if self.options:
            shutil.chown(folder, "postgres")
        subprocess.run([*create, "--locale=C"], check=True, capture_output=True, cwd=folder, **self.options)
        self.command = [
            _program("postgres", *programs),
            "-D",
            "data",
            "-h",
            "127.0.0.1",
            "-p",
            str(self.port),
            "-k",
            "",
        ]

    def probe(self):
        return psycopg.connect(self._url("postgres"), autocommit=True)

    def _url(self, name):
        return f"postgresql://ravenwatch@127.0.0.1:{self.port}/{name}"

    def new_url(self):
        name = f"test{next(self._numbers)}"
        with self.probe() as connection:
            connection.execute(
                f"CREATE DATABASE {name} TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'en-u-ka-shifted'"
            )
        return self._url(name)

    def kill(self):
        """Every one of its processes, as a power cut would."""
        self.process.send_signal(signal.SIGSTOP)
        children = subprocess.run(["ps", "-o", "pid=", "--ppid", str(self.process.pid)], capture_output=True).stdout
        for child in map(int, children.split()):
            with suppress(ProcessLookupError):
                os.kill(child, signal.SIGKILL)
        super().kill()


@contextmanager
def running(kind, *arguments):
    with tempfile.TemporaryDirectory(prefix="ravenwatch-") as folder:
        server = kind(Path(folder), *arguments)
        try:
            server.start()
            yield server
        finally:
            if server.process and server.process.poll() is None:
                server.process.send_signal(signal.SIGQUIT if kind is Postgres else signal.SIGTERM)
                server.process.wait()
