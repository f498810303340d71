"""Frames, units and formats that the simulator servers leave untried, against astropy and the specification."""

import gzip
import io
import json
import struct
import zlib
from urllib.parse import parse_qsl

import httpx
import numpy as np
import pytest
import yaml
from alpaca.camera import ImageArrayElementTypes
from astropy import units
from astropy.coordinates import FK4, FK5, TETE, AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time

from drivers.alpaca.image import decode_image
from drivers.alpaca.link import AlpacaLink
from drivers.alpaca.motions import ServerMotions
from drivers.alpaca.mount import AlpacaMount
from drivers.alpaca.weather import AlpacaSafetyMonitor, AlpacaWeather
from drivers.clock.virtual import VirtualClock
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.indi.camera import decode_blob
from drivers.mount_frame import MountFrame, MountSettings
from drivers.protocols import WeatherLimits
from drivers.simulated.mount import DEFAULT_LIMITS
from observatory.runtime.race import race
from skymodel import format_utc, view_from
from skymodel.sky.directions import Direction, SkyRate
from tests.orbits import EPOCH_TAI_S, GEO, SITE

NOW_TAI_S = EPOCH_TAI_S + 6 * 3600
WHEN, WHERE = (
    Time(format_utc(NOW_TAI_S)),
    EarthLocation.from_geodetic(SITE.longitude_deg, SITE.latitude_deg, SITE.height_m),
)
LOW_STAR = Direction.of(SITE.toward_gcrs(100, 20, NOW_TAI_S))
ICRS = SkyCoord(LOW_STAR.ra_deg, LOW_STAR.dec_deg, unit="deg")
FRAME = np.zeros((3, 5), int) + np.array([[0], [0], [1]]) * [0, 0, 0, 201, 0]


@pytest.mark.parametrize(
    ("coordinates", "frame", "within_arcsec"),
    [("of-date", TETE(obstime=WHEN), 0.1), ("j2050", FK5(equinox="J2050"), 0.3), ("b1950", FK4(equinox="B1950"), 1.5)],
)
def test_a_mounts_coordinates_agree_with_astropy(coordinates, frame, within_arcsec):
    own, expected = MountFrame(SITE, coordinates, False), ICRS.transform_to(frame)
    ra_deg, dec_deg = own.ra_dec_deg(LOW_STAR, NOW_TAI_S)
    assert (
        Direction(ra_deg, dec_deg).separation_deg(Direction(expected.ra.deg, expected.dec.deg)) * 3600 < within_arcsec
    )
    assert own.direction(ra_deg, dec_deg, NOW_TAI_S).separation_deg(LOW_STAR) * 3600 < 0.01


def test_refraction_agrees_with_astropy():
    air = {"pressure": 733 * units.hPa, "temperature": -2 * units.deg_C, "obswl": 0.6 * units.um}
    seen = ICRS.transform_to(AltAz(obstime=WHEN, location=WHERE, **air))
    raised = SkyCoord(seen.az, seen.alt, frame=AltAz(obstime=WHEN, location=WHERE)).transform_to(TETE(obstime=WHEN))
    own = MountFrame(SITE, "of-date", True)
    ra_deg, dec_deg = own.ra_dec_deg(LOW_STAR, NOW_TAI_S)
    assert Direction(ra_deg, dec_deg).separation_deg(Direction(raised.ra.deg, raised.dec.deg)) * 3600 < 1  # of 120"
    assert own.direction(ra_deg, dec_deg, NOW_TAI_S).separation_deg(LOW_STAR) * 3600 < 0.01


