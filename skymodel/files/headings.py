"""The names that people give to columns.

A heading is reduced to a key of lower-case letters and digits, which ends in its unit if that matters. A reader lists
the keys that it accepts with `spellings`, and finds the best one in a table with `first_of`.
"""

import logging
import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

_SYMBOL_NAMES = str.maketrans({"°": "deg", "μ": "u", "\u03c3": "sigma", "ω": "omega"})
_ARCSEC_SYMBOLS = ('"', "\u2033", "''")
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
# Units that are left out of a key, because the column can have no other, or because its cells show it anyway.
_NEEDLESS_UNIT = re.compile(r"mag|d|days?|yr|masyr|revday|iso(8601)?|j2000|icrs|[ymdhst]{3,}f*z?")


@lru_cache(maxsize=4096)
def column_key(name: str) -> str:
    """Strip a `name` of case, spaces and punctuation, so that `RA (°)` and `ra_deg` are both `radeg`."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKC", name).lower().translate(_SYMBOL_NAMES))


def heading_key(heading: str, unit: str = "") -> str:
    """Return the key of a column, as `column_key` does, but ending in only those units that matter.

    Args:
        heading: The heading, which may have units in brackets.
        unit: The column's cell in a row of units under the header, if there is one.
    """
    key = column_key(_BRACKETED.sub("", heading))
    for text in (*_BRACKETED.findall(heading), unit):
        unit_key = "arcsec" if text in _ARCSEC_SYMBOLS else column_key(text)
        is_needless = key and _NEEDLESS_UNIT.fullmatch(unit_key)
        is_repeated = text is unit and key.endswith(unit_key)  # as with `deg` under `ra_deg`
        if not is_needless and not is_repeated:
            key += unit_key
    return key


def spellings(names: str, endings: Collection[str] = ("",)) -> dict[str, str]:
    """Combine names and endings into the keys that a column may have.

    Args:
        names: The names, separated by spaces, best first.
        endings: What may follow each, usually a unit, best first.

    Returns:
        Each key, best first, with the ending that it has.
    """
    return {name + ending: ending for name in names.split() for ending in endings}


def first_of(keys: Collection[str], known: Iterable[str]) -> str | None:
    """Return the first of the `known` keys that is among `keys`, or None."""
    return next((key for key in known if key in keys), None)


NORAD_HEADINGS = spellings(
    "noradid norad noradcatid satno noradno noradnumber satnum catnr catalognumber cataloguenumber sccnum"
)
DEGREE_UNITS = ("deg", "degrees", "", "rad")
RA_HEADINGS = spellings("ra raicrs raj2000 ra2000 ram rightascension alphaj2000", (*DEGREE_UNITS, "h", "hr", "hours"))
DEC_HEADINGS = spellings("dec deicrs decicrs dej2000 decj2000 dec2000 de dem decl declination deltaj2000", DEGREE_UNITS)


def warn_if_ra_may_be_hours(key: str, largest_deg: float, source: str) -> None:
    """Log a warning if right ascensions that were read as degrees could all be hours.

    Args:
        key: The key of their column, one of `RA_HEADINGS`.
        largest_deg: The largest value in it.
        source: The name of the file.
    """
    if not RA_HEADINGS[key] and largest_deg < 24:
        logging.getLogger(__name__).warning(
            "%s: the right ascensions have no unit and are all below 24. Decimal ones are read as degrees; "
            "if they are hours, head the column `ra_h`.",
            source,
        )
