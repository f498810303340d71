"""A fit from an element set, even when some angles lie far from it: after a large burn, or being of another object."""

from collections.abc import Mapping, Sequence

import numpy as np

from estimator.observations.observation import Observation, angle_residuals_arcsec
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.fit import ClockOffset, OrbitFit, fit_orbit, grow_reference
from estimator.orbit.noise_model import OrbitNoiseModel
from skymodel.arrays import Array, length
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError

# If even the nearest angle is this far from the elements, a wrong site or time is likelier than a stale orbit.
_MAX_NEAREST_OFFSET_DEG = 10.0
# A point is far, and may be of another object, if its offset from the elements exceeds both this angle and this
# multiple of the median offset. The second allows for elements that are simply poor.
_FAR_OFFSET_DEG = 0.5
_FAR_OFFSET_MEDIANS = 10.0


def fit_from_elements(
    observations: Sequence[Observation], propagator: Propagator, clocks: Mapping[Site, ClockOffset] | None = None
) -> OrbitFit:
    """Fit an orbit to one object's angles, starting from its element set.

    Up to three fits are tried, and the first good one is taken: a fit of the whole arc at once; one whose reference
    orbit is grown a track at a time; and one without the points that lie far from the rest. So those points are taken
    for another object's only if no orbit passes through them too.

    Args:
        observations: The angles, in time order.
        propagator: The element set's SGP4 propagator.
        clocks: The a priori offset and sigma of each site's clock, in seconds. A site left out has a perfect clock.

    Returns:
        The first good fit, or else the least bad.

    Raises:
        PropagationError: If the elements are far from every angle, or no fit converges.
    """
    offsets_deg = _offsets_deg(propagator, observations)
    nearest_deg = offsets_deg.min()
    if nearest_deg > _MAX_NEAREST_OFFSET_DEG:
        raise PropagationError(f"they put the object {nearest_deg:.0f} degrees away; check the site and the times")
    far = np.flatnonzero(offsets_deg > max(_FAR_OFFSET_DEG, _FAR_OFFSET_MEDIANS * float(np.median(offsets_deg))))
    a_priori = APrioriState.from_elements(propagator, observations[0].tai_s)
    noise_model = OrbitNoiseModel()

    def fit_at_once() -> OrbitFit:
        return fit_orbit(observations, a_priori, propagator, noise_model, clocks)

    def fit_track_by_track() -> OrbitFit:
        reference = grow_reference(observations, a_priori, propagator, noise_model)
        return fit_orbit(observations, a_priori, reference, noise_model, clocks)

    def fit_without_far_points() -> OrbitFit:
        return fit_orbit(observations, a_priori, propagator, noise_model, clocks, tuple(far.tolist()))

    attempts = [fit_at_once, fit_track_by_track]
    if len(far):
        attempts.append(fit_without_far_points)

    fits = []
    failures = []
    for attempt in attempts:
        try:
            fit = attempt()
        except PropagationError as error:
            failures.append(error)
            continue
        if _accounts_for(fit, far) and not fit.is_poor:
            return fit
        fits.append(fit)
    if not fits:
        raise failures[0]
    return min(fits, key=lambda fit: (fit.is_poor, not fit.is_coasting))


def _accounts_for(fit: OrbitFit, far: Array) -> bool:
    """Whether a fit has either excluded the far points or used most of them."""
    if not len(far):
        return True
    # Enough process noise would carry an orbit through anything, so that does not count.
    return bool(fit.is_coasting and (fit.excluded or fit.arc.is_used[far].mean() > 0.5))


def _offsets_deg(propagator: Propagator, observations: Sequence[Observation]) -> Array:
    """The angle between each measured direction and the one that the elements predict."""
    tai_s = np.array([observation.tai_s for observation in observations])
    geometry = np.array([observation.geometry for observation in observations])
    states = np.hstack(propagator.state_gcrs(tai_s))
    errors_arcsec = angle_residuals_arcsec(states[:, None], geometry)[:, 0]
    # This undoes the stereographic projection.
    return np.asarray(np.degrees(2 * np.arctan(length(errors_arcsec) / ARCSEC_PER_RAD / 2)))
