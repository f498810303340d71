"""Measurement tables: CSV, and observers' commented tables whose header gives the site and elements."""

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
from skymodel.measurements.record import UPPER_LIMIT, Measurement
from skymodel.measurements.stations import Stations

_BAND_COLUMNS = {
    form.format(band.lower()): band for form in ("mag{}", "{}mag", "magnitude{}", "{}magnitude") for band in "BVRIG"
}
_ERRORS = ("sigma", "err", "error", "unc", "uncertainty", "std")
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
    "band": ("band", "filter", "passband"),
    "site": ("site",),
    "flags": ("flags",),
    "track": ("track",),
    "camera": ("camera",),
    "range_km": ("rangekm", "distancekm", "slantrangekm"),
    "phase_angle_deg": ("phaseangledeg", "phaseangle"),
    "penumbra": ("penumbra",),
}
# Elsewhere these two words may mean other things, or be in other units.
_MMT_HEADINGS = {"range_km": "distance", "phase_angle_deg": "phase"}
_NUMBERS = ("sigma_arcsec", "magnitude", "sigma_magnitude", "range_km", "phase_angle_deg")
_MEASURED = {"magnitude", "ra_deg", "dec_deg"}
_TO_THE_MINUTE = re.compile(r"[^:]*\d:\d\d( ?[AP]M)?")
_NO_MAGNITUDE = 90  # photometry programs write 99 or -99 where they measured nothing


@dataclass(frozen=True)
class MeasurementFile:
    """The measurements in time order, and any element sets from the header."""

    measurements: list[Measurement]
    catalog: Catalog


def in_order(measurements: Iterable[Measurement]) -> list[Measurement]:
    """By time, and within one instant by content, so that the order of a file's rows leaves no trace."""
    return sorted(
        measurements,
        key=lambda own: (
            own.tai_s,
            own.norad_id or 0,
            own.track or "",
            own.band or "",
            own.ra_deg or 0,
            own.magnitude or 0,
        ),
    )


def parse_table(text: str, source: str, stations: Stations) -> MeasurementFile:
    """Rows that hold neither angles nor a magnitude are passed over; any unreadable row is an error."""
    measurements: list[Measurement] = []
    entries: list[ElementSet | Rejection] = []
    defaults: Measurement | None = None
    for table in find_tables(text, source, _is_header):
        columns = _columns(table.columns)
        comments = [line.lstrip("# \t") for line in table.preamble]
        table.warn_of_unknown_units({key for field in _HEADINGS.keys() - columns.keys() for key in _HEADINGS[field]})
        entries += (quoted_sets := list(parse_tle("\n".join(comments), source)))
        with naming(f"{source}: in the header"):
            defaults = _header_defaults(comments, Catalog(quoted_sets), defaults or Measurement(tai_s=0.0))
        own = replace(defaults, band=_BAND_COLUMNS.get(columns.get("magnitude", ""), defaults.band))
        convert = partial(_from_row, columns=columns, defaults=own, stations=stations, by_minute={})
        rows = table.rows(columns, large=("norad_id", "range_km"))
        measurements += (points := list(filter(None, converted(rows, source, convert))))
        if angles_deg := [point.ra_deg for point in points if point.ra_deg is not None]:
            warn_if_ra_may_be_hours(columns["ra_deg"], max(angles_deg), source)
    if defaults is None:
        needs = "a measurement table needs the columns `time` and either `magnitude` or `ra_deg` and `dec_deg`"
        raise no_header(text, source, needs)
    if not measurements:
        raise InputError(f"{source}: has a header but no measurements under it")
    return MeasurementFile(in_order(measurements), Catalog(entries))


def parse_json_measurements(text: str, source: str) -> list[Measurement]:
    """One object with a table's column names, a list of them, or what `measure --json` prints."""
    document = parse_json(text, source)
    entries = document.get("measurements", [document]) if isinstance(document, dict) else document
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{source}: expected a measurement, or a list of them")
    measurements = []
    for number, entry in enumerate(entries, start=1):
        is_unsolved = all(entry.get(field, "") is None for field in _MEASURED)
        if not is_unsolved and "leaves-frame" not in str(entry.get("flags")):
            with naming(f"{source}: measurement {number}"):
                measurements.append(measurement_from_fields(entry))
    return measurements


