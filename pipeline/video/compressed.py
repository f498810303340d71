"""Compressed videos, such as AVI, MP4, MOV and Matroska, decoded by the FFmpeg that comes with OpenCV."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from pipeline.frames.frame import FrameInfo
from pipeline.video.source import Stamps, check_frame_size, cut_short
from skymodel.arrays import Array
from skymodel.errors import InputError

SIGNATURE_BYTES = 200
# Each container's signature, and where in the file it is. FFmpeg also opens playlists, which name other files and
# addresses, so nothing but these is given to it.
_SIGNATURES = (
    (8, b"AVI "),
    *((4, box) for box in (b"ftyp", b"moov", b"mdat", b"wide")),  # MP4 and QuickTime
    (0, b"\x1a\x45\xdf\xa3"),  # Matroska and WebM
    (0, b"\x30\x26\xb2\x75"),  # Windows Media
    (0, b"\x00\x00\x01\xba"),  # MPEG program stream
    (0, b"OggS"),
)
# Photographs are kept in MP4's container too.
_PHOTOGRAPH_BRANDS = (b"heic", b"heix", b"mif1", b"avif", b"crx ")
# Some containers only estimate their count of frames, from the duration.
_COUNT_TOLERANCE = 0.02
_LINEARITY_NOTE = (
    "a compressed video has 8 bits and is often not linear, so periods hold but amplitudes may not; SER keeps both"
)


def is_compressed_video(start: bytes) -> bool:
    """Say whether a file is in a video container, by the `SIGNATURE_BYTES` at its `start`."""
    is_container = any(start[offset:].startswith(signature) for offset, signature in _SIGNATURES)
    return is_container and start[8:12] not in _PHOTOGRAPH_BRANDS


class CompressedVideo:
    """A `Video` in the container at `path`. It is measured in luminance.

    Raises:
        InputError: If no frame can be decoded.
    """

    header: fits.Header | None = None

    def __init__(self, path: Path) -> None:
        self._path = path
        self._times_s: list[float] = []
        with self._capture() as (cv2, capture):
            width_px = int(capture.get(cv2.CAP_PROP_FRAME_WIDTH))
            height_px = int(capture.get(cv2.CAP_PROP_FRAME_HEIGHT))
            if width_px > 0:
                check_frame_size(width_px, height_px)
            if not capture.grab():
                raise InputError(
                    "no frame of the video can be decoded; an MP4 that was cut short has lost its index, and one in "
                    "a rare codec must be converted to SER, or to H.264"
                )
            self.frame_count = max(int(capture.get(cv2.CAP_PROP_FRAME_COUNT)), 1)
            self._rate_hz = float(capture.get(cv2.CAP_PROP_FPS))
        self._claimed = self.frame_count
        self.info = FrameInfo(
            name=str(path), width_px=width_px, height_px=height_px, saturation_adu=255, notes=(_LINEARITY_NOTE,)
        )

    def blocks(self, length: int) -> Iterator[Array]:
        block = np.empty((length, self.info.height_px, self.info.width_px), np.uint8)
        times_s: list[float] = []
        with self._capture() as (cv2, capture):
            while (image := capture.read()[1]) is not None and image.shape[:2] == block.shape[1:]:
                cv2.cvtColor(image, cv2.COLOR_BGR2GRAY, dst=block[len(times_s) % length])
                times_s.append(capture.get(cv2.CAP_PROP_POS_MSEC) / 1000)
                if len(times_s) % length == 0:
                    yield block
        if len(times_s) % length:
            yield block[: len(times_s) % length]

        # AVI counts its dropped frames too, so a file is short only if it also ends early.
        reached = max(len(times_s), round(max(times_s, default=0) * self._rate_hz) + 1)
        if not self._times_s and reached < (1 - _COUNT_TOLERANCE) * self._claimed:
            self.info = replace(self.info, notes=(*self.info.notes, cut_short(len(times_s), self._claimed)))
        self._times_s = times_s
        self.frame_count = len(times_s)

    def stamps(self) -> Stamps:
        times_s = np.array(self._times_s)
        if (np.diff(times_s) > 0).all():
            return Stamps(times_s - times_s[0])
        interval_s = 1 / self._rate_hz if self._rate_hz > 0 else np.nan
        return Stamps(interval_s * np.arange(self.frame_count), are_nominal=True)

    @contextmanager
    def _capture(self) -> Iterator[tuple[Any, Any]]:
        """Open the file, and give the library with it. It is slow to import, and would write to the terminal."""
        os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
        os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")
        import cv2

        # An absolute path cannot be taken for an address.
        capture = cv2.VideoCapture(os.fsencode(self._path.resolve()).decode(errors="replace"), cv2.CAP_FFMPEG)
        try:
            yield cv2, capture
        finally:
            capture.release()