class StandIn:
    """An Alpaca device that keeps what is put, and answers as the specification says."""

    def __init__(self, kind, **values):
        self.clock, self.values, self.requests = VirtualClock(NOW_TAI_S), {"connected": True, **values}, []
        self.link = AlpacaLink(self.clock, "127.0.0.1:1", kind, 0, 1.0)
        self.link._client = httpx.AsyncClient(transport=httpx.MockTransport(self._answer))

    def _answer(self, request):
        member, fields = (
            request.url.path.split("/")[-1],
            dict(parse_qsl(request.content.decode()) or request.url.params),
        )
        self.requests.append((request.method, member, fields))
        value = self.values.get(member, (0x400, "no") if request.method == "GET" else None)
        value = value(fields) if callable(value) else value
        if isinstance(value, httpx.Response):
            return value
        number, message = value if isinstance(value, tuple) else (0, "")
        return httpx.Response(200, json={"Value": value, "ErrorNumber": number, "ErrorMessage": message})

    def last_put(self, member):
        return next(fields for method, own, fields in reversed(self.requests) if (method, own) == ("PUT", member))


def telescope(**values):
    abilities = dict.fromkeys(("canslewasync", "canpark", "canunpark", "doesrefraction", "tracking"), True)
    rates = dict.fromkeys(("cansetrightascensionrate", "cansetdeclinationrate", "canmoveaxis"), True)
    state = {"atpark": False, "slewing": False, "axisrates": [{"Minimum": 0, "Maximum": 2}], "alignmentmode": 1}
    stand_in = StandIn("telescope", **(abilities | rates | state | {"equatorialsystem": 1} | values))
    return stand_in, AlpacaMount(stand_in.link, MountSettings(SITE, DEFAULT_LIMITS))


def test_holding_a_geostationary_object_takes_an_alpaca_rate_of_one():
    stand_in, mount = telescope()
    now, soon = map(Direction.of, view_from(SITE, GEO, [NOW_TAI_S, NOW_TAI_S + 1]).astrometric_direction)
    stand_in.clock.run(mount.connect())
    stand_in.clock.run(mount.follow(now.rate_toward(soon, 1), now))
    assert float(stand_in.last_put("rightascensionrate")["RightAscensionRate"]) == pytest.approx(1, abs=1e-3)
    assert float(stand_in.last_put("declinationrate")["DeclinationRate"]) == pytest.approx(0, abs=0.03)


