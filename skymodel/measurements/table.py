"""Reads measurements from CSV, from observers' commented tables, and from JSON with the same field names.

A table's columns are mapped to the fields of a `Measurement` by `_HEADINGS`. What the comments above it say, such as
the object, the site and the filter, is kept as a measurement of defaults that each row then fills in.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet, Rejection
from skymodel.elements.norad_id import parse_norad_id
from skymodel.elements.tle import parse_tle
from skymodel.errors import InputError
from skymodel.files.cells import parse_angle_deg, parse_number
from skymodel.files.headings import (
    DEC_HEADINGS,
    NORAD_HEADINGS,
    RA_HEADINGS,
    column_key,
    first_of,
    spellings,
    warn_if_ra_may_be_hours,
)
from skymodel.files.json import parse_json
from skymodel.files.naming import naming
from skymodel.files.table import converted, find_tables, no_header
from skymodel.files.times import time_columns, time_tai_s
from skymodel.measurements.record import INSTRUMENTAL, UPPER_LIMIT, Measurement
from skymodel.measurements.stations import Stations

# Headings of a magnitude that name its band too, such as `magV` or `Rmag`, and that band.
_BAND_COLUMNS = {
    form.format(band.lower()): band for form in ("mag{}", "{}mag", "magnitude{}", "{}magnitude") for band in "BVRIG"
}
_BARE_ERRORS = ("sigma", "err", "error", "unc", "uncertainty")
_ERRORS = (*_BARE_ERRORS, "std")  # on its own, `std` may be a standard magnitude
# Earlier headings win when a table has several.
_HEADINGS: dict[str, Collection[str]] = {
    "norad_id": NORAD_HEADINGS,
    "ra_deg": RA_HEADINGS,
    "dec_deg": DEC_HEADINGS,
    "sigma_arcsec": spellings("sigma error err uncertainty sigmapos poserr positionerror", ("arcsec",)),
    "magnitude": ("magnitude", "mag", *_BAND_COLUMNS, *spellings("apparent app", ("magnitude", "mag"))),
    "sigma_magnitude": (
        *spellings("sigma", ("magnitude", "mag")),
        *spellings("mag magnitude", _ERRORS),
        *spellings("e err error d", ("mag", "magnitude")),
        "merr",
    ),
    "instrumental_magnitude": spellings("instrumental inst", ("magnitude", "mag")),
    "sigma_time_s": ("sigmatimes",),
    "band": ("band", "filter", "passband"),
    "site": ("site",),
    "flags": ("flags",),
    "track": ("track",),
    "camera": ("camera",),
    "range_km": ("rangekm", "distancekm", "slantrangekm"),
    "phase_angle_deg": ("phaseangledeg", "phaseangle"),
    "penumbra": ("penumbra",),
}
# The MMT-9 survey's files are known by a `StdMag` column beside these. Elsewhere these two words may mean other
# things, or be in other units.
_MMT_HEADINGS = {"range_km": "distance", "phase_angle_deg": "phase"}
_NUMBERS = ("sigma_arcsec", "magnitude", "sigma_magnitude", "sigma_time_s", "range_km", "phase_angle_deg")
_MEASURED = {"magnitude", "instrumental_magnitude", "ra_deg", "dec_deg"}
_TO_THE_MINUTE = re.compile(r"[^:]*\d:\d\d( ?[AP]M)?")
_LEAVES_FRAME = "leaves-frame"  # the flag of a streak that runs off the frame, so that its middle is unknown
_FALSE = ("0", "0.0", "0,0", "false", "no")
_NO_MAGNITUDE = 90  # photometry programs write 99 or -99 where they measured nothing


@dataclass(frozen=True)
class MeasurementFile:
    """What a file of measurements holds.

    Attributes:
        measurements: The measurements, in time order.
        catalog: Any element sets that its header quotes.
    """

    measurements: list[Measurement]
    catalog: Catalog


def in_order(measurements: Iterable[Measurement]) -> list[Measurement]:
    """Sort `measurements` by time, and within an instant by content, so that the order of rows leaves no trace."""
    return sorted(
        measurements,
        key=lambda point: (
            point.tai_s,
            point.norad_id or 0,
            point.track or "",
            point.band or "",
            point.ra_deg or 0,
            point.magnitude or 0,
        ),
    )


def parse_table(text: str, source: str, stations: Stations) -> MeasurementFile:
    """Read a delimited table. Rows that hold neither angles nor a magnitude are skipped.

    Args:
        text: The table, or several that were joined.
        source: The name of its file, for errors.
        stations: Gives the site for a `site` column that holds names.

    Raises:
        InputError: If it has no header or no measurements, or any row cannot be read.
    """
    measurements: list[Measurement] = []
    entries: list[ElementSet | Rejection] = []
    defaults: Measurement | None = None
    for table in find_tables(text, source, _is_header):
        columns = _columns(table.columns)
        absent_fields = _HEADINGS.keys() - columns.keys()
        table.warn_of_unknown_units({key for field in absent_fields for key in _HEADINGS[field]})

        comments = [line.lstrip("# \t") for line in table.preamble]
        quoted_sets = list(parse_tle("\n".join(comments), source))
        entries += quoted_sets
        with naming(f"{source}: in the header"):
            defaults = _header_defaults(comments, Catalog(quoted_sets), defaults or Measurement(tai_s=0.0))
        band = _BAND_COLUMNS.get(columns.get("magnitude", ""), defaults.band)

        convert = partial(
            _from_row, columns=columns, defaults=replace(defaults, band=band), stations=stations, by_minute={}
        )
        rows = table.rows(columns, large=("norad_id", "range_km"))
        points = [point for point in converted(rows, source, convert) if point]
        measurements += points
        right_ascensions_deg = [point.ra_deg for point in points if point.ra_deg is not None]
        if right_ascensions_deg:
            warn_if_ra_may_be_hours(columns["ra_deg"], max(right_ascensions_deg), source)

    if defaults is None:
        needs = "a measurement table needs the columns `time` and either `magnitude` or `ra_deg` and `dec_deg`"
        raise no_header(text, source, needs)
    if not measurements:
        raise InputError(f"{source}: has a header but no measurements under it")
    return MeasurementFile(in_order(measurements), Catalog(entries))


def parse_json_measurements(text: str, source: str) -> list[Measurement]:
    """Read measurements from JSON, in the order given.

    Args:
        text: One object with a table's column names, a list of them, or what `measure --json` prints. Entries with
            no time or nothing measured, and streaks that leave the frame, are skipped.
        source: The name of its file, for errors.
    """
    document = parse_json(text, source)
    entries = document.get("measurements", [document]) if isinstance(document, dict) else document
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{source}: expected a measurement, or a list of them")
    measurements = []
    for number, entry in enumerate(entries, start=1):
        is_unsolved = all(entry.get(field, "") is None for field in ("magnitude", "ra_deg", "dec_deg"))
        has_light_curve = entry.get("instrumental_magnitude") is not None and entry.get("time")
        if (has_light_curve or not is_unsolved) and _LEAVES_FRAME not in str(entry.get("flags")):
            with naming(f"{source}: measurement {number}"):
                measurements.append(measurement_from_fields(entry))
    return measurements


def measurement_from_fields(fields: Mapping[str, object]) -> Measurement:
    """Make a measurement from the `fields` of a JSON object, which are read as a table's cells would be."""
    cells = {}
    for name in ("time", "date", *_HEADINGS):
        value = fields.get(name)
        if name == "flags" and isinstance(value, list):
            cells[name] = " ".join(map(str, value))
        elif value is not None:
            cells[name] = str(value)
    if not all(text.isprintable() for text in cells.values()):
        raise InputError("a field holds characters that cannot be printed")
    if not cells.keys() & _MEASURED:
        raise InputError("it has neither a magnitude nor ra_deg and dec_deg")
    return _measurement(cells, {}, Measurement(tai_s=0.0))


