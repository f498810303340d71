"""Stand-ins for what is at the far end of a mount's cable: TheSky, a 10Micron controller and a PMC-Eight.

Each turns the bytes that it receives into an answer. INDI's own drivers run against them, which is their check.
"""

import re
import socketserver
import threading
import time
from contextlib import contextmanager, suppress

import dukpy
import numpy as np

from tests.mounts.model import UNIX_EPOCH_JD, ModelMount


class Wire:
    """`command` matches one whole command. While `is_dead` it answers nothing, and while `is_garbled` only errors."""

    command: re.Pattern
    error: str
    is_dead = False
    is_garbled = False

    def receive(self, buffer):
        """Returns the answers, and what is left of the buffer."""
        answers = []
        while found := self.command.search(buffer):
            buffer = buffer[found.end() :]
            if not self.is_dead:
                answers.append(self.error if self.is_garbled else self.answer(found[1]))
        return "".join(answers), buffer


@contextmanager
def serving(wire, address):
    """On a Unix socket if `address` is a path, or else on a loopback port. Yields the address."""
    lock = threading.Lock()

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            buffer = ""
            with suppress(OSError):
                while chunk := self.request.recv(4096):
                    with lock:
                        answer, buffer = wire.receive(buffer + chunk.decode("latin-1"))
                    self.request.sendall(answer.encode("latin-1"))

    kind = socketserver.ThreadingTCPServer if isinstance(address, tuple) else socketserver.ThreadingUnixStreamServer
    with kind(address if isinstance(address, tuple) else str(address), Handler) as server:
        server.daemon_threads, server.block_on_close = True, False
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server.server_address
        finally:
            server.shutdown()


_THESKY_OBJECTS = """
function ask() {
    var answer = call_python("ask", Array.prototype.slice.call(arguments));
    if (answer.error) throw new TypeError(answer.error);
    return answer.value;
}
var sky6RASCOMTele = {
    GetRaDec: function () { var own = ask("GetRaDec"); this.dRa = own[0]; this.dDec = own[1]; },
    DoCommand: function (number) { this.DoCommandOutput = ask("DoCommand", number); },
    get IsConnected() { return ask("IsConnected"); },
    get IsTracking() { return ask("IsTracking"); },
    get IsSlewComplete() { return ask("IsSlewComplete"); }
};
["ConnectAndDoNotUnpark", "IsParked", "Unpark", "ParkAndDoNotDisconnect", "Abort", "SetTracking", "SlewToRaDec"]
    .forEach(function (name) {
        sky6RASCOMTele[name] = function (a, b, c, d) { return ask(name, a, b, c, d, this.Asynchronous); };
    });
var sky6StarChart = {DocumentProperty: function (number) { this.DocPropOut = ask("DocumentProperty", number); }};
"""


