"""FITS header cards, read so that one malformed card costs only itself."""

import math

from astropy.io import fits

from skymodel.files.cells import sexagesimal


class Cards:
    """Tolerant access to a frame's header.

    Programs use different keywords for one quantity, so most getters take several, and answer for the first that holds
    a usable value.

    Args:
        headers: The headers to read. Where a keyword is repeated, the last card counts.
    """

    def __init__(self, *headers: fits.Header) -> None:
        self._cards: dict[str, fits.Card] = {}
        for header in headers:
            self._cards.update((card.keyword, card) for card in header.cards)

    def first(self, *keywords: str) -> str | None:
        """Return the first of `keywords` that has a value, or None."""
        return next((keyword for keyword in keywords if self.text(keyword)), None)

    def text(self, *keywords: str) -> str:
        """Return the first value that is not blank, as stripped text, or an empty string."""
        for keyword in keywords:
            value = self._value(keyword)
            text = str(value).strip() if isinstance(value, str | int | float) else ""
            if text:
                return text
        return ""

    def comment(self, keyword: str) -> str:
        """Return a card's comment in lower case, or an empty string."""
        try:
            return str(self._cards[keyword].comment).lower()
        except (KeyError, fits.VerifyError):
            return ""

    def number(self, *keywords: str) -> float | None:
        """Return the first finite number, even one written as text or with a decimal comma, or None."""
        for keyword in keywords:
            try:
                number = float(self.text(keyword).replace(",", "."))
            except ValueError:
                continue
            if math.isfinite(number):
                return number
        return None

    def positive(self, *keywords: str) -> float | None:
        """Return the first positive number, or None. Capture programs write zero for a value that they do not know."""
        for keyword in keywords:
            number = self.number(keyword)
            if number is not None and number > 0:
                return number
        return None

    def angle(self, keyword: str) -> float | None:
        """Return a decimal or sexagesimal value, in whatever unit its first field has, or None."""
        value = sexagesimal(self.text(keyword))
        return self.number(keyword) if value is None else value

    def _value(self, keyword: str) -> object:
        card = self._cards.get(keyword)
        if card is None:
            return None
        try:
            return card.value
        except fits.VerifyError:
            card.verify("silentfix+ignore")
            return card.value
