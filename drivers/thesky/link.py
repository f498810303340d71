"""TheSky's TCP server, which runs one script at a time.

It answers with the script's last value and a verdict such as "|No error. Error = 0.". An answer has no terminator,
so each script here wraps its result in marks of its own.
"""

import asyncio
import json
import re
from typing import Any

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceTimeout, DeviceUnreachable

_SCRIPT = """/* Java Script */
/* Socket Start Packet */
var Out;
try {{ Out = {{value: (function () {{ var mount = sky6RASCOMTele; {body} }})()}}; }}
catch (error) {{ Out = {{error: String(error)}}; }}
Out = "<<" + JSON.stringify(Out) + ">>";
/* Socket End Packet */
"""
_RESULT = re.compile(r"<<(\{.*\})>>", re.DOTALL)
_FAILURE = re.compile(r"Error = (?!0\.)\d+\.")
_BUSY = "another script is running"
_MAX_ANSWER_BYTES = 2**16
_RETRY_S = 0.05


class TheSkyLink:
    """Runs scripts in TheSky.

    Args:
        clock: The clock that times the answers.
        host, port: Where its TCP server listens.
        timeout_s: How long to wait for one answer.

    Attributes:
        name: How error messages refer to it.
    """

    def __init__(self, clock: Clock, host: str, port: int, timeout_s: float) -> None:
        self.clock = clock
        self.name = f"TheSky at {host}:{port}"
        self._host = host
        self._port = port
        self._timeout_s = timeout_s
        self._one_at_a_time = asyncio.Lock()

    async def run(self, body: str, timeout_s: float | None = None) -> tuple[Any, float]:
        """Run the statements of a function, in which `mount` is the telescope.

        Args:
            body: The JavaScript.
            timeout_s: How long it may take, by default as long as any answer.

        Returns:
            What it returns, and the middle of the round trip, in TAI seconds.

        Raises:
            DeviceError: It failed, in TheSky's own words.
        """
        timeout_s = timeout_s or self._timeout_s
        script = _SCRIPT.format(body=body).encode()
        answer = ""
        try:
            async with self.clock.timeout(timeout_s), self._one_at_a_time:
                while True:
                    asked_tai_s = self.clock.now_tai_s()
                    answer = await self._exchange(script)
                    if _BUSY not in answer.lower():
                        return self._parse(answer), (asked_tai_s + self.clock.now_tai_s()) / 2
                    await self.clock.sleep(_RETRY_S)
        except TimeoutError:
            note = f" ({answer.strip()})" if answer else ""
            raise DeviceTimeout(f"{self.name} does not answer within {timeout_s:g} s{note}") from None

    async def _exchange(self, script: bytes) -> str:
        """Send a script over a new connection, so that a late answer can never be taken for that of the next one."""
        try:
            reader, writer = await asyncio.open_connection(self._host, self._port)
            try:
                writer.write(script)
                answer = ""
                while not (_RESULT.search(answer) or _FAILURE.search(answer)):
                    part = await reader.read(_MAX_ANSWER_BYTES)
                    answer += part.decode(errors="replace")
                    if not part or len(answer) > _MAX_ANSWER_BYTES:
                        break
                return answer
            finally:
                writer.close()
        except OSError as error:
            cause = error.strerror or type(error).__name__
            raise DeviceUnreachable(f"{self.name} cannot be reached ({cause}); switch on its TCP server") from None

    def _parse(self, answer: str) -> Any:
        found = _RESULT.search(answer)
        try:
            result = json.loads(found[1]) if found else {"error": answer.strip() or "no answer"}
        except ValueError:
            raise DeviceError(f"{self.name} does not answer as TheSky does; check the port") from None
        if "error" in result:
            raise DeviceError(f"{self.name} says: {result['error']!s:.200}")
        return result.get("value")