class TheSky(Wire):
    """It runs each script in a real JavaScript engine."""

    command = re.compile(r"(/\* Java Script \*/.*(?:Socket End Packet \*/\s*|;|\})\s*)\Z", re.DOTALL)
    error = "|Error: Communication with the mount has failed. Error = 203.#"

    def __init__(self, site, now=time.time):
        self.mount = ModelMount(site, now, park_deg=(30.0, 80.0))
        self.is_connected, self.busy_answers, self.takes_rates = False, 0, True
        self._engine = threading.local()

    def answer(self, script):
        if self.busy_answers:
            self.busy_answers -= 1
            return "TypeError: Another script is running! Error = 303."
        if not hasattr(self._engine, "own"):
            self._engine.own = dukpy.JSInterpreter()
            self._engine.own.export_function("ask", self._ask)
            self._engine.own.evaljs(_THESKY_OBJECTS + "0")
        try:
            output = self._engine.own.evaljs("String((0, eval)(dukpy.script))", script=script)
        except dukpy.JSRuntimeError as error:
            return f"|{str(error).splitlines()[0]}"
        return f"{output}|No error. Error = 0."

    def _ask(self, call):
        name, *arguments = call
        mount, value = self.mount, None
        if not self.is_connected and name not in ("IsConnected", "ConnectAndDoNotUnpark", "DocumentProperty"):
            return {"error": "No connection to the device. Error = 215."}
        if mount.is_parked and name in ("SlewToRaDec", "SetTracking"):
            return {"error": "The operation failed because the telescope is parked. Error = 216."}
        if name in ("SlewToRaDec", "ParkAndDoNotDisconnect") and not arguments[-1]:
            return {"error": "This stand-in makes no synchronous slews. Error = 1."}
        match name, *arguments:
            case "ConnectAndDoNotUnpark", *_:
                self.is_connected = True
            case "IsConnected" | "IsTracking" | "IsSlewComplete", *_:
                value = int(
                    {"IsConnected": self.is_connected, "IsTracking": mount.is_tracking}.get(name, not mount.is_slewing)
                )
            case "IsParked", *_:
                value = mount.is_parked
            case "GetRaDec", *_:
                value = np.divide(mount.ra_dec_deg(), [15, 1]).tolist()
            case "DoCommand", 11:
                value = "0" if mount.is_east_of_pier else "1"
            case "DocumentProperty", number:
                value = [mount.site.latitude_deg, -mount.site.longitude_deg, 0, mount.site.height_m][number]
            case "Unpark", *_:
                mount.wants_park = False
            case "ParkAndDoNotDisconnect", *_:
                mount.park()
            case "SlewToRaDec", ra_h, dec_deg, *_:
                mount.go_to(15 * ra_h, dec_deg)
            case "SetTracking", 1, ignores_rates, ra_arcsec_s, dec_arcsec_s, _:
                mount.track(*(() if ignores_rates or not self.takes_rates else (ra_arcsec_s, dec_arcsec_s)))
            case "SetTracking", 0, *_:
                mount.halt()
            case "Abort", *_:
                if mount.is_slewing:
                    mount.halt()
            case _:
                return {"error": f"{name} is not a function. Error = 21."}
        return {"value": value}


def _sexagesimal(text):
    parts = [float(part) for part in re.findall(r"[\d.]+", text)]
    return (-1 if text.strip().startswith("-") else 1) * sum(part / 60**place for place, part in enumerate(parts))


class TenMicron(Wire):
    """The commands of its LX200 dialect that INDI's driver sends. It has no rates, and follows an uploaded TLE."""

    command = re.compile(r"(?::|(?=\x06))([^#\x06]*)[#\x06]")
    error = "?#"

    def __init__(self, site):
        self.mount, self._target_deg = ModelMount(site, park_deg=(30.0, 80.0)), [0.0, 0.0]
        self._satellite, self._has_transit, self.is_following = None, False, False

    def answer(self, command):
        mount = self.mount
        west_deg, latitude_deg = -mount.site.longitude_deg, mount.site.latitude_deg
        fixed = {
            "GVP": "10micron GM1000HPS",
            "GVZ": "Q-TYPE2016",
            "GVN": "3.1.10",
            "GVD": "Mar 03 2022",
            "GVT": "12:00:00",
            "GR": "00:00:00.00",
            "GS": "00:00:00.00",
            "GT": "60.2",
            "GRTMP": "+010.0",
            "GRPRS": "1000.0",
            "modelcnt": "1",
            "getalst": "25",
            "Guaf": "0",
            "GG": "+00",
            "GL": time.strftime("%H:%M:%S", time.gmtime()),
            "GC": time.strftime("%Y-%m-%d", time.gmtime()),
            "Gt": f"{int(latitude_deg):+03d}:{int(abs(latitude_deg) % 1 * 60):02d}:00.0",
            "Gg": f"{int(west_deg):+04d}:{int(abs(west_deg) % 1 * 60):02d}:00.0",
        }
        if not command:  # the acknowledge character asks for the kind of mount
            return "P"
        if command in fixed:
            return fixed[command] + "#"
        if command == "Ginfo":
            ra_deg, dec_deg = mount.ra_dec_deg()
            state = (10 if self.is_following else 0) if mount.is_tracking else 7
            if mount.wants_park or mount.is_slewing:
                state = 5 if mount.is_parked else 2 if mount.wants_park else 6
            side, (azimuth_deg, elevation_deg) = "WE"[int(mount.is_east_of_pier)], mount.azimuth_elevation_deg()
            day = UNIX_EPOCH_JD + time.time() / 86400
            place = f"{ra_deg / 15:.6f},{dec_deg:+.5f},{side},{azimuth_deg:.5f},{elevation_deg:+.5f}"
            return f"{place},{day:.8f},{state},{int(mount.is_slewing)}#"
        if command.startswith("TLE"):
            return self._satellite_command(command[3:])
        if command[:2] in ("Sr", "Sd"):
            self._target_deg[command[1] == "d"] = _sexagesimal(command[2:]) * (15 if command[1] == "r" else 1)
        if command in ("MS", "KA", "Q") and not mount.is_parked:
            self.is_following = False
            {"MS": lambda: mount.go_to(*self._target_deg), "KA": mount.park, "Q": mount.track}[command]()
        if command.startswith("Mg"):
            toward = {"e": (1, 0), "w": (-1, 0), "n": (0, 1), "s": (0, -1)}[command[2]]
            mount.pulse(toward, int(command[3:]))
        if command == "PO":
            mount.wants_park = False
        if command == "MS":
            return "4Mount Parked#" if mount.is_parked else "0"
        return "1" if command.startswith("S") else ""

    def _satellite_command(self, command):
        if command.startswith("L0"):
            lines = command[2:].split("$0a")
            is_valid = len(lines) == 3 and all(len(line) == 69 for line in lines[1:])
            self._satellite, self._has_transit = self.mount.satellite(*lines[1:]) if is_valid else None, False
            return "V#" if is_valid else "E#"
        if command.startswith("P") and self._satellite:
            day, minutes = map(float, command[1:].split(","))
            self._has_transit = 0 < time.time() - (day - UNIX_EPOCH_JD) * 86400 + 5 < 60 * minutes
            return f"{day:.8f},{day + minutes / 1440:.8f},#" if self._has_transit else "N#"
        if command == "S" and self._has_transit:
            if self.mount.is_parked:
                return "F#"
            self.mount.follow(self._satellite)
            self.is_following = True
            return "S#"
        return "E#"


