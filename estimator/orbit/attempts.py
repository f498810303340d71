"""A fit from an element set when some angles lie far from it: after a large burn, or being of another object."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from estimator.observations.observation import Observation, angle_misses_arcsec
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.assumptions import Assumptions
from estimator.orbit.fit import Clock, OrbitFit, fit_orbit, followed_path
from skymodel.arrays import Array, length
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError

_FAR_FROM_ELEMENTS_DEG = 10.0
# from the elements; a stranger is beyond both
_STRANGER_DEG = 0.5
_STRANGER_MEDIANS = 10.0


def fit_from_elements(
    observations: Sequence[Observation], propagator: Propagator, clocks: Mapping[Site, Clock]
) -> OrbitFit:
    """Points far from the rest are taken for another object's only if no orbit passes through them too."""
    offsets_deg = _offsets_deg(propagator, observations)
    if (nearest_deg := offsets_deg.min()) > _FAR_FROM_ELEMENTS_DEG:
        raise PropagationError(f"they put the object {nearest_deg:.0f} degrees away; check the site and the times")
    far = np.flatnonzero(offsets_deg > max(_STRANGER_DEG, _STRANGER_MEDIANS * float(np.median(offsets_deg))))
    guess = APrioriState.from_elements(propagator, observations[0].tai_s)
    assumptions = Assumptions()
    attempts: list[Callable[[], OrbitFit]] = [
        lambda: fit_orbit(observations, guess, propagator, assumptions, clocks),
        lambda: fit_orbit(
            observations, guess, followed_path(observations, guess, propagator, assumptions), assumptions, clocks
        ),
    ]
    if len(far):
        attempts.append(lambda: fit_orbit(observations, guess, propagator, assumptions, clocks, tuple(far.tolist())))
    fits = []
    failures = []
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


def _offsets_deg(propagator: Propagator, observations: Sequence[Observation]) -> Array:
    states = np.hstack(propagator.state_gcrs(np.array([observation.tai_s for observation in observations])))
    misses_arcsec = angle_misses_arcsec(
        states[:, None], np.array([observation.geometry for observation in observations])
    )[:, 0]
    return np.asarray(np.degrees(2 * np.arctan(length(misses_arcsec) / ARCSEC_PER_RAD / 2)))  # undoes the projection
