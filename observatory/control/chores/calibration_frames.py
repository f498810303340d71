"""Calibration frames: biases and darks under the closed roof, and sky flats in the evening twilight.

A set is written to a hidden folder, which is given its final name only when the set is complete. The pipeline therefore
never sees part of one. It is the pipeline that combines the frames into masters.
"""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from drivers.axes import local_vectors
from drivers.protocols import Exposure
from observatory.config.file import Config
from observatory.control.chores.scheduler import Chore, ChoreFailed
from observatory.control.nights import Nights
from observatory.control.tracking import Tracking
from skymodel.constants import DAY_S
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.time.utc import format_utc, parse_utc

# A set falls due this much early, or a daily one would slip later each time until it missed its hour.
_EARLY_DAYS = 0.5
# Darks wait for the Sun to be this low, since a closed roof leaks daylight and many cameras have no shutter.
_DARKS_MAX_SUN_DEG = -4.0

# Flats are taken while the Sun sinks between these elevations: before, the sky saturates, and after, stars dominate.
_FLATS_START_SUN_DEG = -4.0
_FLATS_END_SUN_DEG = -8.5
# They are taken at this elevation, opposite the Sun, where the twilight is most even.
_FLAT_ELEVATION_DEG = 75.0
# They step down in elevation through a cycle of positions, so that no star stays on the same pixels.
_DITHER_STEP_DEG = 0.3
_DITHER_POSITIONS = 9
# Levels, as fractions of saturation. A flat is kept if it has enough signal and is within the sensor's linear range.
_TARGET_LEVEL = 0.4
_MIN_LEVEL = 0.2
_MAX_LEVEL = 0.65
# A camera with no shutter sees the sky in its bias frame too, so no more than this level is taken for bias.
_MAX_BIAS_LEVEL = 0.1
# A shorter flat would show the shutter's travel, and a longer one would show too many stars.
_MIN_FLAT_S = 0.3
_MAX_FLAT_S = 20.0
# One nearly empty frame must not lengthen the next exposure by more than this factor.
_MAX_EXPOSURE_GROWTH = 8
# The pause for a sky that is too bright even for the shortest flat.
_FADE_WAIT_S = 15.0
# A median needs this many frames to reject stars.
_MIN_FLATS = 3


class CalibrationFolder:
    """The finished sets of one kind that suit the camera's present settings. Each is a folder named by its UTC time.

    Args:
        config: Gives the settings. Sets are kept apart by these, as they suit no others.
        data_dir: The data folder.
        kind: "darks", which include the biases, or "flats".

    Attributes:
        folder: The folder that holds the sets. It may not exist yet.
    """

    def __init__(self, config: Config, data_dir: Path, kind: str) -> None:
        camera = config.camera
        settings = {
            "bin": camera.binning,
            "window": "x".join(map(str, camera.subframe_px)) if camera.subframe_px else None,
            "gain": camera.gain,
            "offset": camera.offset,
            "temperature": camera.temperature_c,
            "filter": config.filter_wheel.filter if kind == "flats" else None,
        }
        parts = [f"{name}{value}" for name, value in settings.items() if value is not None]
        label = "_".join([camera.driver, *parts])
        safe_label = "".join(character if character.isalnum() or character in "._-" else "-" for character in label)
        self.folder = data_dir / "calibration" / kind / safe_label

    def newest(self) -> Path | None:
        """The folder of the newest set, if there is one."""
        return max(self.folder.glob("????-??-??T??????Z"), default=None)

    def newest_tai_s(self) -> float:
        """When the newest set was finished, or the start of 1970 if there is none."""
        newest = self.newest()
        name = newest.name if newest else "1970-01-01T000000Z"
        # The name is ISO 8601 without the colons, which go back after the hour and the minute.
        return parse_utc(f"{name[:13]}:{name[13:15]}:{name[15:]}")


