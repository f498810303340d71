"""Bias and dark frames under the closed roof, and flats in the evening twilight."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from drivers.axes import local_vectors
from drivers.protocols import Exposure
from observatory.config.file import Config
from observatory.control.chores.roster import Chore, ChoreFailed
from observatory.control.nights import Nights
from observatory.control.tracking import Tracking
from skymodel.constants import DAY_S
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.time.utc import format_utc, parse_utc

_DARK_SUN_DEG = -4.0  # a closed roof leaks daylight, and many cameras have no shutter
_FLAT_SUN_DEG = (-4.0, -8.5)
# away from the Sun, where twilight is most even
_FLAT_ELEVATION_DEG = 75.0
_DITHER_DEG = 0.3
# of saturation
_AIM_SHARE = 0.4
_LEVELS = (0.2, 0.65)
# any shorter would show the shutter
_SHORTEST_FLAT_S = 0.3
_LONGEST_FLAT_S = 20.0
_FEWEST_FLATS = 3


class CalibrationFolder:
    """Finished sets of one kind. They are kept apart by the camera's settings, as they suit no others."""

    def __init__(self, config: Config, data_dir: Path, kind: str) -> None:
        camera = config.camera
        settings = {
            "bin": camera.binning,
            "window": camera.subframe_px and "x".join(map(str, camera.subframe_px)),
            "gain": camera.gain,
            "offset": camera.offset,
            "temperature": camera.temperature_c,
            "filter": config.filter_wheel.filter if kind == "flats" else None,
        }
        label = "_".join([camera.driver, *(f"{name}{value}" for name, value in settings.items() if value is not None)])
        self.folder = data_dir / "calibration" / kind / "".join(c if c.isalnum() or c in "._-" else "-" for c in label)

    def newest(self) -> Path | None:
        return max(self.folder.glob("????-??-??T??????Z"), default=None)

    def newest_tai_s(self) -> float:
        name = newest.name if (newest := self.newest()) else "1970-01-01T000000Z"
        return parse_utc(f"{name[:13]}:{name[13:15]}:{name[15:]}")


class _FrameSet(Chore):
    def __init__(self, config: Config, rig: Tracking) -> None:
        self._config = config
        self._rig = rig
        self._clock = rig.clock
        self._shelf = CalibrationFolder(config, rig.archive.data_dir, self.name)
        self._unfinished = self._shelf.folder / ".unfinished"
        self._done_tai_s = self._shelf.newest_tai_s()

    def _is_old(self) -> bool:
        # Half a day less, or a daily set would slip later each time until it missed its hour.
        return self._clock.now_tai_s() - self._done_tai_s > max(self._config.calibration.every_days - 0.5, 0.5) * DAY_S

    async def _on_disk(self, work: Callable[[], object]) -> None:
        """In the store's turn, so that a full disk is met in one way."""
        await self._rig.store.write(lambda _: work())

    async def _begin(self) -> None:
        await self._on_disk(lambda: shutil.rmtree(self._unfinished, ignore_errors=True))

    async def _keep(self, kind: str, number: int, exposure: Exposure) -> None:
        path = self._unfinished / f"{kind.lower()}-{number:03d}.fits"
        await self._on_disk(lambda: self._rig.archive.write(path, kind, exposure))

    async def _finish(self, frames: int) -> dict[str, Any]:
        folder = self._shelf.folder / format_utc(self._clock.now_tai_s(), 0).replace(":", "")
        await self._on_disk(lambda: self._unfinished.rename(folder))
        self._done_tai_s = self._clock.now_tai_s()
        return {"frames": frames, "folder": folder.relative_to(self._rig.archive.data_dir).as_posix()}


class Darks(_FrameSet):
    name = "darks"
    needs_sky = False

    def __init__(self, config: Config, rig: Tracking) -> None:
        super().__init__(config, rig)
        self._dim = Nights(rig.clock, config.location, _DARK_SUN_DEG)

    def is_due(self) -> bool:
        return self._is_old() and self._dim.is_dark() and self._rig.imaging.is_cold

    async def run(self) -> dict[str, Any]:
        await self._begin()
        for kind, duration_s in (("Bias", 0.0), ("Dark", self._config.observing.max_exposure_s)):
            for number in range(self._config.calibration.darks):
                await self._keep(kind, number, await self._rig.imaging.expose(duration_s, is_dark=True))
        return await self._finish(2 * self._config.calibration.darks)


class Flats(_FrameSet):
    name = "flats"

    def __init__(self, config: Config, rig: Tracking) -> None:
        super().__init__(config, rig)
        self._dim, self._too_dark = (Nights(rig.clock, config.location, sun_deg) for sun_deg in _FLAT_SUN_DEG)

    def is_due(self) -> bool:
        dim = self._dim.current()
        too_dark = self._too_dark.current()
        now_tai_s = self._clock.now_tai_s()
        if not (self._is_old() and dim and too_dark):
            return False
        return dim.start_tai_s <= now_tai_s < too_dark.start_tai_s < dim.end_tai_s

    async def run(self) -> dict[str, Any]:
        imaging = self._rig.imaging
        telescope = self._rig.telescope
        kept = 0
        duration_s = _SHORTEST_FLAT_S
        await self._begin()
        tai_s = self._clock.now_tai_s()
        away_deg = float(telescope.site.azimuth_elevation_deg(sun_gcrs_km(tai_s), tai_s)[0]) + 180
        # A camera with no shutter sees the sky in its bias frame too.
        bias = min(imaging.share_of_full(await imaging.expose(0.0, is_dark=True)), 0.1)
        while kept < self._config.calibration.flats and self.is_due() and duration_s <= _LONGEST_FLAT_S:
            # Each is of another patch of sky, so that no star is in the same place twice.
            await telescope.slew(
                telescope.direction(local_vectors(away_deg, _FLAT_ELEVATION_DEG - _DITHER_DEG * (kept % 9)))
            )
            exposure = await imaging.expose(duration_s)
            if _LEVELS[0] < (level := imaging.share_of_full(exposure)) < _LEVELS[1]:
                await self._keep("Flat", kept, exposure)
                kept += 1
            duration_s *= _AIM_SHARE / max(level - bias, _AIM_SHARE / 8)
            if duration_s < _SHORTEST_FLAT_S:
                duration_s = _SHORTEST_FLAT_S
                await self._clock.sleep(15.0)
        if kept < min(_FEWEST_FLATS, self._config.calibration.flats):
            raise ChoreFailed("the twilight was never at the right brightness")
        return await self._finish(kept)
