"""The pipeline's result: one satellite in one frame, in the sky's terms as far as the frame allows."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.associate.tracks import TrackPoint
from pipeline.frames.read import file_and_extension
from skymodel.constants import MAGNITUDES_PER_E_FOLD
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.measurements.record import GEOMETRY, INSTRUMENTAL, Measurement
from skymodel.sky.directions import Direction
from skymodel.time.utc import format_utc

# Errors are capped at values that already mean "unknown", so that they stay within what a `Measurement` accepts.
_MAX_SIGMA_ARCSEC = 1e5
_MAX_SIGMA_MAGNITUDE = 9.0
_SHARED_FIELDS = Measurement.__dataclass_fields__.keys() - {*GEOMETRY, "camera"}


@dataclass(frozen=True, kw_only=True)
class Sighting:
    """One satellite as measured in one frame.

    Whatever could not be had is None: the time, the sky position, the magnitude or the object's identity. Pixel
    coordinates count from 0 at the centre of the first pixel stored.

    Attributes:
        frame: The path of the frame's file.
        tai_s: The middle of the exposure of the object's row, in TAI seconds since 1970.
        track: A name that the sightings of one object share through a series of frames.
        kind: `point` among trailed stars, `streak` across the field, or `mover`, which looks like a star but moves.
        x: The column of the centroid, or of a streak's midpoint, in pixels.
        y: The row of the same point, in pixels.
        sigma_px: The one-sigma error of that position on each axis, in pixels.
        snr: The signal-to-noise ratio of the detection, against the sky's noise.
        trail_x: The x component of the object's own trail from end to end, in pixels. It is 0 for a point.
        trail_y: The y component. The trail's sign does not tell which way the object went.
        norad_id: The catalogue number of the object. Identifying it needs a catalogue, a site, a time and a plate.
        site: Where the frame was taken.
        ra_deg: The topocentric right ascension, read off the ICRS star field.
        dec_deg: The topocentric declination, read off the same.
        sigma_arcsec: The one-sigma error on each axis, from the centroid and the plate but not from the clock.
        magnitude: The apparent magnitude above the atmosphere, in `band` and with no colour term.
        sigma_magnitude: The one-sigma error of `magnitude`, or of `instrumental_magnitude` if there is no other.
        instrumental_magnitude: -2.5 log10 of the flux in ADU per second, or in ADU if the exposure time is unknown.
        band: The photometric band of the star catalogue.
        filter: The name of the filter in the frame's header.
        range_km: The distance from the site, by the element set of the object identified.
        flags: Any of `saturated`, `blended`, `cloud`, `blinking`, `leaves-frame`, `unverified-wcs` and `unsolved`;
            and in a video, `upper-limit`, `after-gap` and `undated`.
        sigma_time_s: The one-sigma error of the time, apart from any constant offset of the clock.
        frame_number: In a video, the frame's place in the file, from 0.
    """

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
    sigma_time_s: float | None = None
    frame_number: int | None = None

    @property
    def magnitude_1000_km(self) -> float | None:
        """The magnitude that the object would have at a range of 1,000 km, with no correction for phase."""
        if self.magnitude is None or self.range_km is None:
            return None
        return self.magnitude - 5 * math.log10(self.range_km / 1000)

    def to_measurement(self) -> Measurement | None:
        """Convert to the record that the estimators and the file formats take.

        Returns:
            The measurement, or None if there is no time or a value out of range. A still frame with no sky position
            gives None, while a video's gives its magnitude, which is flagged if it is `instrumental`. A streak that
            leaves the frame gives None too, since its midpoint is not where the object was at mid-exposure.
        """
        is_unsolved_still = self.ra_deg is None and self.frame_number is None
        if self.tai_s is None or is_unsolved_still or "leaves-frame" in self.flags:
            return None
        fields = {name: getattr(self, name) for name in _SHARED_FIELDS}
        if self.magnitude is None and self.frame_number is not None:
            fields |= {"magnitude": self.instrumental_magnitude, "flags": (*self.flags, INSTRUMENTAL)}
        try:
            return Measurement(**fields)
        except InputError:
            return None

    def to_json(self) -> dict[str, Any]:
        """Return the fields as JSON values, with `time` in UTC in place of `tai_s`, and with `magnitude_1000_km`."""
        fields = dict(vars(self))
        del fields["tai_s"]
        fields["site"] = str(self.site) if self.site else None
        fields["flags"] = list(self.flags)
        fields["time"] = self.tai_s and format_utc(self.tai_s, 6)
        fields["magnitude_1000_km"] = self.magnitude_1000_km
        return fields


def track_name(tai_s: float | None, frame: str, position_px: complex) -> str:
    """Name a track by when and where it began, so that it is the same each time the frames are measured.

    Args:
        tai_s: The time of its first frame, if that has one.
        frame: That frame's path, which otherwise stands for the time.
        position_px: Where the object is in it.
    """
    when = format_utc(tai_s, 0).translate(str.maketrans("", "", "-:Z")) if tai_s else Path(frame).stem
    _, extension = file_and_extension(Path(frame))
    return f"{when}-{position_px.real:.0f}-{position_px.imag:.0f}" + (f"-{extension}" if extension else "")


def sighting_of(point: TrackPoint, track: str, frame_flags: tuple[str, ...]) -> Sighting:
    """Apply a frame's plate solution and zero point to one detection. The sighting is not yet identified.

    Args:
        point: The detection, with its flux and its frame.
        track: The name of its track.
        frame_flags: The flags of the whole frame, which are added to the detection's own.
    """
    detection = point.detection
    info = point.reduction.info
    flags = detection.flags + point.flux.flags + frame_flags
    in_pixels = Sighting(
        frame=info.name,
        tai_s=info.tai_s and info.tai_s + info.row_delay_s * detection.position_px.imag,
        sigma_time_s=info.sigma_time_s,
        track=track,
        kind=detection.kind,
        x=detection.position_px.real,
        y=detection.position_px.imag,
        sigma_px=detection.sigma_px,
        snr=detection.snr,
        trail_x=detection.trail_px.real,
        trail_y=detection.trail_px.imag,
        site=info.site,
        filter=info.filter_name,
        flags=tuple(dict.fromkeys(flags)),  # each once, in order
    )
    return _with_photometry(_with_astrometry(in_pixels, point), point)


def _with_astrometry(sighting: Sighting, point: TrackPoint) -> Sighting:
    solution = point.reduction.solved.solution
    if solution is None:
        return sighting
    position_px = point.detection.position_px
    direction = Direction.of(solution.plate.to_sky(np.array([position_px]))[0])
    centroid_sigma_arcsec = point.detection.sigma_px * solution.plate.scale_arcsec_px
    sigma_arcsec = min(math.hypot(centroid_sigma_arcsec, solution.sigma_arcsec(position_px)), _MAX_SIGMA_ARCSEC)
    return replace(sighting, ra_deg=direction.ra_deg, dec_deg=direction.dec_deg, sigma_arcsec=sigma_arcsec)


def _with_photometry(sighting: Sighting, point: TrackPoint) -> Sighting:
    reduction = point.reduction
    flux = point.flux
    # Part of a streak holds an unknown part of the exposure's light.
    if not flux.flux_adu > 0 or "leaves-frame" in point.detection.flags:
        return sighting
    exposure_magnitude = -2.5 * math.log10(flux.flux_adu)
    sigma = min(MAGNITUDES_PER_E_FOLD * flux.sigma_adu / flux.flux_adu, _MAX_SIGMA_MAGNITUDE)
    per_second_magnitude = exposure_magnitude + 2.5 * math.log10(reduction.info.exposure_s or 1.0)
    sighting = replace(sighting, instrumental_magnitude=per_second_magnitude, sigma_magnitude=sigma)

    zero_point = reduction.zero_point
    if zero_point is None:
        return sighting
    extinction = float(reduction.differential_extinction(np.array([point.detection.position_px]))[0])
    return replace(
        sighting,
        magnitude=exposure_magnitude + zero_point.magnitude - extinction,
        # Whatever scatters single stars about the zero point scatters the satellite too.
        sigma_magnitude=math.hypot(sigma, zero_point.sigma, zero_point.scatter),
        band=zero_point.band,
    )
