"""An Alpaca server as ASCOM Remote makes one of older drivers: one call at a time, and motions answered on arrival."""

import asyncio
from urllib.parse import parse_qsl

import httpx

from skymodel.time.scales import posix_from_tai
from tests.mounts.model import ModelMount

ROOF_TRAVEL_S = 40.0
_ABILITIES = (
    "connected",
    "canslew",
    "canpark",
    "canunpark",
    "cansetshutter",
    "doesrefraction",
    "absolute",
    "canpulseguide",
)


class BlockingAlpaca:
    """`values` holds the members that are simply read and written. `calls` lists each PUT with its time."""

    def __init__(self, site, clock, takes_rates=True):
        self.clock, self.calls, self._lock = clock, [], asyncio.Lock()
        self.mount = ModelMount(site, lambda: float(posix_from_tai(clock.now_tai_s())), 2.0, park_deg=(30.0, 80.0))
        self.values = dict.fromkeys(_ABILITIES, True) | {
            "canslewasync": False,
            "cansetazimuth": False,
            "cansetrightascensionrate": takes_rates,
            "cansetdeclinationrate": takes_rates,
            "rightascensionrate": 0.0,
            "declinationrate": 0.0,
            "equatorialsystem": 1,
            "alignmentmode": 1,
            "shutterstatus": 1,
            "rainrate": 0.0,
            "position": 0,
            "names": ["Clear", "Red"],
            "maxstep": 9000,
            "maxincrement": 9000,
            "ismoving": False,
        }

    def client(self):
        return httpx.AsyncClient(transport=httpx.MockTransport(self._take))

    async def _take(self, request):
        # A server goes on with a call whose client has hung up.
        return await asyncio.shield(self._answer(request))

    async def _answer(self, request):
        member = request.url.path.split("/")[-1]
        async with self._lock:
            if request.method == "PUT":
                self.calls.append((member, self.clock.now_tai_s()))
                value = await self._put(member, dict(parse_qsl(request.content.decode())))
            else:
                value = self._get(member)
        number = 0x400 if value is None and request.method == "GET" else 0
        return httpx.Response(200, json={"Value": value, "ErrorNumber": number, "ErrorMessage": ""})

    def _get(self, member):
        mount = self.mount
        if member in ("rightascension", "declination"):
            ra_deg, dec_deg = mount.ra_dec_deg()
            return ra_deg / 15 if member == "rightascension" else dec_deg
        flags = {"atpark": mount.is_parked, "slewing": mount.is_slewing, "tracking": mount.is_tracking}
        return flags.get(member, self.values.get(member))

    async def _put(self, member, fields):
        mount, values = self.mount, self.values
        match member:
            case "slewtocoordinates":
                mount.go_to(15 * float(fields["RightAscension"]), float(fields["Declination"]))
            case "park":
                mount.park()
            case "unpark":
                mount.wants_park = False
            case "tracking":
                mount.track() if fields["Tracking"] == "True" else mount.halt()
            case "rightascensionrate" | "declinationrate":
                values[member] = float(fields.get("RightAscensionRate") or fields["DeclinationRate"])
                mount.track(15.041 * values["rightascensionrate"], values["declinationrate"])
            case "pulseguide":  # with north and south exchanged
                toward = [(0, -1), (0, 1), (1, 0), (-1, 0)][int(fields["Direction"])]
                mount.pulse(toward, int(fields["Duration"]))
            case "openshutter" | "closeshutter":
                await self.clock.sleep(ROOF_TRAVEL_S)
                values["shutterstatus"] = int(member == "closeshutter")
            case "move" | "position":
                await self.clock.sleep(25)
                values["position"] = int(fields["Position"])
        while mount.is_slewing:
            await self.clock.sleep(0.1)
