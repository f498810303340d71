"""The star catalogues that other programs have installed on this computer: astrometry.net's all-sky index files."""

import logging
import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from skymodel.errors import InputError
from skymodel.files.fits import fits_hdus
from skymodel.files.text import opened
from skymodel.sky.star_files import read_stars
from skymodel.sky.stars import StarTable

PATH_VARIABLE = "RAVENWATCH_STARS_PATH"
_CONFIG_FILES = ("/etc/astrometry.cfg", "/usr/local/etc/astrometry.cfg", "/usr/local/astrometry/etc/astrometry.cfg")
_USUAL_FOLDERS = (
    "/usr/share/astrometry",
    "/usr/local/astrometry/data",
    "~/.local/share/kstars/astrometry",
    "~/Library/Application Support/Astrometry",
)
# An index is read into memory, at about 40 bytes a star.
_MAX_STARS = 20_000_000
# The bundled catalogue has this many, so a smaller index adds nothing.
_MIN_STARS = 600_000


@dataclass(frozen=True)
class InstalledIndex:
    """An index file of the whole sky.

    Attributes:
        path: Where it is.
        star_count: How many stars it has.
    """

    path: Path
    star_count: int


def index_folders() -> list[Path]:
    """List the folders that are searched: those in `RAVENWATCH_STARS_PATH` if it is set, and else the usual ones."""
    if PATH_VARIABLE in os.environ:
        return [Path(folder) for folder in os.environ[PATH_VARIABLE].split(os.pathsep) if folder]
    folders = list(_USUAL_FOLDERS)
    for config in _CONFIG_FILES:
        with suppress(OSError):
            lines = Path(config).read_text(errors="replace").splitlines()
            folders += [line.removeprefix("add_path").strip() for line in lines if line.startswith("add_path")]
    return list(dict.fromkeys(Path(folder).expanduser() for folder in folders))


def installed_indexes() -> list[InstalledIndex]:
    """Find the all-sky indexes that are deeper than the bundled stars, the deepest first. Only headers are read."""
    paths = {path.resolve() for folder in index_folders() for path in folder.glob("index-*.fits")}
    indexes = [InstalledIndex(path, _all_sky_star_count(path)) for path in sorted(paths)]
    usable = [index for index in indexes if _MIN_STARS < index.star_count < _MAX_STARS]
    return sorted(usable, key=lambda index: -index.star_count)


def deepest_installed() -> StarTable | None:
    """Return the stars of the deepest installed index that has magnitudes, or None. They are read only once."""
    return _deepest_in(tuple(index_folders()))


@cache
def _deepest_in(_folders: tuple[Path, ...]) -> StarTable | None:
    for index in installed_indexes():
        try:
            return read_stars(index.path)
        except InputError as error:
            logging.getLogger(__name__).warning("An installed star index is not used: %s", error)
    return None


def _all_sky_star_count(path: Path) -> int:
    """The stars that an index's header claims, or 0 if it covers only one tile of the sky or cannot be read."""
    with suppress(InputError), opened(path) as file, fits_hdus(file) as units:
        header = next(units).header
        return int(header.get("NSTARS", 0)) if header.get("HEALPIX", -1) == -1 else 0
    return 0
