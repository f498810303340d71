"""Real INDI and Alpaca servers with their simulators, on loopback, at a site where it is midnight now."""

import os
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass
from importlib.metadata import distribution
from pathlib import Path

import httpx
import numpy as np
import pytest
import yaml

from drivers.clock.system import SystemClock
from skymodel import Site
from skymodel.sky.directions import Direction, ra_dec_deg
from skymodel.sky.stars import bundled_stars
from skymodel.visibility.darkness import sun_elevation_deg
from tests.infrastructure import free_port

FIELD_DEG = (305.0, 62.0)
INDI_NAMES = {
    "mount": "Telescope Simulator",
    "camera": "CCD Simulator",
    "roof": "Dome Simulator",
    "weather": "Weather Simulator",
    "focuser": "Focuser Simulator",
    "filter_wheel": "Filter Simulator",
    "gps": "GPS Simulator",
}
_PROGRAMS = {"mount": "telescope", "camera": "ccd", "roof": "dome", "focuser": "focus", "filter_wheel": "wheel"}
_TEXTS = ("DEVICE_ADDRESS", "ACTIVE_DEVICES")
# On a busy machine a server can be kept waiting for many seconds, which is no fault of the drivers under test.
PATIENT = {"safety": {"silence_s": 120}}
PATIENT_DEVICE = {"timeout_s": 60}
QUICK_MOUNT = {"slew_rate_deg_s": 100, "acceleration_deg_s2": 1000, "settle_s": 0.2, "does_refraction": True}


def midnight_site():
    return Site(48.0, round((180 - time.time() % 86400 / 240) % 360 - 180, 2) or 0.01, 300.0)


def dusk_site(latitude_deg=35.0):
    """Where the Sun is now 13 degrees down and sinking, so that it is dark and even a low object is sunlit."""
    sites = [Site(latitude_deg, float(longitude_deg), 300.0) for longitude_deg in np.arange(-179.75, 180, 0.5)]
    sun_deg = np.array([float(sun_elevation_deg(site, SystemClock().now_tai_s())) for site in sites])
    return sites[np.flatnonzero((sun_deg < -13) & (np.roll(sun_deg, 1) >= -13))[0]]


def field_now(site):
    return Direction.of(site.toward_gcrs(*FIELD_DEG, SystemClock().now_tai_s()))


def _stars(site):
    stars = bundled_stars().around(field_now(site), 10.0)
    return np.column_stack([*ra_dec_deg(stars.vectors), stars.magnitudes]).tolist()


@dataclass
class Server:
    site: Site
    port: int
    process: subprocess.Popen
    tables: dict

    def config(self, **changes):
        return {name: self.tables.get(name, {}) | changes.get(name, {}) for name in self.tables | changes}


class IndiServer(Server):
    """It is read and set without the drivers under test."""

    def get(self, name):
        command = ["indi_getprop", "-h", "127.0.0.1", "-p", str(self.port), "-t", "120", "-1", name]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()

    def set(self, device, **vectors):
        """In raw XML: indi_setprop hangs up so soon that a busy server may never read it."""
        with socket.create_connection(("127.0.0.1", self.port), timeout=60) as own:
            for vector, members in vectors.items():
                kind = "Switch" if "On" in members.values() else "Text" if vector in _TEXTS else "Number"
                body = "".join(f'<one{kind} name="{name}">{value}</one{kind}>' for name, value in members.items())
                own.sendall(f'<new{kind}Vector device="{device}" name="{vector}">{body}</new{kind}Vector>'.encode())
            own.sendall(f'<getProperties version="1.7" device="{device}" name="DRIVER_INFO"/>'.encode())
            with own.makefile("rb") as answers:
                assert any(b"DRIVER_INFO" in line for line in answers)


@contextmanager
def _running(command, folder, **options):
    with (
        (folder / "server.log").open("w") as log,
        subprocess.Popen(command, stderr=log, cwd=folder, start_new_session=True, **{"stdout": log, **options}) as own,
    ):
        try:
            yield own
        finally:
            with suppress(ProcessLookupError):
                os.killpg(own.pid, signal.SIGKILL)


