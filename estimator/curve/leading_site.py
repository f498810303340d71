"""Which site's points make the light curve that is searched for periods and changes."""

import math

from skymodel.earth.site import Site

_SILENCE_S, _MISSED_STEPS, _LONGEST_SILENCE_S = 30.0, 3.0, 300.0


class LeadingSite:
    """One at a time, until it falls silent.

    Sites that watch together see different faces, so their points mixed would flicker; and points taken at nearly the
    same moments would vouch for each other, so that a false period seemed to fit.
    """

    def __init__(self) -> None:
        self._site: Site | None = None
        self._last_tai_s, self._step_s = -math.inf, 0.0

    def admits(self, site: Site | None, tai_s: float) -> bool:
        silence_s = min(max(_MISSED_STEPS * self._step_s, _SILENCE_S), _LONGEST_SILENCE_S)
        if site != self._site and tai_s <= self._last_tai_s + silence_s:
            return False
        self._step_s = tai_s - self._last_tai_s if site == self._site else 0.0
        self._site, self._last_tai_s = site, tai_s
        return True
