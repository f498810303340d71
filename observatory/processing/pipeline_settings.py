"""The pipeline's settings, from the `[pipeline]` table or from the `measure` command's options of the same names."""

import logging
from pathlib import Path

from observatory.config.file import PipelineConfig
from pipeline.frames.timing import Timing
from pipeline.measure.batch import Skipped, frame_paths, read_infos, with_masters
from pipeline.reduce.settings import Settings
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.sky.gaia_tiles import GaiaTiles
from skymodel.sky.star_files import read_stars
from skymodel.sky.stars import StarCatalog


def pipeline_settings(config: PipelineConfig, site: Site | None) -> Settings:
    """Make the pipeline's settings, reading any star catalogue and calibration frames that are named.

    Args:
        config: The user's options.
        site: The site to use in place of the headers', if any.

    Raises:
        InputError: If the options conflict, or a file that they name cannot be used.
    """
    settings = Settings(
        site=site,
        stars=_star_catalog(config),
        scale_arcsec_px=config.scale_arcsec_px,
        timing=Timing(config.time_mark, config.latency_s, config.row_delay_s),
        extinction_magnitude=config.extinction_magnitude,
    )
    return settings if config.calibration is None else with_frames_from(settings, [config.calibration])


def with_frames_from(settings: Settings, folders: list[Path]) -> Settings:
    """Return `settings` with masters from the calibration frames in `folders`. Unreadable frames are logged.

    Raises:
        InputError: If the folders hold no bias, dark or flat frame.
    """
    skipped: list[Skipped] = []
    infos = read_infos(frame_paths(folders), settings, skipped)
    if all(info.kind == "light" for info in infos):
        raise InputError(f"{folders[0]}: no frame there has an IMAGETYP of bias, dark or flat; check the folder")
    settings = with_masters(settings, infos, skipped)
    for file in skipped:
        logging.getLogger(__name__).warning("Calibration frame %s is left out: %s", file.frame, file.reason)
    return settings


def _star_catalog(config: PipelineConfig) -> StarCatalog | None:
    """Open the catalogue that is asked for. None stands for the bundled one."""
    if config.stars and config.gaia:
        raise InputError("both a star table and Gaia tiles are asked for; choose one")
    if config.gaia:
        return GaiaTiles()
    return read_stars(config.stars) if config.stars else None
