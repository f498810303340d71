"""A ray-traced spacecraft in orbit under an attitude law, and the light curves that a telescope would take of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from scipy.spatial.transform import Rotation

from skymodel.arrays import Array, rotate, unit
from skymodel.constants import SUN_MAGNITUDE
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.measurements.record import Measurement
from skymodel.raytracing.scene import Spacecraft
from skymodel.time.interval import Interval
from skymodel.visibility.passes import find_passes
from skymodel.visibility.view import View, view_from

Law = Literal["nadir", "yaw-steering", "sun", "velocity", "inertial", "spinning"]

# A pass is worth a light curve if it clears the worst of the air, and lasts for a few dozen points.
_MIN_ELEVATION_DEG = 20.0
_MIN_PASS_S = 150.0
_FAINTEST_MAGNITUDE = 18.0  # stands for the telescope's limit, and drops the points in the Earth's shadow
_OUTLIER_SIGMA_MAGNITUDE = 1.0  # far above the noise, so that an estimator must reject outliers to do well


class AttitudeHistory(Protocol):
    """Anything that gives a spacecraft's true attitude."""

    def body_from_gcrs(self, view: View) -> Array:
        """The matrices that take GCRS vectors into the body frame at the times of `view`, shape (n, 3, 3)."""


@dataclass(frozen=True)
class TrueAttitude:
    """An `AttitudeHistory` that follows one attitude law.

    Under a pointing law, +z is toward the Earth, the Sun or the velocity, and +y as near the orbit normal as it can be.

    Attributes:
        law: Under `yaw-steering`, +z is toward the Earth and +y at right angles to the Sun.
        fixed_quaternion: The attitude under `inertial`; under `spinning`, the body turns from it about its x axis.
        period_s: The period of that spin.
    """

    law: Law
    fixed_quaternion: tuple[float, ...] = (0.0, 0.0, 0.0, 1.0)
    period_s: float = 30.0

    def body_from_gcrs(self, view: View) -> Array:
        """The attitude matrices at the times of `view`, shape (n, 3, 3)."""
        if self.law in ("inertial", "spinning"):
            phases_rad = 2 * np.pi * (view.tai_s / self.period_s % 1) * (self.law == "spinning")
            spin = Rotation.from_rotvec(np.outer(phases_rad, [1.0, 0.0, 0.0]))
            return np.asarray((Rotation.from_quat(self.fixed_quaternion) * spin).inv().as_matrix())

        to_sun_km = view.sun_gcrs_km - view.position_gcrs_km
        if self.law == "sun":
            z_axes = unit(to_sun_km)
        elif self.law == "velocity":
            z_axes = unit(view.velocity_gcrs_km_s)
        else:
            z_axes = unit(-view.position_gcrs_km)
        orbit_normals = np.cross(view.position_gcrs_km, view.velocity_gcrs_km_s)
        near_y = np.cross(z_axes, to_sun_km) if self.law == "yaw-steering" else orbit_normals
        x_axes = unit(np.cross(near_y, z_axes))
        return np.stack([x_axes, np.cross(z_axes, x_axes), z_axes], axis=1)


def traced_magnitudes(spacecraft: Spacecraft, body_from_gcrs: Array, view: View) -> Array:
    """The apparent magnitudes above the atmosphere, without noise, shape (n,). They are infinite where it is dark.

    Args:
        spacecraft: The body to trace.
        body_from_gcrs: Its attitude matrices, shape (n, 3, 3).
        view: Its orbit as seen from the site, at the same n times.
    """
    sun_body = rotate(body_from_gcrs, unit(view.sun_gcrs_km - view.position_gcrs_km))
    site_body = rotate(body_from_gcrs, unit(-view.offset_gcrs_km))
    solar_fluxes = spacecraft.intensities_m2_sr(sun_body, site_body) * view.sunlit_fraction / (1e3 * view.range_km) ** 2
    with np.errstate(divide="ignore"):
        return np.asarray(SUN_MAGNITUDE - 2.5 * np.log10(solar_fluxes))


@dataclass(frozen=True)
class SimulatedPhotometer:
    """A simulated telescope that takes light curves with Gaussian errors.

    Attributes:
        cadence_s: The time between points.
        sigma_magnitude: The standard deviation of each point's noise, which the measurements also state.
        pass_offset_magnitude: The standard deviation of a calibration error that a whole pass shares.
        outlier_share: The probability that a point is an outlier.
    """

    cadence_s: float = 4.0
    sigma_magnitude: float = 0.04
    pass_offset_magnitude: float = 0.07
    outlier_share: float = 0.01

    def observe(
        self,
        spacecraft: Spacecraft,
        attitude: AttitudeHistory,
        elements: ElementSet,
        site: Site,
        window: Interval,
        rng: np.random.Generator,
    ) -> list[Measurement]:
        """The light curve of one pass, without the points at which nothing could be seen.

        Args:
            spacecraft: The body to trace.
            attitude: Its true attitude.
            elements: Its true orbit.
            site: Where it is seen from.
            window: The time to observe, as from `observable_windows`.
            rng: Draws the errors.
        """
        view = view_from(site, elements, np.arange(window.start_tai_s, window.end_tai_s, self.cadence_s))
        magnitudes = traced_magnitudes(spacecraft, attitude.body_from_gcrs(view), view)
        count = len(magnitudes)
        magnitudes += rng.normal(0, self.pass_offset_magnitude) + rng.normal(0, self.sigma_magnitude, count)
        is_outlier = rng.random(count) < self.outlier_share
        magnitudes += is_outlier * rng.normal(0, _OUTLIER_SIGMA_MAGNITUDE, count)
        return [
            Measurement(
                tai_s=tai_s,
                norad_id=elements.norad_id,
                magnitude=magnitude,
                sigma_magnitude=self.sigma_magnitude,
                site=site,
            )
            for tai_s, magnitude in zip(view.tai_s.tolist(), magnitudes.tolist(), strict=True)
            if magnitude < _FAINTEST_MAGNITUDE
        ]


def observable_windows(elements: ElementSet, site: Site, span: Interval) -> list[Interval]:
    """The passes of `elements` over `site` within `span` that are high, sunlit and long enough for a light curve."""
    passes = find_passes([elements], site, span, min_elevation_deg=_MIN_ELEVATION_DEG).passes
    windows = [found.interval for found in passes]
    return [window for window in windows if window.duration_s >= _MIN_PASS_S]


def random_windows(windows: Sequence[Interval], count: int, rng: np.random.Generator) -> list[Interval]:
    """Up to `count` of the `windows`, drawn by `rng` and kept in order, as cloud and other work would leave them."""
    return [windows[number] for number in np.sort(rng.permutation(len(windows))[:count])]