def _columns(keys: list[str]) -> dict[str, str]:
    """Map each field that a table has to the key of its column."""
    present = set(keys)
    found = {}
    for field, headings in _HEADINGS.items():
        if key := first_of(present, headings):
            found[field] = key

    if {"stdmag", *_MMT_HEADINGS.values()} <= present:
        found |= _MMT_HEADINGS
        if "channel" in present:
            found["camera"] = "channel"

    # The magnitude's uncertainty may be named after its column, as in `e_Vmag` or `Vmag_err`.
    magnitude_key = found.get("magnitude")
    if magnitude_key and "sigma_magnitude" not in found:
        sigma_keys = [f"e{magnitude_key}", *spellings(magnitude_key, _ERRORS)]
        # A bare `error` can be told to be the magnitude's only where there are no angles.
        if "ra_deg" not in found:
            sigma_keys += _BARE_ERRORS
        if key := first_of(present, sigma_keys):
            found["sigma_magnitude"] = key
    return found | time_columns(present)


def _is_header(keys: list[str]) -> bool:
    fields = _columns(keys).keys()
    return bool(fields & {"time", "date"} and fields & {"magnitude", "instrumental_magnitude", "ra_deg"})


def _header_defaults(comments: Iterable[str], catalog: Catalog, earlier: Measurement) -> Measurement:
    """Read the object, the site and the band from the comments above a table.

    Args:
        comments: The lines above the header, without their `#`.
        catalog: The element sets that they quote. If these are of one object, it is the default.
        earlier: The defaults so far. In joined files, what a later header leaves unsaid stays as it was.
    """
    header = _header_values(comments)

    norad_id = earlier.norad_id
    if catalog:
        norad_id = catalog.norad_ids[0] if len(catalog) == 1 else None
    if key := first_of(header, (*NORAD_HEADINGS, "satellite")):
        first_word = re.split(r"[\s;]|,\s", header[key])[0]
        if first_word[-1:].isdigit():  # otherwise it is a name
            norad_id = parse_norad_id(first_word)

    site = earlier.site
    if {"sitelat", "sitelon"} <= header.keys():
        latitude_deg = parse_angle_deg(header["sitelat"], "sitelat")
        longitude_deg = parse_angle_deg(header["sitelon"], "sitelon")
        height_m = parse_number(header.get("siteelev", "0").removesuffix("m"), "siteelev")
        site = Site(latitude_deg, longitude_deg, height_m)
    return Measurement(tai_s=0.0, norad_id=norad_id, site=site, band=header.get("filter", earlier.band))


