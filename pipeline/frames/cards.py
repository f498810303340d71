"""Header cards, read so that one malformed card costs only itself."""

import math

from astropy.io import fits

from skymodel.files.cells import sexagesimal


class Cards:
    """Each getter takes several keywords and answers for the first that holds a usable value."""

    def __init__(self, *headers: fits.Header) -> None:
        self._cards = {card.keyword: card for header in headers for card in header.cards}

    def first(self, *keywords: str) -> str | None:
        return next((keyword for keyword in keywords if self.text(keyword)), None)

    def text(self, *keywords: str) -> str:
        for keyword in keywords:
            value = self._value(keyword)
            if isinstance(value, str | int | float) and (text := str(value).strip()):
                return text
        return ""

    def comment(self, keyword: str) -> str:
        try:
            return str(self._cards[keyword].comment).lower()
        except (KeyError, fits.VerifyError):
            return ""

    def number(self, *keywords: str) -> float | None:
        for keyword in keywords:
            try:
                number = float(self.text(keyword).replace(",", "."))
            except ValueError:
                continue
            if math.isfinite(number):
                return number
        return None

    def positive(self, *keywords: str) -> float | None:
        """Capture programs write zero for a value that they do not know."""
        return next((number for key in keywords if (number := self.number(key)) and number > 0), None)

    def angle(self, keyword: str) -> float | None:
        """A decimal or sexagesimal number, in whatever unit its first field has."""
        return self.number(keyword) if (size := sexagesimal(self.text(keyword))) is None else size

    def _value(self, keyword: str) -> object:
        if (card := self._cards.get(keyword)) is None:
            return None
        try:
            return card.value
        except fits.VerifyError:
            card.verify("silentfix+ignore")
            return card.value
