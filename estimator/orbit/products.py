"""A determined orbit in the forms that other programs take: an ephemeris, and an element set to point with."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from estimator.orbit.determination import Determination
from estimator.orbit.noise_model import time_to_sweep_s
from skymodel.constants import DAY_S
from skymodel.dynamics.element_fit import fit_elements
from skymodel.dynamics.oem import Ephemeris
from skymodel.elements.element_set import ElementSet
from skymodel.time.scales import posix_from_tai, tai_from_posix

FIRST_SPARE_ID = 89001  # for objects with no catalogue number; it is in the range kept for analysts

# The states lie close enough, and are enough in number, for the interpolation that the message names.
_STEP_RAD = 0.05
_MIN_STATES = 8
# A segment ends this long before a burn, so that its last state is from before it.
_BEFORE_BURN_S = 1e-3
_TLE_TICK_S = DAY_S * 1e-8  # a TLE's epoch has eight decimals of a day


def ephemeris_of(determination: Determination, ahead_s: float) -> list[Ephemeris]:
    """The orbit as the segments of a CCSDS orbit ephemeris message (OEM).

    A burn starts a new segment, so that no reader interpolates across it.

    Args:
        determination: An object that has a fit.
        ahead_s: How long after the last angle the ephemeris ends. It begins at the first.
    """
    fit = determination.fit
    assert fit
    arc = fit.arc
    elements = determination.elements
    name = str(determination.norad_id or determination.track or "UNKNOWN")
    identifier = str(determination.norad_id or "UNKNOWN")
    if elements:
        name = elements.name or name
        identifier = elements.international_designator or identifier

    burns_tai_s = sorted(impulse.tai_s for impulse in fit.hypothesis.impulses)
    edges_tai_s = [arc.tai_s[0], *burns_tai_s, arc.tai_s[-1] + ahead_s]
    trajectory = arc.trajectory.reaching(edges_tai_s[0], edges_tai_s[-1])
    step_s = time_to_sweep_s(arc.states[-1], _STEP_RAD)
    segments = []
    for first_tai_s, last_tai_s in pairwise(edges_tai_s):
        count = max(int((last_tai_s - first_tai_s) / step_s) + 2, _MIN_STATES)
        margin_s = _BEFORE_BURN_S if last_tai_s < edges_tai_s[-1] else 0
        tai_s = np.linspace(first_tai_s, last_tai_s - margin_s, count)
        segments.append(Ephemeris(name, identifier, tai_s, trajectory.states_at(tai_s), fit.covariance_at(first_tai_s)))
    return segments


def elements_of(determination: Determination, ahead_s: float, spare_id: int) -> tuple[ElementSet, float]:
    """An SGP4 element set fitted to the orbit, with its epoch at the last angle.

    Args:
        determination: An object that has a fit.
        ahead_s: The span after the last angle over which the elements are fitted.
        spare_id: The catalogue number to give an object that has none.

    Returns:
        The elements, and the rms distance in km by which they depart from the orbit over that span.
    """
    assert determination.fit
    arc = determination.fit.arc
    # The epoch lies on a tick of the TLE's clock, so that writing it does not move it.
    days, since_midnight_s = divmod(float(posix_from_tai(arc.tai_s[-1])), DAY_S)
    epoch_tai_s = float(tai_from_posix(days * DAY_S + np.ceil(since_midnight_s / _TLE_TICK_S) * _TLE_TICK_S))

    template = determination.elements
    if template is None:
        # Only its number and its name matter; the fit replaces the orbit.
        norad_id = determination.norad_id or spare_id
        template = ElementSet(norad_id, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, name=determination.track)
    return fit_elements(arc.trajectory, replace(template, epoch_tai_s=epoch_tai_s), ahead_s)