def _header_values(comments: Iterable[str]) -> dict[str, str]:
    """Gather the comments of the form `name = value` or `name: value`, by the key of their name."""
    values = {}
    for comment in comments:
        name, *rest = re.split(r"[=:]", comment, maxsplit=1)
        value = rest[0].strip(" \t,;") if rest else ""
        if value:
            values[column_key(name)] = value
    return values


def _from_row(
    cells: Mapping[str, str],
    columns: Mapping[str, str],
    defaults: Measurement,
    stations: Stations,
    by_minute: dict[object, Measurement],
) -> Measurement | None:
    """Convert one row, or return None if it is to be skipped.

    Args:
        cells: The row's text by field.
        columns: The key of each field's column, which gives its unit.
        defaults: What the header says of every row.
        stations: Gives the site for a station's name.
        by_minute: The table's earlier rows whose time has no seconds. This row is added if it is one.
    """
    if _MEASURED.isdisjoint(cells) or _LEAVES_FRAME in cells.get("flags", ""):
        return None
    # `measure` writes such a row for a frame that has neither a time nor a plate.
    if cells.keys().isdisjoint({"time", "date", "magnitude", "ra_deg"}):
        return None
    # A site with commas is coordinates, and one without is a station's name.
    if "site" in cells and "," not in cells["site"] and not defaults.site:
        defaults = replace(defaults, site=stations.site_of(cells["site"]))
    point = _measurement(cells, columns, defaults)

    # Angles with no catalogue number may be of several objects, which can share an instant.
    is_of_one_object = point.norad_id or point.ra_deg is None
    if _TO_THE_MINUTE.fullmatch(cells.get("time") or cells["date"]) and is_of_one_object:
        instant = (point.tai_s, point.norad_id, point.track, point.band, point.site)
        if by_minute.setdefault(instant, point) != point:
            raise InputError("an earlier row has the same minute, so a spreadsheet has dropped the seconds; show them")
    return point


def _measurement(cells: Mapping[str, str], columns: Mapping[str, str], defaults: Measurement) -> Measurement:
    """Parse a row's cells. With no `columns`, as for JSON, angles are in degrees."""
    flags = cells.get("flags", "").split()
    if "instrumental_magnitude" in cells and "magnitude" not in cells:
        cells = {**cells, "magnitude": cells["instrumental_magnitude"]}
        flags = [*flags, INSTRUMENTAL]
    if cells.get("magnitude", "").startswith(">"):
        cells = {**cells, "magnitude": cells["magnitude"][1:]}
        flags = [*flags, UPPER_LIMIT]
    if cells.get("penumbra", "0").lower() not in _FALSE:
        flags.append("penumbra")

    numbers = {field: parse_number(cells[field], field) for field in _NUMBERS if field in cells}
    for field, units in (("ra_deg", RA_HEADINGS), ("dec_deg", DEC_HEADINGS)):
        if field in cells:
            unit = units[columns[field]] if columns else "deg"
            numbers[field] = parse_angle_deg(cells[field], field, unit, is_right_ascension=field == "ra_deg")
    if abs(numbers.get("magnitude", 0)) >= _NO_MAGNITUDE:
        del numbers["magnitude"]
        numbers.pop("sigma_magnitude", None)

    return Measurement(
        tai_s=time_tai_s(cells, columns.get("time", "time")),
        norad_id=parse_norad_id(cells["norad_id"]) if "norad_id" in cells else defaults.norad_id,
        ra_deg=numbers.get("ra_deg"),
        dec_deg=numbers.get("dec_deg"),
        magnitude=numbers.get("magnitude"),
        # An error of zero is how programs say that they have none.
        sigma_arcsec=numbers.get("sigma_arcsec") or None,
        sigma_magnitude=numbers.get("sigma_magnitude") or None,
        sigma_time_s=numbers.get("sigma_time_s") or None,
        band=cells.get("band", defaults.band),
        site=Site.parse(cells["site"]) if "," in cells.get("site", "") else defaults.site,
        track=cells.get("track"),
        camera=cells.get("camera"),
        flags=tuple(dict.fromkeys(flags)),
        range_km=numbers.get("range_km") or None,
        phase_angle_deg=abs(numbers["phase_angle_deg"]) if "phase_angle_deg" in numbers else None,
    )
