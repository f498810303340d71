"""Gaia DR3 from ESA's archive, a tile at a time. Each tile is fetched once and kept for offline nights.

The sky is cut into zones of declination, and each zone into tiles that are about square.
"""

import http.client
import logging
import math
import os
import urllib.parse
import urllib.request
import zipfile
from collections import OrderedDict
from collections.abc import Callable, Iterator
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
_ZONE_DEG = 2.0  # the side of a tile; it trades the number of queries against the size of each
# These two bound a tile's size. In a crowded field the limit on rows keeps the brightest stars.
_FAINTEST_MAGNITUDE = 17
_MAX_ROWS = 20000
_MAX_CONE_RADIUS_DEG = 3.2  # wider fields hold plenty of the bundled stars
_TIMEOUT_S = 60  # the longest that a silent archive may hold up a frame
_RETRY_AFTER_S = 900.0  # after a failure, so that not every frame waits for that timeout
_MAX_TILES_IN_MEMORY = 64  # bounds the memory of a long night; the others are read from disk again

# The zone, counted from the south pole, and the place in it, counted eastward from right ascension zero.
_Tile = tuple[int, int]


class GaiaTiles:
    """A `StarCatalog` that fetches Gaia DR3 as it is needed.

    Where a tile cannot be had, the bundled catalogue stands in, so that a lost link never stops a night.

    Args:
        cache_dir: Where tiles are kept. The default is `ravenwatch/gaia-dr3` in the user's cache folder.
        url: The TAP service. The default is `RAVENWATCH_GAIA_URL` from the environment, or else ESA's.
        is_offline: Whether only the tiles that are kept may be used, so that the network is never touched.
    """

    name = "Gaia DR3"
    band = "G"

    def __init__(self, cache_dir: Path | None = None, url: str | None = None, is_offline: bool = False) -> None:
        cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        self._cache_dir = cache_dir or cache_home / "ravenwatch" / "gaia-dr3"
        self._url = url or os.environ.get("RAVENWATCH_GAIA_URL", ARCHIVE_URL)
        self._is_offline = is_offline
        self._loaded: OrderedDict[_Tile, StarTable] = OrderedDict()
        self._failed_tai_s: float | None = None

    def around(self, centre: Direction, radius_deg: float, tai_s: float | None = None) -> Stars:
        """The stars within `radius_deg` of `centre`, moved to `tai_s`. It may wait for the archive."""
        fallback = bundled_stars().around(centre, radius_deg)
        if radius_deg > _MAX_CONE_RADIUS_DEG:
            return fallback

        parts = []
        for tile in _tiles_touching(centre, radius_deg):
            table = self._table(tile, tai_s or 0.0)
            if table:
                parts.append(table.around(centre, radius_deg, tai_s))
            else:
                is_inside = _is_in_tile(tile, *ra_dec_deg(fallback.vectors))
                parts.append(Stars(fallback.vectors[is_inside], fallback.magnitudes[is_inside]))

        magnitudes = np.concatenate([part.magnitudes for part in parts])
        order = np.argsort(magnitudes, kind="stable")
        return Stars(np.concatenate([part.vectors for part in parts])[order], magnitudes[order])

    @property
    def cache_dir(self) -> Path:
        """Where the tiles are kept."""
        return self._cache_dir

    def has_tile_at(self, direction: Direction) -> bool:
        """Say whether the tile that holds a `direction` is kept."""
        return self._path(next(_tiles_touching(direction, 0.0))).is_file()

    def kept_fraction(self) -> float:
        """Return the part of the whole sky whose tiles are kept."""
        return float(np.mean([self._path(tile).is_file() for tile in _tiles_between(-90, 90)]))

    def fetch_zone(self, south_deg: float, north_deg: float, on_progress: Callable[[int, int], None]) -> int:
        """Fetch every tile between two declinations that is not kept yet, and return how many that was.

        Args:
            south_deg, north_deg: The declinations.
            on_progress: Is told after each tile how many are done, and how many there are.

        Raises:
            InputError: If a tile cannot be had or written. Those before it are kept.
        """
        missing = [tile for tile in _tiles_between(south_deg, north_deg) if not self._path(tile).is_file()]
        for done, tile in enumerate(missing):
            try:
                self._download(tile, self._path(tile))
            except (OSError, http.client.HTTPException, InputError) as error:
                raise InputError(
                    f"a Gaia tile could not be fetched ({error}); {done:,} of {len(missing):,} were kept, and the same "
                    "command goes on from there"
                ) from None
            on_progress(done + 1, len(missing))
        return len(missing)

    def _path(self, tile: _Tile) -> Path:
        zone, index = tile
        return self._cache_dir / f"{zone:02d}-{index:03d}.npz"

    def _table(self, tile: _Tile, tai_s: float) -> StarTable | None:
        """A tile from memory, else from disk, else from the archive; or None if it cannot be had."""
        if tile not in self._loaded:
            path = self._path(tile)
            columns = _read_cached(path) or self._fetch(tile, path, tai_s)
            if columns is None:
                return None
            self._loaded[tile] = star_table(self.name, columns, str(path))
            if len(self._loaded) > _MAX_TILES_IN_MEMORY:
                self._loaded.popitem(last=False)
        return self._loaded[tile]

    def _fetch(self, tile: _Tile, path: Path, tai_s: float) -> dict[str, Array] | None:
        """Query a tile's columns and save them at `path`. The frames' own times serve as the clock for retrying."""
        has_just_failed = self._failed_tai_s is not None and abs(tai_s - self._failed_tai_s) < _RETRY_AFTER_S
        if self._is_offline or has_just_failed:
            return None
        try:
            return self._download(tile, path)
        except (OSError, http.client.HTTPException, InputError) as error:
            self._failed_tai_s = tai_s
            logging.getLogger(__name__).warning(
                "A Gaia tile could not be fetched (%s). The bundled stars stand in where no tile is cached.", error
            )
            return None

    def _download(self, tile: _Tile, path: Path) -> dict[str, Array]:
        columns = self._query(tile)
        star_table(self.name, columns, self._url)  # an answer that cannot be used is never kept
        path.parent.mkdir(parents=True, exist_ok=True)
        # Written aside and then renamed, so that another process never reads half a tile.
        partial = path.with_name(f"{os.getpid()}-{path.name}")
        np.savez(partial, **columns)  # type: ignore[arg-type]
        partial.replace(path)
        return columns

    def _query(self, tile: _Tile) -> dict[str, Array]:
        """A synchronous TAP query for the circle around the tile, which the archive has an index for."""
        west_deg, east_deg, south_deg, north_deg = _bounds_deg(tile)
        middle = Direction((west_deg + east_deg) / 2, (south_deg + north_deg) / 2)
        radius_deg = max(middle.separation_deg(Direction(west_deg, dec_deg)) for dec_deg in (south_deg, north_deg))
        circle = f"CIRCLE('ICRS', {middle.ra_deg:.6f}, {middle.dec_deg:.6f}, {radius_deg + 0.01:.6f})"
        query = (
            f"SELECT TOP {_MAX_ROWS} {_COLUMNS} FROM gaiadr3.gaia_source "
            f"WHERE 1 = CONTAINS(POINT('ICRS', ra, dec), {circle}) AND phot_g_mean_mag < {_FAINTEST_MAGNITUDE} "
            "ORDER BY phot_g_mean_mag"
        )

        form = urllib.parse.urlencode({"REQUEST": "doQuery", "LANG": "ADQL", "FORMAT": "csv", "QUERY": query})
        with urllib.request.urlopen(f"{self._url}/sync", form.encode(), _TIMEOUT_S) as response:
            answer = response.read(MAX_TEXT_BYTES + 1)
            if response.length:  # the bytes that were announced and have not been read
                raise InputError("the archive's answer was cut short")
        columns = text_columns(decode_text(answer, self._url), self._url)
        is_inside = _is_in_tile(tile, columns["ra"], columns["dec"])
        return {key: values[is_inside] for key, values in columns.items()}


