"""Compressed data, unpacked only as far as it is read, so that a small file cannot fill the memory."""

import io
import zlib
from typing import IO, Any

from skymodel.errors import InputError

GZIP_MARK = b"\x1f\x8b"
_CHUNK_BYTES = 2**16
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


class _Inflater(io.RawIOBase):
    def __init__(self, packed: IO[bytes]) -> None:
        self._packed = packed
        self._member = zlib.decompressobj(_GZIP_OR_ZLIB)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            if self._member.eof:
                # Joined gzip files are one file. Anything else after the end is padding.
                waiting = self._member.unused_data + self._packed.read(len(GZIP_MARK))
                if not waiting.startswith(GZIP_MARK):
                    return 0
                self._member = zlib.decompressobj(_GZIP_OR_ZLIB)
            else:
                waiting = self._member.unconsumed_tail or self._packed.read(_CHUNK_BYTES)
            try:
                part = self._member.decompress(waiting, min(len(buffer), 16 * _CHUNK_BYTES))
            except zlib.error as error:
                raise InputError(f"the compressed data is damaged ({error}); fetch it again") from None
            if part:
                buffer[: len(part)] = part
                return len(part)
            if not (waiting or self._member.eof):
                raise InputError("the compressed data is cut short; fetch it again")


def unpacked(packed: IO[bytes]) -> IO[bytes]:
    """What gzip or zlib data holds. Reading it raises `InputError` where it is damaged."""
    return io.BufferedReader(_Inflater(packed))


def skip(stream: IO[bytes], most_bytes: int) -> int:
    """Reads on without keeping anything, and says how far it came."""
    count = 0
    while count < most_bytes and (part := stream.read(min(16 * _CHUNK_BYTES, most_bytes - count))):
        count += len(part)
    return count


def unpacks_beyond(content: bytes, most_bytes: int) -> bool:
    return skip(unpacked(io.BytesIO(content)), most_bytes + 1) > most_bytes