@contextmanager
def indi_server(folder, site, kinds=tuple(INDI_NAMES), other_programs=()):
    """The mount starts near `FIELD_DEG` and parks there too, as its slews take real time."""
    namespace = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
    if not all(map(shutil.which, ("indiserver", "unshare", "ip"))) or subprocess.run([*namespace, "true"]).returncode:
        pytest.skip("needs Debian's indi-bin and iproute2, and leave to make a network namespace")
    # The camera draws the stars that a program called gsc lists.
    rows = (
        f"{n:010d} {a:.6f} {d:+.6f} 0.2 {m:.2f} 0.40 0 0 0000 F; 1.0 0\n" for n, (a, d, m) in enumerate(_stars(site))
    )
    (folder / "stars").write_text("".join(rows))
    (folder / "gsc").write_text(f"#!/bin/sh\nexec awk -v dec=\"$3\" '($3 - dec) ^ 2 < 4' '{folder}/stars'\n")
    (folder / "gsc").chmod(0o755)
    programs = [f"indi_simulator_{_PROGRAMS.get(kind, kind)}" for kind in kinds] + list(other_programs)
    environment = {**os.environ, "HOME": str(folder), "PATH": f"{folder}:{os.environ['PATH']}"}
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port, handle = listener.getsockname()[1], listener.fileno()
        command = [*namespace, sys.executable, Path(__file__).with_name("indi_host.py"), str(handle), *programs]
        with _running(command, folder, env=environment, pass_fds=[handle], stdout=subprocess.PIPE) as process:
            listener.close()
            assert process.stdout.readline() == b"ready\n", (folder / "server.log").read_text()
            tables = {
                kind: {"driver": "indi", "address": f"127.0.0.1:{port}", "device": INDI_NAMES[kind], **PATIENT_DEVICE}
                for kind in kinds
            }
            tables |= {"site": asdict(site), "telescope": {"focal_length_mm": 160}}
            server = IndiServer(site, port, process, tables)
            _prepare_indi(server, kinds)
            yield server


def _prepare_indi(server, kinds):
    if "mount" in kinds:
        site, field = server.site, field_now(server.site)
        server.tables["mount"] |= QUICK_MOUNT
        server.get("Telescope Simulator.CONNECTION.CONNECT")
        server.set(
            "Telescope Simulator",
            CONNECTION={"CONNECT": "On"},
            GEOGRAPHIC_COORD={"LAT": site.latitude_deg, "LONG": site.longitude_deg % 360, "ELEV": site.height_m},
            ON_COORD_SET={"SYNC": "On"},
            EQUATORIAL_EOD_COORD={"RA": field.ra_deg / 15, "DEC": field.dec_deg - 4},
            TELESCOPE_PARK_POSITION={"PARK_HA": 2.8, "PARK_DEC": 51},
        )
    if "camera" in kinds:
        server.get("CCD Simulator.CONNECTION.CONNECT")
        server.set(
            "CCD Simulator",
            CONNECTION={"CONNECT": "On"},
            SCOPE_INFO={"FOCAL_LENGTH": 160, "APERTURE": 50},
            SIM_FOCUSING={"SIM_FOCUS_POSITION": 36700, "SIM_FOCUS_MAX": 100000, "SIM_SEEING": 14},
        )
        # The camera takes up that seeing only when the focuser moves.
        server.get("Focuser Simulator.CONNECTION.CONNECT")
        server.set(
            "Focuser Simulator", CONNECTION={"CONNECT": "On"}, ABS_FOCUS_POSITION={"FOCUS_ABSOLUTE_POSITION": 49900}
        )


@contextmanager
def alpaca_server(folder, site):
    with closing(sqlite3.connect(folder / "stars.sqlite")) as stars, stars:
        stars.execute("CREATE TABLE gaia_sources (ra, dec, phot_g_mean_mag, pmra DEFAULT 0, pmdec DEFAULT 0)")
        stars.executemany("INSERT INTO gaia_sources (ra, dec, phot_g_mean_mag) VALUES (?, ?, ?)", _stars(site))
    template = distribution("alpaca-simulators").locate_file("alpaca_simulators/config/template.yaml")
    settings = yaml.safe_load(template.read_text()) | {"tap_source": str(folder / "stars.sqlite")}
    place = {"sitelatitude": site.latitude_deg, "sitelongitude": site.longitude_deg, "siteelevation": site.height_m}
    settings["devices"]["telescope"][0] |= {**place, "focallength": 0.4, "aperturediameter": 0.05, "slew_rate": 200.0}
    settings["devices"]["camera"][0] |= {"cameraxsize": 1280, "cameraysize": 1024, "numx": 1280}
    settings["devices"]["focuser"][0]["position"] = 10400  # in focus, its stars are a fifth of a pixel wide
    (folder / "alpaca.yaml").write_text(yaml.safe_dump(settings))
    port = free_port()
    program = Path(sys.executable).with_name("alpaca-simulators")
    with _running(
        [program, "--host", "127.0.0.1", "--port", str(port), "--config", folder / "alpaca.yaml"], folder
    ) as own:
        while not _answers(f"http://127.0.0.1:{port}/api/v1/camera/0/name"):
            assert own.poll() is None, (folder / "server.log").read_text()
            time.sleep(0.1)
        tables = {
            kind: {"driver": "alpaca", "address": f"127.0.0.1:{port}", **PATIENT_DEVICE}
            for kind in (*INDI_NAMES, "safety_monitor")
        }
        tables["mount"] |= QUICK_MOUNT
        yield Server(site, port, own, tables | {"site": asdict(site), "telescope": {"focal_length_mm": 400}})


def _answers(url):
    with suppress(httpx.TransportError):
        return httpx.get(url, trust_env=False, timeout=60).is_success
    return False
