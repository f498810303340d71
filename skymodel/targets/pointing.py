"""The attitude that a pointing mode gives, by the TRIAD construction from two reference directions."""

from collections.abc import Mapping

import numpy as np
from scipy.spatial.transform import Rotation

from skymodel.arrays import Array, dot, length, unit
from skymodel.constants import EARTH_RADIUS_KM
from skymodel.earth.site import Site
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError
from skymodel.sky.directions import unit_vectors
from skymodel.targets.model import GroundSite, Mode, OtherObject, Reference, SkyPosition
from skymodel.visibility.view import View

_MIN_ELEVATION_DEG = -1.0  # refraction and hills let a place see a little below its horizon


def reference_direction(reference: Reference, view: View, others: Mapping[int, Propagator]) -> Array:
    """GCRS unit vectors from the object toward what it points at, shape (..., 3).

    Args:
        reference: What it points at.
        view: Gives the object's orbit and the times.
        others: The orbits of other objects, by NORAD number.

    Raises:
        InputError: If `reference` is an object that is not in `others`.
    """
    position_km = view.position_gcrs_km
    match reference:
        case SkyPosition():
            return np.broadcast_to(unit_vectors(reference.ra_deg, reference.dec_deg), position_km.shape)
        case GroundSite():
            return unit(Site(reference.lat_deg, reference.lon_deg).position_gcrs_km(view.tai_s) - position_km)
        case OtherObject():
            if reference.norad_id not in others:
                raise InputError(f"the model points at object {reference.norad_id}; add its element set")
            other_position_km, _ = others[reference.norad_id].state_gcrs(view.tai_s)
            return unit(other_position_km - position_km)
        case "nadir":
            return unit(-position_km)
        case "sun":
            return unit(view.sun_gcrs_km - position_km)
        case "velocity":
            return unit(view.velocity_gcrs_km_s)
        case "orbit-normal":
            return unit(np.cross(position_km, view.velocity_gcrs_km_s))


def is_hidden(reference: Reference, view: View, others: Mapping[int, Propagator]) -> Array:
    """Whether the Earth occults what the object points at, at each of the view's times.

    Args:
        reference: A place on the ground or in the sky, or another object. A named direction is never occulted.
        view: Gives the object's orbit and the times.
        others: The orbits of other objects, by NORAD number.
    """
    position_km = view.position_gcrs_km
    if isinstance(reference, GroundSite):
        place = Site(reference.lat_deg, reference.lon_deg)
        offset_km = position_km - place.position_gcrs_km(view.tai_s)
        _, elevation_deg = place.azimuth_elevation_deg(offset_km, view.tai_s)
        return np.asarray(elevation_deg < _MIN_ELEVATION_DEG)
    if isinstance(reference, str):
        return np.zeros(position_km.shape[:-1], bool)

    # Find the point of the line of sight that is nearest to the Earth's centre.
    line_of_sight = reference_direction(reference, view, others)
    range_km = np.array(np.inf)
    if isinstance(reference, OtherObject):
        other_position_km, _ = others[reference.norad_id].state_gcrs(view.tai_s)
        range_km = length(other_position_km - position_km)
    to_nearest_km = np.clip(-dot(position_km, line_of_sight), 0, range_km)
    nearest_km = position_km + to_nearest_km[..., None] * line_of_sight
    return np.asarray(length(nearest_km) < EARTH_RADIUS_KM)


def body_from_gcrs(mode: Mode, view: View, others: Mapping[int, Propagator], roll_rad: Array) -> Array:
    """The attitude history of an object that holds a pointing mode.

    Args:
        mode: The pointing mode. Where it leaves the roll open, zero roll is tied to the orbit, so that one constant
            angle describes a satellite that holds its attitude.
        view: Gives the object's orbit and the times.
        others: The orbits of the objects that the mode refers to, by NORAD number.
        roll_rad: Further rotations about the pointing axis, shape (rolls,). Each gives one history.

    Returns:
        Matrices that take GCRS vectors into the body frame, shape (rolls, ..., 3, 3).
    """
    primary_axis = np.array(mode.point.axis)
    if mode.roll:
        secondary_axis = np.array(mode.roll.axis)
        secondary_reference = mode.roll.toward
    else:
        secondary_axis = primary_axis  # leaves `_triad` to choose one
        secondary_reference = "nadir" if mode.point.at == "orbit-normal" else "orbit-normal"
    triad_from_body = _triad(primary_axis, secondary_axis)
    triad_from_gcrs = _triad(
        reference_direction(mode.point.at, view, others), reference_direction(secondary_reference, view, others)
    )

    # The pointing axis is the triad's first.
    rolls = np.zeros((len(roll_rad), 3, 3))
    rolls[:, 0, 0] = 1
    rolls[:, 1, 1] = rolls[:, 2, 2] = np.cos(roll_rad)
    rolls[:, 1, 2] = np.sin(roll_rad)
    rolls[:, 2, 1] = -np.sin(roll_rad)
    return np.asarray(np.einsum("rij,...jk->r...ik", triad_from_body.T @ rolls, triad_from_gcrs))


def _triad(primary: Array, secondary: Array) -> Array:
    """Orthonormal rows: `primary`, then toward `secondary`. If the two are parallel, any roll is as near."""
    third = np.cross(primary, secondary)
    least_aligned = np.eye(3)[np.abs(primary).argmin(axis=-1)]
    third = unit(np.where(length(third)[..., None] > 1e-9, third, np.cross(primary, least_aligned)))
    return np.stack([primary, np.cross(third, primary), third], axis=-2)


def slewed(first: Array, second: Array, progress: Array) -> Array:
    """The attitudes during an eigenaxis slew between two attitude histories, which starts and stops gently.

    Args:
        first: The attitude matrices that the slew leaves, shape (..., 3, 3).
        second: Those that it joins by the short way, at the same times.
        progress: The fraction of the slew's duration that has passed, shape (...). It is clipped to 0 and 1.
    """
    angle_fraction = (1 - np.cos(np.pi * np.clip(progress, 0, 1))) / 2
    whole_slews_rad = Rotation.from_matrix((second @ first.swapaxes(-1, -2)).reshape(-1, 3, 3)).as_rotvec()
    partial_slews = Rotation.from_rotvec(whole_slews_rad * angle_fraction.reshape(-1, 1)).as_matrix()
    return np.asarray(partial_slews.reshape(first.shape) @ first)
