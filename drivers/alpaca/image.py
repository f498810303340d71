"""Alpaca's two image formats. In both, x is the first index."""

import json
import re
import struct

import numpy as np

from drivers.alpaca.link import AlpacaLink
from drivers.errors import DeviceError
from skymodel.arrays import Array

IMAGE_BYTES = "application/imagebytes"
_HEADER = struct.Struct("<11i")
_VALUE_OPENS = re.compile(r'"Value"\s*:\s*\[\s*(?=\[)')
_NEXT_COLUMN = re.compile(r"\s*,\s*")
_ELEMENTS = {1: "<i2", 2: "<i4", 3: "<f8", 4: "<f4", 5: "<u8", 6: "u1", 7: "<i8", 8: "<u2", 9: "<u4"}


def decode_image(link: AlpacaLink, content_type: str, content: bytes) -> Array:
    """Pixels indexed [row, column], in 16 bits if they fit. A colour image's planes are averaged."""
    try:
        is_binary = IMAGE_BYTES in content_type.lower()
        by_column = _from_bytes(link, content) if is_binary else _from_json(link, content)
        pixels = (by_column.mean(axis=2) if by_column.ndim == 3 else by_column).T
        if pixels.ndim != 2:
            raise ValueError(f"it has {pixels.ndim} dimensions")
        fits_16_bits = pixels.dtype.kind in "iu" and pixels.min() >= 0 and pixels.max() < 2**16
        return np.ascontiguousarray(pixels, np.uint16 if fits_16_bits else np.float32)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError, struct.error) as error:
        raise DeviceError(f"{link.name} sent an image that cannot be read ({error})") from None


def _from_json(link: AlpacaLink, content: bytes) -> Array:
    """A column at a time: one call for a whole frame would hold the interpreter, and the supervisor, for seconds."""
    text = content.decode(errors="replace")
    decoder = json.JSONDecoder()
    columns = []
    opening = gap = _VALUE_OPENS.search(text)
    end = 0
    while gap:
        column, end = decoder.raw_decode(text, gap.end())
        columns.append(np.array(column))
        gap = _NEXT_COLUMN.match(text, end)
    link.checked("imagearray", (text[: opening.end()] + text[end:]).encode() if opening else content)
    return np.array(columns)


def _from_bytes(link: AlpacaLink, content: bytes) -> Array:
    version, error_number, _, _, start, _, sent_as, rank, *sizes = _HEADER.unpack_from(content)
    if version != 1:
        raise ValueError(f"its header is of version {version}")
    if error_number:
        link.raise_for("imagearray", error_number, content[start:].decode(errors="replace"))
    if sent_as not in _ELEMENTS:
        raise ValueError(f"its elements are of the unknown type {sent_as}")
    if rank not in (2, 3) or min(sizes[:rank]) < 1 or start < _HEADER.size:
        raise ValueError(f"its header gives {rank} dimensions of {sizes}, from byte {start}")
    return np.frombuffer(content, _ELEMENTS[sent_as], offset=start).reshape(sizes[:rank])
