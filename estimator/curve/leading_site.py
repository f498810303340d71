"""Which site's points make the light curve that is searched for periods and changes."""

import math

from skymodel.earth.site import Site

_SILENCE_S = 30.0
_MISSED_STEPS = 3.0
_LONGEST_SILENCE_S = 300.0
_CAMERA_SILENCE_S = 1.0  # an object crosses from one camera's field to the next without a break


class LeadingSite:
    """One at a time, until it falls silent.

    Sites that watch together see different faces, so their points mixed would flicker; and points taken at nearly the
    same moments would vouch for each other, so that a false period seemed to fit. The same goes for the cameras
    of one site, whose zero points differ.
    """

    def __init__(self) -> None:
        self._site: Site | None = None
        self._camera: str | None = None
        self._last_tai_s = -math.inf
        self._step_s = 0.0

    def admits(self, site: Site | None, tai_s: float, camera: str | None = None) -> bool:
        is_leader = (site, camera) == (self._site, self._camera)
        least_silence_s = _CAMERA_SILENCE_S if site == self._site else _SILENCE_S
        silence_s = min(max(_MISSED_STEPS * self._step_s, least_silence_s), _LONGEST_SILENCE_S)
        if not is_leader and tai_s <= self._last_tai_s + silence_s:
            return False
        self._step_s = tai_s - self._last_tai_s if is_leader else 0.0
        self._site = site
        self._camera = camera
        self._last_tai_s = tai_s
        return True
