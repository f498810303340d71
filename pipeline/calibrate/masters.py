"""Master bias, dark and flat frames, and the correction (light - dark) / flat.

Masters are combined by a mean with min/max rejection. Unlike a median or a sigma-clipped mean, that can be accumulated
with one frame in memory at a time.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from pipeline.frames.frame import Frame, FrameInfo, FrameKind
from skymodel.arrays import Array, robust_sigma

_Size = tuple[int, int]  # width and height, in pixels
# Without a bias a dark cannot be scaled, so it is used only if its exposure is within this fraction of the frame's.
_EXPOSURE_TOLERANCE = 0.1
# A pixel of a dark is hot if it is this far above its neighbours, which noise never is.
_HOT_PIXEL_SIGMAS = 10
# A pixel with less than this fraction of the median response is dead. Dividing by it would mostly amplify noise.
_MIN_FLAT_RESPONSE = 0.2


@dataclass
class Calibration:
    """A set of master frames, each float32 of shape (height, width), with NaN at its bad pixels.

    Attributes:
        biases: Master biases in ADU, by size (width, height).
        darks: Master darks in ADU, which include the bias, by size and exposure time in seconds.
        flats: Master flats with a median of about one, by size and filter name. One with no name suits any filter.
    """

    biases: dict[_Size, Array] = field(default_factory=dict)
    darks: dict[tuple[_Size, float], Array] = field(default_factory=dict)
    flats: dict[tuple[_Size, str | None], Array] = field(default_factory=dict)

    def apply(self, frame: Frame) -> tuple[Array, tuple[str, ...]]:
        """Correct a frame with whichever masters suit it.

        Returns:
            The corrected pixels, and which masters were used, of `bias`, `dark` and `flat`.
        """
        info = frame.info
        offset, applied = self.offset(info)
        # Dividing a frame that still has its bias would print the flat's pattern into it.
        if offset is None:
            return frame.pixels, applied
        pixels = frame.pixels - offset

        flat_for_any_filter = self.flats.get((_size(info), None))
        flat = self.flats.get((_size(info), info.filter_name), flat_for_any_filter)
        if flat is None:
            return pixels, applied
        return pixels / flat, (*applied, "flat")

    def cropped(self, width_px: int, height_px: int, corner_px: complex, sensor: _Size) -> "Calibration":
        """Return the masters for a window of the frame.

        Args:
            width_px, height_px: The window's size.
            corner_px: Where its first pixel is in the whole frame, x + iy.
            sensor: The width and the height of the whole frame.
        """
        size = (width_px, height_px)
        left, top = int(corner_px.real), int(corner_px.imag)
        window = np.s_[top : top + height_px, left : left + width_px]
        return Calibration(
            {size: self.biases[sensor][window]} if sensor in self.biases else {},
            {(size, dark_s): dark[window] for (own, dark_s), dark in self.darks.items() if own == sensor},
            {(size, name): flat[window] for (own, name), flat in self.flats.items() if own == sensor},
        )

    def offset(self, info: FrameInfo) -> tuple[Array | None, tuple[str, ...]]:
        """Model what the sensor gives without light, for a frame of the size and exposure time in `info`.

        Returns:
            The offset in ADU, and the masters that it is made of. It is a dark of the same exposure, or else the bias
            with the nearest dark's current scaled, or else the bias alone, or else None.
        """
        size = _size(info)
        bias = self.biases.get(size)
        exposure_s = info.exposure_s
        dark_exposures_s = [dark_s for dark_size, dark_s in self.darks if dark_size == size]
        if dark_exposures_s and exposure_s:
            nearest_s = min(dark_exposures_s, key=lambda dark_s: abs(np.log(dark_s / exposure_s)))
            dark = self.darks[size, nearest_s]
            tolerance = _EXPOSURE_TOLERANCE if bias is None else 0
            if abs(nearest_s / exposure_s - 1) <= tolerance:
                return dark, ("dark",)
            if bias is not None:
                return bias + (dark - bias) * np.float32(exposure_s / nearest_s), ("bias", "dark")
        if bias is None:
            return None, ()
        return bias, ("bias",)


class _MasterKey(NamedTuple):
    """What the frames of one master have in common. Only a dark has an exposure time, and only a flat a filter."""

    kind: FrameKind
    size: _Size
    exposure_s: float
    filter_name: str | None


def build_calibration(infos: Iterable[FrameInfo], load: Callable[[FrameInfo], Array | None]) -> Calibration:
    """Combine calibration frames into masters.

    Args:
        infos: The frames' headers. Light frames among them are ignored.
        load: Gives a frame's pixels, or None if it cannot. Only one frame is in memory at a time.
    """
    groups: dict[_MasterKey, list[FrameInfo]] = {}
    for info in infos:
        groups.setdefault(_master_key(info), []).append(info)
    calibration = Calibration()

    def frames(members: list[FrameInfo]) -> Iterator[Array]:
        for info in members:
            pixels = load(info)
            if pixels is not None:
                yield _normalised_flat(pixels, info, calibration) if info.kind == "flat" else pixels

    # By name the kinds sort as bias, dark, flat, so a flat's offset is ready when it is needed.
    for key in sorted(groups, key=lambda key: key.kind):
        if key.kind == "light":
            continue
        master = _minmax_mean(frames(groups[key]))
        if master is None:
            continue
        if key.kind == "bias":
            calibration.biases[key.size] = master
        elif key.kind == "dark":
            calibration.darks[key.size, key.exposure_s] = _without_hot_pixels(master)
        else:
            is_alive = master > _MIN_FLAT_RESPONSE
            calibration.flats[key.size, key.filter_name] = np.where(is_alive, master, np.float32(np.nan))
    return calibration


def _size(info: FrameInfo) -> _Size:
    return info.width_px, info.height_px


def _master_key(info: FrameInfo) -> _MasterKey:
    if info.kind == "dark":
        exposure_s = round(info.exposure_s or 0.0, 4)
        return _MasterKey("dark" if exposure_s else "bias", _size(info), exposure_s, None)
    return _MasterKey(info.kind, _size(info), 0.0, info.filter_name if info.kind == "flat" else None)


def _normalised_flat(pixels: Array, info: FrameInfo, calibration: Calibration) -> Array:
    """Subtract a flat's offset and divide by its median. Each lattice of a Bayer mosaic has its own median."""
    offset, _ = calibration.offset(info)
    response = pixels.copy() if offset is None else pixels - offset
    period = 2 if info.is_bayer else 1
    for row in range(period):
        for column in range(period):
            lattice = response[row::period, column::period]
            lattice /= max(float(np.nanmedian(lattice[::3, ::3])), 1e-6)
    return response


def _minmax_mean(frames: Iterator[Array]) -> Array | None:
    """Average frames without each pixel's extremes, where cosmic rays and twilight stars are. None if there is none."""
    first = next(frames, None)
    if first is None:
        return None
    total = first.astype(np.float64)
    lowest = first.copy()
    highest = first.copy()
    count = 1
    for pixels in frames:
        total += pixels
        np.minimum(lowest, pixels, out=lowest)
        np.maximum(highest, pixels, out=highest)
        count += 1
    if count < 3:
        return np.asarray(total / count, np.float32)
    return np.asarray((total - lowest - highest) / (count - 2), np.float32)


def _without_hot_pixels(dark: Array) -> Array:
    """Mark a dark's hot pixels as NaN. Their levels flicker, so subtracting them is not enough."""
    excess = np.nan_to_num(dark - median_filter(dark, 3))
    sample = excess[::3, ::3]
    # In a quiet dark most pixels may equal their median exactly, which would make the robust sigma zero.
    min_noise = float(np.mean(np.abs(np.clip(sample, -1, 1))))
    threshold = _HOT_PIXEL_SIGMAS * max(robust_sigma(sample), min_noise)
    return np.where(excess > threshold, np.float32(np.nan), dark)
