"""The dashboard on a real server and the real clock: how soon it shows an estimate, what fifty of it cost the
telescope, and how soon it opens an object with a million points."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import json
import random
import socket
import sqlite3
import tempfile
import threading
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, replace
from pathlib import Path

import httpx
import numpy as np

from drivers.clock.system import SystemClock
from observatory.simulation.built_in import geostationary
from observatory.simulation.targets import boxy_satellite
from observatory.store.backends import DATABASE_NAME
from observatory.store.database import Database
from skymodel import Site, parse_utc
from tests.browser import chromium
from tests.nights import server, stream_events, write_config
from tests.orbits import tle_lines

WATCH_S = 60
CADENCE_S = 1.5
CROWD = 50
MILLION = 1_000_000
BIG_ID = 99
NOTE_ESTIMATES = """() => {
  window.shown = {};
  const verdict = document.getElementById("now-verdict");
  const note = () => { const time = verdict.dataset.time; requestAnimationFrame(() => (shown[time] ??= Date.now())); };
  new MutationObserver(note).observe(verdict, { attributes: true });
}"""


def site_at_night(folder):
    """Where it is now about 22:00, with a satellite overhead and well clear of the Earth's shadow."""
    now_tai_s = SystemClock().now_tai_s()
    site = Site(10.0, (15 * (22 - time.time() % 86400 / 3600) + 180) % 360 - 180, 1000.0)
    write_config(folder, {"site": asdict(site)})
    return replace(geostationary(site, -15.0, now_tai_s), norad_id=70003)


def add_a_million(folder):
    """Forty nights at 25 points a second, written straight into the table."""
    Database(folder / "data").close()
    number = np.arange(MILLION)
    since_ms = number // 25_000 * 86_400_000 + number % 25_000 * 40
    times = np.datetime_as_string(
        np.datetime64("now", "ms") - np.timedelta64(41, "D") + since_ms.astype("m8[ms]"), "us", "UTC"
    )
    magnitudes = 8 + np.sin(since_ms / 3000) + np.random.default_rng(0).normal(0, 0.05, MILLION)
    with closing(sqlite3.connect(folder / "data" / DATABASE_NAME)) as database, database:
        database.executemany(
            f"INSERT INTO measurements (id, time, norad_id, magnitude, flags) VALUES (?, ?, {BIG_ID}, ?, '')",
            zip(number.tolist(), times.tolist(), magnitudes.tolist(), strict=True),
        )


def logged(folder, topic):
    with closing(sqlite3.connect(folder / "data" / DATABASE_NAME)) as database:
        rows = database.execute("SELECT time, data FROM events WHERE topic = ?", [topic]).fetchall()
    return [(parse_utc(time_text), json.loads(data)) for time_text, data in rows]


def imitate_dashboard(url, is_over):
    """Asks for what the first page does, as often as it does. Fifty browsers would measure only themselves."""
    asks = {"task": ("schedule", "sky"), "alert": ("alerts",)}
    with httpx.Client(base_url=url, timeout=60, trust_env=False) as api, suppress(httpx.HTTPError):
        for route in ("objects", "schedule", "alerts", "sky", "frames/latest", "objects/70003/curve"):
            api.get(route)
        with api.stream("GET", "events?topics=status,safety,night,task,frame,measurement,estimate,alert") as stream:
            topic = None
            for line in stream.iter_lines():
                if is_over.is_set():
                    return
                if line.startswith("event: "):
                    topic = line[7:]
                elif line.startswith("data: "):
                    if topic == "frame":
                        time.sleep(random.uniform(0.25, 0.65))
                        api.get(f"frames/{json.loads(line[6:])['id']}/preview.jpg")
                    for route in asks.get(topic, ()):
                        api.get(route)


def stalled_client(port):
    """It asks for every event since the start, and reads none."""
    client = socket.socket()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    client.connect(("127.0.0.1", port))
    client.sendall(b"GET /api/v1/events?after=0 HTTP/1.1\r\nHost: localhost\r\n\r\n")
    return client


def watch(folder, page):
    """For each frame of one spell: milliseconds from read-out to the browser, and seconds to the next frame."""
    clock = SystemClock()
    first_tai_s = SystemClock().now_tai_s()
    page.wait_for_timeout(1000 * WATCH_S)
    last_tai_s = clock.now_tai_s() - 2
    tai_less_posix_s = clock.now_tai_s() - time.time()
    shown = sorted((parse_utc(key), ms / 1000 + tai_less_posix_s) for key, ms in page.evaluate("shown").items() if key)
    read_out = {data["frame"]: tai_s for tai_s, data in logged(folder, "exposure") if first_tai_s < tai_s < last_tai_s}
    middles = {data["frame"]: parse_utc(data["time"]) for _, data in logged(folder, "measurement")}
    delays_ms = [
        1000 * (next(at for upto, at in shown if upto >= middles[frame] - 1e-3) - tai_s)
        for frame, tai_s in read_out.items()
        if frame in middles
    ]
    return np.array(delays_ms), np.diff(sorted(read_out.values()))


def report(label, delays_ms, steps_s):
    print(
        f"{label}: read-out to browser {np.median(delays_ms):.0f} ms, {np.percentile(delays_ms, 95):.0f} ms at the "
        f"95th percentile of {len(delays_ms)}; a frame every {steps_s.mean():.3f} s, at worst {steps_s.max():.3f} s"
    )


def main():
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder = Path(name)
        elements = site_at_night(folder)
        add_a_million(folder)
        _, api = stack.enter_context(server(folder))
        page = stack.enter_context(chromium()).new_page(viewport={"width": 1400, "height": 900})
        url = str(api.base_url.join("/"))
        next(stream_events(api, params={"after": 0, "topics": "estimate"}))
        for visit, before in (("in a new browser", "about:blank"), *[("from another page", f"{url}#/tasks")] * 2):
            page.goto(before)
            page.wait_for_timeout(3000)
            start_s = time.perf_counter()
            page.goto(f"{url}#/objects/{BIG_ID}")
            page.wait_for_selector("#object:not(.loading) #curve .point")
            print(f"a million points, {visit}: drawn in {time.perf_counter() - start_s:.2f} s")
        start_s = time.perf_counter()
        page.get_by_role("button", name="All", exact=True).click()
        page.wait_for_function("() => document.getElementById('curve-note').textContent.includes('1,000,000')")
        print(f"all forty nights of it: {time.perf_counter() - start_s:.2f} s")

        page.goto(f"{url}#/tonight")
        page.evaluate(NOTE_ESTIMATES)
        model = boxy_satellite(elements, with_modes=True).to_document()
        task = {
            "elements": tle_lines(elements),
            "model": model,
            "exposure_s": 1,
            "cadence_s": CADENCE_S,
            "duration_s": 900,
        }
        api.post("/tasks", json=task).raise_for_status()
        page.wait_for_function("() => Object.keys(shown).length > 15", timeout=400_000)
        report("one dashboard", *watch(folder, page))
        is_over = threading.Event()
        stack.callback(is_over.set)
        stack.enter_context(stalled_client(api.base_url.port))
        for _ in range(CROWD - 1):
            threading.Thread(target=imitate_dashboard, args=(str(api.base_url), is_over), daemon=True).start()
            time.sleep(0.05)
        report(f"{CROWD} and a stalled client", *watch(folder, page))


if __name__ == "__main__":
    main()
