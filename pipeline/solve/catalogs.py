"""Which star catalogues a frame is solved against when the user has named none."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

from skymodel.sky.directions import Direction
from skymodel.sky.gaia_tiles import GaiaTiles
from skymodel.sky.installed import deepest_installed
from skymodel.sky.stars import StarCatalog, bundled_stars

# A field of this area holds about ten of the bundled stars, whose positions and magnitudes are better than Tycho-2's.
_NARROW_FIELD_DEG2 = 0.8


def default_catalogs(field_deg2: float | None, pointing: Direction | None = None) -> Iterator[StarCatalog]:
    """Yield the catalogues to try in turn. An installed one takes a second to read, which is put off until it is used.

    Args:
        field_deg2: The area of the field, or None if its scale is unknown.
        pointing: Roughly where it is, if that is known.
    """
    is_narrow = field_deg2 is not None and field_deg2 < _NARROW_FIELD_DEG2
    if not is_narrow:
        yield bundled_stars()
    if field_deg2 is None or field_deg2 < 4 * _NARROW_FIELD_DEG2:
        gaia = _kept_tiles(GaiaTiles().cache_dir)
        deeper = gaia if pointing and gaia.has_tile_at(pointing) else deepest_installed()
        if deeper:
            yield deeper
            return
    if is_narrow:
        yield bundled_stars()


@cache
def _kept_tiles(cache_dir: Path) -> GaiaTiles:
    return GaiaTiles(cache_dir, is_offline=True)
