"""The camera on the telescope."""

from dataclasses import replace

import numpy as np

from drivers.protocols import Exposure, Sensor
from observatory.config.file import Config
from observatory.control.equipment import Equipment
from skymodel.radiometry import plate_scale_arcsec_px

_COLD_WITHIN_C = 1.5


class Imaging:
    def __init__(self, config: Config, equipment: Equipment) -> None:
        self._config = config
        self._equipment = equipment
        self.latency_s = config.camera.latency_s

    @property
    def sensor(self) -> Sensor:
        return self._equipment.camera.device.sensor

    @property
    def scale_arcsec_px(self) -> float:
        return plate_scale_arcsec_px(self.sensor.pixel_um, self._config.telescope.focal_length_mm)

    @property
    def field_arcsec(self) -> float:
        """The shorter side."""
        return min(self.sensor.width_px, self.sensor.height_px) * self.scale_arcsec_px

    @property
    def filter_name(self) -> str | None:
        wheel = self._equipment.filter_wheel
        return wheel.reading if wheel else None

    @property
    def temperature_c(self) -> float | None:
        return self._equipment.camera.reading

    @property
    def is_cold(self) -> bool:
        """Or not meant to be."""
        wanted_c = self._config.camera.temperature_c
        now_c = self.temperature_c
        return wanted_c is None or (now_c is not None and abs(now_c - wanted_c) < _COLD_WITHIN_C)

    def share_of_full(self, exposure: Exposure) -> float:
        """How near the background is to saturation."""
        return float(np.median(exposure.pixels[::23, ::23])) / self.sensor.saturation_adu

    async def expose(self, duration_s: float, is_dark: bool = False) -> Exposure:
        if self._equipment.camera.fault:
            await self._equipment.camera.read()  # it must have its settings again first
        exposure = await self._equipment.camera.device.expose(duration_s, is_dark)
        return replace(exposure, start_tai_s=exposure.start_tai_s + self.latency_s)
