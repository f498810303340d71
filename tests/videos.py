"""Videos of made-up scenes, drawn and written with none of the product's code."""

import struct
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

START = datetime(2026, 2, 11, 4, 0, tzinfo=UTC)
TICKS_AT_START = round((START - datetime(1, 1, 1, tzinfo=UTC)).total_seconds()) * 10**7
_SUBPIXELS = (np.arange(3) - 1) / 3


def flasher(period_s, peak_e=20000.0, floor_e=400.0, width=0.03):
    """One tall flash and one lower in each turn. `width` is their Gaussian width, as a part of the turn."""

    def flux_e(t):
        from_flashes = [(t / period_s - phase + 0.5) % 1 - 0.5 for phase in (0.3, 0.74)]
        tall, low = (np.exp(-0.5 * (offset / width) ** 2) for offset in from_flashes)
        return floor_e + peak_e * (tall + 0.2 * low)

    return flux_e


def steady(flux_e):
    return lambda t: flux_e + 0 * t


def wander(centre, reach_px=12.0, seed=0):
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, 4)

    def position_px(t):
        x = np.sin(0.55 * t + phases[0]) + 0.2 * np.sin(1.7 * t + phases[1])
        y = np.sin(0.37 * t + phases[2]) + 0.2 * np.sin(2.1 * t + phases[3])
        return centre + reach_px * (x + 1j * y)

    return position_px


@dataclass
class Scene:
    """An object is two functions of time, for its position and its electrons in a frame. The PSF is Moffat's."""

    objects: list
    width: int = 160
    height: int = 120
    rate_hz: float = 50.0
    duty: float = 1.0
    fwhm_px: float = 3.0
    sky_e: float = 30.0
    read_e: float = 3.0
    bias: float = 100.0
    stars_in_field: int = 0
    star_drift_px_s: complex = 0j
    star_fluxes_e: tuple = (100.0, 20000.0)
    twinkling: float = 0.0
    hot_pixels: int = 0
    colours: tuple = (1.0, 1.0, 1.0, 1.0)
    seed: int = 0
    stars: list = field(default_factory=list)

    def frames(self, times_s):
        rng = np.random.default_rng(self.seed)
        places, fluxes = self._stars(rng, max(times_s))
        hot = np.zeros((self.height, self.width))
        hot.flat[rng.integers(hot.size, size=self.hot_pixels)] = rng.uniform(30, 3000, self.hot_pixels)
        response = np.tile(np.reshape(self.colours, (2, 2)), (self.height // 2, self.width // 2))
        exposure_s = self.duty / self.rate_hz
        middle = complex(self.width, self.height) / 2
        for t in times_s:
            light = np.zeros_like(hot)
            for position_px, flux_e in self.objects:
                self._draw(light, position_px(t), position_px(t + exposure_s) - position_px(t), flux_e(t))
            now = places + self.star_drift_px_s * t
            for index in np.flatnonzero(np.abs(now - middle) < abs(middle) + 20):
                flux_e = fluxes[index] * rng.lognormal(0, self.twinkling)
                self._draw(light, now[index], self.star_drift_px_s * exposure_s, flux_e)
            sky_e = self.sky_e * response + hot
            frame = sky_e + np.sqrt(sky_e + self.read_e**2) * rng.standard_normal(hot.shape, np.float32)
            is_lit = light > 0
            frame[is_lit] += rng.poisson((light * response)[is_lit])
            yield np.clip(np.rint(frame + self.bias), 0, 65535).astype(np.uint16)

    def profile(self, offsets_px):
        alpha = self.fwhm_px / 2 / np.sqrt(2 ** (1 / 4) - 1)
        return 3 / (np.pi * alpha**2) * (1 + np.abs(offsets_px) ** 2 / alpha**2) ** -4

    def ccd_equation_sigma_e(self, flux_e):
        """The noise of the whole flux by the CCD equation (Howell 2006), for the aperture that makes it least."""
        radii = np.linspace(0.5, 5 * self.fwhm_px, 200)
        alpha = self.fwhm_px / 2 / np.sqrt(2 ** (1 / 4) - 1)
        inside = 1 - (1 + radii**2 / alpha**2) ** -3
        return (np.sqrt(flux_e * inside + np.pi * radii**2 * (self.sky_e + self.read_e**2)) / inside).min()

    def _stars(self, rng, duration_s):
        if self.stars:
            return (np.array(column) for column in zip(*self.stars, strict=True))
        travel = -self.star_drift_px_s * duration_s
        low = np.minimum([travel.real, travel.imag], 0)
        high = np.maximum([travel.real, travel.imag], 0) + np.array([self.width, self.height])
        count = round(self.stars_in_field * np.prod(high - low) / (self.width * self.height))
        faintest, brightest = self.star_fluxes_e
        fluxes = np.minimum(faintest / rng.uniform(size=count) ** 1.5, brightest)
        return rng.uniform(low, high, (count, 2)) @ [1, 1j], fluxes

    def _draw(self, light, centre_px, trail_px, flux_e):
        reach = int(4 * self.fwhm_px + abs(trail_px) / 2)
        rows = np.arange(max(int(centre_px.imag) - reach, 0), min(int(centre_px.imag) + reach + 1, self.height))
        columns = np.arange(max(int(centre_px.real) - reach, 0), min(int(centre_px.real) + reach + 1, self.width))
        steps = int(abs(trail_px)) + 1
        along = trail_px * ((np.arange(steps) + 0.5) / steps - 0.5)
        samples = (_SUBPIXELS[:, None] + 1j * _SUBPIXELS).ravel() if steps == 1 else along
        offsets = (columns + 1j * rows[:, None] - centre_px)[..., None] - samples
        light[np.ix_(rows, columns)] += flux_e * self.profile(offsets).mean(axis=-1)


def write_ser(path, frames, times_s, *, order="<", flag=0, bits=16, colour=0, trailer=True, zone_s=0, count=None):
    """`zone_s` puts the trailer in local time. `count` is what the header claims."""
    with path.open("wb") as file:
        file.seek(178)
        written = 0
        for frame in frames:
            file.write(frame.astype(f"{order}u2" if bits > 8 else "u1").tobytes())
            written += 1
        if trailer:
            file.write((TICKS_AT_START + np.rint(1e7 * (np.asarray(times_s) + zone_s)).astype("<i8")).tobytes())
        height, width = frame.shape[:2]
        file.seek(0)
        file.write(b"LUCAM-RECORDER" + struct.pack("<7i", 0, colour, flag, width, height, bits, count or written))
        file.write(bytes(120) + struct.pack("<2q", TICKS_AT_START + zone_s * 10**7, TICKS_AT_START))
    return path
