"""A mount for the stand-ins to move. It shares no code with the drivers: its sky comes from ERFA and Skyfield."""

import time

import erfa
import numpy as np
from skyfield.api import EarthSatellite, load, wgs84

UNIX_EPOCH_JD = 2440587.5
_TIMESCALE = load.timescale()


def signed(angle_deg):
    return (angle_deg + 180) % 360 - 180


class ModelMount:
    """It closes in on a goal, and then holds it. A goal gives the hour angle and declination at any POSIX time."""

    def __init__(self, site, now=time.time, speed_deg_s=15.0, park_deg=(0.0, 89.0)):
        self.site, self.now, self.speed_deg_s, self.park_deg = site, now, speed_deg_s, np.array(park_deg)
        self.is_east_of_pier, self.is_tracking, self.wants_park = True, False, True
        self._goal, self._start_s, self._lag_deg = lambda _: self.park_deg, now(), np.zeros(2)

    def sidereal_deg(self, posix_s):
        return np.degrees(erfa.gst00b(UNIX_EPOCH_JD, posix_s / 86400)) + self.site.longitude_deg

    def angles_deg(self, posix_s=None):
        posix_s = posix_s or self.now()
        left_deg = np.maximum(np.abs(self._lag_deg) - self.speed_deg_s * (posix_s - self._start_s), 0)
        return self._goal(posix_s) + np.sign(self._lag_deg) * left_deg

    def ra_dec_deg(self):
        posix_s = self.now()
        hour_angle_deg, dec_deg = self.angles_deg(posix_s)
        return float((self.sidereal_deg(posix_s) - hour_angle_deg) % 360), float(dec_deg)

    def azimuth_elevation_deg(self):
        return np.degrees(erfa.hd2ae(*np.radians([*self.angles_deg(), self.site.latitude_deg]))).tolist()

    @property
    def is_slewing(self):
        return bool(np.abs(self._lag_deg).max() > max(self.speed_deg_s * (self.now() - self._start_s), 1e-3))

    @property
    def is_parked(self):
        return self.wants_park and not self.is_slewing

    def pursue(self, goal, is_tracking=True):
        posix_s = self.now()
        self._lag_deg = signed(self.angles_deg(posix_s) - goal(posix_s))
        self._goal, self._start_s, self.is_tracking, self.wants_park = goal, posix_s, is_tracking, False

    def follow(self, ra_dec_deg):
        """`ra_dec_deg` is a function of the POSIX time."""

        def goal(posix_s):
            ra_deg, dec_deg = ra_dec_deg(posix_s)
            return np.array([signed(self.sidereal_deg(posix_s) - ra_deg), dec_deg])

        self.pursue(goal)

    def go_to(self, ra_deg, dec_deg):
        self.follow(lambda _: (ra_deg, dec_deg))
        self.is_east_of_pier = signed(self.sidereal_deg(self.now()) - ra_deg) >= 0

    def track(self, ra_arcsec_s=0.0, dec_arcsec_s=0.0):
        start_deg, start_s = np.array(self.ra_dec_deg()), self.now()
        self.follow(lambda posix_s: start_deg + np.array([ra_arcsec_s, dec_arcsec_s]) / 3600 * (posix_s - start_s))

    def pulse(self, toward, length_ms):
        """A guide pulse at half the sidereal rate, made all at once. `toward` is east and north."""
        goal = self._goal
        self._goal = lambda posix_s: goal(posix_s) + np.multiply(toward, (-1, 1)) * 7.5 * length_ms / 3.6e6

    def halt(self):
        if not self.is_parked:
            here_deg = self.angles_deg()
            self.pursue(lambda _: here_deg, is_tracking=False)

    def park(self):
        self.pursue(lambda _: self.park_deg, is_tracking=False)
        self.wants_park = True

    def satellite(self, first_line, second_line):
        """Its right ascension and declination of date, as a function of the POSIX time."""
        place = wgs84.latlon(self.site.latitude_deg, self.site.longitude_deg, self.site.height_m)
        seen = EarthSatellite(first_line, second_line, ts=_TIMESCALE) - place

        def ra_dec_deg(posix_s):
            ra, dec, _ = seen.at(_TIMESCALE.utc(1970, 1, 1 + posix_s // 86400, 0, 0, posix_s % 86400)).radec("date")
            return 15 * ra.hours, dec.degrees

        return ra_dec_deg

    def of_date(self, ra_deg, dec_deg):
        ra, dec, origins = erfa.atci13(*np.radians([ra_deg, dec_deg]), 0, 0, 0, 0, UNIX_EPOCH_JD, self.now() / 86400)
        return np.degrees([ra - origins, dec])

    def j2000(self, ra_deg, dec_deg):
        day = self.now() / 86400
        ra, dec, _ = erfa.atic13(
            np.radians(ra_deg) + erfa.eo06a(UNIX_EPOCH_JD, day), np.radians(dec_deg), UNIX_EPOCH_JD, day
        )
        return np.degrees([ra, dec])
