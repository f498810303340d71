"""A fit from an element set when some angles lie far from it: after a large burn, or being of another object."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from estimator.looks import Look, angle_misses_arcsec
from estimator.orbit.assumptions import Assumptions
from estimator.orbit.fit import Clock, OrbitFit, fit_orbit, followed_path
from estimator.orbit.guess import Guess
from skymodel.arrays import Array, length
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError

_FAR_FROM_ELEMENTS_DEG = 10.0
_STRANGER_DEG, _STRANGER_MEDIANS = 0.5, 10.0  # from the elements; a stranger is beyond both


def fit_from_elements(looks: Sequence[Look], propagator: Propagator, clocks: Mapping[Site, Clock]) -> OrbitFit:
    """Points far from the rest are taken for another object's only if no orbit passes through them too."""
    offsets_deg = _offsets_deg(propagator, looks)
    if (nearest_deg := offsets_deg.min()) > _FAR_FROM_ELEMENTS_DEG:
        raise PropagationError(f"they put the object {nearest_deg:.0f} degrees away; check the site and the times")
    far = np.flatnonzero(offsets_deg > max(_STRANGER_DEG, _STRANGER_MEDIANS * float(np.median(offsets_deg))))
    guess, assumptions = Guess.from_elements(propagator, looks[0].tai_s), Assumptions()
    attempts: list[Callable[[], OrbitFit]] = [
        lambda: fit_orbit(looks, guess, propagator, assumptions, clocks),
        lambda: fit_orbit(looks, guess, followed_path(looks, guess, propagator, assumptions), assumptions, clocks),
    ]
    if len(far):
        attempts.append(lambda: fit_orbit(looks, guess, propagator, assumptions, clocks, tuple(far.tolist())))
    fits, failures = [], []
    for attempt in attempts:
        try:
            fits.append(fit := attempt())
        except PropagationError as error:
            failures.append(error)
            continue
        # Rough enough forces would carry an orbit through anything.
        explains_far = not len(far) or (fit.coasts and (fit.strangers or fit.arc.is_used[far].mean() > 0.5))
        if explains_far and not fit.is_poor:
            return fit
    if not fits:
        raise failures[0]
    return min(fits, key=lambda fit: (fit.is_poor, not fit.coasts))


def _offsets_deg(propagator: Propagator, looks: Sequence[Look]) -> Array:
    states = np.hstack(propagator.state_gcrs(np.array([look.tai_s for look in looks])))
    misses_arcsec = angle_misses_arcsec(states[:, None], np.array([look.geometry for look in looks]))[:, 0]
    return np.asarray(np.degrees(2 * np.arctan(length(misses_arcsec) / ARCSEC_PER_RAD / 2)))  # undoes the projection
