"""Synthetic frames with known answers.

They are drawn apart from both the pipeline and the simulated camera: Moffat profiles, astropy's WCS, true
Poisson noise. A pipeline that assumes Gaussians and its own projection is thus tested on neither.
"""

from dataclasses import dataclass, field

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from pipeline.detect.sources import as_xy
from skymodel.sky.directions import unit_vectors
from skymodel.sky.stars import StarTable
from skymodel.time.utc import format_utc, parse_utc

START_TAI_S = parse_utc("2026-02-11T04:00:00Z")
BETA = 4.0
_FINE = (np.arange(3) - 1) / 3


def moffat(x_px, y_px, fwhm_px):
    """The share of a point's light in pixels at these offsets."""
    alpha2 = fwhm_px**2 / (4 * (2 ** (1 / BETA) - 1))
    radius2 = (x_px[..., None, None] + _FINE[:, None]) ** 2 + (y_px[..., None, None] + _FINE) ** 2
    return ((BETA - 1) / (np.pi * alpha2) * (1 + radius2 / alpha2) ** -BETA).mean(axis=(-1, -2))


@dataclass
class Field:
    """A patch of sky and a camera. Positions are complex pixels, x + iy; fluxes are in electrons."""

    seed: int = 0
    width_px: int = 640
    height_px: int = 480
    scale_arcsec_px: float = 3.0
    ra_deg: float = 100.0
    dec_deg: float = 25.0
    rotation_deg: float = 25.0
    mirrored: bool = False
    distortion_px: float = 0.0
    fwhm_px: float = 3.0
    sky_e: float = 200.0
    read_e: float = 5.0
    gain_e_adu: float = 1.5
    bias_adu: float = 300.0
    zero_point: float = 23.0
    exposure_s: float = 1.0
    stars_in_frame: int = 40
    catalog_radius_deg: float = 3.0
    cards: dict = field(default_factory=dict)

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.wcs = WCS(naxis=2)
        self.wcs.wcs.ctype, self.wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [self.ra_deg, self.dec_deg]
        self.wcs.wcs.crpix = [(self.width_px + 1) / 2, (self.height_px + 1) / 2]
        cosine, sine = np.cos(np.radians(self.rotation_deg)), np.sin(np.radians(self.rotation_deg))
        turn = np.array([[cosine, -sine], [sine, cosine]]) * [1 if self.mirrored else -1, 1]
        self.wcs.wcs.cd = turn * self.scale_arcsec_px / 3600
        self._centre_px = complex(self.width_px - 1, self.height_px - 1) / 2
        reach_px = self.catalog_radius_deg * 3600 / self.scale_arcsec_px
        count = int(self.stars_in_frame * 4 * reach_px**2 / (self.width_px * self.height_px))
        self._ideal_px = self._centre_px + self.rng.uniform(-reach_px, reach_px, (count, 2)) @ [1, 1j]
        self.magnitudes = np.maximum(13.8 + np.log10(self.rng.random(count)) / 0.35, 9.5)

    @property
    def catalog(self):
        return StarTable(
            "test stars", "V", unit_vectors(*self.wcs.wcs_pix2world(as_xy(self._ideal_px), 0).T), self.magnitudes
        )

    @property
    def stars_px(self):
        return self._distorted(self._ideal_px)

    def _distorted(self, ideal_px):
        offset_px = ideal_px - self._centre_px
        return ideal_px + offset_px * self.distortion_px * np.minimum(
            np.abs(offset_px / self._centre_px), 2
        ) ** 2 / abs(self._centre_px)

    def vector_at(self, position_px):
        ideal_px = position_px
        for _ in range(8):
            ideal_px += position_px - self._distorted(ideal_px)
        return unit_vectors(*self.wcs.wcs_pix2world(ideal_px.real, ideal_px.imag, 0))

    def electrons(self, magnitude):
        return 10 ** (0.4 * (self.zero_point - magnitude))

    def magnitude(self, electrons):
        return self.zero_point - 2.5 * np.log10(electrons)

    def _point(self, offset_px=0j):
        y_px, x_px = np.mgrid[-15:16, -15:16]
        return moffat(x_px - offset_px.real, y_px - offset_px.imag, self.fwhm_px)

    def electrons_for_snr(self, snr):
        """By the CCD equation, in the circular aperture that gives the highest ratio."""
        radius_px, shares = np.hypot(*np.mgrid[-15:16, -15:16]), self._point()
        needed = []
        for aperture_px in np.unique(radius_px)[1:30]:
            inside = radius_px <= aperture_px
            background = inside.sum() * (self.sky_e + self.read_e**2)
            needed.append((snr**2 + np.sqrt(snr**4 + 4 * snr**2 * background)) / 2 / shares[inside].sum())
        return min(needed)

    def centroid_bound_px(self, electrons):
        """The Cramer-Rao bound on each axis, for a point."""
        slope = electrons * (self._point(0.26 + 0.25j) - self._point(0.24 + 0.25j)) / 0.02
        return np.sum(slope**2 / (electrons * self._point(0.25 + 0.25j) + self.sky_e + self.read_e**2)) ** -0.5

    def draw(self, image, position_px, electrons, trail_px=0j):
        steps, reach = int(abs(trail_px) * 2.5 / self.fwhm_px) * 2 + 1, int(4.5 * self.fwhm_px)
        offsets = np.arange(-reach, reach + 1)
        for spot in position_px + ((np.arange(steps) + 0.5) / steps - 0.5) * trail_px:
            columns, rows = round(spot.real) + offsets, round(spot.imag) + offsets
            columns, rows = (
                columns[(columns >= 0) & (columns < self.width_px)],
                rows[(rows >= 0) & (rows < self.height_px)],
            )
            if len(columns) and len(rows):
                light = moffat(columns - spot.real, rows[:, None] - spot.imag, self.fwhm_px)
                image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] += electrons / steps * light

    def starlight(self, trail_px=0j, shift_px=0j):
        image, stars_px = np.zeros((self.height_px, self.width_px)), self.stars_px + shift_px
        near = np.abs(stars_px - self._centre_px) < abs(self._centre_px) + abs(trail_px)
        for position_px, magnitude in zip(stars_px[near], self.magnitudes[near], strict=True):
            self.draw(image, position_px, self.electrons(magnitude), trail_px)
        return image

    def read_out(self, light):
        electrons = self.rng.poisson(light + self.sky_e) + self.rng.normal(0, self.read_e, light.shape)
        return np.clip(np.rint(electrons / self.gain_e_adu + self.bias_adu), 0, 65535).astype(np.uint16)

    def header(self, elapsed_s=0.0, **cards):
        known = {
            "DATE-OBS": format_utc(START_TAI_S + elapsed_s - self.exposure_s / 2, 6)[:-1],
            "EXPTIME": self.exposure_s,
            "RA": (self.ra_deg, "[deg]"),
            "DEC": self.dec_deg,
            "PIXSCALE": self.scale_arcsec_px,
            "EGAIN": self.gain_e_adu,
            **self.cards,
            **cards,
        }
        header = fits.Header()
        header.update({key: value for key, value in known.items() if value is not None})
        return header

    def write(self, path, light, elapsed_s=0.0, **cards):
        fits.writeto(path, self.read_out(light), self.header(elapsed_s, **cards), overwrite=True)
        return path

    def with_target(self, position_px, electrons, star_trail_px=0j, own_trail_px=0j, shift_px=0j):
        light = self.starlight(star_trail_px, shift_px)
        self.draw(light, position_px, electrons, own_trail_px)
        return light
