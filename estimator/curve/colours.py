"""Brings magnitudes in several bands onto the scale of the first."""

from collections import defaultdict, deque
from statistics import median

# How much fainter the Sun is than in V (Willmer 2018), which a grey object shares.
_SOLAR_COLOURS = {"U": 0.80, "B": 0.63, "V": 0.0, "G": -0.14, "R": -0.38, "I": -0.71}
_TOGETHER_S = 15.0
_LEAST_PAIRS = 5
_MOST_PAIRS = 200


class Colours:
    """A band's offset is measured where it was used together with the first. Until then the object is taken as grey."""

    def __init__(self) -> None:
        self.band: str | None = None
        self._latest: tuple[float, float] | None = None
        self._differences: defaultdict[str | None, deque[float]] = defaultdict(lambda: deque(maxlen=_MOST_PAIRS))

    def levelled(self, tai_s: float, magnitude: float, band: str | None, is_limit: bool) -> float | None:
        """None for the few points from which an offset is first being measured."""
        if self._latest is None or band == self.band:
            if self._latest is None or not is_limit:
                self.band = band
                self._latest = (tai_s, magnitude)
            return magnitude
        differences = self._differences[band]
        is_together = tai_s - self._latest[0] <= _TOGETHER_S
        if is_together and not is_limit:
            differences.append(magnitude - self._latest[1])
        if len(differences) >= _LEAST_PAIRS:
            return magnitude - median(differences)
        grey = _SOLAR_COLOURS.get(band or "", 0.0) - _SOLAR_COLOURS.get(self.band or "", 0.0)
        return None if is_together else magnitude - grey
