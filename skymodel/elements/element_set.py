"""One set of SGP4 mean elements."""

from dataclasses import dataclass

from skymodel.constants import DAY_S
from skymodel.errors import InputError
from skymodel.time.utc import format_utc

_LOW_ORBIT_REV_DAY = 6.4  # SGP4's own boundary: a period of 225 minutes
_STALE_LOW_ORBIT_DAYS = 7.0
_STALE_HIGH_ORBIT_DAYS = 30.0


@dataclass(frozen=True)
class ElementSet:
    """Mean elements in TEME. The two mean-motion derivatives are scaled as a TLE prints them."""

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
        if not 0 < self.mean_motion_rev_day < 20:
            raise InputError(f"no Earth orbit makes {self.mean_motion_rev_day:g} revolutions a day")
        if not 0 <= self.inclination_deg <= 180:
            raise InputError(f"the inclination {self.inclination_deg:g} is not from 0 to 180 degrees")
        angles_deg = (self.ascending_node_deg, self.argument_of_perigee_deg, self.mean_anomaly_deg)
        if not all(abs(angle_deg) <= 360 for angle_deg in angles_deg):
            raise InputError("the node, the argument of perigee or the mean anomaly is beyond 360 degrees")

    @property
    def is_low_orbit(self) -> bool:
        return self.mean_motion_rev_day > _LOW_ORBIT_REV_DAY

    def age_days(self, tai_s: float) -> float:
        """Negative before the epoch."""
        return (tai_s - self.epoch_tai_s) / DAY_S

    def is_stale(self, tai_s: float) -> bool:
        """Whether `tai_s` is so far from the epoch that the object may be outside a small field of view."""
        limit_days = _STALE_LOW_ORBIT_DAYS if self.is_low_orbit else _STALE_HIGH_ORBIT_DAYS
        return abs(self.age_days(tai_s)) > limit_days

    def age_json(self, tai_s: float) -> dict[str, object]:
        return {
            "epoch": format_utc(self.epoch_tai_s, 6),
            "age_days": self.age_days(tai_s),
            "stale": self.is_stale(tai_s),
        }


@dataclass(frozen=True)
class Rejection:
    """An element set that could not be used. `line` counts from 1."""

    source: str
    line: int
    reason: str
