"""The measurement: what the pipeline makes and the estimators consume."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.time.utc import format_utc

MAX_SIGMA_ARCSEC = 1e5
# The allowed range of each field. They are wide, and meant to catch a wrong unit or a placeholder such as 99. An
# uncertainty may not be zero, which would give a measurement infinite weight.
_RANGES = {
    "ra_deg": (0.0, 360.0),
    "dec_deg": (-90.0, 90.0),
    "sigma_arcsec": (1e-6, MAX_SIGMA_ARCSEC),
    "magnitude": (-30.0, 40.0),
    "sigma_magnitude": (1e-6, 30.0),
}
_TIME_RANGE = {"sigma_time_s": (1e-9, 1e6)}
# What a file may give in place of elements. The store and the pipeline have elements, so they leave it out.
GEOMETRY = {"range_km": (1.0, 1e7), "phase_angle_deg": (0.0, 180.0)}
UPPER_LIMIT = "upper-limit"  # the flag of a non-detection
INSTRUMENTAL = "instrumental"  # the flag of a magnitude that has no zero point
UNDATED = "undated"  # the flag of a time that is right only relative to the others of its video


@dataclass(frozen=True, kw_only=True, slots=True)
class Measurement:
    """A position, a brightness or both, of one object at one instant. A value out of range raises `InputError`.

    Attributes:
        tai_s: The middle of the exposure.
        norad_id: The object's catalogue number, or None if it is unidentified.
        ra_deg, dec_deg: The topocentric direction, as read off the ICRS star field. There are both or neither.
        sigma_arcsec: The one-sigma uncertainty of that direction along each axis.
        magnitude: The apparent magnitude above the atmosphere, at the true range.
        sigma_magnitude: Its one-sigma uncertainty.
        band: The photometric band of the magnitude.
        site: Where it was measured from.
        frame: The name of the frame that it was measured in.
        track: A label shared by the measurements of one pass, or of one unidentified object.
        x, y: The position in the frame, in pixels from 0.
        flags: Remarks on its quality, such as `UPPER_LIMIT`.
        range_km, phase_angle_deg: The geometry as a file gave it, which serves only where there are no elements.
        camera: Tells apart the cameras of one site, whose zero points may differ.
        sigma_time_s: The one-sigma uncertainty of the time, apart from any offset that all of a site's times share.
    """

    tai_s: float
    norad_id: int | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    sigma_arcsec: float | None = None
    magnitude: float | None = None
    sigma_magnitude: float | None = None
    band: str | None = None
    site: Site | None = None
    frame: str | None = None
    track: str | None = None
    x: float | None = None
    y: float | None = None
    flags: tuple[str, ...] = ()
    range_km: float | None = None
    phase_angle_deg: float | None = None
    camera: str | None = None
    sigma_time_s: float | None = None

    def __post_init__(self) -> None:
        if (self.ra_deg is None) != (self.dec_deg is None):
            raise InputError("ra_deg and dec_deg go together; give both or neither")
        for name, (low, high) in (_RANGES | _TIME_RANGE | GEOMETRY).items():
            value = getattr(self, name)
            if value is not None and not (math.isfinite(value) and low <= value <= high):
                raise InputError(f"{name} is {value:g}; it must be from {low:g} to {high:g}")

    @property
    def is_limit(self) -> bool:
        """Whether the object was looked for and not seen, so that it was fainter than `magnitude`."""
        return UPPER_LIMIT in self.flags

    @property
    def is_relative(self) -> bool:
        """Whether its magnitude or its time lacks a zero, so that it can show a period and nothing else."""
        return INSTRUMENTAL in self.flags or UNDATED in self.flags

    @property
    def id(self) -> str:
        """A hash of the content, so that a measurement that arrives twice counts once."""
        # The values are rounded, so that the hash survives a trip through text.
        values = (self.ra_deg, self.dec_deg, self.magnitude)
        numbers = (None if value is None else f"{value:.7f}" for value in values)
        identity = (format_utc(self.tai_s, 5), self.norad_id, self.site, self.band, *numbers)
        return hashlib.sha256("|".join(map(str, identity)).encode()).hexdigest()[:24]

    def to_json(self) -> dict[str, Any]:
        """Return the fields for JSON, with the time as UTC text and without the range and the phase angle."""
        fields = {
            "time": format_utc(self.tai_s, 6),
            "norad_id": self.norad_id,
            **{name: getattr(self, name) for name in (*_RANGES, "band", "frame", "track", "x", "y")},
            "site": str(self.site) if self.site else None,
            "flags": list(self.flags),
        }
        if self.camera:
            fields["camera"] = self.camera
        if self.sigma_time_s:
            fields["sigma_time_s"] = self.sigma_time_s
        return fields