class PmcEight(Wire):
    """A controller that knows only motor counts and rates. It starts at the counts of zero, which are the pole."""

    command = re.compile(r"ES([^!]*)!")
    error = "ES?!"
    _SLEW_COUNTS_S = 60000  # five degrees a second

    def __init__(self, site):
        self._counts, self._rates, self._directions, self._targets = [0.0, 0.0], [0.0, 0.0], [1, 1], [None, None]
        self._moved_s = time.time()

    def answer(self, command):
        self._move()
        verb, rest = command[:2], command[2:]
        if verb == "Gv":
            return "ESGvES06B9T9EXOS2!"
        if verb in ("Tr", "Gx"):
            if verb == "Tr":
                self._rates[0] = int(rest, 16) / 25
            return f"ESGx{min(round(25 * self._rates[0]), 0xFFFF):04X}!"
        axis, value = int(rest[0]), rest[1:]
        match verb:
            case "Sd":
                self._directions[axis] = int(value)
            case "Sr":
                self._rates[axis], self._targets[axis] = int(value, 16), None
            case "Pt":
                self._targets[axis] = (int(value, 16) + 2**23) % 2**24 - 2**23
        speed = self._rates[axis] if self._targets[axis] is None else self._SLEW_COUNTS_S
        values = {"p": f"{round(self._counts[axis]) % 2**24:06X}", "r": f"{round(speed):04X}", "t": value}
        return f"ESG{verb[1]}{axis}{values.get(verb[1], self._directions[axis])}!"

    def _move(self):
        now_s = time.time()
        elapsed_s, self._moved_s = now_s - self._moved_s, now_s
        for axis, target in enumerate(self._targets):
            tracked = self._rates[axis] * elapsed_s * (1 if self._directions[axis] else -1)
            if target is None:
                self._counts[axis] += tracked
                continue
            reach = self._SLEW_COUNTS_S * elapsed_s
            self._counts[axis] += float(np.clip(target - self._counts[axis], -reach, reach))
            if abs(target - self._counts[axis]) < 0.5:
                self._targets[axis] = None
