"""Gaia DR3 from ESA's archive, a tile at a time. Each tile is fetched once and kept for offline nights."""

import http.client
import logging
import math
import os
import urllib.parse
import urllib.request
import zipfile
from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from skymodel.arrays import Array
from skymodel.errors import InputError
from skymodel.files.text import MAX_TEXT_BYTES, decode_text
from skymodel.sky.directions import Direction, ra_dec_deg
from skymodel.sky.star_files import star_table, text_columns
from skymodel.sky.stars import Stars, StarTable, bundled_stars

ARCHIVE_URL = "https://gea.esac.esa.int/tap-server/tap"
_COLUMNS = "ra, dec, pmra, pmdec, ref_epoch, phot_g_mean_mag"
_ZONE_DEG = 2.0
_FAINTEST_MAGNITUDE = 17
_MOST_ROWS = 20000
_WIDEST_CONE_DEG = 3.2  # wider fields hold plenty of the bundled stars
_TIMEOUT_S = 60
_RETRY_AFTER_S = 900.0
_TILES_IN_MEMORY = 64

_Tile = tuple[int, int]


class GaiaTiles:
    """Where a tile cannot be had, the bundled catalogue stands in, so that a lost link never stops a night."""

    name = "Gaia DR3"
    band = "G"

    def __init__(self, cache_dir: Path | None = None, url: str | None = None) -> None:
        cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        self._cache_dir = cache_dir or cache_home / "ravenwatch" / "gaia-dr3"
        self._url = url or os.environ.get("RAVENWATCH_GAIA_URL", ARCHIVE_URL)
        self._loaded: OrderedDict[_Tile, StarTable] = OrderedDict()
        self._failed_tai_s: float | None = None

    def around(self, centre: Direction, radius_deg: float, tai_s: float | None = None) -> Stars:
        fallback = bundled_stars().around(centre, radius_deg)
        if radius_deg > _WIDEST_CONE_DEG:
            return fallback
        parts = []
        for tile in _tiles_touching(centre, radius_deg):
            if table := self._table(tile, tai_s or 0.0):
                parts.append(table.around(centre, radius_deg, tai_s))
            else:
                inside = _holds(tile, *ra_dec_deg(fallback.vectors))
                parts.append(Stars(fallback.vectors[inside], fallback.magnitudes[inside]))
        magnitudes = np.concatenate([part.magnitudes for part in parts])
        order = np.argsort(magnitudes, kind="stable")
        return Stars(np.concatenate([part.vectors for part in parts])[order], magnitudes[order])

    def _table(self, tile: _Tile, tai_s: float) -> StarTable | None:
        if tile not in self._loaded:
            path = self._cache_dir / f"{tile[0]:02d}-{tile[1]:03d}.npz"
            columns = _cached(path) or self._fetched(tile, path, tai_s)
            if columns is None:
                return None
            self._loaded[tile] = star_table(self.name, columns, str(path))
            if len(self._loaded) > _TILES_IN_MEMORY:
                self._loaded.popitem(last=False)
        return self._loaded[tile]

    def _fetched(self, tile: _Tile, path: Path, tai_s: float) -> dict[str, Array] | None:
        if self._failed_tai_s is not None and abs(tai_s - self._failed_tai_s) < _RETRY_AFTER_S:
            return None
        try:
            columns = self._query(tile)
            star_table(self.name, columns, self._url)  # an answer that cannot be used is never kept
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_name(f"{os.getpid()}-{path.name}")
            np.savez(partial, **columns)  # type: ignore[arg-type]
            partial.replace(path)
        except (OSError, http.client.HTTPException, InputError) as error:
            self._failed_tai_s = tai_s
            logging.getLogger(__name__).warning(
                "A Gaia tile could not be fetched (%s). The bundled stars stand in where no tile is cached.", error
            )
            return None
        return columns

    def _query(self, tile: _Tile) -> dict[str, Array]:
        """A synchronous TAP query for the circle around the tile, which the archive has an index for."""
        west_deg, east_deg, south_deg, north_deg = _bounds_deg(tile)
        middle = Direction((west_deg + east_deg) / 2, (south_deg + north_deg) / 2)
        radius_deg = max(middle.separation_deg(Direction(west_deg, dec_deg)) for dec_deg in (south_deg, north_deg))
        circle = f"CIRCLE('ICRS', {middle.ra_deg:.6f}, {middle.dec_deg:.6f}, {radius_deg + 0.01:.6f})"
        query = (
            f"SELECT TOP {_MOST_ROWS} {_COLUMNS} FROM gaiadr3.gaia_source "
            f"WHERE 1 = CONTAINS(POINT('ICRS', ra, dec), {circle}) AND phot_g_mean_mag < {_FAINTEST_MAGNITUDE} "
            "ORDER BY phot_g_mean_mag"
        )
        form = urllib.parse.urlencode({"REQUEST": "doQuery", "LANG": "ADQL", "FORMAT": "csv", "QUERY": query})
        with urllib.request.urlopen(f"{self._url}/sync", form.encode(), _TIMEOUT_S) as response:
            answer = response.read(MAX_TEXT_BYTES + 1)
            if response.length:
                raise InputError("the archive's answer was cut short")
        columns = text_columns(decode_text(answer, self._url), self._url)
        inside = _holds(tile, columns["ra"], columns["dec"])
        return {key: values[inside] for key, values in columns.items()}


def _cached(path: Path) -> dict[str, Array] | None:
    try:
        with path.open("rb") as file:
            return dict(np.load(file))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


def _tiles_in_zone(zone: int) -> int:
    return max(3, round(360 / _ZONE_DEG * math.cos(math.radians((zone + 0.5) * _ZONE_DEG - 90))))


def _bounds_deg(tile: _Tile) -> tuple[float, float, float, float]:
    zone, index = tile
    width_deg = 360 / _tiles_in_zone(zone)
    return index * width_deg, (index + 1) * width_deg, zone * _ZONE_DEG - 90, (zone + 1) * _ZONE_DEG - 90


def _holds(tile: _Tile, ra_deg: Array, dec_deg: Array) -> Array:
    west_deg, east_deg, south_deg, north_deg = _bounds_deg(tile)
    return np.asarray((west_deg <= ra_deg) & (ra_deg < east_deg) & (south_deg <= dec_deg) & (dec_deg < north_deg))


def _tiles_touching(centre: Direction, radius_deg: float) -> Iterator[_Tile]:
    sine = math.sin(math.radians(radius_deg)) / max(math.cos(math.radians(centre.dec_deg)), 1e-12)
    reach_deg = math.degrees(math.asin(sine)) if sine < 1 else 180.0
    first, last = (int(np.clip(centre.dec_deg + side * radius_deg + 90, 0, 179.9) / _ZONE_DEG) for side in (-1, 1))
    for zone in range(first, last + 1):
        count = _tiles_in_zone(zone)
        west, east = (math.floor((centre.ra_deg + side * reach_deg) / 360 * count) for side in (-1, 1))
        yield from ((zone, index) for index in sorted({index % count for index in range(west, east + 1)}))
