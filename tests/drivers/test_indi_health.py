"""INDI drivers that refuse quietly, fail to read, or send without end, played by a scripted server on loopback."""

import asyncio
import re
from contextlib import asynccontextmanager, suppress

import pytest

from drivers.clock.system import SystemClock
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.indi.camera import IndiCamera
from drivers.indi.filter_wheel import IndiFilterWheel
from drivers.indi.focuser import IndiFocuser
from drivers.indi.link import IndiLink
from drivers.indi.roof import IndiRoof
from drivers.indi.weather import IndiWeather

VECTORS = {
    "CONNECTION": ("Switch", {"CONNECT": "On", "DISCONNECT": "Off"}),
    "ABS_FOCUS_POSITION": ("Number", {"FOCUS_ABSOLUTE_POSITION": 10}),
    "FILTER_SLOT": ("Number", {"FILTER_SLOT_VALUE": 1}),
    "FILTER_NAME": ("Text", {"ONE": "Clear", "TWO": "Red"}),
    "DOME_SHUTTER": ("Switch", {"SHUTTER_OPEN": "On", "SHUTTER_CLOSE": "Off"}),
    "CCD_EXPOSURE": ("Number", {"CCD_EXPOSURE_VALUE": 0}),
    "CCD_TEMPERATURE": ("Number", {"CCD_TEMPERATURE_VALUE": 5}),
    "CCD_INFO": ("Number", {"CCD_MAX_X": 640, "CCD_MAX_Y": 480, "CCD_PIXEL_SIZE": 4, "CCD_BITSPERPIXEL": 16}),
    "CCD1": ("BLOB", {"CCD1": ""}),
    "WEATHER_STATUS": ("Light", {"RAIN": "Ok"}),
    "WEATHER_PARAMETERS": ("Number", {"RAIN": 0}),
}


def xml(verb, vector, state="Ok", **changes):
    kind, members = VECTORS[vector]
    tag, bounds = ("def" if verb == "def" else "one") + kind, 'format="%g" min="0" max="1000" step="1"'
    body = "".join(f'<{tag} name="{name}" {bounds}>{value}</{tag}>' for name, value in (members | changes).items())
    attributes = f'device="Thing" name="{vector}" state="{state}" perm="rw" rule="OneOfMany"'
    return f"<{verb}{kind}Vector {attributes}>{body}</{verb}{kind}Vector>"


def says(text):
    return f'<message device="Thing" message="{text}"/>'


@asynccontextmanager
async def scripted(make_device, answer=lambda vector: "", ignored=()):
    """Yields the connected device, and a function that sends it text. `answer` replies to a command."""
    writers = []

    async def serve(reader, writer):
        writers.append(writer)
        with suppress(OSError):
            while chunk := (await reader.read(65536)).decode():
                for verb, attributes in re.findall(r"<(getProperties|new\w+Vector)([^>]*)>", chunk):
                    names = re.findall(r' name="(\w+)"', attributes)
                    defined = (xml("def", name) for name in names or VECTORS)
                    writer.write(("".join(defined) if verb == "getProperties" else answer(names[0])).encode())
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server, asyncio.timeout(120):
        link = IndiLink(SystemClock(), "127.0.0.1", server.sockets[0].getsockname()[1], "Thing", 60, ignored)
        device = make_device(link)
        try:
            await device.connect()
            yield device, lambda text: writers[-1].write(text.encode())
        finally:
            await device.release()
            for writer in writers:
                writer.close()


COMMANDS = [
    (IndiFocuser, lambda focuser: focuser.move(500)),
    (IndiFilterWheel, lambda wheel: wheel.select("Red")),
    (IndiRoof, lambda roof: roof.close()),
    (IndiCamera, lambda camera: camera.cool(-10)),
]


