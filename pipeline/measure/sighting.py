"""A satellite in a frame, in the sky's terms as far as the frame allows."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pipeline.associate.tracks import Stop
from skymodel.constants import MAGNITUDES_PER_E_FOLD
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.measurements.record import GEOMETRY, Measurement
from skymodel.sky.directions import Direction
from skymodel.time.utc import format_utc


@dataclass(frozen=True, kw_only=True)
class Sighting:
    """Whatever could not be had is None: the time, the sky position, the magnitude or the object."""

    frame: str
    tai_s: float | None
    track: str
    kind: str
    x: float
    y: float
    sigma_px: float
    snr: float
    trail_x: float
    trail_y: float
    norad_id: int | None = None
    site: Site | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    sigma_arcsec: float | None = None
    magnitude: float | None = None
    sigma_magnitude: float | None = None
    instrumental_magnitude: float | None = None
    band: str | None = None
    filter: str | None = None
    range_km: float | None = None
    flags: tuple[str, ...] = ()

    @property
    def magnitude_1000_km(self) -> float | None:
        if self.magnitude is None or self.range_km is None:
            return None
        return self.magnitude - 5 * math.log10(self.range_km / 1000)

    def to_measurement(self) -> Measurement | None:
        """None without a time and a sky position that belongs to it, or with values beyond belief."""
        if self.tai_s is None or self.ra_deg is None or "leaves-frame" in self.flags:
            return None
        try:
            names = Measurement.__dataclass_fields__.keys() - {*GEOMETRY, "camera"}
            return Measurement(**{name: getattr(self, name) for name in names})
        except InputError:
            return None

    def to_json(self) -> dict[str, Any]:
        fields = {**asdict(self), "site": self.site and str(self.site), "flags": list(self.flags)}
        tai_s = fields.pop("tai_s")
        return {**fields, "time": tai_s and format_utc(tai_s, 6), "magnitude_1000_km": self.magnitude_1000_km}


def sighting_of(stop: Stop, track: str, frame_flags: tuple[str, ...]) -> Sighting:
    reduction = stop.reduction
    found = stop.found
    counts = stop.counts
    info = reduction.info
    position_px = np.array([found.position_px])
    on_sky: dict[str, Any] = {}
    if solution := reduction.solved.solution:
        direction = Direction.of(solution.plate.to_sky(position_px)[0])
        own_arcsec = found.sigma_px * solution.plate.scale_arcsec_px
        sigma_arcsec = min(math.hypot(own_arcsec, solution.sigma_arcsec(found.position_px)), 1e5)
        on_sky = {"ra_deg": direction.ra_deg, "dec_deg": direction.dec_deg, "sigma_arcsec": sigma_arcsec}
    # Part of a streak holds an unknown part of the exposure's light.
    if counts.flux_adu > 0 and "leaves-frame" not in found.flags:
        raw_magnitude = -2.5 * math.log10(counts.flux_adu)
        sigma = min(MAGNITUDES_PER_E_FOLD * counts.sigma_adu / counts.flux_adu, 9.0)
        on_sky["instrumental_magnitude"] = raw_magnitude + 2.5 * math.log10(info.exposure_s or 1.0)
        if zero_point := reduction.zero_point:
            on_sky["magnitude"] = raw_magnitude + zero_point.magnitude - float(reduction.extra_dimming(position_px)[0])
            on_sky["band"] = zero_point.band
            sigma = math.hypot(sigma, zero_point.sigma, zero_point.scatter)
        on_sky["sigma_magnitude"] = sigma
    return Sighting(
        frame=info.name,
        tai_s=info.tai_s,
        track=track,
        kind=found.kind,
        x=found.position_px.real,
        y=found.position_px.imag,
        sigma_px=found.sigma_px,
        snr=found.snr,
        trail_x=found.trail_px.real,
        trail_y=found.trail_px.imag,
        site=info.site,
        filter=info.filter_name,
        flags=tuple(dict.fromkeys(found.flags + counts.flags + frame_flags)),
        **on_sky,
    )
