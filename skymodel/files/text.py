"""The one place where bytes become text.

`read_text` and `decode_text` decompress a file, work out its encoding, and normalise its line endings and the stray
characters that editors leave, so that no reader has to. They also enforce the limits on a text's size.
"""

import codecs
import io
import logging
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from skymodel.errors import InputError
from skymodel.files.naming import naming
from skymodel.files.packed import GZIP_MAGIC, decompressed, decompresses_beyond

# These two limits bound the memory that a wrong file, or a small one that decompresses hugely, can take.
MAX_TEXT_BYTES = 256 * 2**20
MAX_LINES = 10_000_000
MAX_SECRET_BYTES = 4096  # ample for a password or a token
# How far into a file its format must show. It allows a long title, and keeps recognising a large file quick.
MAX_TITLE_LINES = 1000
_MAX_TITLE_CHARACTERS = 2**20
ENCODING_VARIABLE = "RAVENWATCH_ENCODING"

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# UTF-16 with no mark shows as a zero in every other byte, or in fewer under a title in another script. So the zeros
# at the start of the file must be common at one parity and rare at the other, as fractions of all the bytes there.
_UTF16_SAMPLE_BYTES = 4000
_UTF16_COMMON_ZEROS = 0.2
_UTF16_RARE_ZEROS = 0.05
# The signatures of files that are often given in place of text, and what to say of each.
_NOT_TEXT = {
    rb"PK\x03\x04": "a workbook or a zip archive; save it as CSV, or unpack it",
    rb"\xd0\xcf\x11\xe0": "an Office document; save it as CSV or plain text",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|\x1f\x9d|Rar!\x1a": "an archive other than gzip; unpack it",
    rb"%PDF-|\{\\rtf": "a PDF or rich-text document; save it as plain text",
    rb"SIMPLE  = {20}T": "FITS; frames go to `ravenwatch measure`",
}
# Python also has codecs that are no character sets, such as punycode.
_CODE_PAGE = re.compile(r"ascii|big5|cp\d|euc|gb|iso|johab|koi8|mac-|shift_jis|tis-")
# What word processors, web pages, DOS and concatenated files leave behind.
_REPLACEMENTS = {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": "", "\x1a": ""}
_STRAY_BYTES = "ravenwatch-cp1252"  # the name under which `_as_cp1252` is registered


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Decode as Windows-1252 just those bytes that are not valid UTF-8, since joined files may mix the two."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_cp1252)


@contextmanager
def opened(path: Path | str) -> Iterator[IO[bytes]]:
    """Open `path` to read bytes. Any `OSError`, inside the `with` block too, becomes an `InputError`."""
    try:
        if "\0" in str(path):
            raise InputError("is no file's name; check the path")
        with Path(path).open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None


def read_text(path: Path | str) -> str:
    """Read the file at `path`, and decode it as `decode_text` does."""
    with naming(path):
        content = _read_bytes(path, MAX_TEXT_BYTES)
    return decode_text(content, str(path))


def write_text(path: Path | str, text: str | Iterable[str], label: str | None = None) -> None:
    """Write `text`, whole or in pieces, in UTF-8 to `path`. A failure is an `InputError`, naming it or its `label`."""
    try:
        with Path(path).open("w", encoding="utf-8", errors="replace") as file:  # a frame's name may be in no encoding
            file.writelines([text] if isinstance(text, str) else text)
    except OSError as error:
        raise InputError(f"{label or path}: cannot be written ({error.strerror}); choose another path") from None


def read_secret(path: Path | str) -> str:
    """Read a password from the one line of the file at `path`, exactly as it was typed. No error quotes it."""
    with naming(path):
        secret = _decode(_read_bytes(path, MAX_SECRET_BYTES), str(path)).removeprefix("\ufeff").strip("\n")
        if "\n" in secret:
            raise InputError("has several lines; leave only the password in it")
    return secret


def decode_text(content: bytes, source: str) -> str:
    """Decode a file to text whose lines end in a line feed.

    Args:
        content: UTF-8, UTF-16, UTF-32 or a code page, gzipped or not.
        source: The name of the file, for errors and warnings.

    Raises:
        InputError: If it is not text, is damaged, or is beyond the limits.
    """
    with naming(source):
        is_packed = content.startswith(GZIP_MAGIC)
        if len(content) > MAX_TEXT_BYTES or (is_packed and decompresses_beyond(content, MAX_TEXT_BYTES)):
            raise _too_large(MAX_TEXT_BYTES)
        text = _decode(decompressed(io.BytesIO(content)).read() if is_packed else content, source)
        if text.count("\n") > MAX_LINES:
            raise InputError(f"has more than the limit of {MAX_LINES:,} lines; split it")

    for character, replacement in _REPLACEMENTS.items():
        text = text.replace(character, replacement)
    # Text may have been copied with its Markdown fence. The first line stays, so that the others keep their numbers.
    fence = re.match(r"```\w*(?=\n)", text)
    if fence and text.rstrip().endswith("\n```"):
        return text.rstrip()[fence.end() :].removesuffix("```")
    return text


def bare_line(line: str) -> str:
    """Strip from a `line` that is no row of a table the quotes and empty cells that a spreadsheet gives it."""
    line = line.rstrip(",;\t ").strip()
    is_quoted = len(line) > 1 and line[0] == line[-1] == '"'
    return line[1:-1].replace('""', '"').strip() if is_quoted else line


def first_lines(text: str) -> list[str]:
    """Return the lines of a `text` as far as a title may reach, which is where a format is recognised."""
    return text[:_MAX_TITLE_CHARACTERS].split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES]


