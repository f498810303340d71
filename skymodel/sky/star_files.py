"""A user's star catalogue: a text or FITS table, or an astrometry.net index file."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from skymodel.arrays import Array, unit
from skymodel.errors import InputError
from skymodel.files.table import column_key, find_table, parse_number
from skymodel.files.text import read_text
from skymodel.sky.directions import unit_vectors
from skymodel.sky.stars import ProperMotions, StarTable

_RA = ("radeg", "ra", "raicrs", "raj2000", "ramdeg", "alphaj2000")
_DEC = ("decdeg", "dec", "deicrs", "dej2000", "decj2000", "dedeg", "demdeg", "de", "deltaj2000")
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
_EPOCHS = ("refepoch", "epoch")
_OPTIONAL = ("pmra", "pmdec", "pmde", *_EPOCHS)


def read_stars(path: Path | str) -> StarTable:
    """Positions in degrees and a magnitude. `pmra` and `pmdec` (mas a year) are used if there is an epoch."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            is_fits = file.read(9) == b"SIMPLE  ="
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    return _from_fits(path) if is_fits else star_table(path.name, text_columns(read_text(path), str(path)), str(path))


def text_columns(text: str, source: str) -> dict[str, Array]:
    """The columns that matter, by key, with NaN for an empty cell."""
    table = find_table(text, lambda keys: not set(keys).isdisjoint(_RA) and not set(keys).isdisjoint(_DEC))
    if table is None:
        raise InputError(f"{source}: found no header row; a star table needs `ra_deg`, `dec_deg` and `magnitude`")
    wanted = [_first(table.columns, names) for names in (_RA, _DEC, tuple(_BANDS))]
    keys = [key for key in (*wanted, *_OPTIONAL) if key and key in table.columns]
    values = np.full((len(table.rows), len(keys)), np.nan)
    for index, row in enumerate(table.rows):
        try:
            if row.fault:
                raise InputError(row.fault)
            values[index] = [parse_number(row.cells[key], key) if key in row.cells else np.nan for key in keys]
        except InputError as error:
            raise InputError(f"{source}: line {row.line}: {error}. Mend or remove that row") from None
    return dict(zip(keys, values.T, strict=True))


def star_table(name: str, columns: Mapping[str, Array], source: str) -> StarTable:
    ra_key, dec_key, magnitude_key = (_first(list(columns), names) for names in (_RA, _DEC, tuple(_BANDS)))
    if not (ra_key and dec_key and magnitude_key):
        raise InputError(f"{source}: a star table needs the columns `ra_deg`, `dec_deg` and `magnitude`")
    ra_deg, dec_deg, magnitudes = (np.asarray(columns[key], float) for key in (ra_key, dec_key, magnitude_key))
    good = np.isfinite(ra_deg + dec_deg + magnitudes)
    if not good.any() or np.abs(dec_deg[good]).max() > 90 or np.abs(ra_deg[good]).max() > 360:
        raise InputError(f"{source}: holds no stars, or its positions are not in degrees")
    motions = None
    north_key, epoch_key = _first(list(columns), ("pmdec", "pmde")), _first(list(columns), _EPOCHS)
    if "pmra" in columns and north_key and epoch_key:
        east, north, epoch_year = (np.asarray(columns[key], float)[good] for key in ("pmra", north_key, epoch_key))
        motions = ProperMotions(east, north, epoch_year)
    return StarTable(name, _BANDS[magnitude_key], unit_vectors(ra_deg[good], dec_deg[good]), magnitudes[good], motions)


def _first(keys: list[str], names: tuple[str, ...]) -> str | None:
    return next((name for name in names if name in keys), None)


def _from_fits(path: Path) -> StarTable:
    from astropy.io import fits

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with fits.open(path) as units:
                tables = [unit for unit in units if isinstance(unit, fits.BinTableHDU | fits.TableHDU)]
                by_column = {column_key(name): (table, name) for table in tables[::-1] for name in table.columns.names}
                if "kdtreedatastars" in by_column:
                    return _from_index(path, by_column, units[0].header.get("ENDIAN", "04:03:02:01"))
                known = (*_RA, *_DEC, *_BANDS, *_OPTIONAL)
                columns = {
                    key: np.array(table.data[name], float) for key, (table, name) in by_column.items() if key in known
                }
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"{path}: the FITS file is damaged or cut short ({error}); fetch it again") from None
    return star_table(path.name, columns, str(path))


def _from_index(path: Path, by_column: Mapping[str, tuple[Any, str]], byte_order: str) -> StarTable:
    """An index keeps each star as three 32-bit integers, scaled to a box around the unit sphere."""
    order = "<" if byte_order.startswith("04") else ">"

    def raw(key: str, dtype: str) -> Array:
        table, _ = by_column[key]
        size_bytes = table.header["NAXIS1"] * table.header["NAXIS2"]
        return np.fromfile(path, np.uint8, size_bytes, offset=table.fileinfo()["datLoc"]).view(order + dtype)

    box = raw("kdtreerangestars", "f8")
    vectors = unit(raw("kdtreedatastars", "u4").reshape(-1, 3) / box[6] + box[:3])
    magnitude_key = _first(list(by_column), tuple(_BANDS)) or next((key for key in by_column if "mag" in key), None)
    if magnitude_key is None:
        raise InputError(f"{path}: this index has no magnitudes; use a Tycho-2 or Gaia index that has them")
    table, name = by_column[magnitude_key]
    magnitudes = np.array(table.data[name], float)
    known = np.isfinite(magnitudes) & (magnitudes != 0)  # Tycho-2 writes 0 where it has none
    return StarTable(path.name, _BANDS.get(magnitude_key, "unknown"), vectors[known], magnitudes[known])
