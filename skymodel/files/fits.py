"""Reads FITS one header and data unit (HDU) at a time.

Astropy parses the cards and decompresses tiles, but it trusts the sizes in a header. So the file is walked here, and
what a header claims is checked before any memory is spent on it. Start with `fits_hdus`.
"""

import io
import math
import mmap
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from skymodel.arrays import Array
from skymodel.errors import InputError
from skymodel.files.packed import (
    BZIP2_MAGIC,
    GZIP_MAGIC,
    XZ_MAGIC,
    decompressed,
    decompressed_by_blocks,
    decompresses_beyond,
    skip,
)
from skymodel.files.text import opened

# These limits are well above any real frame or star table. They bound what a damaged header can cost.
MAX_PIXELS = 500_000_000
MAX_FITS_BYTES = 4 * 2**30
MAX_CARDS = 36_000
MAX_EXTENSIONS = 1000
_MAX_DEFLATE_RATIO = 1032  # the most that the method can reach

# These are fixed by the FITS standard.
_SIGNATURE = b"SIMPLE  ="
_BLOCK_BYTES = 2880
_CARD_BYTES = 80
_MAX_INDEX = 999  # of a numbered keyword, such as NAXISn or TFORMn
_END_CARD = re.compile(rb"(?:.{80})*?END(?![A-Z0-9_-])", re.DOTALL)
_PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}  # by BITPIX
_MAX_PIXEL_BYTES = 8
_CELL_BYTES = {"I": 2, "J": 4, "E": 4, "K": 8, "D": 8, "C": 8, "P": 8, "M": 16, "Q": 16}  # by TFORM code

# An extension is shown to astropy behind this header, since a file cannot start with one.
_EMPTY_PRIMARY_CARDS = (b"SIMPLE  = %20s" % b"T", b"BITPIX  = %20d" % 8, b"NAXIS   = %20d" % 0, b"END")
_EMPTY_PRIMARY = b"".join(card.ljust(_CARD_BYTES) for card in _EMPTY_PRIMARY_CARDS).ljust(_BLOCK_BYTES)


