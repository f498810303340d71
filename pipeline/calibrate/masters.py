"""Master bias, dark and flat frames, built from the user's own."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import median_filter

from pipeline.frames.frame import Frame, FrameInfo, FrameKind
from skymodel.arrays import Array, robust_sigma

_Size = tuple[int, int]
_SAME_EXPOSURE = 0.1
_HOT_SIGMAS = 10
_DEAD_RESPONSE = 0.2


@dataclass
class Calibration:
    """Masters by sensor size, darks also by exposure and flats by filter. Bad pixels are NaN in them."""

    biases: dict[_Size, Array] = field(default_factory=dict)
    darks: dict[tuple[_Size, float], Array] = field(default_factory=dict)
    flats: dict[tuple[_Size, str | None], Array] = field(default_factory=dict)

    def apply(self, frame: Frame) -> tuple[Array, tuple[str, ...]]:
        """The corrected pixels, and the names of the masters that fitted this frame."""
        info = frame.info
        pixels = frame.pixels
        offset, applied = self.offset(info)
        flat = self.flats.get((_size(info), info.filter_name), self.flats.get((_size(info), None)))
        if offset is not None:
            pixels = pixels - offset
        # Dividing a frame that still has its bias would print the flat's pattern into it.
        if flat is not None and offset is not None:
            pixels = pixels / flat
            applied = (*applied, "flat")
        return pixels, applied

    def offset(self, info: FrameInfo) -> tuple[Array | None, tuple[str, ...]]:
        """What the sensor gives without light: a dark of this exposure, else the bias with a dark scaled."""
        size = _size(info)
        bias = self.biases.get(_size(info))
        exposures_s = [exposure_s for dark_size, exposure_s in self.darks if dark_size == size]
        if exposures_s and (wanted_s := info.exposure_s):
            nearest_s = min(exposures_s, key=lambda exposure_s: abs(np.log(exposure_s / wanted_s)))
            dark = self.darks[size, nearest_s]
            if abs(nearest_s / wanted_s - 1) <= (0 if bias is not None else _SAME_EXPOSURE):
                return dark, ("dark",)
            if bias is not None:
                return bias + (dark - bias) * np.float32(wanted_s / nearest_s), ("bias", "dark")
        return bias, () if bias is None else ("bias",)


def build_calibration(infos: Iterable[FrameInfo], load: Callable[[FrameInfo], Array | None]) -> Calibration:
    """`load` gives a frame's pixels, or None if it cannot. Only one frame is in memory at a time."""
    groups: dict[tuple[FrameKind, _Size, float, str | None], list[FrameInfo]] = {}
    for info in infos:
        exposure_s = round(info.exposure_s or 0.0, 4) if info.kind == "dark" else 0.0
        kind = "bias" if info.kind == "dark" and not exposure_s else info.kind
        filter_name = info.filter_name if kind == "flat" else None
        groups.setdefault((kind, _size(info), exposure_s, filter_name), []).append(info)
    calibration = Calibration()

    def frames(members: list[FrameInfo]) -> Iterator[Array]:
        for info in members:
            if (pixels := load(info)) is not None:
                yield _response(pixels, info, calibration) if info.kind == "flat" else pixels

    # By name the kinds sort as bias, dark, flat: the order in which they need each other.
    for (kind, size, exposure_s, filter_name), members in sorted(groups.items(), key=lambda item: item[0][0]):
        if kind == "light" or (master := _combine(frames(members))) is None:
            continue
        if kind == "bias":
            calibration.biases[size] = master
        elif kind == "dark":
            calibration.darks[size, exposure_s] = _without_hot_pixels(master)
        else:
            calibration.flats[size, filter_name] = np.where(master > _DEAD_RESPONSE, master, np.float32(np.nan))
    return calibration


def _size(info: FrameInfo) -> _Size:
    return info.width_px, info.height_px


def _response(pixels: Array, info: FrameInfo, calibration: Calibration) -> Array:
    """A flat's light, as a share of the median; a colour sensor's four lattices each have their own median."""
    offset, _ = calibration.offset(info)
    light = pixels.copy() if offset is None else pixels - offset
    step = 2 if info.is_bayer else 1
    for lattice in (light[row::step, column::step] for row in range(step) for column in range(step)):
        lattice /= max(float(np.nanmedian(lattice[::3, ::3])), 1e-6)
    return light


def _combine(frames: Iterator[Array]) -> Array | None:
    """The mean without each pixel's extremes, which are where cosmic rays and twilight stars are."""
    if (first := next(frames, None)) is None:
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
    return np.asarray((total / count if count < 3 else (total - lowest - highest) / (count - 2)), np.float32)


def _without_hot_pixels(dark: Array) -> Array:
    """A hot pixel's level flickers, so subtracting it is not enough."""
    excess = np.nan_to_num(dark - median_filter(dark, 3))
    sample = excess[::3, ::3]
    limit = _HOT_SIGMAS * max(robust_sigma(sample), float(np.mean(np.abs(np.clip(sample, -1, 1)))))
    return np.where(excess > limit, np.float32(np.nan), dark)
