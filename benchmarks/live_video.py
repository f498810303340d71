"""Video through `ravenwatch serve` in real time: on the simulator, and on a real indiserver against a bare client."""

import argparse
import socket
import tempfile
import threading
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np

from drivers.clock.system import SystemClock
from skymodel import parse_utc
from tests.nights import server, stream_events, write_config
from tests.orbits import omm_fields
from tests.passes import overhead
from tests.servers import FIELD_DEG, PATIENT, indi_server, midnight_site

CAMERA = "CCD Simulator"


def film(folder, site, tables, rate_hz, seconds):
    """Film for so long from the first clip. Returns the frame rate, the points' delays and samples of the status."""
    write_config(folder, tables)
    elements = overhead(site, SystemClock().now_tai_s() + 60, 12000, *FIELD_DEG, heading_deg=340)
    clips, delays_s, samples, is_done = [], [], [], threading.Event()
    with server(folder) as (process, api):

        def watch():
            while not is_done.wait(2):
                asked_s = time.monotonic()
                backlog = api.get("/status").json()["backlog"]["frames"]
                resident_mb = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) / 256
                samples.extend([(backlog, resident_mb, time.monotonic() - asked_s)] if clips else [])

        watcher = threading.Thread(target=watch)
        watcher.start()
        task = {"elements": omm_fields(elements), "duration_s": seconds + 300, "frame_rate_hz": rate_hz, "urgent": True}
        api.post("/tasks", json=task).raise_for_status()
        for _, topic, data in stream_events(api, params={"topics": "frame,measurement"}, within_s=seconds + 400):
            if topic == "measurement":
                delays_s.append(SystemClock().now_tai_s() - parse_utc(data["time"]))
            elif "video" in data:
                clips.append(data)
                if parse_utc(data["time"]) - parse_utc(clips[0]["time"]) > seconds:
                    break
        is_done.set()
        watcher.join()
    span_s = parse_utc(clips[-1]["time"]) - parse_utc(clips[0]["time"])
    return sum(clip["video"]["frames"] for clip in clips[:-1]) / span_s, np.array(delays_s), np.array(samples)


def on_the_simulator(folder, rate_hz, seconds):
    site = midnight_site()
    kept_hz, delays_s, samples = film(folder, site, {"site": asdict(site)}, rate_hz, seconds)
    print(f"{rate_hz:g} Hz for {seconds} s: {kept_hz:.1f} frames a second, pauses included; {len(delays_s)} points")
    for name, own_s, part in zip(
        ("first", "second", "last"), np.array_split(delays_s, 3), np.array_split(samples, 3), strict=True
    ):
        backlog, resident_mb, answer_s = part.T
        print(
            f"  {name} third: backlog at most {backlog.max():.0f} clips; {resident_mb[-1]:.0f} MB; "
            f"a point streamed after {np.median(own_s):.1f} s, at worst {own_s.max():.1f}; "
            f"/status in {1e3 * np.median(answer_s):.0f} ms, at worst {1e3 * answer_s.max():.0f}"
        )
    stored_mb = sum(path.stat().st_size for path in folder.glob("data/frames/*/*_video.fits")) / 1e6
    print(f"  {stored_mb / (kept_hz * seconds * 128 * 128 * 2e-6):.2f} of the pixels' size on disk")


def bare_client_hz(indi, rate_hz, seconds):
    """The most that a socket that only counts images gets of the same window, by fast exposures or by the stream."""
    window = {"X": 576, "Y": 448, "WIDTH": 128, "HEIGHT": 128}
    fast = {"CCD_FAST_TOGGLE": {"INDI_ENABLED": "On"}, "CCD_FAST_COUNT": {"FRAMES": 10**5}}
    ways = {
        "fast": (
            {"POLLING_PERIOD": {"PERIOD_MS": 10}, "CCD_FRAME": window},
            {**fast, "CCD_EXPOSURE": {"CCD_EXPOSURE_VALUE": 1 / rate_hz}},
            {"CCD_FAST_TOGGLE": {"INDI_DISABLED": "On"}, "CCD_ABORT_EXPOSURE": {"ABORT": "On"}},
        ),
        "stream": (
            {"CCD_FRAME": {"X": 0, "Y": 0, "WIDTH": 1280, "HEIGHT": 1024}, "CCD_STREAM_FRAME": window},
            {
                "LIMITS": {"LIMITS_BUFFER_MAX": 512, "LIMITS_PREVIEW_FPS": 120},
                "STREAMING_EXPOSURE": {"STREAMING_EXPOSURE_VALUE": 1 / rate_hz, "STREAMING_DIVISOR_VALUE": 1},
                "CCD_VIDEO_STREAM": {"STREAM_ON": "On"},
            },
            {"CCD_VIDEO_STREAM": {"STREAM_OFF": "On"}},
        ),
    }
    rates_hz = {}
    for way, (prepare, start, stop) in ways.items():
        indi.set(CAMERA, **prepare)
        time.sleep(1.5)
        with socket.create_connection(("127.0.0.1", indi.port), timeout=30) as own, own.makefile("rb") as lines:
            own.sendall(f'<getProperties version="1.7" device="{CAMERA}"/>'.encode())
            own.sendall(f'<enableBLOB device="{CAMERA}">Also</enableBLOB>'.encode())
            indi.set(CAMERA, **start)
            began_s, count = time.monotonic(), 0
            while time.monotonic() < began_s + seconds:
                line = lines.readline()
                count += b"</oneBLOB>" in line
                if b"Rapid exposure not possible" in line:
                    indi.set(CAMERA, **start)
            rates_hz[way] = count / seconds
        indi.set(CAMERA, **stop)
    return rates_hz


def on_indi(folder, rate_hz, seconds):
    site = midnight_site()
    (folder / "indi").mkdir()
    with indi_server(folder / "indi", site, ("mount", "camera", "focuser")) as indi:
        tables = {name: indi.tables[name] for name in ("site", "telescope", "mount", "camera")}
        kept_hz, _, _ = film(folder, site, {**tables, **PATIENT}, rate_hz, seconds)
        bare_hz = bare_client_hz(indi, rate_hz, 20)
    bare = ", ".join(f"{own_hz:.1f} by {way}" for way, own_hz in bare_hz.items())
    print(
        f"INDI, asked for {rate_hz:g} Hz: {kept_hz:.1f} stored, against {bare}: {kept_hz / max(bare_hz.values()):.0%}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("camera", choices=["simulator", "indi"])
    parser.add_argument("--rate", type=float, default=50)
    parser.add_argument("--seconds", type=int, default=600)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        (on_indi if options.camera == "indi" else on_the_simulator)(Path(folder), options.rate, options.seconds)


if __name__ == "__main__":
    main()
