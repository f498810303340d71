"""PWI4's HTTP interface. Every command is a GET, and is answered by the whole status as lines of `key=value`."""

import math
from dataclasses import dataclass

import httpx

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceTimeout
from drivers.web import fetch, new_client
from skymodel.errors import InputError
from skymodel.time.utc import parse_utc


@dataclass(frozen=True)
class Pwi4Status:
    """One answer from PWI4. Its methods raise `DeviceError` for a value that is missing or malformed.

    Attributes:
        name: How error messages refer to the program.
        values: The text of each key.
        tai_s: The middle of the round trip, by the observatory's clock.
        round_trip_s: How long the answer took.
    """

    name: str
    values: dict[str, str]
    tai_s: float
    round_trip_s: float

    def is_true(self, key: str) -> bool:
        """Return the flag under `key`."""
        text = self.values.get(key, "").lower()
        if text not in ("true", "false"):
            raise DeviceError(f"{self.name} gives {text!r:.40} for {key}, which is neither true nor false")
        return text == "true"

    def number(self, key: str) -> float:
        """Return the number under `key`."""
        number = self.optional_number(key)
        if number is None:
            raise DeviceError(f"{self.name} gives {self.values.get(key)!r:.40} for {key}, which is not a number")
        return number

    def optional_number(self, key: str) -> float | None:
        """Return the number under `key`, or None if there is none, as in an older version."""
        try:
            number = float(self.values.get(key, ""))
        except ValueError:
            return None
        return number if math.isfinite(number) else None

    def stamp_tai_s(self, key: str) -> float | None:
        """Return the time stamp under `key`, which is by the clock of PWI4's computer, or None if there is none."""
        try:
            return parse_utc(self.values.get(key, ""))
        except InputError:
            return None


class Pwi4Link:
    """Sends commands to PWI4.

    Args:
        clock: The clock that times the answers.
        address: Where PWI4 listens, as HOST:PORT.
        timeout_s: How long to wait for one answer.

    Attributes:
        name: How error messages refer to it.
    """

    def __init__(self, clock: Clock, address: str, timeout_s: float) -> None:
        self.clock = clock
        self.name = f"PWI4 at {address}"
        self._address = address
        self._timeout_s = timeout_s
        self._client: httpx.AsyncClient | None = None

    async def release(self) -> None:
        """Close the HTTP connections. PWI4 stays connected to its mount."""
        client = self._client
        self._client = None
        if client:
            await client.aclose()

    async def call(self, path: str, **parameters: str | float) -> Pwi4Status:
        """Send the command at `path`, such as "/mount/stop", with its `parameters`, and return the status."""
        self._client = self._client or new_client()
        fields = {name: f"{value:.10f}" if isinstance(value, float) else value for name, value in parameters.items()}
        # PWI4's own client writes a space as %20, where a form would have a plus sign.
        query = str(httpx.QueryParams(fields)).replace("+", "%20")
        asked_tai_s = self.clock.now_tai_s()
        try:
            async with self.clock.timeout(self._timeout_s):
                response = await fetch(self._client, self.name, "GET", f"http://{self._address}{path}?{query}")
        except TimeoutError:
            raise DeviceTimeout(f"{self.name} does not answer within {self._timeout_s:g} s") from None
        round_trip_s = self.clock.now_tai_s() - asked_tai_s
        if response.status_code != 200:
            raise DeviceError(f"{self.name} refuses {path}: HTTP {response.status_code} {response.text[:200]}")

        pairs = (line.partition("=") for line in response.text.splitlines())
        values = {key.strip(): value.strip() for key, _, value in pairs}
        if "mount.is_connected" not in values:
            raise DeviceError(f"{self.name} does not answer as PWI4 does; check the port")
        return Pwi4Status(self.name, values, asked_tai_s + round_trip_s / 2, round_trip_s)
