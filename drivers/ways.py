"""The ways in which a mount can follow an object, and the motions that each of them suits."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from drivers.axes import Axes
from skymodel.arrays import Array
from skymodel.constants import EARTH_ROTATION_RAD_S

TrackingMethod = Literal["path", "offset-rates", "axis-rates", "elements", "still", "pulses", "wait"]
"""How a mount follows an object. They are listed best first.

- "path": it is sent a table of times and directions, and follows that by itself.
- "offset-rates": it is sent rates in right ascension and declination.
- "axis-rates": it is sent a rate for each mechanical axis.
- "elements": it is sent the element set, and follows that by itself.
- "still": it stands still relative to the ground, with a small slew whenever the object has drifted.
- "pulses": it tracks the stars, and guide pulses add the object's slow motion among them.
- "wait": it points ahead, tracks the stars, and waits for the object to cross the field.
"""

SIDEREAL_DEG_S = float(np.degrees(EARTH_ROTATION_RAD_S))
# Within a factor of two of an axis's least rate, rounding to that rate or to zero is as large as the rate itself.
_MIN_RATE_FACTOR = 2


@dataclass(frozen=True)
class RequiredRates:
    """The rates that following an object takes, at n instants.

    Attributes:
        axis_deg_s: That of the mount's faster axis, or the speed among the stars if its axes are unknown, shape (n,).
        ground_deg_s: The greater of those of the hour angle and the declination, shape (n,).
        stars_deg_s: The greater of those of the right ascension and the declination, shape (n,).
    """

    axis_deg_s: Array
    ground_deg_s: Array
    stars_deg_s: Array

    @classmethod
    def along(cls, axes: Axes, local: Array, tai_s: Array) -> "RequiredRates":
        """Return the mean rates over the n - 1 steps of a track.

        Args:
            axes: The mount's geometry.
            local: Local vectors along the track, shape (n, 3).
            tai_s: Their times, shape (n,).
        """
        equatorial = Axes(axes.latitude_deg, "fork")
        ground_deg_s = equatorial.rates_deg_s(local, tai_s)
        stars_deg_s = ground_deg_s - (SIDEREAL_DEG_S, 0)
        if axes.geometry == "alt-az":
            axis_deg_s = np.abs(axes.rates_deg_s(local, tai_s)).max(axis=1)
        elif axes.geometry:
            axis_deg_s = np.abs(ground_deg_s).max(axis=1)
        else:
            sin_dec = (local[1:] + local[:-1]) @ equatorial.pole / 2
            cos_dec = np.sqrt(np.maximum(1 - sin_dec**2, 0))
            ra_deg_s, dec_deg_s = stars_deg_s.T
            axis_deg_s = np.hypot(ra_deg_s * cos_dec, dec_deg_s)
        return cls(axis_deg_s, np.abs(ground_deg_s).max(axis=1), np.abs(stars_deg_s).max(axis=1))


@dataclass(frozen=True)
class Way:
    """One way in which one mount can follow.

    Attributes:
        method: What the mount is sent.
        max_rate_deg_s: The fastest motion that it suits: of an axis, or for "still" relative to the ground, or for
            "pulses" relative to the stars.
        min_rate_deg_s: The slowest rate other than zero at which an axis can be driven.
        takes_offsets: Whether a mount that follows by itself can be moved aside from its track meanwhile.
    """

    method: TrackingMethod
    max_rate_deg_s: float
    min_rate_deg_s: float = 0.0
    takes_offsets: bool = False

    def suits(self, rates: RequiredRates, usable_fraction: float = 1.0) -> Array:
        """Return whether it can follow at each instant of `rates`, within this fraction of its top rate."""
        max_rate_deg_s = usable_fraction * self.max_rate_deg_s
        if self.method == "still":
            return rates.ground_deg_s < max_rate_deg_s
        if self.method == "pulses":
            return rates.stars_deg_s < max_rate_deg_s
        is_fast_enough = rates.ground_deg_s >= _MIN_RATE_FACTOR * self.min_rate_deg_s
        return np.asarray((rates.axis_deg_s < max_rate_deg_s) & is_fast_enough)


# At 2 arcseconds a second, an object trails by an eighth as much as the stars do, and is still measured as a point.
STANDING_STILL = Way("still", 2 / 3600)
