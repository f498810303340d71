"""Colour corrections, which bring magnitudes in several bands onto the scale of the first."""

from collections import defaultdict, deque
from statistics import median

# How much fainter the Sun is than in V (Willmer 2018), which a grey object shares.
_SOLAR_COLOURS = {"U": 0.80, "B": 0.63, "V": 0.0, "G": -0.14, "R": -0.38, "I": -0.71}
# Two points make a pair if they are close enough in time for the object's brightness to have changed little.
_MAX_PAIR_GAP_S = 15.0
# The median of a few pairs passes over a glint. Only the latest are kept, since it is taken again at every point.
_MIN_PAIRS = 5
_MAX_PAIRS = 200


class Colours:
    """One object's colour indices against the first band that it was measured in.

    A band's offset is measured where it was used together with the first. Until then the object is taken to be grey.

    Attributes:
        band: The first band, to which all others are converted.
    """

    def __init__(self) -> None:
        self.band: str | None = None
        self._latest: tuple[float, float] | None = None  # the time and the magnitude of the last point in that band
        self._differences: defaultdict[str | None, deque[float]] = defaultdict(lambda: deque(maxlen=_MAX_PAIRS))

    def convert(self, tai_s: float, magnitude: float, band: str | None, is_limit: bool) -> float | None:
        """Convert the next magnitude to the first band, and learn from it. Calls come in time order.

        Args:
            tai_s: The time of the measurement.
            magnitude: Its magnitude, in its own band.
            band: That band's name, if it has one.
            is_limit: Whether it is only a limiting magnitude, which says nothing of the colour.

        Returns:
            The converted magnitude; or None for the few points from which an offset is first being measured.
        """
        if self._latest is None or band == self.band:
            if self._latest is None or not is_limit:
                self.band = band
                self._latest = (tai_s, magnitude)
            return magnitude

        latest_tai_s, latest_magnitude = self._latest
        differences = self._differences[band]
        is_paired = tai_s - latest_tai_s <= _MAX_PAIR_GAP_S
        if is_paired and not is_limit:
            differences.append(magnitude - latest_magnitude)
        if len(differences) >= _MIN_PAIRS:
            return magnitude - median(differences)
        if is_paired:
            return None
        solar_colour = _SOLAR_COLOURS.get(band or "", 0.0) - _SOLAR_COLOURS.get(self.band or "", 0.0)
        return magnitude - solar_colour