def reject_empty_or_html(text: str, source: str) -> None:
    """Raise `InputError`, naming the `source`, for the two usual reasons why a `text` is in no known format."""
    if not text.strip():
        raise InputError(f"{source}: is empty; save or fetch it again")
    if re.match(r"\s*<(!doctype html|html)", text, re.IGNORECASE):
        raise InputError(f"{source}: is a web page; download the file that it shows or links to")


def _read_bytes(path: Path | str, max_bytes: int) -> bytes:
    with opened(path) as file:
        if os.fstat(file.fileno()).st_size > max_bytes:
            raise _too_large(max_bytes)
        # A pipe has no size until it has been read.
        content = file.read(max_bytes + 1)
        if len(content) > max_bytes:
            raise _too_large(max_bytes)
    return content


def _too_large(max_bytes: int) -> InputError:
    limit = f"{max_bytes >> 20} MiB" if max_bytes >> 20 else f"{max_bytes:,} bytes"
    return InputError(f"holds more than the limit of {limit}; check that it is the right file, or split it")


def _decode(content: bytes, source: str) -> str:
    """Decode uncompressed bytes, and normalise the line endings but nothing else."""
    for signature, kind in _NOT_TEXT.items():
        if re.match(signature, content):
            raise InputError(f"not a text file, but {kind}")

    encoding = _unicode_encoding(content)
    is_assumed_cp1252 = False
    try:
        text = content.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8":
            raise InputError(f"starts as {encoding.upper()} but is damaged or cut short; save it again") from None
        if code_page := _code_page(content):
            text = content.decode(code_page, errors="replace")
        else:
            text = content.decode("utf-8", errors=_STRAY_BYTES)
            is_assumed_cp1252 = True

    text = text.rstrip("\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    zero_index = text.find("\0")
    if zero_index >= 0:
        line = text.count("\n", 0, zero_index) + 1
        raise InputError(f"not a text file: line {line} holds a zero byte; save it as plain text")
    if is_assumed_cp1252:
        logging.getLogger(__name__).warning(
            "%s: not UTF-8, so read as Windows-1252. Numbers are unaffected; if names look wrong, save it as UTF-8 "
            "or set %s, as in cp1251.",
            source,
            ENCODING_VARIABLE,
        )
    return text


def _unicode_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding

    head = content[:_UTF16_SAMPLE_BYTES]
    even_zeros = head[0::2].count(0)
    odd_zeros = head[1::2].count(0)
    is_common_at_one = max(even_zeros, odd_zeros) > _UTF16_COMMON_ZEROS * len(head)
    is_rare_at_other = min(even_zeros, odd_zeros) < _UTF16_RARE_ZEROS * len(head)
    if is_common_at_one and is_rare_at_other:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8"


def _code_page(content: bytes) -> str | None:
    """Return the code page that an XML file declares, or else the user. Bytes alone cannot tell them apart."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", content[:400], re.IGNORECASE)
    if declared and _is_code_page(declared[1].decode()):
        return declared[1].decode()
    chosen = os.environ.get(ENCODING_VARIABLE)
    if chosen and not _is_code_page(chosen):
        raise InputError(f"not UTF-8, and {ENCODING_VARIABLE}={chosen} is no code page; set one such as cp1251")
    return chosen or None


def _is_code_page(name: str) -> bool:
    with suppress(LookupError):
        return bool(_CODE_PAGE.match(codecs.lookup(name).name))
    return False
