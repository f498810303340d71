"""Compressed data, decompressed only as far as it is read, so that a small file cannot fill the memory.

The standard library's `gzip` does not read bare zlib streams, which INDI cameras send, and it rejects most padding
after the end. This reader takes both.
"""

import bz2
import io
import lzma
import zlib
from typing import IO, Any

from skymodel.errors import InputError

GZIP_MAGIC = b"\x1f\x8b"
BZIP2_MAGIC = b"BZh"
XZ_MAGIC = b"\xfd7zXZ\0"
# The sizes of one step's input and output: large enough to be quick, and small beside the memory.
_INPUT_CHUNK_BYTES = 2**16
_OUTPUT_CHUNK_BYTES = 2**20
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS  # has zlib tell the two headers apart by itself


class _Decompressor(io.RawIOBase):
    """A readable stream of what a gzip or zlib stream holds."""

    def __init__(self, compressed: IO[bytes]) -> None:
        self._compressed = compressed
        self._member = zlib.decompressobj(_GZIP_OR_ZLIB)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            if self._member.eof:
                # Joined gzip files are one file of several members. Anything else after the end is padding.
                pending = self._member.unused_data + self._compressed.read(len(GZIP_MAGIC))
                if not pending.startswith(GZIP_MAGIC):
                    return 0
                self._member = zlib.decompressobj(_GZIP_OR_ZLIB)
            else:
                pending = self._member.unconsumed_tail or self._compressed.read(_INPUT_CHUNK_BYTES)

            try:
                part = self._member.decompress(pending, min(len(buffer), _OUTPUT_CHUNK_BYTES))
            except zlib.error as error:
                raise InputError(f"the compressed data is damaged ({error}); fetch it again") from None
            if part:
                buffer[: len(part)] = part
                return len(part)
            if not (pending or self._member.eof):
                raise InputError("the compressed data is cut short; fetch it again")


def decompressed(compressed: IO[bytes]) -> IO[bytes]:
    """Return a stream of what `compressed` gzip or zlib data holds. Reading it raises `InputError` at any damage."""
    return io.BufferedReader(_Decompressor(compressed))


class _OneWay(io.RawIOBase):
    """A stream of the standard library's that cannot be taken for a plain file, and whose damage is an `InputError`."""

    def __init__(self, stream: io.BufferedIOBase) -> None:
        self._stream = stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            return self._stream.readinto(memoryview(buffer)[:_OUTPUT_CHUNK_BYTES])
        except EOFError:
            raise InputError("the compressed data is cut short; fetch it again") from None
        except (OSError, lzma.LZMAError) as error:
            raise InputError(f"the compressed data is damaged ({error}); fetch it again") from None


def decompressed_by_blocks(compressed: IO[bytes], head: bytes) -> IO[bytes]:
    """Do as `decompressed` does for bzip2 or xz data, which are told apart by the `head` of the `compressed` stream."""
    unpacker = bz2.BZ2File if head.startswith(BZIP2_MAGIC) else lzma.LZMAFile
    return io.BufferedReader(_OneWay(unpacker(compressed)))


def skip(stream: IO[bytes], max_bytes: int) -> int:
    """Read and discard up to `max_bytes` of a `stream`, and return how many there were."""
    count = 0
    while count < max_bytes:
        part = stream.read(min(_OUTPUT_CHUNK_BYTES, max_bytes - count))
        if not part:
            break
        count += len(part)
    return count


def decompresses_beyond(content: bytes, max_bytes: int) -> bool:
    """Return whether compressed `content` holds more than `max_bytes`, without keeping any of it."""
    return skip(decompressed(io.BytesIO(content)), max_bytes + 1) > max_bytes