class _FrameSet(Chore):
    """What darks and flats share: knowing when a new set is needed, and writing one."""

    def __init__(self, config: Config, rig: Tracking) -> None:
        self._config = config
        self._rig = rig
        self._clock = rig.clock
        self._sets = CalibrationFolder(config, rig.archive.data_dir, self.name)
        self._unfinished = self._sets.folder / ".unfinished"
        self._finished_tai_s = self._sets.newest_tai_s()

    def _has_expired(self) -> bool:
        max_age_days = max(self._config.calibration.every_days - _EARLY_DAYS, _EARLY_DAYS)
        return self._clock.now_tai_s() - self._finished_tai_s > max_age_days * DAY_S

    async def _on_disk(self, work: Callable[[], object]) -> None:
        """Do file work as a write to the store, so that a full disk is handled in one way everywhere."""
        await self._rig.store.write(lambda _: work())

    async def _begin_set(self) -> None:
        await self._on_disk(lambda: shutil.rmtree(self._unfinished, ignore_errors=True))

    async def _save_frame(self, kind: str, number: int, exposure: Exposure) -> None:
        path = self._unfinished / f"{kind.lower()}-{number:03d}.fits"
        await self._on_disk(lambda: self._rig.archive.write(path, kind, exposure))

    async def _finish_set(self, frames: int) -> dict[str, Any]:
        """Give the set its final name, and return the chore's report."""
        folder = self._sets.folder / format_utc(self._clock.now_tai_s(), 0).replace(":", "")
        await self._on_disk(lambda: self._unfinished.rename(folder))
        self._finished_tai_s = self._clock.now_tai_s()
        return {"frames": frames, "folder": folder.relative_to(self._rig.archive.data_dir).as_posix()}


class Darks(_FrameSet):
    """Takes `calibration.darks` biases, and as many darks of the longest exposure, with the camera of `rig`."""

    name = "darks"
    needs_sky = False

    def __init__(self, config: Config, rig: Tracking) -> None:
        super().__init__(config, rig)
        self._dark_enough = Nights(rig.clock, config.location, _DARKS_MAX_SUN_DEG)

    def is_due(self) -> bool:
        """Whether the last set has expired, the Sun is down and the sensor is at its working temperature."""
        return self._has_expired() and self._dark_enough.is_dark() and self._rig.imaging.is_at_set_point

    async def run(self) -> dict[str, Any]:
        """Take the biases and then the darks."""
        await self._begin_set()
        for kind, duration_s in (("Bias", 0.0), ("Dark", self._config.observing.max_exposure_s)):
            for number in range(self._config.calibration.darks):
                exposure = await self._rig.imaging.expose(duration_s, is_dark=True)
                await self._save_frame(kind, number, exposure)
        return await self._finish_set(2 * self._config.calibration.darks)


class Flats(_FrameSet):
    """Takes up to `calibration.flats` dithered frames of the twilight sky, with the telescope of `rig`."""

    name = "flats"

    def __init__(self, config: Config, rig: Tracking) -> None:
        super().__init__(config, rig)
        self._dark_enough = Nights(rig.clock, config.location, _FLATS_START_SUN_DEG)
        self._too_dark = Nights(rig.clock, config.location, _FLATS_END_SUN_DEG)

    def is_due(self) -> bool:
        """Whether the last set has expired, and the evening twilight is at the right stage."""
        dark_enough = self._dark_enough.current()
        too_dark = self._too_dark.current()
        now_tai_s = self._clock.now_tai_s()
        if not (self._has_expired() and dark_enough and too_dark):
            return False
        # The last comparison rules out the morning, when the next time that it is too dark belongs to another night.
        return dark_enough.start_tai_s <= now_tai_s < too_dark.start_tai_s < dark_enough.end_tai_s

    async def run(self) -> dict[str, Any]:
        """Take flats as the sky fades, scaling each exposure by the level of the one before."""
        imaging = self._rig.imaging
        telescope = self._rig.telescope
        await self._begin_set()
        tai_s = self._clock.now_tai_s()
        sun_azimuth_deg, _ = telescope.site.azimuth_elevation_deg(sun_gcrs_km(tai_s), tai_s)
        azimuth_deg = float(sun_azimuth_deg) + 180
        bias = await imaging.expose(0.0, is_dark=True)
        bias_level = min(imaging.background_fraction(bias), _MAX_BIAS_LEVEL)

        kept = 0
        duration_s = _MIN_FLAT_S
        while kept < self._config.calibration.flats and self.is_due() and duration_s <= _MAX_FLAT_S:
            elevation_deg = _FLAT_ELEVATION_DEG - _DITHER_STEP_DEG * (kept % _DITHER_POSITIONS)
            await telescope.slew(telescope.direction(local_vectors(azimuth_deg, elevation_deg)))
            exposure = await imaging.expose(duration_s)
            level = imaging.background_fraction(exposure)
            if _MIN_LEVEL < level < _MAX_LEVEL:
                await self._save_frame("Flat", kept, exposure)
                kept += 1

            duration_s *= _TARGET_LEVEL / max(level - bias_level, _TARGET_LEVEL / _MAX_EXPOSURE_GROWTH)
            if duration_s < _MIN_FLAT_S:
                duration_s = _MIN_FLAT_S
                await self._clock.sleep(_FADE_WAIT_S)

        if kept < min(_MIN_FLATS, self._config.calibration.flats):
            raise ChoreFailed("the twilight was never at the right brightness")
        return await self._finish_set(kept)