@pytest.mark.parametrize("reply", ["state Ok", "no state"])
@pytest.mark.parametrize("level", ["WARNING", "ERROR"])
@pytest.mark.parametrize(("kind", "command"), COMMANDS)
def test_a_command_that_is_refused_only_by_a_message_fails_in_the_drivers_words(kind, command, level, reply):
    def answer(vector):
        return says(f"[{level}] The motor is too cold.") + (xml("set", vector) if reply == "state Ok" else "")

    async def scenario():
        async with scripted(kind, answer) as (device, _):
            with pytest.raises(DeviceError, match="The motor is too cold"):
                await command(device)

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("message", "ignored"), [("[INFO] Cooling.", ()), ("[WARNING] Fan speed is low.", ["fan speed"])]
)
def test_information_and_a_warning_that_the_owner_knows_of_are_no_failure(message, ignored):
    async def scenario():
        async with scripted(
            IndiCamera, lambda own: says(message) + xml("set", own, CCD_TEMPERATURE_VALUE=-10), ignored
        ) as (camera, _):
            await camera.cool(-10)
            assert await camera.temperature_c() == -10

    asyncio.run(scenario())


def test_a_warning_does_not_stop_a_roof_that_is_closing():
    def answer(vector):
        return says("[WARNING] The battery is low.") + xml(
            "set", vector, "Busy", SHUTTER_OPEN="Off", SHUTTER_CLOSE="On"
        )

    async def scenario():
        async with scripted(IndiRoof, answer) as (roof, send):
            closing = asyncio.create_task(roof.close())
            while await roof.state() != "closing":
                pass
            send(xml("set", "DOME_SHUTTER", SHUTTER_OPEN="Off", SHUTTER_CLOSE="On"))
            await closing
            assert await roof.state() == "closed"

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("kind", "vector", "read"),
    [
        (IndiFocuser, "ABS_FOCUS_POSITION", "status"),
        (IndiFilterWheel, "FILTER_SLOT", "current"),
        (IndiCamera, "CCD_TEMPERATURE", "temperature_c"),
        (IndiWeather, "WEATHER_PARAMETERS", "read"),
    ],
)
def test_a_reading_in_alert_is_a_fault_until_it_is_good_again(kind, vector, read):
    async def scenario():
        async with scripted(kind) as (device, send):
            send(says("[ERROR] Serial read timed out.") + xml("set", vector, "Alert"))
            with pytest.raises(DeviceError, match="Serial read timed out"):
                await getattr(device, read)()
            send(xml("set", vector))
            assert await getattr(device, read)() is not None

    asyncio.run(scenario())


def test_a_roof_in_alert_says_why_and_a_rain_gauge_that_reads_nan_is_not_dry():
    async def scenario():
        async with scripted(IndiRoof) as (roof, send):
            send(says("[ERROR] Limit switch fault.") + xml("set", "DOME_SHUTTER", "Alert"))
            assert (await roof.state(), "Limit switch fault" in roof.complaint) == ("ajar", True)
        async with scripted(IndiWeather) as (station, send):
            send(xml("set", "WEATHER_PARAMETERS", RAIN="nan"))
            with pytest.raises(DeviceError, match="not a number"):
                await station.read()

    asyncio.run(scenario())


_BLOB = '<setBLOBVector device="Thing" name="CCD1"><oneBLOB name="CCD1" size="1" format=".fits">'
_DEFINITION = (
    '<defTextVector device="Thing" name="V{}" state="Ok" perm="ro"><defText name="T">{}</defText></defTextVector>'
)


@pytest.mark.parametrize(
    ("kind", "flood", "limit"),
    [
        (IndiCamera, lambda: _BLOB + "A" * 5 * 2**20, "more than 3 MiB"),
        (IndiFocuser, lambda: _BLOB + "A" * 2 * 2**20, "more than 1 MiB"),
        (IndiFocuser, lambda: "".join(_DEFINITION.format(n, "A" * 2**19) for n in range(40)), "16 MiB of properties"),
    ],
    ids=["an image too large for the sensor", "an image unasked for", "definitions without end"],
)
def test_a_server_that_sends_too_much_is_cut_off_and_can_be_connected_again(kind, flood, limit):
    async def scenario():
        async with scripted(kind) as (device, send):
            send(flood())
            with pytest.raises(DeviceUnreachable, match=limit):
                await device._link.ping()
            await device.connect()

    asyncio.run(scenario())
