"""Which site's points make the light curve that is searched for periods and changes."""

import math

from skymodel.earth.site import Site

# The leader gives way once it has been silent for so many of its own steps, within the bounds below. A dropped frame or
# two thus changes nothing.
_SILENT_STEPS = 3.0
_MIN_SITE_SILENCE_S = 30.0
_MIN_CAMERA_SILENCE_S = 1.0  # an object crosses from one camera's field to the next without a break
_MAX_SILENCE_S = 300.0


class LeadingSite:
    """A filter that admits the points of one site and camera at a time, until that falls silent.

    Sites that observe together see different faces, so their points mixed would flicker; and points taken at nearly the
    same moments would confirm each other, so that a false period seemed to fit. The same goes for the cameras
    of one site, whose zero points differ.
    """

    def __init__(self) -> None:
        self._site: Site | None = None
        self._camera: str | None = None
        self._last_tai_s = -math.inf
        self._step_s = 0.0

    def admits(self, site: Site | None, tai_s: float, camera: str | None = None) -> bool:
        """Whether the next point belongs in the curve. If so, its site and camera lead. Calls come in time order."""
        is_leader = (site, camera) == (self._site, self._camera)
        min_silence_s = _MIN_CAMERA_SILENCE_S if site == self._site else _MIN_SITE_SILENCE_S
        silence_s = min(max(_SILENT_STEPS * self._step_s, min_silence_s), _MAX_SILENCE_S)
        if not is_leader and tai_s <= self._last_tai_s + silence_s:
            return False
        self._step_s = tai_s - self._last_tai_s if is_leader else 0.0
        self._site = site
        self._camera = camera
        self._last_tai_s = tai_s
        return True
