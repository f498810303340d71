"""A stand-in for PWI4, after the commands and the status keys of PlaneWave's own Python client."""

import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import unquote, urlsplit

import numpy as np

from tests.mounts.model import UNIX_EPOCH_JD, ModelMount

_OFFSET_AXES = ("ra", "dec", "axis0", "axis1", "path", "transverse")


class Pwi4:
    """Its clock may be `ahead_s` of the true one. It ignores the commands in `ignored`, and says that all is well."""

    def __init__(self, site, now=time.time, ahead_s=0.0):
        self.mount, self.ahead_s = ModelMount(site, now, 20.0, park_deg=(30.0, 80.0)), ahead_s
        self.is_connected, self.enabled, self.ignored, self.read_s = False, [False, False], set(), None
        self._target, self._points = None, []
        self._offset = (now(), np.zeros(2), np.zeros(2))

    def answer(self, target):
        """Returns the HTTP status and the body. As in PWI4's own client, a plus sign is no space."""
        url = urlsplit(target)
        fields = {
            key: unquote(value) for key, _, value in (pair.partition("=") for pair in url.query.split("&") if pair)
        }
        try:
            if url.path not in self.ignored and not self._obey(url.path, fields):
                return 404, "Command not found"
        except (KeyError, ValueError) as error:
            return 400, f"Bad request: {error}"
        return 200, "".join(f"{key}={str(value).lower()}\n" for key, value in self._status().items())

    def _obey(self, path, fields):
        mount = self.mount
        match path.removeprefix("/mount/"):
            case "/status":
                pass
            case "connect":
                self.is_connected = True
            case "enable":
                self.enabled[int(fields["axis"])] = True
            case "stop" | "tracking_off":
                mount.halt()
            case "park":
                mount.park()
            case "tracking_on":
                here_deg = mount.ra_dec_deg()
                self._aim(lambda _: here_deg)
            case "goto_ra_dec_j2000":
                there_deg = mount.of_date(15 * float(fields["ra_hours"]), float(fields["dec_degs"]))
                self._aim(lambda _: there_deg)
            case "follow_tle":
                satellite = mount.satellite(fields["line2"], fields["line3"])
                self._aim(lambda posix_s: satellite(posix_s + self.ahead_s))
            case "radecpath/new":
                self._points = []
            case "radecpath/add_point":
                place_deg = mount.of_date(15 * float(fields["ra_j2000_hours"]), float(fields["dec_j2000_degs"]))
                self._points.append([(float(fields["jd"]) - UNIX_EPOCH_JD) * 86400 - self.ahead_s, *place_deg])
            case "radecpath/apply":
                times_s, ras_deg, decs_deg = np.array(self._points).T
                columns = np.unwrap(ras_deg, period=360), decs_deg
                self._aim(lambda posix_s: [np.interp(posix_s, times_s, column) for column in columns])
            case "offset":
                self._set_offsets(fields)
            case _:
                return False
        return True

    def _aim(self, target):
        self._target = target
        since_s, totals_arcsec, rates_arcsec_s = self._offset
        if all(self.enabled):
            self.mount.follow(lambda now_s: target(now_s) + (totals_arcsec + rates_arcsec_s * (now_s - since_s)) / 3600)

    def _set_offsets(self, fields):
        since_s, totals_arcsec, rates_arcsec_s = self._offset
        now_s = self.mount.now()
        totals_arcsec, rates_arcsec_s = totals_arcsec + rates_arcsec_s * (now_s - since_s), rates_arcsec_s.copy()
        for key, value in fields.items():
            name, _, action = key.partition("_")
            axis = _OFFSET_AXES.index(name)
            if action == "reset":
                totals_arcsec[axis : axis + 1] = rates_arcsec_s[axis : axis + 1] = 0
            else:
                {"set_total_arcsec": totals_arcsec, "set_rate_arcsec_per_sec": rates_arcsec_s}[action][axis] = float(
                    value
                )
        self._offset = (now_s, totals_arcsec, rates_arcsec_s)
        if self.mount.is_tracking:
            self._aim(self._target)

    def _status(self):
        mount, site = self.mount, self.mount.site
        ra_deg, dec_deg = mount.j2000(*mount.ra_dec_deg())
        azimuth_deg, elevation_deg = mount.azimuth_elevation_deg()
        stamps = [datetime.fromtimestamp(own + self.ahead_s, UTC) for own in (mount.now(), self.read_s or mount.now())]
        status = {
            "pwi4.version": "4.1.6",
            "response.timestamp_utc": f"{stamps[0]:%Y-%m-%d %H:%M:%S.%f}",
            "site.latitude_degs": site.latitude_deg,
            "site.longitude_degs": site.longitude_deg,
            "site.height_meters": site.height_m,
            "mount.is_connected": self.is_connected,
            "mount.geometry": 1,
            "mount.timestamp_utc": f"{stamps[1]:%Y-%m-%d %H:%M:%S.%f}"[:-2],
            "mount.ra_j2000_hours": ra_deg / 15,
            "mount.dec_j2000_degs": dec_deg,
            "mount.azimuth_degs": azimuth_deg,
            "mount.altitude_degs": elevation_deg,
            "mount.is_slewing": mount.is_slewing,
            "mount.is_tracking": mount.is_tracking,
        }
        for axis, is_enabled in enumerate(self.enabled):
            limits = {"is_enabled": is_enabled, "max_velocity_degs_per_sec": 20, "acceleration_degs_per_sec_sqr": 15}
            status |= {f"mount.axis{axis}.{key}": value for key, value in limits.items()}
        return status


@contextmanager
def serving_pwi4(pwi4):
    """Yields its port on loopback."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            code, body = pwi4.answer(self.path)
            self.send_response(code)
            self.end_headers()
            self.wfile.write(body.encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()