def test_a_topocentric_mount_is_sent_coordinates_of_date_under_the_specifications_names(real_data):
    of_date = ICRS.transform_to(TETE(obstime=WHEN))
    stand_in, mount = telescope(rightascension=of_date.ra.hour, declination=of_date.dec.deg)
    for step in (mount.connect(), mount.send_site_and_time(), mount.slew(LOW_STAR), mount.stop()):
        stand_in.clock.run(step)
    assert float(stand_in.last_put("slewtocoordinatesasync")["RightAscension"]) == pytest.approx(
        of_date.ra.hour, abs=1e-5
    )
    specification = (real_data.parent / "specs" / "AlpacaDeviceAPI_v1.yaml").read_text()
    paths = yaml.load(specification, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["paths"]
    for method, member, fields in stand_in.requests:
        path = (
            paths.get(f"/telescope/{{device_number}}/{member}") or paths[f"/{{device_type}}/{{device_number}}/{member}"]
        )
        assert method.lower() in path
        assert all(name in specification for name in fields)


def test_an_alt_azimuth_mount_that_refuses_an_offset_rate_is_driven_by_its_axes():
    senses, rates_deg_s, state = (
        np.array([-1, 1]),
        np.zeros(2),
        {"angles_deg": np.array([100.0, 50.0]), "tai_s": NOW_TAI_S},
    )

    def position():
        tai_s = stand_in.clock.now_tai_s()
        state.update(angles_deg=state["angles_deg"] + senses * rates_deg_s * (tai_s - state["tai_s"]), tai_s=tai_s)
        when = Time(format_utc(tai_s))
        return SkyCoord(*state["angles_deg"], unit="deg", frame=AltAz(obstime=when, location=WHERE)).icrs

    def move_axis(fields):
        position()
        rates_deg_s[int(fields["Axis"])] = float(fields["Rate"])

    stand_in, mount = telescope(
        alignmentmode=0,
        equatorialsystem=2,
        rightascension=lambda _: position().ra.hour,
        declination=lambda _: position().dec.deg,
        moveaxis=move_axis,
        rightascensionrate=lambda fields: (0x401, "too fast") if abs(float(fields["RightAscensionRate"])) > 9 else 0,
    )

    async def scenario():
        await mount.connect()
        await mount.follow(SkyRate(1500, -2000))
        await mount.follow(SkyRate(1500, -2000))
        before = (await mount.status()).direction
        await stand_in.clock.sleep(1)
        return before.rate_toward((await mount.status()).direction, 1)

    made = stand_in.clock.run(scenario())
    assert (mount.limits.tracking, mount.limits.geometry, mount.limits.max_tracking_rate_deg_s) == (
        "axis-rates",
        "alt-az",
        2,
    )
    assert (made.east_arcsec_s, made.north_arcsec_s) == pytest.approx((1500, -2000), abs=3)


def test_a_mount_with_no_rates_or_only_fixed_ones_can_only_stand_still():
    stand_in, mount = telescope(cansetdeclinationrate=False, axisrates=[{"Minimum": 2, "Maximum": 2}])
    stand_in.clock.run(mount.connect())
    assert [way.method for way in mount.limits.ways] == ["still"]


def image_bytes(element, content, error_number=0, sizes=(2, 5, 3, 0)):
    return struct.pack("<11i", 1, error_number, 0, 0, 48, 2, element, *sizes) + b"pad!" + content


@pytest.mark.parametrize("element", list(ImageArrayElementTypes)[1:], ids=lambda element: element.name)
def test_a_non_square_frame_with_one_hot_pixel_decodes_exactly_from_image_bytes(element):
    kind = np.dtype({"Byte": "u1"}.get(element.name, element.name.lower())).newbyteorder("<")
    content = image_bytes(element.value, FRAME.T.astype(kind).tobytes())
    assert np.array_equal(decode_image(StandIn("camera").link, "application/imagebytes", content), FRAME)


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("value", [FRAME.T, FRAME.T * 1000 - 5, np.stack([FRAME.T] * 3, axis=-1)])
def test_and_from_json(value, indent):
    content = json.dumps({"Type": 2, "Rank": value.ndim, "Value": value.tolist(), "ErrorNumber": 0}, indent=indent)
    expected = (value if value.ndim == 2 else value[..., 0]).T
    assert np.array_equal(decode_image(StandIn("camera").link, "application/json", content.encode()), expected)


@pytest.mark.parametrize(
    ("content_type", "content", "message"),
    [
        ("application/imagebytes", image_bytes(0, b"Kein Bild", 0x40B), "Kein Bild"),
        ("application/imagebytes", image_bytes(8, b"\0" * 28), "cannot be read"),
        ("application/json", b'{"Value": [[0]], "ErrorNumber": 1035, "ErrorMessage": "no image"}', "no image"),
        ("application/json", b'{"Value": [[1, 2], [3', "cannot be read"),
        ("text/html", b"<html>", "Alpaca's JSON"),
        ("application/imagebytes", image_bytes(8, b"\0" * 30, sizes=(2, 10**6, 10**6, 0)), "cannot be read"),
        ("application/imagebytes", image_bytes(8, b"\0" * 30, sizes=(2, -1, 3, 0)), "cannot be read"),
        pytest.param("application/json", b'{"Value": ' + b"[" * 10**5, "cannot be read", id="nested"),
    ],
)
def test_a_bad_image_is_an_error_that_says_why(content_type, content, message):
    with pytest.raises(DeviceError, match=message):
        decode_image(StandIn("camera").link, content_type, content)


@pytest.mark.parametrize(
    ("answer", "error"),
    [((0x407, "gone"), DeviceUnreachable), ((0x500, "odd"), DeviceError), ("False", DeviceError), (None, DeviceError)],
)
def test_a_safety_monitor_that_gives_no_plain_answer_is_never_taken_for_safe(answer, error):
    stand_in = StandIn("safetymonitor", issafe=answer)
    with pytest.raises(error):
        stand_in.clock.run(AlpacaSafetyMonitor(stand_in.link).read())


@pytest.mark.parametrize(
    ("headers", "content"),
    [({"content-length": str(2**40)}, b""), ({"content-encoding": "gzip"}, gzip.compress(bytes(5 * 2**20)))],
    ids=["declared", "compressed"],
)
def test_an_answer_past_the_limit_is_refused(headers, content):
    stand_in = StandIn("safetymonitor", issafe=httpx.Response(200, headers=headers, stream=httpx.ByteStream(content)))
    with pytest.raises(DeviceError, match="limit of 4 MiB"):
        stand_in.clock.run(AlpacaSafetyMonitor(stand_in.link).read())


def test_a_weather_station_is_judged_by_the_sensors_it_has_and_may_not_lose_one():
    stand_in = StandIn("observingconditions", rainrate=0, windgust=15.5, cloudcover=95, timesincelastupdate=40)
    station = AlpacaWeather(stand_in.link, WeatherLimits(12, 90, 80))
    stand_in.clock.run(station.connect())
    reading = stand_in.clock.run(station.read())
    assert (reading.hazard, reading.tai_s, reading.cloud_cover) == ("wind and cloud", NOW_TAI_S - 40, 0.95)
    del stand_in.values["rainrate"]
    stand_in.clock.run(station.connect())
    with pytest.raises(DeviceError, match="rainrate"):
        stand_in.clock.run(station.read())


def test_a_wrong_device_number_is_answered_with_the_management_apis_list():
    listed = [{"DeviceName": "Big", "DeviceType": "Dome", "DeviceNumber": 2}, {"DeviceType": "Camera"}]
    stand_in = StandIn("dome", connected=httpx.Response(400, text="no such device"), configureddevices=listed)
    with pytest.raises(DeviceError, match=r"dome numbers are: 2 \(Big\)"):
        stand_in.clock.run(stand_in.link.connect())


@pytest.mark.parametrize("suffix", [".fits", ".fits.z", ".fits.fz"])
def test_an_indi_image_decodes_exactly_however_it_is_packed(suffix):
    buffer, pixels = io.BytesIO(), (300 * FRAME).astype(np.uint16)
    units = [fits.PrimaryHDU(), fits.CompImageHDU(pixels)] if suffix.endswith("fz") else [fits.PrimaryHDU(pixels)]
    fits.HDUList(units).writeto(buffer)
    content = zlib.compress(buffer.getvalue()) if suffix.endswith(".z") else buffer.getvalue()
    assert np.array_equal(decode_blob(content, suffix)[0], pixels)
    with pytest.raises(DeviceError, match="cannot be read"):
        decode_blob(content[:100], suffix)


def test_a_run_of_blocking_motions_does_not_excuse_another_device_on_the_server_that_has_hung():
    clock = VirtualClock(NOW_TAI_S)
    motions = ServerMotions(clock)

    async def answer(request):
        await clock.sleep(8 if "startexposure" in request.url.path else 1e6)
        return httpx.Response(200, json={"ErrorNumber": 0})

    camera, monitor = (AlpacaLink(clock, "127.0.0.1:1", kind, 0, 5.0, motions) for kind in ("camera", "safetymonitor"))
    camera._client = monitor._client = httpx.AsyncClient(transport=httpx.MockTransport(answer))

    async def expose_for_ever():
        while True:
            await camera.move("startexposure")

    with pytest.raises(DeviceUnreachable, match="does not answer"):
        clock.run(race(expose_for_ever(), AlpacaSafetyMonitor(monitor).read()))
    assert clock.now_tai_s() - NOW_TAI_S == pytest.approx(8 + 5)


def test_a_weather_station_is_asked_for_the_present_and_not_for_an_average_and_a_negative_value_is_no_reading():
    stand_in = StandIn("observingconditions", rainrate=0, averageperiod=0.5, timesincelastupdate=40)
    station = AlpacaWeather(stand_in.link, WeatherLimits(12, 90, 80))
    stand_in.clock.run(station.connect())
    stand_in.clock.run(station.read())
    assert (stand_in.last_put("averageperiod")["AveragePeriod"], "ClientID" in stand_in.last_put("refresh")) == (
        "0",
        True,
    )
    stand_in.values["rainrate"] = -999
    with pytest.raises(DeviceError, match="-999 for rainrate"):
        stand_in.clock.run(station.read())
