"""A video's light curves in the sky's terms: one sighting of each object in each frame."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.associate.identify import IdentificationQuery, Identifier
from pipeline.frames.frame import FrameInfo
from pipeline.measure.sighting import Sighting, track_name
from pipeline.photometry.zero_point import ZeroPoint
from pipeline.reduce.settings import Settings
from pipeline.video.curves import Curve, MeasuredVideo, measure_video
from pipeline.video.opening import open_video
from pipeline.video.photometry import LIMIT_SNR
from pipeline.video.plates import StackPlate, directions
from pipeline.video.timeline import Timeline
from skymodel.arrays import Array
from skymodel.constants import MAGNITUDES_PER_E_FOLD
from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog
from skymodel.errors import PropagationError
from skymodel.measurements.record import UNDATED, UPPER_LIMIT
from skymodel.sky.directions import Direction, ra_dec_deg
from skymodel.time.utc import format_utc
from skymodel.visibility.view import View, view_from

AFTER_GAP = "after-gap"  # the flag of the first point after dropped frames
# A frame gives a sky position only if the object is bright enough to be centroided in it.
_MIN_POSITION_SNR = 7.0
# Where it is not, its place in the frame is interpolated, to about this.
_PATH_SIGMA_PX = 1.5
# Sightings are made this many at a time, so that a long video's are never all in memory.
_PAGE_FRAMES = 2000
_MAX_LISTED_GAPS = 1000
# An object is identified in a frame within this many of a plate's.
_IDENTIFYING_FRAMES = 25
# An orbit is propagated only this often, and interpolated.
_EPHEMERIS_STEP_S = 0.5


@dataclass(frozen=True)
class Calibrated:
    """What is known of some frames' points besides their pixels. Each array has a row for each frame.

    Attributes:
        zero_points: The magnitude that gives one ADU in a frame, or None if there is no zero point.
        sigma_zero_point: The error of that.
        band: The band of the zero point.
        vectors: The points' ICRS unit vectors, NaN where there is no plate, or None if there is none at all.
        sigmas_arcsec: The plates' errors there.
        scale_arcsec_px: The plate scale.
        ranges_km: The object's distances, if its orbit is known.
    """

    zero_points: Array | None = None
    sigma_zero_point: Array | float = 0.0
    band: str | None = None
    vectors: Array | None = None
    sigmas_arcsec: Array | float = 0.0
    scale_arcsec_px: float = 0.0
    ranges_km: Array | None = None


def video_sightings(
    points: Array, numbers: Array, info: FrameInfo, timeline: Timeline, calibrated: Calibrated, **shared: Any
) -> list[Sighting]:
    """Turn points of forced photometry into sightings. A point with no flux gives none.

    Args:
        points: `POINT` records, shape (n,).
        numbers: Their frames.
        info: The video's header.
        timeline: Its frames' times.
        calibrated: The points' zero points and sky positions.
        **shared: The fields that all the sightings have alike: `track`, `kind` and perhaps `norad_id`.
    """
    snr = points["flux_adu"] / points["sky_sigma_adu"]
    is_limit = ~(snr >= LIMIT_SNR)
    flux_adu = np.where(is_limit, LIMIT_SNR * points["sky_sigma_adu"], points["flux_adu"])
    is_placed = snr >= _MIN_POSITION_SNR
    with np.errstate(divide="ignore", invalid="ignore"):
        frame_magnitudes = -2.5 * np.log10(flux_adu)
        sigmas = np.hypot(MAGNITUDES_PER_E_FOLD * points["sigma_adu"] / flux_adu, calibrated.sigma_zero_point)
    columns = {
        "frame_number": numbers,
        "tai_s": timeline.tai_s[numbers] + info.row_delay_s * points["y"],
        "sigma_time_s": timeline.sigma_s[numbers],
        "x": points["x"],
        "y": points["y"],
        "sigma_px": np.where(is_placed, points["sigma_px"], _PATH_SIGMA_PX),
        "snr": snr,
        "instrumental_magnitude": frame_magnitudes + 2.5 * np.log10(timeline.exposure_s or 1.0),
        "sigma_magnitude": np.where(is_limit, np.nan, np.clip(sigmas, 1e-4, 9.0)),
    }
    if calibrated.zero_points is not None:
        columns["magnitude"] = frame_magnitudes + calibrated.zero_points
    if calibrated.ranges_km is not None:
        columns["range_km"] = calibrated.ranges_km
    if calibrated.vectors is not None:
        columns["ra_deg"], columns["dec_deg"] = ra_dec_deg(np.where(is_placed[:, None], calibrated.vectors, np.nan))
        sigmas_arcsec = np.hypot(points["sigma_px"] * calibrated.scale_arcsec_px, calibrated.sigmas_arcsec)
        columns["sigma_arcsec"] = np.where(np.isfinite(columns["ra_deg"]), sigmas_arcsec, np.nan)

    flags = {
        UPPER_LIMIT: is_limit,
        "saturated": points["is_saturated"],
        "blended": points["is_blended"],
        AFTER_GAP: timeline.dropped_before[numbers] > 0,
        UNDATED: np.full(len(points), timeline.is_undated),
        "unsolved": np.full(len(points), calibrated.vectors is None and calibrated.zero_points is None),
    }
    shared |= {"frame": info.name, "site": info.site, "filter": info.filter_name, "band": calibrated.band}
    values = {name: column.tolist() for name, column in columns.items()}
    marks = {name: column.tolist() for name, column in flags.items()}
    sightings = []
    for row in np.flatnonzero(np.isfinite(snr)).tolist():
        # NaN is the one value that differs from itself.
        own: dict[str, Any] = {
            name: column[row] if column[row] == column[row] else None for name, column in values.items()
        }
        own_flags = tuple(name for name, column in marks.items() if column[row])
        sightings.append(Sighting(trail_x=0.0, trail_y=0.0, flags=own_flags, **own, **shared))
    return sightings


class VideoReport:
    """One video as measured. It holds a few numbers for each frame, and makes the sightings only when they are read.

    Attributes:
        frame: The path of the video's file.
        frames: How many frames it holds.
        dropped_frames: How many are missing between those, by their times, or are mere copies of the one before.
        rate_hz: The camera's frames a second, or None if the file has no times.
        tracks: The name of each object's track.
        notes: Messages that say what could not be read or solved, what that costs, and what to do about it.
    """

    def __init__(self, measured: MeasuredVideo, settings: Settings, catalog: Catalog) -> None:
        self._measured = measured
        self._catalog = catalog
        self._solved = [plate for plate in measured.plates if plate.reduction.plate]
        timeline = measured.timeline
        self._has_times = bool(np.isfinite(timeline.tai_s).any())

        self.frame = measured.info.name
        self.frames = len(timeline.tai_s)
        self.dropped_frames = int(timeline.dropped_before.sum() + measured.is_repeat.sum())
        self.rate_hz = 1 / timeline.interval_s if self._has_times else None
        self.tracks = tuple(self._track_name(curve) for curve in measured.curves)
        self._norad_ids = [self._identify(curve) for curve in measured.curves]
        if measured.curves and (wanted := settings.video.norad_id or measured.info.target_id):
            self._norad_ids[0] = wanted if wanted not in self._norad_ids else self._norad_ids[0]
        self.notes = (*measured.info.notes, *timeline.notes, *self._own_notes())

    def sightings(self) -> Iterator[Sighting]:
        """Yield each object's sighting in each frame, frame by frame."""
        measured = self._measured
        for first in range(0, self.frames, _PAGE_FRAMES):
            numbers = first + np.flatnonzero(~measured.is_repeat[first : first + _PAGE_FRAMES])
            page = []
            for curve, track, norad_id in zip(measured.curves, self.tracks, self._norad_ids, strict=True):
                seen = numbers[np.isfinite(curve.points["flux_adu"][numbers])]
                if len(seen):
                    calibrated = self._calibrated(curve.points[seen], seen, norad_id)
                    shared = {"track": track, "norad_id": norad_id, "kind": "mover" if curve.is_crossing else "point"}
                    page += video_sightings(
                        curve.points[seen], seen, measured.info, measured.timeline, calibrated, **shared
                    )
            yield from sorted(page, key=lambda sighting: sighting.frame_number or 0)

    def to_json(self) -> dict[str, Any]:
        """Return the report as JSON values, with each gap's `frame_number`, `time` and count of `frames`."""
        timeline = self._measured.timeline
        after_gaps = np.flatnonzero(timeline.dropped_before)[:_MAX_LISTED_GAPS].tolist()
        gaps = [
            {"frame_number": number, "time": self._time(number), "frames": int(timeline.dropped_before[number])}
            for number in after_gaps
        ]
        objects = []
        for curve, track, norad_id in zip(self._measured.curves, self.tracks, self._norad_ids, strict=True):
            snr = (curve.points["flux_adu"] / curve.points["sky_sigma_adu"])[~self._measured.is_repeat]
            counts = {"points": int(np.isfinite(snr).sum()), "upper_limits": int((snr < LIMIT_SNR).sum())}
            objects.append({"track": track, "norad_id": norad_id, **counts, "fwhm_px": curve.fwhm_px})
        return {
            "frame": self.frame,
            "time": self._time(0),
            "frames": self.frames,
            "rate_hz": self.rate_hz,
            "exposure_s": timeline.exposure_s,
            "dropped_frames": self.dropped_frames,
            "gaps": gaps,
            "plates": len(self._solved),
            "objects": objects,
            "notes": list(self.notes),
        }

    def _time(self, number: int) -> str | None:
        tai_s = float(self._measured.timeline.tai_s[number])
        return format_utc(tai_s, 6) if np.isfinite(tai_s) else None

    def _track_name(self, curve: Curve) -> str:
        first = int(np.argmax(np.isfinite(curve.points["flux_adu"])))
        tai_s = float(self._measured.timeline.tai_s[first])
        position_px = complex(curve.points["x"][first], curve.points["y"][first])
        return track_name(tai_s if np.isfinite(tai_s) else None, self.frame, np.nan_to_num(position_px))

    def _own_notes(self) -> Iterator[str]:
        measured = self._measured
        if self.dropped_frames:
            yield f"{self.dropped_frames:,} frames were dropped, and have no point"
        if not measured.curves:
            yield "nothing in it flickers or moves among the stars; to measure a steady source, give --position"
            return
        if np.isnan(measured.star_shifts_px).all() and not measured.curves[0].flickers:
            yield "too few stars are seen to tell whether the steady source that is measured is one of them"
        if not measured.plates:
            yield "the magnitudes are instrumental; to calibrate them on the stars, give --pointing, or --object"
        elif not self._solved:
            yield f"the magnitudes are instrumental, as {measured.plates[0].reduction.solved.note}"

    def _identify(self, curve: Curve) -> int | None:
        """Identify an object by its brightest frame that has a sky position."""
        measured = self._measured
        site = measured.info.site
        if not (self._solved and site and self._has_times) or measured.timeline.is_undated:
            return None
        around = np.arange(-_IDENTIFYING_FRAMES, _IDENTIFYING_FRAMES + 1)
        numbers = np.unique(np.clip([plate.number + around for plate in self._solved], 0, self.frames - 1))
        points = curve.points[numbers]
        vectors, sigmas_arcsec = directions(
            self._solved, numbers, points["x"] + 1j * points["y"], measured.star_shifts_px
        )
        is_usable = np.isfinite(sigmas_arcsec) & np.isfinite(measured.timeline.tai_s[numbers])
        fluxes_adu = np.where(is_usable, points["flux_adu"], np.nan)
        if not np.isfinite(fluxes_adu).any():
            return None
        best = int(np.nanargmax(fluxes_adu))
        query = IdentificationQuery(Direction.of(vectors[best]), float(sigmas_arcsec[best]))
        tai_s = float(measured.timeline.tai_s[numbers[best]])
        (identity,) = Identifier(self._catalog).identify([query], site, tai_s, measured.info.target_id)
        return identity.norad_id if identity else None

    def _calibrated(self, points: Array, numbers: Array, norad_id: int | None) -> Calibrated:
        measured = self._measured
        timeline = measured.timeline
        ranges_km = None
        if not timeline.is_undated and np.isfinite(timeline.tai_s[numbers]).all():
            view = _sampled_view(self._catalog, norad_id, measured.info.site, timeline.tai_s[numbers])
            ranges_km = None if view is None else np.interp(timeline.tai_s[numbers], view.tai_s, view.range_km)
        if not self._solved:
            return Calibrated(ranges_km=ranges_km)

        positions_px = points["x"] + 1j * points["y"]
        vectors, sigmas_arcsec = directions(self._solved, numbers, positions_px, measured.star_shifts_px)
        plate = self._solved[0].reduction.plate
        assert plate
        zero_points, sigmas, band = _zero_points(self._solved, numbers)
        return Calibrated(zero_points, sigmas, band, vectors, sigmas_arcsec, plate.scale_arcsec_px, ranges_km)