def measurement_from_fields(fields: Mapping[str, object]) -> Measurement:
    """From a JSON object with a table's column names."""
    given = {name: fields.get(name) for name in ("time", "date", *_HEADINGS)}
    cells = {
        name: " ".join(map(str, value)) if name == "flags" and isinstance(value, list) else str(value)
        for name, value in given.items()
        if value is not None
    }
    if not all(text.isprintable() for text in cells.values()):
        raise InputError("a field holds characters that cannot be printed")
    if not cells.keys() & _MEASURED:
        raise InputError("it has neither a magnitude nor ra_deg and dec_deg")
    return _measurement(cells, {}, Measurement(tai_s=0.0))


def _columns(keys: list[str]) -> dict[str, str]:
    known = set(keys)
    found = {field: key for field, headings in _HEADINGS.items() if (key := first_of(known, headings))}
    if {"stdmag", *_MMT_HEADINGS.values()} <= known:
        found |= _MMT_HEADINGS | ({"camera": "channel"} if "channel" in known else {})
    if (magnitude := found.get("magnitude")) and "sigma_magnitude" not in found:
        # A bare `error` can be told to be the magnitude's only where there are no angles.
        own = (f"e{magnitude}", *spellings(magnitude, _ERRORS), *(() if "ra_deg" in found else _ERRORS[:-1]))
        found |= {"sigma_magnitude": key} if (key := first_of(known, own)) else {}
    return found | time_columns(known)


def _is_header(keys: list[str]) -> bool:
    fields = _columns(keys).keys()
    return bool(fields & {"time", "date"} and fields & {"magnitude", "ra_deg"})


def _header_defaults(comments: Iterable[str], catalog: Catalog, earlier: Measurement) -> Measurement:
    """In joined files, what a later header leaves unsaid stays as it was."""
    pairs = (re.split(r"[=:]", comment, maxsplit=1) for comment in comments)
    header = {column_key(pair[0]): value for pair in pairs if pair[1:] and (value := pair[1].strip(" \t,;"))}
    norad_id = catalog.norad_ids[0] if len(catalog) == 1 else None if catalog else earlier.norad_id
    if key := first_of(header, (*NORAD_HEADINGS, "satellite")):
        first_word = re.split(r"[\s;]|,\s", header[key])[0]
        norad_id = parse_norad_id(first_word) if first_word[-1:].isdigit() else norad_id
    site = earlier.site
    if {"sitelat", "sitelon"} <= header.keys():
        latitude_deg, longitude_deg = (parse_angle_deg(header[key], key) for key in ("sitelat", "sitelon"))
        site = Site(
            latitude_deg, longitude_deg, parse_number(header.get("siteelev", "0").removesuffix("m"), "siteelev")
        )
    return Measurement(tai_s=0.0, norad_id=norad_id, site=site, band=header.get("filter", earlier.band))


def _from_row(
    cells: Mapping[str, str],
    columns: Mapping[str, str],
    defaults: Measurement,
    stations: Stations,
    by_minute: dict[object, Measurement],
) -> Measurement | None:
    if _MEASURED.isdisjoint(cells) or "leaves-frame" in cells.get("flags", ""):
        return None
    is_station = "," not in cells.get("site", ",") and not defaults.site
    own = replace(defaults, site=stations.site_of(cells["site"])) if is_station else defaults
    point = _measurement(cells, columns, own)
    if _TO_THE_MINUTE.fullmatch(cells.get("time") or cells["date"]) and (point.norad_id or point.ra_deg is None):
        instant = (point.tai_s, point.norad_id, point.track, point.band, point.site)
        if by_minute.setdefault(instant, point) != point:
            raise InputError("an earlier row has the same minute, so a spreadsheet has dropped the seconds; show them")
    return point


def _measurement(cells: Mapping[str, str], columns: Mapping[str, str], defaults: Measurement) -> Measurement:
    flags = cells.get("flags", "").split()
    if cells.get("magnitude", "").startswith(">"):
        cells = {**cells, "magnitude": cells["magnitude"][1:]}
        flags = [*flags, UPPER_LIMIT]
    if cells.get("penumbra", "0").lower() not in ("0", "0.0", "0,0", "false", "no"):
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
        band=cells.get("band", defaults.band),
        site=Site.parse(cells["site"]) if "," in cells.get("site", "") else defaults.site,
        track=cells.get("track"),
        camera=cells.get("camera"),
        flags=tuple(dict.fromkeys(flags)),
        range_km=numbers.get("range_km") or None,
        phase_angle_deg=abs(numbers["phase_angle_deg"]) if "phase_angle_deg" in numbers else None,
    )