class Hdu:
    """One HDU: a header, and data that must be asked for before the next HDU is.

    Args:
        cards: The header's blocks, as they are in the file.
        stream: The file, positioned at the start of the data.
        available_bytes: The most that the rest of the file can hold, once decompressed.
        data_offset: Where the data start in the file, once decompressed. It is kept as an attribute.

    Attributes:
        header: The header, as astropy parses it.
        is_tiled: Whether it is a tile-compressed image, which is stored as a binary table.
        is_table: Whether it is a table other than that.
        shape: An image's shape in NumPy's order, with rows before columns. Any other HDU has ().
        size_bytes: The size of the data as stored, without its padding.
    """

    def __init__(self, cards: bytes, stream: IO[bytes], available_bytes: int, data_offset: int = 0) -> None:
        from astropy.io import fits

        self.header = fits.Header.fromfile(io.BytesIO(cards))
        self.data_offset = data_offset
        self._cards = cards
        self._stream = stream
        self._available_bytes = available_bytes
        self._data: bytes | memoryview | None = None

        kind = str(self.header.get("XTENSION", "IMAGE")).strip()
        self.is_tiled = kind == "BINTABLE" and self.header.get("ZIMAGE") is True
        self.is_table = kind in ("BINTABLE", "A3DTABLE", "TABLE") and not self.is_tiled
        stored_shape = self._shape_from("NAXIS")
        self.shape: tuple[int, ...] = ()
        if self.is_tiled:
            self.shape = self._shape_from("ZNAXIS")
        elif kind == "IMAGE":
            self.shape = stored_shape

        self._count("TFIELDS", _MAX_INDEX)  # only to check it
        bitpix = self.header.get("BITPIX")
        if bitpix not in _PIXEL_TYPES:
            raise _damaged(f"BITPIX is {bitpix!r}")
        heap_bytes = self._count("PCOUNT") if "XTENSION" in self.header else 0
        element_bytes = abs(int(bitpix)) // 8
        self.size_bytes: int = element_bytes * (math.prod(stored_shape) + heap_bytes) if stored_shape else 0

    @property
    def pixel_type(self) -> np.dtype[Any]:
        """The type of an image's pixels as they are stored, unless it is tile-compressed."""
        return np.dtype(_PIXEL_TYPES[self.header["BITPIX"]])

    def check(self) -> None:
        """Raise `InputError` unless the data is within the limits and the file is long enough to hold it."""
        if math.prod(self.shape) > MAX_PIXELS:
            size = " x ".join(map(str, self.shape[::-1][:4]))
            raise InputError(f"the image is {size}, beyond the limit of {MAX_PIXELS // 10**6} megapixels; crop it")
        if self.size_bytes > MAX_FITS_BYTES:
            raise _too_large()
        if self.size_bytes > self._available_bytes:
            raise _damaged(f"the header claims {self.size_bytes:,} bytes of data, more than the file can hold")

    def data(self) -> bytes | memoryview:
        """Return the data as it is stored, after checking its size."""
        if self._data is None:
            self.check()
            self._data = self._memory_mapped() or self._stream.read(self.size_bytes)
            if len(self._data) < self.size_bytes:
                raise _damaged(f"it has {len(self._data):,} of its {self.size_bytes:,} bytes of data")
            if not self._stream.seekable():
                # A compressed stream's checksum comes last, and is verified only by reading on to it.
                skip(self._stream, _padding_bytes(self.size_bytes))
                self._stream.peek(1)  # type: ignore[attr-defined]
        return self._data

    def stored_pixels(self) -> tuple[Array, Any]:
        """Return an image's pixels before BSCALE and BZERO are applied, and the header that describes them."""
        if self.is_tiled:
            image = self.parsed(do_not_scale_image_data=True)
            return image.data, image.header
        return np.frombuffer(self.data(), self.pixel_type).reshape(self.shape), self.header

    def parsed(self, **options: bool) -> Any:
        """Return astropy's HDU object, read with these `options`. Astropy sees nothing else of the file."""
        from astropy.io import fits

        is_primary = self._cards.startswith(_SIGNATURE)
        prefix = b"" if is_primary else _EMPTY_PRIMARY
        content = b"".join([prefix, self._cards, self.data(), bytes(_padding_bytes(self.size_bytes))])
        if self.is_tiled:
            self._check_tiles()
        return fits.HDUList.fromstring(content, uint=True, **options)[0 if is_primary else 1]

    def skip_to_next(self) -> None:
        """Move the stream to the next header, whether or not the data has been read."""
        padded_bytes = self.size_bytes + _padding_bytes(self.size_bytes)
        if self._stream.seekable():
            # Data that was memory-mapped has not moved the stream.
            consumed_bytes = self.size_bytes if isinstance(self._data, bytes) else 0
            self._stream.seek(padded_bytes - consumed_bytes, io.SEEK_CUR)
        elif self._data is None:
            skip(self._stream, padded_bytes)

    def _memory_mapped(self) -> memoryview | None:
        """Map the data if it is in a plain file. Copying it would cost a small frame much of its time."""
        with suppress(OSError, ValueError):
            pages = mmap.mmap(self._stream.fileno(), 0, access=mmap.ACCESS_READ)
            start = self._stream.tell()
            return memoryview(pages)[start : start + self.size_bytes]
        return None

    def _count(self, keyword: str, maximum: float = math.inf, default: int | None = 0) -> int:
        """Read a keyword that must be a whole number from 0 to `maximum`. With no `default`, it must be there.

        If the keyword is repeated, its cards must agree, or astropy might act on a value that was not checked.
        """
        values = {card.value for card in self.header.cards if card.keyword == keyword} or {default}
        count = next(iter(values))
        if len(values) > 1 or not isinstance(count, int) or not 0 <= count <= maximum:
            found = " and ".join(map(repr, values)) if keyword in self.header else "missing"
            raise _damaged(f"{keyword} is {found}")
        return count

    def _shape_from(self, keyword: str) -> tuple[int, ...]:
        """Read NAXIS or ZNAXIS and its numbered keywords, last axis first."""
        dimensions = self._count(keyword, _MAX_INDEX)
        return tuple(self._count(f"{keyword}{axis}", default=None) for axis in range(dimensions, 0, -1))

    def _check_tiles(self) -> None:
        """Check that a tile-compressed image has a row of its table for every tile, and that no tile is too large."""
        image_sides = self.shape[::-1]
        tile_sides = []
        for axis, image_side in enumerate(image_sides, start=1):
            default_side = image_side if axis == 1 else 1  # by default, a tile is one row of the image
            tile_sides.append(self._count(f"ZTILE{axis}", default=default_side) or 1)

        # Along each axis the count is rounded up, in integers, since a damaged header's may overflow a float.
        tile_count = math.prod(-(-image // tile) for image, tile in zip(image_sides, tile_sides, strict=True))
        rows = self._count("NAXIS2")
        if tile_count > rows:
            raise _damaged(f"the header claims {tile_count:,} tiles, and there are {rows:,}")
        self._check_gzipped_tiles(rows, _MAX_PIXEL_BYTES * math.prod(map(min, image_sides, tile_sides)))

    def _check_gzipped_tiles(self, rows: int, max_tile_bytes: int) -> None:
        """Decompress each gzipped tile under a limit. Astropy would unpack it however large it turned out."""
        data = self.data()
        row_bytes = self._count("NAXIS1")
        heap = data[self._count("THEAP", default=rows * row_bytes) :]
        column_offset = 0
        for column in range(1, self._count("TFIELDS") + 1):
            name = str(self.header[f"TTYPE{column}"]).upper()
            form = str(self.header[f"TFORM{column}"]).upper()
            repeat, code = re.findall(r"(\d*)([A-Z])", form)[0]
            cell_bytes = int(repeat or 1) * _CELL_BYTES.get(code, 1)
            if name.startswith("GZIP") or (name == "COMPRESSED_DATA" and "GZIP" in self.header["ZCMPTYPE"]):
                # Each cell is an array descriptor: two integers, the tile's size and its start in the heap.
                int_bytes = cell_bytes // 2
                descriptors = np.ndarray((rows, 2), f">u{int_bytes}", data, column_offset, (row_bytes, int_bytes))
                for size, start in descriptors.tolist():
                    if size and decompresses_beyond(bytes(heap[start : start + size]), max_tile_bytes):
                        raise _damaged("a tile unpacks to more than its pixels")
            column_offset += cell_bytes


def is_fits(path: Path) -> bool:
    """Return whether the file at `path` is FITS, plain or compressed, by its content and whatever its name."""
    with suppress(InputError), opened(path) as file:
        return file.seekable() and decompressed_if_packed(file).read(len(_SIGNATURE)) == _SIGNATURE
    return False


@contextmanager
def fits_hdus(file: IO[bytes], passes_any_size: bool = False) -> Iterator[Iterator[Hdu]]:
    """Give an iterator over the HDUs of a file.

    Args:
        file: A seekable file, which may be plain or compressed by gzip, zlib, bzip2 or xz.
        passes_any_size: Whether data of any size may be passed over, for a caller that reads them in pieces. The
            iterator then ends at an HDU that is cut short.

    Raises:
        InputError: For whatever goes wrong inside the `with` block, of any type.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy objects to cards that do not matter here
            yield _read_hdus(file, passes_any_size)
    except InputError:
        raise
    except Exception as error:
        # astropy and its decompressors raise many unrelated types for a damaged file.
        raise _damaged(f"{error!s:.200}") from None


def first_image(hdus: Iterator[Hdu], start: int = 0) -> tuple[Hdu, Any]:
    """Return the first of the `hdus` from number `start` that has two or more dimensions, and the primary header."""
    primary_header = None
    for number, hdu in enumerate(hdus):
        primary_header = primary_header or hdu.header
        if number >= start and len(hdu.shape) >= 2:
            hdu.check()
            return hdu, primary_header
    raise InputError("the FITS file holds no image")


def _padding_bytes(size_bytes: int) -> int:
    """Return how many bytes fill up the last block of data of this size."""
    return -size_bytes % _BLOCK_BYTES


def decompressed_if_packed(file: IO[bytes]) -> IO[bytes]:
    """Return the content of a seekable `file`, which is the file itself unless it is packed."""
    head = file.read(len(XZ_MAGIC))
    file.seek(0)
    if head.startswith((BZIP2_MAGIC, XZ_MAGIC)):
        return decompressed_by_blocks(file, head)
    head = head[:2]
    # A zlib stream usually starts with 0x78, and its first two bytes are always a multiple of 31.
    is_zlib = head[:1] == b"x" and int.from_bytes(head) % 31 == 0
    return decompressed(file) if head == GZIP_MAGIC or is_zlib else file


def _read_hdus(file: IO[bytes], passes_any_size: bool) -> Iterator[Hdu]:
    file_bytes = file.seek(0, io.SEEK_END)
    file.seek(0)
    stream = decompressed_if_packed(file)
    max_total_bytes = file_bytes if stream is file else _MAX_DEFLATE_RATIO * file_bytes

    position = 0
    for number in range(MAX_EXTENSIONS + 1):
        is_primary = number == 0
        first_block = stream.read(_BLOCK_BYTES)
        if not first_block.startswith(_SIGNATURE if is_primary else b"XTENSION"):
            if is_primary:
                raise InputError("not a FITS file")
            return

        cards = _read_header(first_block, stream)
        position += len(cards)
        hdu = Hdu(cards, stream, max_total_bytes - position, position)
        yield hdu

        position += hdu.size_bytes + _padding_bytes(hdu.size_bytes)
        if not passes_any_size:
            if position > MAX_FITS_BYTES:
                raise _too_large()
            hdu.check()
        elif position > max_total_bytes:
            return
        hdu.skip_to_next()
    raise InputError(
        f"the FITS file has more than the limit of {MAX_EXTENSIONS:,} extensions; save the one that is wanted"
    )


def _read_header(first_block: bytes, stream: IO[bytes]) -> bytes:
    """Read on from a header's first block to the one that holds its END card, and return them all."""
    blocks = [first_block]
    while len(blocks[-1]) == _BLOCK_BYTES and not _END_CARD.match(blocks[-1]):
        if len(blocks) * _BLOCK_BYTES >= MAX_CARDS * _CARD_BYTES:
            raise _damaged(f"a header has no END within the limit of {MAX_CARDS:,} cards")
        blocks.append(stream.read(_BLOCK_BYTES))
    if len(blocks[-1]) < _BLOCK_BYTES:
        raise _damaged("it ends inside a header")
    return b"".join(blocks)


def _too_large() -> InputError:
    return InputError(f"the FITS file claims more than the limit of {MAX_FITS_BYTES >> 30} GiB; save a part of it")


def _damaged(how: str) -> InputError:
    return InputError(f"the FITS file is damaged or cut short ({how}); copy or fetch it again")
