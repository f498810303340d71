"""A user's star catalogue: a text or FITS table, or an astrometry.net index file."""

import math
from array import array
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from skymodel.arrays import Array, unit
from skymodel.errors import InputError
from skymodel.files.cells import DEGREES_PER, parse_angle_deg, parse_number
from skymodel.files.fits import Unit, fits_units, is_fits
from skymodel.files.headings import DEC_HEADINGS, RA_HEADINGS, first_of, heading_key, warn_if_ra_may_be_hours
from skymodel.files.naming import naming
from skymodel.files.table import converted, find_tables, no_header
from skymodel.files.text import opened, read_text
from skymodel.sky.directions import unit_vectors
from skymodel.sky.stars import ProperMotions, StarTable

MAX_STARS = 100_000_000
_BANDS = {
    "magnitude": "unknown",
    "mag": "unknown",
    "photgmeanmag": "G",
    "gmag": "G",
    "vmag": "V",
    "magv": "V",
    "vtmag": "VT",
    "magvt": "VT",
    "rmag": "R",
    "magr": "R",
}
_HEADINGS: dict[str, Collection[str]] = {
    "ra_deg": RA_HEADINGS,
    "dec_deg": DEC_HEADINGS,
    "magnitude": _BANDS,
    "pmra": ("pmra",),
    "pmdec": ("pmdec", "pmde"),
    "ref_epoch": ("refepoch", "epoch"),
}
_ANGLE_UNITS = RA_HEADINGS | DEC_HEADINGS
_NEEDS = "a star table needs the columns `ra_deg`, `dec_deg` and `magnitude`"


def read_stars(path: Path | str) -> StarTable:
    """Positions and a magnitude. `pmra` and `pmdec` (mas a year) are used if there is an epoch."""
    path = Path(path)
    if is_fits(path):
        with naming(path), opened(path) as file, fits_units(file) as units:
            columns = _from_fits(units, path.name)
        if isinstance(columns, StarTable):
            return columns
    else:
        columns = text_columns(read_text(path), str(path))
    stars = star_table(path.name, columns, str(path))
    ra_key = _columns(columns)["ra_deg"]
    warn_if_ra_may_be_hours(ra_key, np.nanmax(columns[ra_key]), str(path))
    return stars


def text_columns(text: str, source: str) -> dict[str, Array]:
    """The columns that matter, by key, with angles in degrees and NaN for an empty cell."""
    values = array("d")
    found: dict[str, str] | None = None

    def numbers(cells: Mapping[str, str]) -> list[float]:
        return [_number(cells[field], field, key) if field in cells else math.nan for field, key in own.items()]

    for table in find_tables(text, source, lambda keys: _columns(keys).keys() >= {"ra_deg", "dec_deg"}):
        own = _columns(table.columns)
        table.warn_of_unknown_units({key for field in _HEADINGS.keys() - own.keys() for key in _HEADINGS[field]})
        if own != (found := own if found is None else found):
            raise InputError(f"{source}: joins tables with different columns; give one of them")
        for row in converted(table.rows(own), source, numbers):
            values.extend(row)
    if not found:
        raise no_header(text, source, _NEEDS)
    return dict(zip(found.values(), np.array(values).reshape(-1, len(found)).T, strict=True))


def star_table(name: str, columns: Mapping[str, Array], source: str) -> StarTable:
    found = _columns(columns)
    if not found.keys() >= {"ra_deg", "dec_deg", "magnitude"}:
        raise InputError(f"{source}: {_NEEDS}")
    ra_deg, dec_deg, magnitudes, *moving = (np.asarray(columns[key], float) for key in found.values())
    good = np.isfinite(ra_deg) & np.isfinite(dec_deg) & (np.abs(magnitudes) < 90)  # 99 stands for none
    if not good.any():
        raise InputError(f"{source}: holds no stars with both a position and a magnitude; check the file")
    if np.abs(dec_deg[good]).max() > 90 or np.abs(ra_deg[good]).max() > 360:
        raise InputError(f"{source}: its positions are not in degrees, or are swapped; check the columns' headings")
    motions = ProperMotions(*(values[good] for values in moving)) if len(moving) == 3 else None
    vectors = unit_vectors(ra_deg[good], dec_deg[good])
    return StarTable(name, _BANDS[found["magnitude"]], vectors, magnitudes[good], motions)


def _columns(keys: Collection[str]) -> dict[str, str]:
    return {field: key for field, known in _HEADINGS.items() if (key := first_of(keys, known))}


def _number(text: str, field: str, key: str) -> float:
    if key in _ANGLE_UNITS:
        return parse_angle_deg(text, field, _ANGLE_UNITS[key], is_right_ascension=field == "ra_deg")
    return parse_number(text.removeprefix("J") if field == "ref_epoch" else text, field)


def _from_fits(units: Iterator[Unit], name: str) -> dict[str, Array] | StarTable:
    """The columns of the first table of stars, or the stars of an index, whose tables hold one thing each."""
    index: dict[str, Array] = {}
    order = "<" if str(next(units).header.get("ENDIAN", "04")).startswith("04") else ">"
    for table in (own for own in units if own.is_table):
        table.check()
        header = table.header
        if header["NAXIS2"] > MAX_STARS:
            raise InputError(f"has more than the limit of {MAX_STARS:,} stars; leave out the faint ones")
        labels = [(header.get(f"TTYPE{n + 1}", ""), header.get(f"TUNIT{n + 1}", "")) for n in range(header["TFIELDS"])]
        keys = [_fits_key(str(heading), str(own_unit)) for heading, own_unit in labels]
        found = _columns(keys)
        if "kdtreedatastars" in keys or "kdtreerangestars" in keys:
            index[keys[0]] = np.frombuffer(table.data(), order + ("u4" if "kdtreedatastars" in keys else "f8"))
        elif index and (key := found.get("magnitude") or next((key for key in keys if "mag" in key), None)):
            magnitudes = np.array(table.parsed().data.field(keys.index(key)), float)
            return _from_index(name, index, magnitudes, _BANDS.get(key, "unknown"))
        elif found.keys() >= {"ra_deg", "dec_deg", "magnitude"}:
            rows = table.parsed().data
            return {key: _fits_column(rows.field(keys.index(key)), field, key) for field, key in found.items()}
    raise InputError("this index has no magnitudes; use a Tycho-2 or Gaia index that has them" if index else _NEEDS)


def _fits_key(heading: str, own_unit: str) -> str:
    """A unit counts only where it changes an angle, since programs write all manner of things there."""
    key = heading_key(heading)
    with_unit = heading_key(heading, own_unit.replace("hourangle", "h").replace("ian", ""))
    return with_unit if with_unit in _ANGLE_UNITS else key


def _fits_column(cells: Array, field: str, key: str) -> Array:
    if cells.ndim != 1:
        raise InputError(f"the column of {field} holds several values in each row; give one")
    if cells.dtype.kind in "SU":
        return np.array([_number(str(text), field, key) if text else math.nan for text in np.char.strip(cells)])
    return np.asarray(np.array(cells, float) * DEGREES_PER[_ANGLE_UNITS.get(key, "")])


def _from_index(name: str, index: Mapping[str, Array], magnitudes: Array, band: str) -> StarTable:
    """An index keeps each star as three 32-bit integers, scaled to a box around the unit sphere."""
    box = index["kdtreerangestars"]
    vectors = unit(index["kdtreedatastars"].reshape(-1, 3) / box[6] + box[:3])
    known = np.isfinite(magnitudes) & (magnitudes != 0)  # Tycho-2 writes 0 where it has none
    return StarTable(name, band, vectors[known], magnitudes[known])
