"""The worked example of docs/contributing/driver.md, run from the page's own code blocks."""

import ast
import re
import sys
from pathlib import Path

import pytest

import observatory.config.drivers
from drivers.clock.virtual import VirtualClock
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.protocols import WeatherReading
from drivers.simulated.mount import SimulatedMount
from observatory.config.drivers.registry import DRIVER_MODULES
from observatory.config.file import read_config
from observatory.config.wiring import build_devices
from skymodel import InputError, parse_utc

PAGE = (Path(__file__).parents[2] / "docs" / "contributing" / "driver.md").read_text()


def code_blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


NEW_FILE, ONE_LINE = code_blocks("python")
[CONFIGURATION] = code_blocks("toml")
[READING] = code_blocks("text")
READING_TAI_S = parse_utc(READING.split()[0])


@pytest.fixture
def registered(tmp_path, monkeypatch):
    """Do as the page says, but keep the new file in a temporary part of the package."""
    file_name = re.search(r"Save this as `observatory/config/drivers/(\w+\.py)`", PAGE)[1]
    (tmp_path / file_name).write_text(NEW_FILE)
    package = observatory.config.drivers
    monkeypatch.setattr(package, "__path__", [*package.__path__, str(tmp_path)])
    [(name, module)] = ast.literal_eval("{" + ONE_LINE + "}").items()
    monkeypatch.setitem(DRIVER_MODULES, name, module)
    yield
    sys.modules.pop(module, None)
    vars(package).pop(Path(file_name).stem, None)


def configured(folder, text=CONFIGURATION):
    path = folder / "observatory.toml"
    path.write_text(text.replace("/run/weather.txt", str(folder / "weather.txt")))
    return read_config(path)


def read_station(folder, content):
    if content is not None:
        (folder / "weather.txt").write_text(content)
    clock = VirtualClock(READING_TAI_S + 30)
    station = build_devices(configured(folder), clock).weather

    async def session():
        await station.connect()
        try:
            return await station.read()
        finally:
            await station.release()

    return clock.run(session())


def test_the_new_driver_is_real_equipment_and_mixes_with_simulated_devices(registered, tmp_path):
    config = configured(tmp_path)
    devices = build_devices(config, VirtualClock(READING_TAI_S))
    assert config.has_real_devices
    assert type(devices.weather).__name__ == "TextFileWeather"
    assert isinstance(devices.mount, SimulatedMount)


@pytest.mark.parametrize(
    ("content", "hazard"),
    [
        (READING, None),
        (READING.replace("4.2", "11"), "wind"),  # over the page's limit, and under the default one
        (READING.replace("0.0 4.2 61", "0.4 4.2 99"), "rain and humidity"),
    ],
    ids=["fair", "windy", "wet"],
)
def test_the_station_reads_its_file_against_the_configured_limits(registered, tmp_path, content, hazard):
    assert read_station(tmp_path, content) == WeatherReading(READING_TAI_S, hazard)


@pytest.mark.parametrize(
    ("content", "error"),
    [(None, DeviceUnreachable), ("", DeviceError), (READING.replace("4.2", "nan"), DeviceError)],
    ids=["missing", "empty", "not a number"],
)
def test_an_unusable_file_is_a_device_error(registered, tmp_path, content, error):
    with pytest.raises(error, match=r"weather\.txt"):
        read_station(tmp_path, content)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("/run/weather.txt", "weather.txt", "weather: a text-file station needs the full path"),
        ('"text-file"', '"textfile"', "Input should be 'simulated', 'indi', 'alpaca', 'text-file' or 'none'"),
        ('driver = "text-file"', "", 'with driver = "indi", "alpaca" or "text-file"'),
        ("[weather]", "[mount]", "mount.driver: Input should be 'simulated', 'indi', 'alpaca', 'pwi4' or 'thesky'"),
    ],
    ids=["its own check", "misspelt", "forgotten", "unsupported kind"],
)
def test_the_configuration_checks_the_new_driver(registered, tmp_path, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        configured(tmp_path, CONFIGURATION.replace(old, new))


def test_the_driver_is_unknown_without_its_line(tmp_path):
    with pytest.raises(InputError, match=r"weather\.driver: Input should be 'simulated', 'indi', 'alpaca' or 'none'"):
        configured(tmp_path)
