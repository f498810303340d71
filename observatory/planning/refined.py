"""Whether to point by the observatory's own orbit or by the element set."""

from dataclasses import replace

import numpy as np

from observatory.planning.covariance import first_covariances, position_sigmas_km
from observatory.planning.knowledge import KnownOrbit
from pipeline.associate.identify import GATE_SIGMAS, element_sigmas_km
from skymodel.arrays import length
from skymodel.constants import DAY_S
from skymodel.dynamics.element_fit import fit_elements
from skymodel.dynamics.trajectory import Trajectory
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.time.interval import Interval


def better_orbit(known: KnownOrbit, elements: ElementSet, span: Interval) -> Trajectory | None:
    """The filter's orbit if it is the surer of the two, unless newer elements disagree: then the object has moved."""
    tai_s = np.full(2, span.start_tai_s)
    own_km, listed_km = position_sigmas_km(first_covariances([(elements, known), (elements, None)], tai_s)[1])
    if not own_km < listed_km:
        return None
    path = Trajectory(np.array([known.tai_s]), known.state[None]).reaching(*span)
    miss_km = _apart_km(path, elements, span.start_tai_s)
    if not np.isfinite(miss_km) or (elements.epoch_tai_s > known.tai_s and miss_km > listed_km):
        return None
    return path


def elements_to_recognise(path: Trajectory, elements: ElementSet, span: Interval) -> ElementSet | None:
    """For an object so far from its element set that the pipeline might not know it by that."""
    if _apart_km(path, elements, span.start_tai_s) < GATE_SIGMAS / 2 * element_sigmas_km(elements, span.start_tai_s)[1]:
        return None
    over_s = max(span.duration_s, DAY_S / elements.mean_motion_rev_day / 4)
    return fit_elements(path, replace(elements, epoch_tai_s=span.start_tai_s), over_s)[0]


def _apart_km(path: Trajectory, elements: ElementSet, tai_s: float) -> float:
    return float(length(path.state_gcrs(tai_s)[0] - Propagator(elements).state_gcrs(tai_s)[0]))
