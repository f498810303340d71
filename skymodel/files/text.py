"""The one place where bytes become text."""

import codecs
import gzip
import io
import logging
import re
import zlib
from pathlib import Path

from skymodel.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors, web pages, DOS and concatenated files leave behind.
_PLAIN = {0xA0: " ", 0x202F: " ", 0x2212: "-", 0xFEFF: None, 0x200B: None, 0x1A: None}


_STRAY_BYTES = "ravenwatch-cp1252"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_cp1252)


def read_text(path: Path | str) -> str:
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    return decode_text(content, str(path))


def decode_text(content: bytes, source: str) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, gzipped or not, to text whose lines end in a line feed."""
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_TEXT_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{source}: the gzip data is damaged ({error}); fetch it again") from None
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"{source}: larger than the {MAX_TEXT_BYTES >> 20} MiB limit for text; split it")
    try:
        text, is_guessed = content.decode(_encoding(content)), False
    except (UnicodeError, LookupError):
        text, is_guessed = content.decode("utf-8", errors=_STRAY_BYTES), True
    text = text.rstrip("\0")
    if "\0" in text:
        raise InputError(f"{source}: not a text file; if it is a workbook or an archive, save it as plain text")
    if is_guessed:
        logging.getLogger(__name__).warning(
            "%s: not UTF-8, so read as Windows-1252. Numbers are unaffected; if names look wrong, save it as UTF-8.",
            source,
        )
    return re.sub(r"\r+\n?", "\n", text).translate(_PLAIN)


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero in every other byte.
    head = content[:400]
    even_zeros, odd_zeros = head[0::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > 0.4 * len(head) and min(even_zeros, odd_zeros) < 0.05 * len(head):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    declared = re.match(rb"""<\?xml[^>]*encoding=["'](?!utf)([\w-]+)""", head, re.IGNORECASE)
    return declared[1].decode() if declared else "utf-8"
