"""The record of one set of SGP4 mean elements, and that of a set that had to be rejected."""

from dataclasses import dataclass

from skymodel.constants import DAY_S
from skymodel.errors import InputError
from skymodel.time.utc import format_utc

_LOW_ORBIT_REV_DAY = 6.4  # SGP4's own boundary: a period of 225 minutes
# The ages at which an object may be outside a small field of view. Drag spoils a low orbit's elements sooner.
_STALE_LOW_ORBIT_DAYS = 7.0
_STALE_HIGH_ORBIT_DAYS = 30.0
_MAX_MEAN_MOTION_REV_DAY = 20  # an orbit that grazes the surface makes about 17


@dataclass(frozen=True)
class ElementSet:
    """SGP4 mean elements in TEME, as a TLE or an OMM gives them. Impossible values raise `InputError`.

    Attributes:
        norad_id: The object's catalogue number.
        epoch_tai_s: The instant at which the elements hold.
        mean_motion_rev_day: The mean motion, in Kozai's convention as SGP4 takes it.
        eccentricity: From 0 to below 1.
        inclination_deg: From 0 to 180.
        ascending_node_deg: The right ascension of the ascending node.
        argument_of_perigee_deg: The angle from the ascending node to the perigee.
        mean_anomaly_deg: The mean anomaly at the epoch.
        bstar_per_earth_radius: SGP4's drag term, B*.
        mean_motion_dot_rev_day2: Half the first derivative of the mean motion, as a TLE prints it.
        mean_motion_ddot_rev_day3: A sixth of its second derivative, as a TLE prints it.
        name: The object's name, if the file gives one.
        international_designator: The launch and piece, such as "1998-067A", if the file gives them.
    """

    norad_id: int
    epoch_tai_s: float
    mean_motion_rev_day: float
    eccentricity: float
    inclination_deg: float
    ascending_node_deg: float
    argument_of_perigee_deg: float
    mean_anomaly_deg: float
    bstar_per_earth_radius: float = 0.0
    mean_motion_dot_rev_day2: float = 0.0
    mean_motion_ddot_rev_day3: float = 0.0
    name: str | None = None
    international_designator: str | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.eccentricity < 1:
            raise InputError(f"the eccentricity {self.eccentricity:g} is not from 0 to below 1")
        if not 0 < self.mean_motion_rev_day < _MAX_MEAN_MOTION_REV_DAY:
            raise InputError(f"no Earth orbit makes {self.mean_motion_rev_day:g} revolutions a day")
        if not 0 <= self.inclination_deg <= 180:
            raise InputError(f"the inclination {self.inclination_deg:g} is not from 0 to 180 degrees")
        angles_deg = (self.ascending_node_deg, self.argument_of_perigee_deg, self.mean_anomaly_deg)
        if not all(abs(angle_deg) <= 360 for angle_deg in angles_deg):
            raise InputError("the node, the argument of perigee or the mean anomaly is beyond 360 degrees")

    @property
    def is_low_orbit(self) -> bool:
        """Whether the period is under 225 minutes, where SGP4 uses its near-Earth theory."""
        return self.mean_motion_rev_day > _LOW_ORBIT_REV_DAY

    def age_days(self, tai_s: float) -> float:
        """Return the time from the epoch to `tai_s`, which is negative before the epoch."""
        return (tai_s - self.epoch_tai_s) / DAY_S

    def is_stale(self, tai_s: float) -> bool:
        """Return whether `tai_s` is so far from the epoch that the object may be outside a small field of view."""
        limit_days = _STALE_LOW_ORBIT_DAYS if self.is_low_orbit else _STALE_HIGH_ORBIT_DAYS
        return abs(self.age_days(tai_s)) > limit_days

    def age_json(self, tai_s: float) -> dict[str, object]:
        """Return the JSON fields that give the epoch, and the age and staleness at `tai_s`."""
        return {
            "epoch": format_utc(self.epoch_tai_s, 6),
            "age_days": self.age_days(tai_s),
            "stale": self.is_stale(tai_s),
        }


@dataclass(frozen=True)
class Rejection:
    """An element set that could not be used.

    Attributes:
        source: The name of its file.
        line: Where in the file the fault is, counted from 1.
        reason: What is wrong, in words for the user.
    """

    source: str
    line: int
    reason: str
