"""FITS files, plain or compressed, into frames."""

import gzip
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from pipeline.frames.buffers import empty_image
from pipeline.frames.cards import Cards
from pipeline.frames.frame import Frame, FrameInfo, FrameKind
from pipeline.frames.pointing import header_site, pointing_hints, scale_arcsec_px
from pipeline.frames.timing import Timing, exposure_s, mid_exposure_tai_s
from skymodel.arrays import Array
from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError

MAX_PIXELS = 500_000_000
_SMALLEST_SIDE_PX = 32
_SIGNATURE = b"SIMPLE  ="
_BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
_KIND_WORDS: dict[str, FrameKind] = {"dark": "dark", "bias": "bias", "zero": "bias", "offset": "bias", "flat": "flat"}


def is_fits(path: Path) -> bool:
    """By content, whatever the name."""
    try:
        with path.open("rb") as file:
            head = file.read(len(_SIGNATURE))
        if head.startswith(b"\x1f\x8b"):
            with gzip.open(path) as unzipped:
                head = unzipped.read(len(_SIGNATURE))
    except (OSError, EOFError, zlib.error):
        return False
    return head == _SIGNATURE


def read_info(path: Path, timing: Timing) -> FrameInfo:
    """The header alone, which is quick."""
    with _image(path) as (image, cards):
        return _info(path, image, cards, timing)


def read_frame(path: Path, timing: Timing) -> Frame:
    with _image(path) as (image, cards):
        return Frame(_info(path, image, cards, timing), _pixels(image.data, cards), image.header)


@contextmanager
def _image(path: Path) -> Iterator[tuple[Any, Cards]]:
    if not is_fits(path):
        raise InputError("not a FITS file" if path.is_file() else "no such file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy objects to cards that do not matter here
            with fits.open(path, do_not_scale_image_data=True, ignore_missing_end=True) as units:
                image = next((unit for unit in units if unit.is_image and len(unit.shape) >= 2), None)
                if image is None:
                    raise InputError("the FITS file holds no image")
                _check_shape(image.shape)
                yield image, Cards(units[0].header, image.header)
    except InputError:
        raise
    except Exception as error:
        # astropy and its decompressors raise many unrelated types for a damaged file.
        raise InputError(f"the FITS file is damaged or cut short ({error})") from None


def _check_shape(shape: tuple[int, ...]) -> None:
    size = " x ".join(map(str, shape[::-1]))
    if np.prod(shape, dtype=float) > MAX_PIXELS:
        raise InputError(f"the image is {size}, beyond the limit of {MAX_PIXELS // 10**6} megapixels")
    if min(shape[-2:]) < _SMALLEST_SIDE_PX:
        raise InputError(f"the image is {size}; each side needs at least {_SMALLEST_SIDE_PX} pixels")
    if np.prod(shape[:-2]) not in (1, 3):
        raise InputError(f"the image is a cube of {size}; save one frame in each file")


def _pixels(stored: Array, cards: Cards) -> Array:
    scale, zero = cards.number("BSCALE") or 1.0, cards.number("BZERO") or 0.0
    # Signed 32-bit storage of unsigned values would lose its low bits if the offset were added in float32.
    pixels = (
        (stored * scale + zero).astype(np.float32)
        if scale != 1 or abs(zero) > 2**20
        else np.add(stored, zero, dtype=np.float32, out=empty_image(stored.shape))
    )
    if stored.dtype.kind in "iu" and (blank := cards.number("BLANK")) is not None:
        pixels[stored == blank] = np.nan
    planes = pixels.reshape(-1, *pixels.shape[-2:])
    return np.asarray(planes[0] if len(planes) == 1 else planes.mean(axis=0))


def _info(path: Path, image: Any, cards: Cards, timing: Timing) -> FrameInfo:
    notes, tai_s, site, target_id = [], None, None, None
    hints, kind = pointing_hints(cards), _kind(cards)
    try:
        tai_s = mid_exposure_tai_s(cards, timing)
    except InputError as error:
        notes.append(str(error))
    try:
        site = header_site(cards, tai_s, hints) if kind == "light" else None
    except InputError as error:
        notes.append(f"the header's site is not used: {error}")
    with suppress(InputError):
        target_id = parse_norad_id(cards.text("NORAD", "NORADID", "OBJECT"))
    is_mosaic = any(cards.text(keyword).upper() in _BAYER_PATTERNS for keyword in ("BAYERPAT", "COLORTYP", "FILTER"))
    return FrameInfo(
        name=str(path),
        width_px=image.shape[-1],
        height_px=image.shape[-2],
        kind=kind,
        tai_s=tai_s,
        exposure_s=exposure_s(cards),
        hints=hints,
        scale_arcsec_px=scale_arcsec_px(cards),
        site=site,
        filter_name=cards.text("FILTER") or None,
        gain_e_adu=cards.positive("EGAIN"),
        saturation_adu=cards.positive("SATURATE", "SATLEVEL"),
        is_bayer=is_mosaic and np.prod(image.shape[:-2]) == 1,
        target_id=target_id,
        notes=tuple(notes),
    )


def _kind(cards: Cards) -> FrameKind:
    label = cards.text("IMAGETYP", "FRAMETYP", "OBSTYPE", "FRAME").lower()
    named = next((kind for word, kind in _KIND_WORDS.items() if word in label), None)
    return named or ("bias" if exposure_s(cards) == 0 and not label else "light")


def is_complete(path: Path) -> bool:
    """Whether every pixel that the header promises is there; it is not while the file is being written."""
    try:
        with _image(path) as (image, _):
            return image.data is not None
    except InputError:
        return False
