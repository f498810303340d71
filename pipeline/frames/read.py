"""Reading FITS files, plain or compressed, into frames."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from pipeline.frames.buffers import empty_image
from pipeline.frames.cards import Cards
from pipeline.frames.frame import Frame, FrameInfo, FrameKind
from pipeline.frames.pointing import header_site, pointing_hints, scale_arcsec_px
from pipeline.frames.sections import lit_section_px
from pipeline.frames.timing import Timing, exposure_s, frame_time
from skymodel.arrays import Array
from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.files.fits import MAX_PIXELS, Hdu, first_image, fits_hdus, is_fits
from skymodel.files.text import opened

__all__ = ["MAX_PIXELS", "frame_info", "is_complete", "is_fits", "physical_pixels", "read_frame", "read_info"]

# A smaller image cannot fill one mesh of the sky model.
MIN_SIDE_PX = 32
# A BZERO above this is added in float64. In float32, unsigned values stored as signed 32-bit would lose their low bits.
_MAX_FLOAT32_BZERO = 2**20
_EXTENSION_SUFFIX = re.compile(r"(.+)\[(\d+)\]")
_NOT_THE_SKY = re.compile(
    r"mask|bpm|dq|qual|flag|err|var|sig|rms|unc|noise|weight|wht|ctx|bkg|back|psf|flat|dark|bias|thumb|preview", re.I
)
_BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")
# The first of these words that is in a frame's type decides its kind, so that a "dark flat" is a dark.
_KIND_OF_WORD: dict[str, FrameKind] = {"dark": "dark", "bias": "bias", "zero": "bias", "offset": "bias", "flat": "flat"}


def read_info(path: Path, timing: Timing) -> FrameInfo:
    """Read only the header of a file's first image, which is quick. The arguments and errors are `read_frame`'s."""
    with _open_image(path) as (image, cards):
        return frame_info(path, image.shape, cards, timing)


def read_frame(path: Path, timing: Timing) -> Frame:
    """Read the first image in a FITS file. The three planes of a colour image are averaged.

    Args:
        path: The file. A number in brackets after its name, as in `frame.fits[2]`, asks for that extension.
        timing: How to interpret the header's time. A time that cannot be read is left None, with a note.

    Raises:
        InputError: If the file is missing or damaged, or its image is too small, too large or a cube.
    """
    with _open_image(path) as (image, cards):
        stored, header = image.stored_pixels()
        return Frame(frame_info(path, image.shape, cards, timing), physical_pixels(stored, cards), header)


def is_complete(path: Path) -> bool:
    """Say whether every pixel that the header promises is in the file, which is not so while it is being written."""
    try:
        with _open_image(path) as (image, _):
            return len(image.data()) > 0
    except InputError:
        return False


@contextmanager
def _open_image(path: Path) -> Iterator[tuple[Hdu, Cards]]:
    """Open a file's first image, with its own cards over those of the primary header."""
    path, number = file_and_extension(path)
    if not path.is_file():
        raise InputError("no such file")
    with opened(path) as file, fits_hdus(file) as units:
        image, primary_header = first_image(units, number)
        _check_shape(image.shape)
        yield image, Cards(primary_header, image.header)


def file_and_extension(path: Path) -> tuple[Path, int]:
    """Split a frame's `path` into its file and the number in brackets after it, or 0 if there is none."""
    match = _EXTENSION_SUFFIX.fullmatch(path.name)
    return (path.with_name(match[1]), int(match[2])) if match and not path.exists() else (path, 0)


def further_images(path: Path) -> list[Path]:
    """Name each image of the sky after the first in the file at `path`, as `frame.fits[2]`, for `read_frame`.

    Masks, variances and previews are left out, and so is whatever follows damage in the file.
    """
    images = []
    with suppress(InputError), opened(path) as file, fits_hdus(file) as units:
        first_size = 0
        for number, unit in enumerate(units):
            size = int(np.prod(unit.shape[-2:]))
            if len(unit.shape) < 2:
                continue
            label = f"{unit.header.get('EXTNAME', '')} {unit.header.get('EXTTYPE', '')}"
            if first_size and size > first_size / 4 and not _NOT_THE_SKY.search(label):
                images.append(path.with_name(f"{path.name}[{number}]"))
            first_size = first_size or size
    return images


