"""A user's star catalogue: a text or FITS table, or an astrometry.net index file.

In this module a *field* is what a column means, such as `ra_deg`, and a *key* is a file's own heading for it, in the
normal form of `files.headings`.
"""

import math
from array import array
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from skymodel.arrays import Array, unit
from skymodel.errors import InputError
from skymodel.files.cells import DEGREES_PER, parse_angle_deg, parse_number
from skymodel.files.fits import Hdu, fits_hdus, is_fits
from skymodel.files.headings import DEC_HEADINGS, RA_HEADINGS, first_of, heading_key, warn_if_ra_may_be_hours
from skymodel.files.naming import naming
from skymodel.files.table import converted, find_tables, no_header
from skymodel.files.text import opened, read_text
from skymodel.sky.directions import unit_vectors
from skymodel.sky.stars import ProperMotions, StarTable

MAX_STARS = 100_000_000  # bounds the memory that one file can claim
_MAX_REAL_MAGNITUDE = 90  # catalogues write 99 or the like where they have none

# The keys of magnitude columns, with the band that each implies.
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
_KEYS_OF_FIELD: dict[str, Collection[str]] = {
    "ra_deg": RA_HEADINGS,
    "dec_deg": DEC_HEADINGS,
    "magnitude": _BANDS,
    "pmra": ("pmra",),
    "pmdec": ("pmdec", "pmde"),
    "ref_epoch": ("refepoch", "epoch"),
}
_POSITION_FIELDS = {"ra_deg", "dec_deg"}
_REQUIRED_FIELDS = {"ra_deg", "dec_deg", "magnitude"}
_MOTION_FIELDS = ("pmra", "pmdec", "ref_epoch")
_ANGLE_UNITS = RA_HEADINGS | DEC_HEADINGS
_MISSING_COLUMNS = "a star table needs the columns `ra_deg`, `dec_deg` and `magnitude`"

# The tables of an astrometry.net index that hold its stars' integer coordinates, and the box that they are scaled to.
_INDEX_STARS = "kdtreedatastars"
_INDEX_BOX = "kdtreerangestars"
# The box is its lower corner, its upper corner, and the integer steps per unit of length.
_BOX_LOWER_CORNER = slice(0, 3)
_BOX_SCALE = 6


def read_stars(path: Path | str) -> StarTable:
    """Read a star catalogue.

    Args:
        path: A text or FITS table with ICRS positions and a magnitude, or an astrometry.net index that has
            magnitudes. A table's `pmra` and `pmdec`, in mas a year, are used if it also has an epoch.

    Raises:
        InputError: If the file cannot be read, or holds no usable stars.
    """
    path = Path(path)
    if is_fits(path):
        with naming(path), opened(path) as file, fits_hdus(file) as hdus:
            columns = _from_fits(hdus, path.name)
        if isinstance(columns, StarTable):
            return columns
    else:
        columns = text_columns(read_text(path), str(path))
    stars = star_table(path.name, columns, str(path))
    ra_key = _key_by_field(columns)["ra_deg"]
    warn_if_ra_may_be_hours(ra_key, np.nanmax(columns[ra_key]), str(path))
    return stars


def text_columns(text: str, source: str) -> dict[str, Array]:
    """Parse the columns of a star table that matter.

    Args:
        text: One table, or several with the same columns joined end to end.
        source: What error messages call the text.

    Returns:
        The columns by key, with angles in degrees and NaN for an empty cell.
    """
    values = array("d")
    first_keys: dict[str, str] | None = None
    for table in find_tables(text, source, lambda keys: _key_by_field(keys).keys() >= _POSITION_FIELDS):
        keys = _key_by_field(table.columns)
        absent_fields = _KEYS_OF_FIELD.keys() - keys.keys()
        table.warn_of_unknown_units({key for field in absent_fields for key in _KEYS_OF_FIELD[field]})
        if first_keys is None:
            first_keys = keys
        elif keys != first_keys:
            raise InputError(f"{source}: joins tables with different columns; give one of them")
        for row in converted(table.rows(keys), source, partial(_parse_row, keys)):
            values.extend(row)
    if not first_keys:
        raise no_header(text, source, _MISSING_COLUMNS)
    columns = np.array(values).reshape(-1, len(first_keys)).T
    return dict(zip(first_keys.values(), columns, strict=True))


