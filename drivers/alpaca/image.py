"""Decodes Alpaca's two image formats, ImageBytes and JSON. In both, x is the first index."""

import json
import re
import struct
from typing import NamedTuple

import numpy as np

from drivers.alpaca.link import AlpacaLink
from drivers.errors import DeviceError
from skymodel.arrays import Array

IMAGE_BYTES = "application/imagebytes"
_HEADER_FORMAT = struct.Struct("<11i")
# The NumPy type for each of ASCOM's ImageArrayElementTypes.
_ELEMENT_TYPES = {1: "<i2", 2: "<i4", 3: "<f8", 4: "<f4", 5: "<u8", 6: "u1", 7: "<i8", 8: "<u2", 9: "<u4"}
_BEFORE_FIRST_COLUMN = re.compile(r'"Value"\s*:\s*\[\s*(?=\[)')
_BETWEEN_COLUMNS = re.compile(r"\s*,\s*")


class _Header(NamedTuple):
    """The metadata that open an ImageBytes answer. After an error, the data is its message."""

    version: int
    error_number: int
    client_transaction: int
    server_transaction: int
    data_start: int
    image_element_type: int
    transmitted_element_type: int
    rank: int
    width: int
    height: int
    planes: int


def decode_image(link: AlpacaLink, content_type: str, content: bytes) -> Array:
    """Decode a camera's answer to a request for `imagearray`.

    Args:
        link: The link that it came over, which names the camera in errors.
        content_type: The answer's media type, which tells the two formats apart.
        content: The answer's body.

    Returns:
        The pixels, indexed [row, column], as 16-bit integers if they fit and otherwise as 32-bit floats. A colour
        image's planes are averaged.

    Raises:
        DeviceError: If the answer reports an error, or is malformed.
    """
    try:
        is_binary = IMAGE_BYTES in content_type.lower()
        by_column = _from_bytes(link, content) if is_binary else _from_json(link, content)
        if by_column.ndim == 3:
            by_column = by_column.mean(axis=2)
        pixels = by_column.T
        if pixels.ndim != 2:
            raise ValueError(f"it has {pixels.ndim} dimensions")
        fits_16_bits = pixels.dtype.kind in "iu" and pixels.min() >= 0 and pixels.max() < 2**16
        return np.ascontiguousarray(pixels, np.uint16 if fits_16_bits else np.float32)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError, struct.error) as error:
        raise DeviceError(f"{link.name} sent an image that cannot be read ({error})") from None


def _from_json(link: AlpacaLink, content: bytes) -> Array:
    """Parse a column at a time. One call for a whole frame would hold up every thread, safety too, for seconds."""
    text = content.decode(errors="replace")
    decoder = json.JSONDecoder()
    columns = []
    opening = _BEFORE_FIRST_COLUMN.search(text)
    separator = opening
    end = 0
    while separator:
        column, end = decoder.raw_decode(text, separator.end())
        columns.append(np.array(column))
        separator = _BETWEEN_COLUMNS.match(text, end)

    # With the columns cut out, the rest is a small answer that is checked like any other.
    envelope = (text[: opening.end()] + text[end:]).encode() if opening else content
    link.parse_answer("imagearray", envelope)
    return np.array(columns)


def _from_bytes(link: AlpacaLink, content: bytes) -> Array:
    header = _Header(*_HEADER_FORMAT.unpack_from(content))
    start = header.data_start
    if header.version != 1:
        raise ValueError(f"its header is of version {header.version}")
    if header.error_number:
        link.raise_for_error("imagearray", header.error_number, content[start:].decode(errors="replace"))
    if header.transmitted_element_type not in _ELEMENT_TYPES:
        raise ValueError(f"its elements are of the unknown type {header.transmitted_element_type}")

    sizes = [header.width, header.height, header.planes]
    shape = sizes[: header.rank]
    if header.rank not in (2, 3) or min(shape) < 1 or start < _HEADER_FORMAT.size:
        raise ValueError(f"its header gives {header.rank} dimensions of {sizes}, from byte {start}")
    return np.frombuffer(content, _ELEMENT_TYPES[header.transmitted_element_type], offset=start).reshape(shape)
