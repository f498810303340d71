"""The one place where bytes become text."""

import codecs
import io
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from skymodel.errors import InputError
from skymodel.files.naming import naming
from skymodel.files.packed import GZIP_MARK, unpacked, unpacks_beyond

MAX_TEXT_BYTES = 256 * 2**20
MAX_LINES = 10_000_000
MAX_SECRET_BYTES = 4096
MAX_TITLE_LINES = 1000
ENCODING_VARIABLE = "RAVENWATCH_ENCODING"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
_PLAIN = {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": "", "\x1a": ""}
_STRAY_BYTES = "ravenwatch-cp1252"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_cp1252)


@contextmanager
def opened(path: Path | str) -> Iterator[IO[bytes]]:
    try:
        if "\0" in str(path):
            raise InputError("is no file's name; check the path")
        with Path(path).open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}); check the path") from None


def read_text(path: Path | str) -> str:
    with naming(path):
        content = _read(path, MAX_TEXT_BYTES)
    return decode_text(content, str(path))


def read_secret(path: Path | str) -> str:
    """One line, with every character as it was typed. No error quotes it."""
    with naming(path):
        secret = _characters(_read(path, MAX_SECRET_BYTES), str(path)).removeprefix("\ufeff").strip("\n")
        if "\n" in secret:
            raise InputError("has several lines; leave only the password in it")
    return secret


def decode_text(content: bytes, source: str) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a code page, gzipped or not, to text whose lines end in a line feed."""
    with naming(source):
        is_packed = content.startswith(GZIP_MARK)
        if len(content) > MAX_TEXT_BYTES or (is_packed and unpacks_beyond(content, MAX_TEXT_BYTES)):
            raise _too_large(MAX_TEXT_BYTES)
        text = _characters(unpacked(io.BytesIO(content)).read() if is_packed else content, source)
        if text.count("\n") > MAX_LINES:
            raise InputError(f"has more than the limit of {MAX_LINES:,} lines; split it")
    for odd, plain in _PLAIN.items():
        text = text.replace(odd, plain)
    # Copied with its Markdown fence. The first line stays, so that the others keep their numbers.
    if (fence := re.match(r"```\w*(?=\n)", text)) and text.rstrip().endswith("\n```"):
        return text.rstrip()[fence.end() : -3]
    return text


def bare_line(line: str) -> str:
    """A line that is no row of a table, without the quotes and empty cells that a spreadsheet gives it."""
    line = line.rstrip(",;\t ").strip()
    return line[1:-1].replace('""', '"').strip() if len(line) > 1 and line[0] == line[-1] == '"' else line


def first_lines(text: str) -> list[str]:
    """As far as a title may reach, which is where a format is recognised."""
    return text[: 2**20].split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES]


def refuse_if_hollow(text: str, source: str) -> None:
    """The usual reasons why a file is in no known format."""
    if not text.strip():
        raise InputError(f"{source}: is empty; save or fetch it again")
    if re.match(r"\s*<(!doctype html|html)", text, re.IGNORECASE):
        raise InputError(f"{source}: is a web page; download the file that it shows or links to")


def _read(path: Path | str, most_bytes: int) -> bytes:
    with opened(path) as file:
        # A pipe has no size until it has been read.
        if os.fstat(file.fileno()).st_size > most_bytes or len(content := file.read(most_bytes + 1)) > most_bytes:
            raise _too_large(most_bytes)
    return content


def _too_large(most_bytes: int) -> InputError:
    limit = f"{most_bytes >> 20} MiB" if most_bytes >> 20 else f"{most_bytes:,} bytes"
    return InputError(f"holds more than the limit of {limit}; check that it is the right file, or split it")


def _characters(content: bytes, source: str) -> str:
    for signature, kind in _NOT_TEXT.items():
        if re.match(signature, content):
            raise InputError(f"not a text file, but {kind}")
    encoding = _unicode_form(content)
    is_guessed = False
    try:
        text = content.decode(encoding)
    except UnicodeError:
        if encoding != "utf-8":
            raise InputError(f"starts as {encoding.upper()} but is damaged or cut short; save it again") from None
        if code_page := _code_page(content):
            text = content.decode(code_page, errors="replace")
        else:
            text = content.decode("utf-8", errors=_STRAY_BYTES)
            is_guessed = True
    text = text.rstrip("\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (place := text.find("\0")) >= 0:
        line = text.count("\n", 0, place) + 1
        raise InputError(f"not a text file: line {line} holds a zero byte; save it as plain text")
    if is_guessed:
        logging.getLogger(__name__).warning(
            "%s: not UTF-8, so read as Windows-1252. Numbers are unaffected; if names look wrong, save it as UTF-8 "
            "or set %s, as in cp1251.",
            source,
            ENCODING_VARIABLE,
        )
    return text


def _unicode_form(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero in every other byte, or in fewer under a title in another script.
    head = content[:4000]
    even_zeros = head[0::2].count(0)
    odd_zeros = head[1::2].count(0)
    if max(even_zeros, odd_zeros) > 0.2 * len(head) and min(even_zeros, odd_zeros) < 0.05 * len(head):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8"


def _code_page(content: bytes) -> str | None:
    """What the file declares, or else the user. Bytes alone cannot tell one code page from another."""
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", content[:400], re.IGNORECASE)
    if declared and _is_code_page(declared[1].decode()):
        return declared[1].decode()
    if (chosen := os.environ.get(ENCODING_VARIABLE)) and not _is_code_page(chosen):
        raise InputError(f"not UTF-8, and {ENCODING_VARIABLE}={chosen} is no code page; set one such as cp1251")
    return chosen or None


def _is_code_page(name: str) -> bool:
    with suppress(LookupError):
        return bool(_CODE_PAGE.match(codecs.lookup(name).name))
    return False
