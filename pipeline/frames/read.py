"""FITS files, plain or compressed, into frames."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from pipeline.frames.buffers import empty_image
from pipeline.frames.cards import Cards
from pipeline.frames.frame import Frame, FrameInfo, FrameKind
from pipeline.frames.pointing import header_site, pointing_hints, scale_arcsec_px
from pipeline.frames.timing import Timing, exposure_s, mid_exposure_tai_s
from skymodel.arrays import Array
from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.files.fits import MAX_PIXELS, Unit, first_image, fits_units, is_fits
from skymodel.files.text import opened

__all__ = ["MAX_PIXELS", "is_complete", "is_fits", "read_frame", "read_info"]

_SMALLEST_SIDE_PX = 32
_BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
_KIND_WORDS: dict[str, FrameKind] = {"dark": "dark", "bias": "bias", "zero": "bias", "offset": "bias", "flat": "flat"}


def read_info(path: Path, timing: Timing) -> FrameInfo:
    """The header alone, which is quick."""
    with _image(path) as (image, cards):
        return _info(path, image, cards, timing)


def read_frame(path: Path, timing: Timing) -> Frame:
    with _image(path) as (image, cards):
        stored, header = image.stored_pixels()
        return Frame(_info(path, image, cards, timing), _pixels(stored, cards), header)


@contextmanager
def _image(path: Path) -> Iterator[tuple[Unit, Cards]]:
    if not path.is_file():
        raise InputError("no such file")
    with opened(path) as file, fits_units(file) as units:
        image, primary_header = first_image(units)
        _check_shape(image.shape)
        yield image, Cards(primary_header, image.header)


def _check_shape(shape: tuple[int, ...]) -> None:
    size = " x ".join(map(str, shape[::-1]))
    if min(shape[-2:]) < _SMALLEST_SIDE_PX:
        raise InputError(f"the image is {size}; each side needs at least {_SMALLEST_SIDE_PX} pixels")
    if np.prod(shape[:-2]) not in (1, 3):
        raise InputError(f"the image is a cube of {size}; save one frame in each file")


def _pixels(stored: Array, cards: Cards) -> Array:
    scale = cards.number("BSCALE") or 1.0
    zero = cards.number("BZERO") or 0.0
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


def _info(path: Path, image: Unit, cards: Cards, timing: Timing) -> FrameInfo:
    notes = []
    tai_s = None
    site = None
    target_id = None
    hints = pointing_hints(cards)
    kind = _kind(cards)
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
            return len(image.data()) > 0
    except InputError:
        return False
