"""Decides whether a visit is pointed by the orbit filter's estimate or by the element set."""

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


def refined_trajectory(known: KnownOrbit, elements: ElementSet, span: Interval) -> Trajectory | None:
    """Return the filter's trajectory over `span` if it is the less uncertain of the two, or else None.

    If `elements` are newer than the `known` orbit and disagree with it, the object has moved, and they are used.
    """
    tai_s = np.full(2, span.start_tai_s)
    _, covariances = first_covariances([(elements, known), (elements, None)], tai_s)
    filter_sigma_km, elements_sigma_km = position_sigmas_km(covariances)
    if not filter_sigma_km < elements_sigma_km:
        return None
    trajectory = Trajectory(np.array([known.tai_s]), known.state[None]).reaching(*span)
    offset_km = _offset_km(trajectory, elements, span.start_tai_s)
    if not np.isfinite(offset_km) or (elements.epoch_tai_s > known.tai_s and offset_km > elements_sigma_km):
        return None
    return trajectory


def elements_to_recognise(trajectory: Trajectory, elements: ElementSet, span: Interval) -> ElementSet | None:
    """Return an element set fitted to `trajectory` for the visit in `span`, or None if `elements` will do.

    One is needed once the object is half of the association gate from its element set, since the pipeline might then
    not identify it by that.
    """
    _, across_sigma_km = element_sigmas_km(elements, span.start_tai_s)
    if _offset_km(trajectory, elements, span.start_tai_s) < GATE_SIGMAS / 2 * across_sigma_km:
        return None
    fit_span_s = max(span.duration_s, DAY_S / elements.mean_motion_rev_day / 4)  # at least a quarter of an orbit
    return fit_elements(trajectory, replace(elements, epoch_tai_s=span.start_tai_s), fit_span_s)[0]


def _offset_km(trajectory: Trajectory, elements: ElementSet, tai_s: float) -> float:
    return float(length(trajectory.state_gcrs(tai_s)[0] - Propagator(elements).state_gcrs(tai_s)[0]))
