"""Measurement tables: CSV, and observers' commented tables whose header gives the site and elements."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog
from skymodel.elements.norad_id import parse_norad_id
from skymodel.elements.tle import parse_tle
from skymodel.errors import InputError
from skymodel.files.table import column_key, find_table, parse_number
from skymodel.measurements.record import UPPER_LIMIT, Measurement
from skymodel.measurements.stations import Stations
from skymodel.time.scales import tai_from_utc_jd, tai_from_utc_mjd
from skymodel.time.utc import parse_utc

_BAND_COLUMNS = {f"mag{band.lower()}": band for band in "BVRIG"} | {f"{b.lower()}mag": b for b in "BVRIG"}
# Earlier headings win when a table has several.
TIME_HEADINGS = ("time", "timeutc", "utc", "ut", "datetime", "timestamp", "dateobs", "epoch", "jd", "jdutc", "mjd")
_HEADINGS = {
    "time": TIME_HEADINGS,
    "date": ("date",),
    "norad_id": ("noradid", "norad", "noradcatid", "satno"),
    "ra_deg": ("radeg", "ra"),
    "dec_deg": ("decdeg", "dec"),
    "sigma_arcsec": ("sigmaarcsec",),
    "magnitude": ("magnitude", "mag", *_BAND_COLUMNS),
    "sigma_magnitude": ("sigmamagnitude", "sigmamag", "magerr", "magerror", "magnitudeerror", "emag"),
    "band": ("band", "filter"),
    "site": ("site",),
    "flags": ("flags",),
    "track": ("track",),
    "range_km": ("rangekm",),
    "phase_angle_deg": ("phaseangledeg", "phaseangle"),
    "penumbra": ("penumbra",),
}
# Elsewhere these two words may mean other things, or be in other units.
_MMT_HEADINGS = {"range_km": "distance", "phase_angle_deg": "phase"}
_NUMBERS = ("ra_deg", "dec_deg", "sigma_arcsec", "magnitude", "sigma_magnitude", "range_km", "phase_angle_deg")
_MEASURED = {"magnitude", "ra_deg", "dec_deg"}
_JD_RANGE, _MJD_RANGE = (2436000, 2520000), (36000, 120000)
_NO_MAGNITUDE = 90  # photometry programs write 99 or -99 where they measured nothing


@dataclass(frozen=True)
class MeasurementFile:
    """The measurements in time order, and any element sets from the header."""

    measurements: list[Measurement]
    catalog: Catalog


def parse_table(text: str, source: str, stations: Stations) -> MeasurementFile:
    """Rows that hold neither angles nor a magnitude are passed over; any unreadable row is an error."""
    table = find_table(text, _is_header)
    if table is None:
        raise InputError(
            f"{source}: found no header row; a measurement table needs the columns `time` and either "
            "`magnitude` or `ra_deg` and `dec_deg`"
        )
    columns = _columns(table.columns)
    if repeated := [key for key in columns.values() if table.columns.count(key) > 1]:
        raise InputError(f"{source}: two columns are both named {repeated[0]!r}; remove or rename one")
    comments = [line.lstrip("# \t") for line in table.preamble]
    catalog = Catalog(parse_tle("\n".join(comments), source))
    try:
        defaults = _header_defaults(comments, catalog)
    except InputError as error:
        raise InputError(f"{source}: in the header: {error}") from None
    defaults = replace(defaults, band=_BAND_COLUMNS.get(columns.get("magnitude", ""), defaults.band))
    measurements = []
    for row in table.rows:
        try:
            if row.fault:
                raise InputError(row.fault)
            cells = {field: row.cells[key] for field, key in columns.items() if key in row.cells}
            if cells.keys() & _MEASURED and "leaves-frame" not in cells.get("flags", ""):
                is_station = "," not in cells.get("site", ",") and not defaults.site
                own = replace(defaults, site=stations.site_of(cells["site"])) if is_station else defaults
                measurements.append(_measurement(cells, own))
        except InputError as error:
            raise InputError(f"{source}: line {row.line}: {error}. Mend or remove that row") from None
    if not measurements:
        raise InputError(f"{source}: has a header but no measurements under it")
    return MeasurementFile(sorted(measurements, key=lambda measurement: measurement.tai_s), catalog)


def measurement_from_fields(fields: Mapping[str, object]) -> Measurement:
    """From a JSON object with a table's column names."""
    given = {name: fields.get(name) for name in _HEADINGS}
    cells = {
        name: " ".join(map(str, value)) if name == "flags" and isinstance(value, list) else str(value)
        for name, value in given.items()
        if value is not None
    }
    if not all(text.isprintable() for text in cells.values()):
        raise InputError("a field holds characters that cannot be printed")
    if not cells.keys() & _MEASURED:
        raise InputError("it has neither a magnitude nor ra_deg and dec_deg")
    return _measurement(cells, Measurement(tai_s=0.0))


