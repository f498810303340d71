"""Recognising a video by its content."""

from contextlib import suppress
from pathlib import Path

from pipeline.frames.timing import Timing
from pipeline.video import compressed, ser
from pipeline.video.cube import CubeVideo, is_cube
from pipeline.video.source import Video
from skymodel.errors import InputError
from skymodel.files.fits import is_fits
from skymodel.files.text import opened


def is_video(path: Path) -> bool:
    """Say whether the file at `path` is a SER file, a FITS cube or a compressed video."""
    start = _start_of(path)
    return _is_ser(path, start) or compressed.is_compressed_video(start) or (is_fits(path) and is_cube(path))


def open_video(path: Path, timing: Timing) -> Video:
    """Read the header of a file that `is_video`.

    Args:
        path: The file.
        timing: How to interpret the time in a cube's header.

    Raises:
        InputError: If it is damaged beyond use.
    """
    start = _start_of(path)
    if compressed.is_compressed_video(start):
        return compressed.CompressedVideo(path)
    return ser.SerVideo(path) if _is_ser(path, start) else CubeVideo(path, timing)


def _is_ser(path: Path, start: bytes) -> bool:
    """Some programs put their own name in place of the signature, so a file that is nothing else goes by its suffix."""
    return start.startswith(ser.SIGNATURES) or (path.suffix.lower() == ".ser" and not is_fits(path))


def _start_of(path: Path) -> bytes:
    if path.is_file():
        with suppress(InputError), opened(path) as file:
            return file.read(compressed.SIGNATURE_BYTES)
    return b""