def _read_cached(path: Path) -> dict[str, Array] | None:
    """A saved tile's columns, or None if the file is missing or damaged."""
    try:
        with path.open("rb") as file:
            return dict(np.load(file))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


def _tiles_in_zone(zone: int) -> int:
    middle_dec_deg = (zone + 0.5) * _ZONE_DEG - 90
    return max(3, round(360 / _ZONE_DEG * math.cos(math.radians(middle_dec_deg))))


def _bounds_deg(tile: _Tile) -> tuple[float, float, float, float]:
    """A tile's west, east, south and north edges."""
    zone, index = tile
    width_deg = 360 / _tiles_in_zone(zone)
    return index * width_deg, (index + 1) * width_deg, zone * _ZONE_DEG - 90, (zone + 1) * _ZONE_DEG - 90


def _is_in_tile(tile: _Tile, ra_deg: Array, dec_deg: Array) -> Array:
    west_deg, east_deg, south_deg, north_deg = _bounds_deg(tile)
    return np.asarray((west_deg <= ra_deg) & (ra_deg < east_deg) & (south_deg <= dec_deg) & (dec_deg < north_deg))


def _zone_at(dec_deg: float) -> int:
    return int(np.clip(dec_deg + 90, 0, 179.9) / _ZONE_DEG)


def _tiles_between(south_deg: float, north_deg: float) -> list[_Tile]:
    zones = range(_zone_at(south_deg), _zone_at(north_deg) + 1)
    return [(zone, index) for zone in zones for index in range(_tiles_in_zone(zone))]


def _tiles_touching(centre: Direction, radius_deg: float) -> Iterator[_Tile]:
    """The tiles that meet a cone's bounding box. A cone that holds a pole spans every right ascension."""
    sin_half_width = math.sin(math.radians(radius_deg)) / max(math.cos(math.radians(centre.dec_deg)), 1e-12)
    half_width_deg = math.degrees(math.asin(sin_half_width)) if sin_half_width < 1 else 180.0
    for zone in range(_zone_at(centre.dec_deg - radius_deg), _zone_at(centre.dec_deg + radius_deg) + 1):
        count = _tiles_in_zone(zone)
        west = math.floor((centre.ra_deg - half_width_deg) / 360 * count)
        east = math.floor((centre.ra_deg + half_width_deg) / 360 * count)
        wrapped_indices = {index % count for index in range(west, east + 1)}
        for index in sorted(wrapped_indices):
            yield zone, index