def _zero_points(plates: list[StackPlate], numbers: Array) -> tuple[Array | None, Array | float, str | None]:
    """Interpolate the stacks' zero points and their errors to some frames, and name their band."""
    known: dict[int, ZeroPoint] = {
        plate.number: plate.reduction.zero_point for plate in plates if plate.reduction.zero_point
    }
    if not known:
        return None, 0.0, None
    zero_points = np.interp(numbers, list(known), [zero_point.magnitude for zero_point in known.values()])
    sigmas = np.interp(numbers, list(known), [np.hypot(own.sigma, own.scatter) for own in known.values()])
    return zero_points, sigmas, next(iter(known.values())).band


def _sampled_view(catalog: Catalog, norad_id: int | None, site: Site | None, tai_s: Array) -> View | None:
    """View an object at even steps over some times, or return None without its elements and the site."""
    if norad_id is None or norad_id not in catalog or site is None:
        return None
    steps = min(int(np.ptp(tai_s) / _EPHEMERIS_STEP_S), len(tai_s)) + 2
    try:
        return view_from(site, catalog.nearest(norad_id, tai_s[0]), np.linspace(tai_s.min(), tai_s.max(), steps))
    except PropagationError:
        return None


def measure_video_file(
    path: Path, settings: Settings, catalog: Catalog, on_progress: Callable[[float], None] = lambda fraction: None
) -> VideoReport:
    """Measure the objects in one video.

    Args:
        path: A SER file, a FITS cube or a compressed video.
        settings: The user's options.
        catalog: The element sets by which to identify objects, and to tell where a followed one was.
        on_progress: Is told now and then what fraction of the work is done.

    Raises:
        InputError: If the file cannot be read.
    """
    video = open_video(path, settings.timing)

    def pointings_at(tai_s: Array) -> Array | None:
        view = _sampled_view(
            catalog, settings.video.norad_id or video.info.target_id, settings.site or video.info.site, tai_s
        )
        if view is None:
            return None
        return np.column_stack([np.interp(tai_s, view.tai_s, axis) for axis in view.astrometric_direction.T])

    return VideoReport(measure_video(video, settings, pointings_at, on_progress), settings, catalog)
