"""Hypothesis strategies for the ways in which a file is saved again, and in which it is damaged."""

import csv
import gzip
import io

from hypothesis import strategies as st

ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
TITLES = ("", "Night log", "Time and magnitude, RA and Dec", "# Time, magnitude and Dec of Zoë", "sep=;", "Run 12")
_SCRAPS = [*'09 -+.,;:=<>"#[]{}\\\n\t\0eE/\u0663\u00b2', "1e999", "nan", "9" * 5000, "\ufeff", "&x;", "//"]


@st.composite
def saved(draw, text):
    """The same text, as bytes from another editor."""
    if draw(st.booleans()):
        text = text.replace("\n", draw(st.sampled_from(["\n\n", " \n"])))
    text = draw(st.sampled_from(["{}", "\n{}\n\n", "```\n{}\n```"])).format(text.rstrip("\n"))
    content = text.replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r", "\r\r\n"])))
    content = content.encode(draw(st.sampled_from(ENCODINGS)))
    return gzip.compress(content) if draw(st.booleans()) else content


@st.composite
def from_a_spreadsheet(draw, columns):
    """`columns` maps each column's possible headings to its cells. Rows and columns come in any order."""
    order = draw(st.permutations(list(columns)))
    case = draw(st.sampled_from([str, str.upper, str.title]))
    header = [case(draw(st.sampled_from(headings))) for headings in order]
    rows = draw(st.permutations(list(zip(*(columns[headings] for headings in order), strict=True))))
    delimiter, mark = draw(st.sampled_from([",.", ",,", ";,", ";.", "\t.", "\t,", "|."]))
    rows = [[repr(cell).replace(".", mark) if isinstance(cell, float) else cell for cell in row] for row in rows]
    rows.insert(draw(st.integers(0, len(rows))), draw(st.sampled_from([[], [""] * len(header), header])))
    text, spare = io.StringIO(), [""] * draw(st.integers(0, 2))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerows([*row, *spare] for row in ([draw(st.sampled_from(TITLES))], [], header, *rows))
    return draw(saved(text.getvalue()))


@st.composite
def damaged(draw, content):
    """Cut, spliced and overwritten in a few places."""
    scraps = st.sampled_from(_SCRAPS).map(str.encode) | st.binary(max_size=4)
    chance = draw(st.randoms(use_true_random=True))
    for _ in range(draw(st.integers(1, 4))):
        place, scrap = chance.randint(0, len(content)), draw(scraps)
        removed = draw(st.sampled_from([len(scrap), len(scrap), 0, 1, 7, len(content)]))
        content = content[:place] + scrap + content[place + removed :]
    return content