def _check_shape(shape: tuple[int, ...]) -> None:
    size = " x ".join(map(str, shape[::-1]))
    if min(shape[-2:]) < MIN_SIDE_PX:
        raise InputError(f"the image is {size}; each side needs at least {MIN_SIDE_PX} pixels")
    if np.prod(shape[:-2]) not in (1, 3):
        raise InputError(f"the image is a cube of {size}, which is a video and no single frame")


def physical_pixels(stored: Array, cards: Cards) -> Array:
    """Apply the `cards` BSCALE, BZERO and BLANK to the `stored` values, and reduce them to one float32 plane."""
    scale = cards.number("BSCALE") or 1.0
    zero = cards.number("BZERO") or 0.0
    if scale != 1 or abs(zero) > _MAX_FLOAT32_BZERO:
        pixels = (stored * scale + zero).astype(np.float32)
    else:
        pixels = np.add(stored, zero, dtype=np.float32, out=empty_image(stored.shape))

    blank = cards.number("BLANK") if stored.dtype.kind in "iu" else None
    if blank is not None:
        pixels[stored == blank] = np.nan

    planes = pixels.reshape(-1, *pixels.shape[-2:])
    return np.asarray(planes[0] if len(planes) == 1 else planes.mean(axis=0))


def frame_info(path: Path, shape: tuple[int, ...], cards: Cards, timing: Timing) -> FrameInfo:
    """Interpret a header. A bad time or site becomes a note, since the frame can be measured without them.

    Args:
        path: The file.
        shape: The shape of one frame's pixels, with any planes of colour first.
        cards: The header.
        timing: How to interpret its time.
    """
    hints = pointing_hints(cards)
    kind = _frame_kind(cards)
    notes = []

    time = None
    try:
        time = frame_time(cards, timing)
        notes += [time.note] if time.note else []
    except InputError as error:
        notes.append(str(error))
    tai_s = time.tai_s if time else None

    # Calibration frames are often taken by day, and would fail the check of the site.
    site = None
    if kind == "light":
        try:
            site = header_site(cards, tai_s, hints)
        except InputError as error:
            notes.append(f"the header's site is not used: {error}")

    target_id = None
    with suppress(InputError):
        target_id = parse_norad_id(cards.text("NORAD", "NORADID", "OBJECT"))

    names_bayer = any(cards.text(keyword).upper() in _BAYER_PATTERNS for keyword in ("BAYERPAT", "COLORTYP", "FILTER"))
    has_one_plane = np.prod(shape[:-2]) == 1  # with three, the mosaic has already been interpolated
    return FrameInfo(
        name=str(path),
        width_px=shape[-1],
        height_px=shape[-2],
        kind=kind,
        tai_s=tai_s,
        sigma_time_s=time.sigma_s if time else None,
        row_delay_s=time.row_delay_s if time else 0.0,
        exposure_s=exposure_s(cards),
        hints=hints,
        scale_arcsec_px=scale_arcsec_px(cards),
        site=site,
        filter_name=cards.text("FILTER") or None,
        gain_e_adu=cards.positive("EGAIN"),
        saturation_adu=cards.positive("SATURATE", "SATLEVEL"),
        is_bayer=names_bayer and has_one_plane,
        target_id=target_id,
        lit_section_px=lit_section_px(cards, shape[-1], shape[-2]),
        notes=tuple(notes),
    )


def _frame_kind(cards: Cards) -> FrameKind:
    label = cards.text("IMAGETYP", "FRAMETYP", "OBSTYPE", "FRAME").lower()
    for word, kind in _KIND_OF_WORD.items():
        if word in label:
            return kind
    return "bias" if exposure_s(cards) == 0 and not label else "light"
