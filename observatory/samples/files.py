"""Writes the sample files: three made-up satellites, seen from New Mexico in the winter of 2026.

Everything is seeded and the dates are fixed, so the manual can say what each command will print.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.simulated.satellite import SimulatedSatellite
from observatory.samples.frames import tracked_frames
from observatory.simulation.traced import traced_spacecraft
from skymodel import ElementSet, InputError, Measurement, Site, parse_utc, view_from
from skymodel.constants import DAY_S
from skymodel.elements.writing import write_tle
from skymodel.measurements.csv_writer import csv_header, csv_lines
from skymodel.raytracing.designs import DESIGNS, upper_stage
from skymodel.raytracing.satellite import SimulatedPhotometer, TrueAttitude, observable_windows, random_windows
from skymodel.raytracing.scene import Spacecraft
from skymodel.sky.directions import Direction
from skymodel.time.interval import Interval

_SITE = Site(35.88, -106.67, 2650)
_EPOCH_TAI_S = parse_utc("2026-02-11T00:00:00Z")
# Mean motion in revolutions a day, eccentricity, and in degrees the inclination, node, perigee and mean anomaly.
_IMAGER = ElementSet(90001, _EPOCH_TAI_S, 13.1, 0.001, 70.0, 40.0, 0.0, 0.0, name="SAMPLE IMAGER")
_STAGE = ElementSet(90002, _EPOCH_TAI_S, 13.6, 0.002, 65.0, 150.0, 0.0, 90.0, name="SAMPLE R/B")
_RELAY = ElementSet(90003, _EPOCH_TAI_S, 1.0027, 0.0002, 0.05, 0.0, 0.0, 35.0, name="SAMPLE RELAY")

_SEED = 1
_PASS_COUNT = 16
_ARCHIVE_DAYS = 60
_LONGEST_CURVE_S = 420.0
_SPIN_PERIOD_S = 24.0
_SPIN_AXES_QUATERNION = (0.5, -0.1, 0.7, 0.5)
_SIGMA_ARCSEC = 1.0
_NIGHT_H = (3, 5, 7, 9, 11)  # hours of UTC at which the site is dark
_POINTS_PER_TRACK = 8
_TRACK_CADENCE_S = 10.0

CONTENTS = {
    "elements.tle": "the element sets of the three objects",
    "frames": "six FITS frames that follow 90003, a geostationary relay",
    "angles.csv": "a night of positions of 90003",
    "tumbler.csv": "a light curve of 90002, a rocket stage that turns end over end in 24 s",
    "curve.csv": "sixteen passes of 90001, an imager that points at the Earth",
    "tonight.csv": "one more pass of 90001, in a safe mode that points it at the Sun",
}


def write_samples(folder: Path) -> None:
    """Write each of `CONTENTS`, and overwrite nothing.

    Args:
        folder: Where to put them. It is made if it does not exist.

    Raises:
        InputError: One of them is there already, or the folder cannot be written.
    """
    for name in CONTENTS:
        if (folder / name).exists():
            raise InputError(f"{folder / name}: exists already and is left as it is; choose another folder")
    rng = np.random.default_rng(_SEED)
    relay = traced_spacecraft(_RELAY, "nadir", rng)
    usual_passes, odd_pass = _imager_curves(rng)
    texts = {
        "elements.tle": write_tle([_IMAGER, _STAGE, _RELAY]),
        "angles.csv": _table(_relay_angles(relay, rng), ("ra_deg", "dec_deg", "sigma_arcsec")),
        "tumbler.csv": _table(_stage_curve(rng), ("magnitude", "sigma_magnitude")),
        "curve.csv": _table(usual_passes, ("magnitude", "sigma_magnitude")),
        "tonight.csv": _table(odd_pass, ("magnitude", "sigma_magnitude")),
    }
    frames = tracked_frames(relay, _SITE, _EPOCH_TAI_S + 3600 * _NIGHT_H[2], rng)
    try:
        (folder / "frames").mkdir(parents=True)
        for name, text in texts.items():
            (folder / name).write_text(text)
        for number, frame in enumerate(frames, start=1):
            frame.writeto(folder / "frames" / f"relay-{number}.fits")
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}); choose another folder") from None


def _recent_passes(elements: ElementSet) -> list[Interval]:
    """Return the observable passes before the epoch, each cut to the length of an ordinary task."""
    archive = Interval(_EPOCH_TAI_S - _ARCHIVE_DAYS * DAY_S, _EPOCH_TAI_S)
    return [
        Interval(window.start_tai_s, min(window.end_tai_s, window.start_tai_s + _LONGEST_CURVE_S))
        for window in observable_windows(elements, _SITE, archive)
    ]


def _imager_curves(rng: np.random.Generator) -> tuple[list[Measurement], list[Measurement]]:
    """Return the imager's passes while it points at the Earth, and its last pass in a safe mode."""
    spacecraft = Spacecraft(DESIGNS["imager"](rng), rng)
    photometer = SimulatedPhotometer(cadence_s=8.0)
    *earlier, last = _recent_passes(_IMAGER)
    usual = []
    for window in random_windows(earlier, _PASS_COUNT, rng):
        usual += photometer.observe(spacecraft, TrueAttitude("nadir"), _IMAGER, _SITE, window, rng)
    return usual, photometer.observe(spacecraft, TrueAttitude("sun"), _IMAGER, _SITE, last, rng)


def _stage_curve(rng: np.random.Generator) -> list[Measurement]:
    spacecraft = Spacecraft(upper_stage(1.0), rng)
    tumble = TrueAttitude("spinning", _SPIN_AXES_QUATERNION, _SPIN_PERIOD_S)
    return SimulatedPhotometer(cadence_s=1.3).observe(
        spacecraft, tumble, _STAGE, _SITE, _recent_passes(_STAGE)[-1], rng
    )


def _relay_angles(relay: SimulatedSatellite, rng: np.random.Generator) -> list[Measurement]:
    """Return short tracks through one night, of the true orbit, which differs from the element set."""
    track_starts_tai_s = _EPOCH_TAI_S + 3600 * np.array(_NIGHT_H)
    times_tai_s = np.add.outer(track_starts_tai_s, _TRACK_CADENCE_S * np.arange(_POINTS_PER_TRACK)).ravel()
    directions = view_from(_SITE, relay.orbit, times_tai_s).astrometric_direction
    blank = Measurement(tai_s=0.0, norad_id=_RELAY.norad_id, sigma_arcsec=_SIGMA_ARCSEC, site=_SITE)
    points = []
    for tai_s, vector in zip(times_tai_s.tolist(), directions, strict=True):
        measured = Direction.of(Direction.of(vector).deproject(rng.normal(0, _SIGMA_ARCSEC, 2)))
        points.append(replace(blank, tai_s=tai_s, ra_deg=measured.ra_deg, dec_deg=measured.dec_deg))
    return points


def _table(points: Iterable[Measurement], value_columns: Sequence[str]) -> str:
    rows = []
    for point in points:
        row = point.to_json()
        rows.append(row | {column: round(row[column], 6 if column.endswith("_deg") else 3) for column in value_columns})
    columns = ("time", "norad_id", *value_columns, "site")
    return csv_header(columns) + csv_lines(rows, columns)
