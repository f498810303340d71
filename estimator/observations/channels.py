"""Which of a filter's states hold the errors that each site's neighbouring points share."""

from skymodel.earth.site import Site

_MOST_CHANNELS = 5
_HELD_S = 600.0


class Channels:
    """Sites that take turns use one channel between them. Those that watch together need one each, or else their errors
    would seem to average away."""

    def __init__(self) -> None:
        self._users: list[tuple[Site | None, float]] = []

    def __len__(self) -> int:
        return len(self._users)

    def take(self, site: Site | None, tai_s: float) -> tuple[int, bool]:
        """The site's channel, and whether it is new to it."""
        channel = next((number for number, (own, _) in enumerate(self._users) if own == site), None)
        if is_new := channel is None:
            channel = min(range(len(self)), key=lambda number: self._users[number][1], default=None)
        if channel is None or (is_new and tai_s - self._users[channel][1] < _HELD_S and len(self) < _MOST_CHANNELS):
            channel = len(self)
        self._users[channel : channel + 1] = [(site, tai_s)]
        return channel, is_new