def star_table(name: str, columns: Mapping[str, Array], source: str) -> StarTable:
    """Make a catalogue of the stars that have both a position and a magnitude.

    Args:
        name: What the catalogue is called in results.
        columns: By key, with angles in degrees, as `text_columns` gives them.
        source: What error messages call the data.

    Raises:
        InputError: If there are no such stars, or their positions are out of range.
    """
    keys = _key_by_field(columns)
    if not keys.keys() >= _REQUIRED_FIELDS:
        raise InputError(f"{source}: {_MISSING_COLUMNS}")
    by_field = {field: np.asarray(columns[key], float) for field, key in keys.items()}
    ra_deg = by_field["ra_deg"]
    dec_deg = by_field["dec_deg"]
    magnitudes = by_field["magnitude"]

    is_usable = np.isfinite(ra_deg) & np.isfinite(dec_deg) & (np.abs(magnitudes) < _MAX_REAL_MAGNITUDE)
    if not is_usable.any():
        raise InputError(f"{source}: holds no stars with both a position and a magnitude; check the file")
    if np.abs(dec_deg[is_usable]).max() > 90 or np.abs(ra_deg[is_usable]).max() > 360:
        raise InputError(f"{source}: its positions are not in degrees, or are swapped; check the columns' headings")

    motions = None
    if all(field in by_field for field in _MOTION_FIELDS):
        motions = ProperMotions(*(by_field[field][is_usable] for field in _MOTION_FIELDS))
    vectors = unit_vectors(ra_deg[is_usable], dec_deg[is_usable])
    return StarTable(name, _BANDS[keys["magnitude"]], vectors, magnitudes[is_usable], motions)


def _key_by_field(keys: Collection[str]) -> dict[str, str]:
    """For each field that a table with these keys has, the key of its column."""
    chosen = {field: first_of(keys, known) for field, known in _KEYS_OF_FIELD.items()}
    return {field: key for field, key in chosen.items() if key}


def _parse_row(keys: Mapping[str, str], cells: Mapping[str, str]) -> list[float]:
    return [_parse_cell(cells[field], field, key) if field in cells else math.nan for field, key in keys.items()]


def _parse_cell(text: str, field: str, key: str) -> float:
    if key in _ANGLE_UNITS:
        return parse_angle_deg(text, field, _ANGLE_UNITS[key], is_right_ascension=field == "ra_deg")
    return parse_number(text.removeprefix("J") if field == "ref_epoch" else text, field)


def _from_fits(hdus: Iterator[Hdu], name: str) -> dict[str, Array] | StarTable:
    """The columns of the first table of stars, or the stars of an index, whose tables hold one thing each."""
    index: dict[str, Array] = {}
    # An index holds raw bytes, in the order that its primary header states.
    is_little_endian = str(next(hdus).header.get("ENDIAN", "04")).startswith("04")
    byte_order = "<" if is_little_endian else ">"

    for table in hdus:
        if not table.is_table:
            continue
        table.check()
        if table.header["NAXIS2"] > MAX_STARS:
            raise InputError(f"has more than the limit of {MAX_STARS:,} stars; leave out the faint ones")
        keys = [_fits_key(table, number) for number in range(1, table.header["TFIELDS"] + 1)]
        key_by_field = _key_by_field(keys)
        # In an index, any column with "mag" in its name will do.
        magnitude_key = key_by_field.get("magnitude") or next((key for key in keys if "mag" in key), None)

        if _INDEX_STARS in keys:
            index[keys[0]] = np.frombuffer(table.data(), byte_order + "u4")
        elif _INDEX_BOX in keys:
            index[keys[0]] = np.frombuffer(table.data(), byte_order + "f8")
        elif index and magnitude_key:
            magnitudes = np.array(table.parsed().data.field(keys.index(magnitude_key)), float)
            return _from_index(name, index, magnitudes, _BANDS.get(magnitude_key, "unknown"))
        elif key_by_field.keys() >= _REQUIRED_FIELDS:
            rows = table.parsed().data
            return {key: _fits_column(rows.field(keys.index(key)), field, key) for field, key in key_by_field.items()}

    if index:
        raise InputError("this index has no magnitudes; use a Tycho-2 or Gaia index that has them")
    raise InputError(_MISSING_COLUMNS)


def _fits_key(table: Hdu, number: int) -> str:
    """The key of a column. Its unit counts only where it changes an angle, since programs write all sorts there."""
    heading = str(table.header.get(f"TTYPE{number}", ""))
    stated_unit = str(table.header.get(f"TUNIT{number}", ""))
    short_unit = stated_unit.replace("hourangle", "h").replace("ian", "")  # "radian" becomes "rad"
    key_with_unit = heading_key(heading, short_unit)
    return key_with_unit if key_with_unit in _ANGLE_UNITS else heading_key(heading)


def _fits_column(cells: Array, field: str, key: str) -> Array:
    """A column of numbers or of text as floats, with angles in degrees."""
    if cells.ndim != 1:
        raise InputError(f"the column of {field} holds several values in each row; give one")
    if cells.dtype.kind in "SU":
        return np.array([_parse_cell(str(text), field, key) if text else math.nan for text in np.char.strip(cells)])
    return np.asarray(np.array(cells, float) * DEGREES_PER[_ANGLE_UNITS.get(key, "")])


def _from_index(name: str, index: Mapping[str, Array], magnitudes: Array, band: str) -> StarTable:
    """The stars of an index, which keeps each as three 32-bit integers, scaled to a box around the unit sphere."""
    box = index[_INDEX_BOX]
    vectors = unit(index[_INDEX_STARS].reshape(-1, 3) / box[_BOX_SCALE] + box[_BOX_LOWER_CORNER])
    has_magnitude = np.isfinite(magnitudes) & (magnitudes != 0)  # Tycho-2 writes 0 where it has none
    return StarTable(name, band, vectors[has_magnitude], magnitudes[has_magnitude])
