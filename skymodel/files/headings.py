"""The names that people give to columns."""

import logging
import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

_SPELT = str.maketrans({"°": "deg", "μ": "u", "\u03c3": "sigma", "ω": "omega"})
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
# What a column cannot be in any other way, or its cells show anyway.
_NEEDLESS_UNIT = re.compile(r"mag|d|days?|yr|masyr|revday|iso(8601)?|j2000|icrs|[ymdhst]{3,}f*z?")


@lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """A heading without case, spaces or punctuation: `RA (°)` and `ra_deg` are both `radeg`."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKC", name).lower().translate(_SPELT))


def heading_key(heading: str, unit: str = "") -> str:
    """`column_key`, with whichever units matter, in brackets or from a row of their own."""
    key = column_key(_BRACKETED.sub("", heading))
    for text in (*_BRACKETED.findall(heading), unit):
        own = "arcsec" if text in ('"', "\u2033", "''") else column_key(text)
        if not (key and _NEEDLESS_UNIT.fullmatch(own)) and not (text is unit and key.endswith(own)):
            key += own
    return key


def spellings(names: str, endings: Collection[str] = ("",)) -> dict[str, str]:
    """Each of the names with each ending, best first, and that ending."""
    return {name + ending: ending for name in names.split() for ending in endings}


def first_of(keys: Collection[str], known: Iterable[str]) -> str | None:
    return next((key for key in known if key in keys), None)


NORAD_HEADINGS = spellings(
    "noradid norad noradcatid satno noradno noradnumber satnum catnr catalognumber cataloguenumber sccnum"
)
DEGREE_UNITS = ("deg", "degrees", "", "rad")
RA_HEADINGS = spellings("ra raicrs raj2000 ra2000 ram rightascension alphaj2000", (*DEGREE_UNITS, "h", "hr", "hours"))
DEC_HEADINGS = spellings("dec deicrs decicrs dej2000 decj2000 dec2000 de dem decl declination deltaj2000", DEGREE_UNITS)


def warn_if_ra_may_be_hours(key: str, largest_deg: float, source: str) -> None:
    if not RA_HEADINGS[key] and largest_deg < 24:
        logging.getLogger(__name__).warning(
            "%s: the right ascensions have no unit and are all below 24. Decimal ones are read as degrees; "
            "if they are hours, head the column `ra_h`.",
            source,
        )
