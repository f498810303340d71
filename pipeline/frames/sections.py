"""The part of a frame that saw the sky, by IRAF's cards `DATASEC`, `TRIMSEC` and `BIASSEC`."""

import re

from pipeline.frames.cards import Cards

Section = tuple[int, int, int, int]
_SECTION = re.compile(r"\[\s*(\d+)\s*:\s*(\d+)\s*,\s*(\d+)\s*:\s*(\d+)\s*\]")
# A section with a shorter side is taken for a mistake.
_MIN_SIDE_PX = 32


def lit_section_px(cards: Cards, width_px: int, height_px: int) -> Section | None:
    """Return the left, top, right and bottom of the lit part as bounds of slices, or None if it is the whole frame.

    The cards often outlive the trimming or the binning of a frame. They then no longer fit it, and are passed over.
    """
    whole = (0, 0, width_px, height_px)
    lit, trim, bias = (_parse(cards.text(keyword)) for keyword in ("DATASEC", "TRIMSEC", "BIASSEC"))
    if any(own and (own[2] > width_px or own[3] > height_px) for own in (lit, trim, bias)):
        return None
    left, top, right, bottom = trim or lit or whole

    # With no other card, what is lit lies on the far side of a strip of overscan.
    if bias and not (trim or lit):
        if bias[2] < width_px / 4:
            left = bias[2]
        elif bias[0] > 3 * width_px / 4:
            right = bias[0]
    section = (left, top, right, bottom)
    return None if section == whole or min(right - left, bottom - top) < _MIN_SIDE_PX else section


def _parse(text: str) -> Section | None:
    """Read `[x1:x2,y1:y2]`, which counts from 1, includes both ends, and may run backward."""
    match = _SECTION.fullmatch(text.strip())
    if not match:
        return None
    x1, x2, y1, y2 = map(int, match.groups())
    return (min(x1, x2) - 1, min(y1, y2) - 1, max(x1, x2), max(y1, y2)) if min(x1, x2, y1, y2) > 0 else None
