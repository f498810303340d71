"""FITS, a unit at a time. What a header claims is checked before any memory is spent on it."""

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
from skymodel.files.packed import GZIP_MARK, skip, unpacked, unpacks_beyond
from skymodel.files.text import opened

MAX_PIXELS = 500_000_000
MAX_FITS_BYTES = 4 * 2**30
MAX_CARDS = 36_000
MAX_UNITS = 1000
_SIGNATURE = b"SIMPLE  ="
_BLOCK_BYTES = 2880
_CARD_BYTES = 80
_MOST_AXES = 999
_DEFLATE_RATIO = 1032  # the most that the method can reach
_END = re.compile(rb"(?:.{80})*?END(?![A-Z0-9_-])", re.DOTALL)
_PIXEL_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_CELL_BYTES = {"I": 2, "J": 4, "E": 4, "K": 8, "D": 8, "C": 8, "P": 8, "M": 16, "Q": 16}
_EMPTY_PRIMARY = b"".join(
    card.ljust(_CARD_BYTES) for card in (b"SIMPLE  = %20s" % b"T", b"BITPIX  = %20d" % 8, b"NAXIS   = %20d" % 0, b"END")
).ljust(_BLOCK_BYTES)


class Unit:
    """A header and its data, which must be asked for before the next unit is. Only images have a `shape`."""

    def __init__(self, cards: bytes, stream: IO[bytes], room_bytes: int) -> None:
        from astropy.io import fits

        self.header = fits.Header.fromfile(io.BytesIO(cards))
        self._cards = cards
        self._stream = stream
        self._room_bytes = room_bytes
        self._data: bytes | memoryview | None = None
        kind = str(self.header.get("XTENSION", "IMAGE")).strip()
        self.is_tiled = kind == "BINTABLE" and self.header.get("ZIMAGE") is True
        self.is_table = kind in ("BINTABLE", "A3DTABLE", "TABLE") and not self.is_tiled
        axes = self._axes("NAXIS")
        self.shape = self._axes("ZNAXIS") if self.is_tiled else axes if kind == "IMAGE" else ()
        self._count("TFIELDS", _MOST_AXES)
        if (bits := self.header.get("BITPIX")) not in _PIXEL_TYPES:
            raise _damaged(f"BITPIX is {bits!r}")
        heap_bytes = self._count("PCOUNT") if "XTENSION" in self.header else 0
        self.size_bytes: int = abs(int(bits)) // 8 * (math.prod(axes) + heap_bytes) if axes else 0

    def check(self) -> None:
        """That the data is within the limits, and that the file is long enough to hold it."""
        if math.prod(self.shape) > MAX_PIXELS:
            size = " x ".join(map(str, self.shape[::-1][:4]))
            raise InputError(f"the image is {size}, beyond the limit of {MAX_PIXELS // 10**6} megapixels; crop it")
        if self.size_bytes > MAX_FITS_BYTES:
            raise _too_large()
        if self.size_bytes > self._room_bytes:
            raise _damaged(f"the header claims {self.size_bytes:,} bytes of data, more than the file can hold")

    def data(self) -> bytes | memoryview:
        if self._data is None:
            self.check()
            self._data = self._mapped() or self._stream.read(self.size_bytes)
            if len(self._data) < self.size_bytes:
                raise _damaged(f"it has {len(self._data):,} of its {self.size_bytes:,} bytes of data")
            if not self._stream.seekable():
                skip(self._stream, -self.size_bytes % _BLOCK_BYTES)
                self._stream.peek(1)  # type: ignore[attr-defined]  # the checksum comes last
        return self._data

    def stored_pixels(self) -> tuple[Array, Any]:
        """Before BSCALE and BZERO, and the image's own header."""
        if self.is_tiled:
            image = self.parsed(do_not_scale_image_data=True)
            return image.data, image.header
        return np.frombuffer(self.data(), _PIXEL_TYPES[self.header["BITPIX"]]).reshape(self.shape), self.header

    def parsed(self, **options: bool) -> Any:
        """As astropy reads it, which is shown nothing of the file but this unit."""
        from astropy.io import fits

        lead = b"" if self._cards.startswith(_SIGNATURE) else _EMPTY_PRIMARY
        content = b"".join([lead, self._cards, self.data(), bytes(-self.size_bytes % _BLOCK_BYTES)])
        if self.is_tiled:
            self._check_tiles()
        return fits.HDUList.fromstring(content, uint=True, **options)[bool(lead)]

    def pass_over(self) -> None:
        padded_bytes = self.size_bytes + -self.size_bytes % _BLOCK_BYTES
        if self._data is None:
            self.check()
        if self._stream.seekable():
            self._stream.seek(padded_bytes - (self.size_bytes if isinstance(self._data, bytes) else 0), io.SEEK_CUR)
        elif self._data is None:
            skip(self._stream, padded_bytes)

    def _mapped(self) -> memoryview | None:
        """Copying the file would cost a small frame much of its time."""
        with suppress(OSError, ValueError):
            pages = mmap.mmap(self._stream.fileno(), 0, access=mmap.ACCESS_READ)
            start = self._stream.tell()
            return memoryview(pages)[start : start + self.size_bytes]
        return None

    def _count(self, keyword: str, most: float = math.inf, default: int | None = 0) -> int:
        values = {card.value for card in self.header.cards if card.keyword == keyword} or {default}
        if len(values) > 1 or not isinstance(count := next(iter(values)), int) or not 0 <= count <= most:
            raise _damaged(f"{keyword} is {' and '.join(map(repr, values)) if keyword in self.header else 'missing'}")
        return count

    def _axes(self, keyword: str) -> tuple[int, ...]:
        return tuple(self._count(f"{keyword}{n}", default=None) for n in range(self._count(keyword, _MOST_AXES), 0, -1))

    def _check_tiles(self) -> None:
        sides = self.shape[::-1]
        tile = [self._count(f"ZTILE{n + 1}", default=1 if n else side) or 1 for n, side in enumerate(sides)]
        claimed = math.prod(-(-side // own) for side, own in zip(sides, tile, strict=True))
        rows = self._count("NAXIS2")
        if claimed > rows:
            raise _damaged(f"the header claims {claimed:,} tiles, and there are {rows:,}")
        # astropy would unpack a gzipped tile however large it turned out.
        data = self.data()
        row_bytes = self._count("NAXIS1")
        heap = data[self._count("THEAP", default=rows * row_bytes) :]
        most_bytes = 8 * math.prod(map(min, sides, tile))
        offset = 0
        for number in range(1, self._count("TFIELDS") + 1):
            name, form = (str(self.header[f"{keyword}{number}"]).upper() for keyword in ("TTYPE", "TFORM"))
            repeat, code = re.findall(r"(\d*)([A-Z])", form)[0]
            width = int(repeat or 1) * _CELL_BYTES.get(code, 1)
            if name.startswith("GZIP") or (name == "COMPRESSED_DATA" and "GZIP" in self.header["ZCMPTYPE"]):
                half = width // 2
                for size, start in np.ndarray((rows, 2), f">u{half}", data, offset, (row_bytes, half)).tolist():
                    if size and unpacks_beyond(bytes(heap[start : start + size]), most_bytes):
                        raise _damaged("a tile unpacks to more than its pixels")
            offset += width


def is_fits(path: Path) -> bool:
    """By content, whatever the name."""
    with suppress(InputError), opened(path) as file:
        return file.seekable() and _plain(file).read(len(_SIGNATURE)) == _SIGNATURE
    return False


@contextmanager
def fits_units(file: IO[bytes]) -> Iterator[Iterator[Unit]]:
    """Plain, or packed by gzip or zlib. Whatever goes wrong inside the block is an `InputError`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy objects to cards that do not matter here
            yield _units(file)
    except InputError:
        raise
    except Exception as error:
        # astropy and its decompressors raise many unrelated types for a damaged file.
        raise _damaged(f"{error!s:.200}") from None


def first_image(units: Iterator[Unit]) -> tuple[Unit, Any]:
    """It, and the primary header."""
    primary = None
    for unit in units:
        primary = primary or unit.header
        if len(unit.shape) >= 2:
            unit.check()
            return unit, primary
    raise InputError("the FITS file holds no image")


def _plain(file: IO[bytes]) -> IO[bytes]:
    head = file.read(2)
    file.seek(0)
    return unpacked(file) if head == GZIP_MARK or (head[:1] == b"x" and int.from_bytes(head) % 31 == 0) else file


def _units(file: IO[bytes]) -> Iterator[Unit]:
    length_bytes = file.seek(0, io.SEEK_END)
    file.seek(0)
    stream = _plain(file)
    position = 0
    room_bytes = length_bytes if stream is file else _DEFLATE_RATIO * length_bytes
    for number in range(MAX_UNITS + 1):
        blocks = [stream.read(_BLOCK_BYTES)]
        if not blocks[0].startswith(b"XTENSION" if number else _SIGNATURE):
            if not number:
                raise InputError("not a FITS file")
            return
        while len(blocks[-1]) == _BLOCK_BYTES and not _END.match(blocks[-1]):
            if len(blocks) * _BLOCK_BYTES >= MAX_CARDS * _CARD_BYTES:
                raise _damaged(f"a header has no END within the limit of {MAX_CARDS:,} cards")
            blocks.append(stream.read(_BLOCK_BYTES))
        if len(blocks[-1]) < _BLOCK_BYTES:
            raise _damaged("it ends inside a header")
        position += len(blocks) * _BLOCK_BYTES
        unit = Unit(b"".join(blocks), stream, room_bytes - position)
        yield unit
        position += unit.size_bytes + -unit.size_bytes % _BLOCK_BYTES
        if position > MAX_FITS_BYTES:
            raise _too_large()
        unit.pass_over()
    raise InputError(f"the FITS file has more than the limit of {MAX_UNITS:,} extensions; save the one that is wanted")


def _too_large() -> InputError:
    return InputError(f"the FITS file claims more than the limit of {MAX_FITS_BYTES >> 30} GiB; save a part of it")


def _damaged(how: str) -> InputError:
    return InputError(f"the FITS file is damaged or cut short ({how}); copy or fetch it again")
