"""Video from each kind of camera: the simulated one, a real indiserver's, and alpaca-simulators'."""

from contextlib import contextmanager
from dataclasses import asdict

import numpy as np
import pytest
from astropy.io import fits

from drivers.clock.system import SystemClock
from drivers.errors import DeviceError
from drivers.indi.images import decode_blob, decode_stream, timed_by_gps
from drivers.protocols import Exposure, Readout, VideoRequest
from observatory.config.file import Config
from observatory.config.wiring import build_devices
from skymodel import parse_utc
from tests.servers import alpaca_server, indi_server, midnight_site

REQUEST = VideoRequest(0.05, 0.05, (40, 20, 96, 64))


@contextmanager
def camera_tables(kind, folder):
    site = midnight_site()
    if kind == "simulated":
        yield {"site": asdict(site)}
    elif kind == "alpaca":
        with alpaca_server(folder, site) as server:
            yield {name: server.tables[name] for name in ("site", "camera")}
    else:
        with indi_server(folder, site, ("mount", "camera", "focuser")) as server:
            yield {"site": asdict(site), "camera": server.tables["camera"] | {"video": kind}}


@pytest.mark.parametrize(
    "kind",
    ["simulated", *(pytest.param(kind, marks=pytest.mark.hardware) for kind in ("fast", "stream", "single", "alpaca"))],
)
def test_a_camera_films_a_window_and_then_takes_whole_frames_again(tmp_path, kind):
    clock = SystemClock()

    async def film(camera):
        await camera.connect()
        await camera.configure(Readout(subframe_px=(100, 100, 400, 300)))
        for _ in range(2):
            began_tai_s = clock.now_tai_s()
            await camera.start_video(REQUEST)
            frames = await camera.next_frames()
            # The camera goes on while nobody asks.
            await clock.sleep(1.0)
            while len(frames) < 8:
                frames += await camera.next_frames()
            starts_tai_s = np.array([frame.start_tai_s for frame in frames])
            assert {frame.pixels.shape for frame in frames} == {(64, 96)}
            assert began_tai_s - 0.06 < starts_tai_s[0]
            assert (np.diff(starts_tai_s) >= 0).all()
            assert starts_tai_s[-1] < clock.now_tai_s()
            assert (camera.sensor.width_px, camera.sensor.height_px) == (400, 300)
            await camera.stop_video()
            assert (await camera.expose(0.05)).pixels.shape == (300, 400)
        with pytest.raises(DeviceError, match="video"):
            await camera.next_frames()
        await camera.release()

    with camera_tables(kind, tmp_path) as tables:
        camera = build_devices(Config.model_validate(tables), clock).camera
        clock.run(film(camera))
    if kind in ("fast", "stream", "single"):
        assert camera.video.way.startswith(kind)


def test_a_stream_is_made_linear_again():
    """INDI's table is the sRGB curve, rounded to 8 bits."""
    counts = np.array([[0, 100, 600, 5000, 30000, 65535]])
    light = counts / 65535
    sent = np.rint(255 * np.where(light <= 0.00304, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)).astype(np.uint8)
    assert decode_stream(sent.tobytes(), ".stream", (1, 6), 16, 65535) == pytest.approx(counts, rel=0.02, abs=10)
    assert decode_stream(bytes([0, 51, 255]), ".stream", (1, 3), 8, 4095).tolist() == [[0, 819, 4095]]
    with pytest.raises(DeviceError, match="6 bytes, where 4 pixels"):
        decode_stream(sent.tobytes(), ".stream", (1, 4), 16, 65535)


def test_a_frame_with_a_gps_stamp_takes_its_time(tmp_path):
    cards = {"GPS_SS": 892554211, "GPS_SU": 923882.5, "GPS_ES": 892554212, "GPS_EU": 23900.5, "GPS_SFLG": 51}
    fits.PrimaryHDU(np.ones((4, 4), np.uint16), fits.Header(cards)).writeto(tmp_path / "a.fits")
    pixels, text = decode_blob((tmp_path / "a.fits").read_bytes(), ".fits")
    by_computer = Exposure(pixels, parse_utc("2024-01-21T11:43:31.9Z"), 0.1)
    timed = timed_by_gps(by_computer, text)
    assert (timed.start_tai_s - by_computer.start_tai_s, timed.duration_s) == pytest.approx(
        (0.0238825, 0.100018), abs=1e-6
    )
    assert timed.is_gps_timed
    assert not timed_by_gps(Exposure(pixels, by_computer.start_tai_s + 3600, 0.1), text).is_gps_timed
