"""Which of a filter's states hold each site's time-correlated measurement errors."""

from typing import NamedTuple

from skymodel.earth.site import Site

# Each channel adds states to every filter, so their number is bounded.
_MAX_CHANNELS = 5
# A site keeps its channel for this long after its last measurement, as its track may still go on.
_RESERVED_S = 600.0


class _LastUse(NamedTuple):
    site: Site | None
    tai_s: float


class Channels:
    """An assignment of sites to channels, each of which is one set of correlated-error states in a filter.

    Sites that take turns use one channel between them. Those that observe together need one each, or else their errors
    would seem to average away. The length is the number of channels opened so far.
    """

    def __init__(self) -> None:
        self._last_uses: list[_LastUse] = []

    def __len__(self) -> int:
        return len(self._last_uses)

    def take(self, site: Site | None, tai_s: float) -> tuple[int, bool]:
        """Assign a channel to a site's measurement at a time. Calls come in time order.

        Returns:
            The channel's index, and whether the channel is new to the site, so that its states must be reset.
        """
        for channel, use in enumerate(self._last_uses):
            if use.site == site:
                self._last_uses[channel] = _LastUse(site, tai_s)
                return channel, False

        if self._last_uses:
            stalest = min(range(len(self)), key=lambda channel: self._last_uses[channel].tai_s)
            is_reserved = tai_s - self._last_uses[stalest].tai_s < _RESERVED_S
            if not is_reserved or len(self) >= _MAX_CHANNELS:
                self._last_uses[stalest] = _LastUse(site, tai_s)
                return stalest, True

        self._last_uses.append(_LastUse(site, tai_s))
        return len(self) - 1, True