def _columns(keys: list[str]) -> dict[str, str]:
    found = {field: next((key for key in known if key in keys), None) for field, known in _HEADINGS.items()}
    found |= _MMT_HEADINGS if {"stdmag", *_MMT_HEADINGS.values()} <= set(keys) else {}
    return {field: key for field, key in found.items() if key}


def _is_header(keys: list[str]) -> bool:
    fields = _columns(keys).keys()
    return bool(fields & {"time", "date"} and fields & {"magnitude", "ra_deg"})


def _header_defaults(comments: Iterable[str], catalog: Catalog) -> Measurement:
    pairs = (re.fullmatch(r"([\w ]+?)\s*[=:]\s*(.+?)\s*", comment) for comment in comments)
    header = {column_key(pair[1]): pair[2] for pair in pairs if pair}
    norad_id = catalog.norad_ids[0] if len(catalog) == 1 else None
    if named := header.get("norad") or header.get("noradid") or header.get("satellite"):
        first_word = named.split()[0]
        norad_id = parse_norad_id(first_word) if first_word[-1].isdigit() else norad_id
    site = None
    if {"sitelat", "sitelon"} <= header.keys():
        site = Site(*(parse_number(header.get(key, "0"), key) for key in ("sitelat", "sitelon", "siteelev")))
    return Measurement(tai_s=0.0, norad_id=norad_id, site=site, band=header.get("filter"))


def _measurement(cells: Mapping[str, str], defaults: Measurement) -> Measurement:
    flags = cells.get("flags", "").split()
    if cells.get("magnitude", "").startswith(">"):
        cells, flags = {**cells, "magnitude": cells["magnitude"][1:]}, [*flags, UPPER_LIMIT]
    if cells.get("penumbra", "0").lower() not in ("0", "0.0", "0,0", "false", "no"):
        flags.append("penumbra")
    numbers = {field: parse_number(cells[field], field) for field in _NUMBERS if field in cells}
    if abs(numbers.get("magnitude", 0)) >= _NO_MAGNITUDE:
        del numbers["magnitude"]
        numbers.pop("sigma_magnitude", None)
    return Measurement(
        tai_s=time_tai_s(cells),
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
        flags=tuple(dict.fromkeys(flags)),
        range_km=numbers.get("range_km") or None,
        phase_angle_deg=abs(numbers["phase_angle_deg"]) if "phase_angle_deg" in numbers else None,
    )


def time_tai_s(cells: Mapping[str, str]) -> float:
    """From the cells `time` and `date`, either of which may be missing."""
    text = cells.get("time") or cells.get("date")
    if text is None:
        raise InputError("the time is missing")
    if re.match(r"\d\d?:\d\d", text):
        if "date" not in cells:
            raise InputError(f"the time {text!r} has no date; write it as in 2026-02-11T09:30:00Z")
        return parse_utc(f"{cells['date']} {text}")
    if not re.fullmatch(r"[0-9.,]+([eE]\+?[0-9]+)?", text):
        return parse_utc(text)
    days = parse_number(text, "the time")
    if _JD_RANGE[0] < days < _JD_RANGE[1]:
        return tai_from_utc_jd(days)
    if _MJD_RANGE[0] < days < _MJD_RANGE[1]:
        return tai_from_utc_mjd(days)
    raise InputError(f"the time {text!r} is neither ISO 8601 nor a Julian or modified Julian date")
