"""A determined orbit in the forms that other programs take: an ephemeris, and an element set to point with."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from estimator.orbit.assumptions import leg_s
from estimator.orbit.determination import Determination
from skymodel.constants import DAY_S
from skymodel.dynamics.element_fit import fit_elements
from skymodel.dynamics.oem import Ephemeris
from skymodel.elements.element_set import ElementSet
from skymodel.time.scales import posix_from_tai, tai_from_posix

_STEP_RAD = 0.05
_LEAST_STATES = 8  # for the interpolation that the message names
_TLE_TICK_S = DAY_S * 1e-8


def ephemeris_of(found: Determination, ahead_s: float) -> list[Ephemeris]:
    """From the first angle until `ahead_s` after the last. A burn starts a new segment, so none is interpolated."""
    assert found.fit
    arc = found.fit.arc
    elements = found.elements
    name = (elements and elements.name) or str(found.norad_id or found.track or "UNKNOWN")
    identifier = (elements and elements.international_designator) or str(found.norad_id or "UNKNOWN")
    edges_tai_s = [arc.tai_s[0], *sorted(kick.tai_s for kick in found.fit.story.kicks), arc.tai_s[-1] + ahead_s]
    path = arc.trajectory.reaching(edges_tai_s[0], edges_tai_s[-1])
    segments = []
    for first_tai_s, last_tai_s in pairwise(edges_tai_s):
        count = max(int((last_tai_s - first_tai_s) / leg_s(arc.states[-1], _STEP_RAD)) + 2, _LEAST_STATES)
        tai_s = np.linspace(first_tai_s, last_tai_s - (1e-3 if last_tai_s < edges_tai_s[-1] else 0), count)
        segments.append(Ephemeris(name, identifier, tai_s, path.states_at(tai_s), found.fit.covariance_at(first_tai_s)))
    return segments


def elements_of(found: Determination, ahead_s: float, spare_id: int) -> tuple[ElementSet, float]:
    """Fitted over `ahead_s` from the last angle, with the rms distance in km by which SGP4 departs from the orbit.

    An object with no number takes `spare_id`.
    """
    assert found.fit
    # On a tick of the TLE's clock, so that writing the epoch does not move it.
    midnight_s, since_s = divmod(float(posix_from_tai(found.fit.arc.tai_s[-1])), DAY_S)
    epoch_tai_s = float(tai_from_posix(midnight_s * DAY_S + np.ceil(since_s / _TLE_TICK_S) * _TLE_TICK_S))
    like = found.elements or ElementSet(found.norad_id or spare_id, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, name=found.track)
    return fit_elements(found.fit.arc.trajectory, replace(like, epoch_tai_s=epoch_tai_s), ahead_s)
