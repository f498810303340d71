"""The offsets of the sites' clocks, as their angles show them.

From one site, a wrong clock looks just like an orbit that is late by as much. So it shows only against element
sets, where every object seems equally late, or against another site.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimator.orbit.fit import ClockOffset, OrbitFit
from skymodel.earth.site import Site

# The a priori sigma of a clock that is being checked: wide enough for one that is wrong by whole seconds.
FREE_CLOCK_SIGMA_S = 5.0
# An offset changes every orbit, so it is applied only when it is beyond doubt.
_MIN_SIGMAS_TO_APPLY = 4.0
# Against elements, so many objects must each show it by two sigma, since one object's elements may simply be off.
_MIN_AGREEING_OBJECTS = 3


@dataclass(frozen=True)
class SiteClock:
    """The estimated offset of one site's clock.

    Attributes:
        site: The site.
        against: The site whose clock it was compared with, or None if it was compared with element sets.
        offset_s: The site's times minus the true ones, or minus those of `against`.
        sigma_s: The standard deviation of that.
        is_applied: Whether the offset is significant, and so is allowed for in the orbits.
    """

    site: Site
    against: Site | None
    offset_s: float
    sigma_s: float
    is_applied: bool

    def to_json(self) -> dict[str, Any]:
        """The clock as an entry of `clocks[]`."""
        return {
            "site": str(self.site),
            "against": self.against and str(self.against),
            "offset_s": self.offset_s,
            "sigma_s": self.sigma_s,
            "applied": self.is_applied,
        }


def site_clocks(fits: Sequence[tuple[OrbitFit, bool]]) -> list[SiteClock]:
    """Combine what several objects say of each site's clock.

    The busiest site is checked against the elements, and so is any other that shares no object with it. The rest are
    checked against the busiest.

    Args:
        fits: Each object's fit, made with free clocks, and whether it started from elements.

    Returns:
        A clock for each site that could be checked, busiest first.
    """
    counts: Counter[Site | None] = Counter()
    for fit, _ in fits:
        counts.update(observation.measurement.site for observation in fit.arc.observations)
    sites = [site for site, _ in counts.most_common() if site]

    clocks = []
    for site in sites:
        busiest = sites[0]
        seen_here = [(fit, has_elements) for fit, has_elements in fits if site in fit.arc.sites]
        seen_by_both = [fit for fit, _ in seen_here if site != busiest and busiest in fit.arc.sites]
        if seen_by_both:
            clocks.append(_combine(site, busiest, [fit.clock_offset(site, busiest) for fit in seen_by_both]))
            continue
        estimates = [fit.clock_offset(site) for fit, has_elements in seen_here if has_elements]
        if estimates:
            clocks.append(_combine(site, None, estimates))
    return clocks


def _combine(site: Site, against: Site | None, estimates: list[ClockOffset]) -> SiteClock:
    """The inverse-variance mean of several objects' estimates of one offset."""
    offsets_s, sigmas_s = np.array(estimates).T

    # The estimates all hold one prior, which must count only once. A difference of two clocks has twice its variance.
    prior_precision = FREE_CLOCK_SIGMA_S**-2 / (2 if against else 1)
    precision = np.maximum(sigmas_s**-2 - prior_precision, 0).sum() + prior_precision
    offset_s = float((offsets_s / sigmas_s**2).sum() / precision)

    # The error is scaled up where the objects disagree.
    reduced_chi_square = (((offsets_s - offset_s) / sigmas_s) ** 2).sum() / max(len(estimates) - 1, 1)
    sigma_s = float(np.sqrt(max(reduced_chi_square, 1) / precision))

    agreeing_count = (offsets_s * np.sign(offset_s) > 2 * sigmas_s).sum()
    is_corroborated = against is not None or agreeing_count >= _MIN_AGREEING_OBJECTS
    is_applied = abs(offset_s) > _MIN_SIGMAS_TO_APPLY * sigma_s and is_corroborated
    return SiteClock(site, against, offset_s, sigma_s, bool(is_applied))
