"""Checks on camera and filter settings that are the same for every driver."""

from collections.abc import Sequence

from drivers.errors import DeviceError
from drivers.protocols import Readout


def binned_window_px(readout: Readout, width_px: int, height_px: int, max_binning: int) -> tuple[int, int, int, int]:
    """Return the x, y, width and height of the part of a sensor that is read out, in binned pixels.

    Args:
        readout: The binning and the subframe that are asked for.
        width_px, height_px: The size of the whole sensor, in unbinned pixels.
        max_binning: The largest binning that the camera has.

    Raises:
        DeviceError: If the binning or the subframe is too large for the camera.
    """
    x, y, width, height = readout.subframe_px or (0, 0, width_px, height_px)
    if readout.binning > max_binning:
        raise DeviceError(f"the camera bins by {max_binning} at most, not {readout.binning}; lower camera.binning")
    if x + width > width_px or y + height > height_px:
        raise DeviceError(f"camera.subframe_px reaches beyond the sensor's {width_px} x {height_px} pixels")
    return x // readout.binning, y // readout.binning, width // readout.binning, height // readout.binning


def filter_index(names: Sequence[str], name: str) -> int:
    """Return the index of `name` among a wheel's filter `names`, ignoring case. Raises `DeviceError` if absent."""
    folded = [known.casefold() for known in names]
    if name.casefold() not in folded:
        raise DeviceError(f"the filter wheel has no filter {name!r}; it has {', '.join(names)}")
    return folded.index(name.casefold())
