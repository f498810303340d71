"""The attitude that a pointing mode gives."""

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

_LOWEST_DEG = -1.0  # refraction and hills let a place see a little below its horizon


def reference_direction(reference: Reference, view: View, others: Mapping[int, Propagator]) -> Array:
    """GCRS unit vectors from the object toward `reference`."""
    position_km = view.position_gcrs_km
    match reference:
        case SkyPosition():
            return np.broadcast_to(unit_vectors(reference.ra_deg, reference.dec_deg), position_km.shape)
        case GroundSite():
            return unit(Site(reference.lat_deg, reference.lon_deg).position_gcrs_km(view.tai_s) - position_km)
        case OtherObject():
            if reference.norad_id not in others:
                raise InputError(f"the model points at object {reference.norad_id}; add its element set")
            return unit(others[reference.norad_id].state_gcrs(view.tai_s)[0] - position_km)
        case "nadir":
            return unit(-position_km)
        case "sun":
            return unit(view.sun_gcrs_km - position_km)
        case "velocity":
            return unit(view.velocity_gcrs_km_s)
        case "orbit-normal":
            return unit(np.cross(position_km, view.velocity_gcrs_km_s))


def is_hidden(reference: Reference, view: View, others: Mapping[int, Propagator]) -> Array:
    """Whether the Earth stands between the object and a place on the ground, in the sky, or another object."""
    position_km = view.position_gcrs_km
    if isinstance(reference, GroundSite):
        place = Site(reference.lat_deg, reference.lon_deg)
        offset_km = position_km - place.position_gcrs_km(view.tai_s)
        return np.asarray(place.azimuth_elevation_deg(offset_km, view.tai_s)[1] < _LOWEST_DEG)
    if isinstance(reference, str):
        return np.zeros(position_km.shape[:-1], bool)
    toward = reference_direction(reference, view, others)
    reach_km = np.array(np.inf)
    if isinstance(reference, OtherObject):
        reach_km = length(others[reference.norad_id].state_gcrs(view.tai_s)[0] - position_km)
    nearest_km = position_km + np.clip(-dot(position_km, toward), 0, reach_km)[..., None] * toward
    return np.asarray(length(nearest_km) < EARTH_RADIUS_KM)


def body_from_gcrs(mode: Mode, view: View, others: Mapping[int, Propagator], roll_rad: Array) -> Array:
    """Attitude matrices of shape (rolls, ..., 3, 3), each turned by one `roll_rad` about the pointing axis.

    Where the mode leaves the roll open, zero roll is tied to the orbit, so that one constant angle describes
    a satellite that holds its attitude.
    """
    axis = np.array(mode.point.axis)
    if mode.roll:
        second_axis = np.array(mode.roll.axis)
        toward = mode.roll.toward
    else:
        second_axis = axis
        toward = "nadir" if mode.point.at == "orbit-normal" else "orbit-normal"
    in_body = _triad(axis, second_axis)
    in_gcrs = _triad(reference_direction(mode.point.at, view, others), reference_direction(toward, view, others))
    turns = np.zeros((len(roll_rad), 3, 3))
    turns[:, 0, 0] = 1
    turns[:, 1, 1] = turns[:, 2, 2] = np.cos(roll_rad)
    turns[:, 1, 2], turns[:, 2, 1] = np.sin(roll_rad), -np.sin(roll_rad)
    return np.asarray(np.einsum("rij,...jk->r...ik", in_body.T @ turns, in_gcrs))


def _triad(first: Array, second: Array) -> Array:
    """Orthonormal rows: `first`, then toward `second`. If the two are parallel, any roll is as near."""
    across = np.cross(first, second)
    least_aligned = np.eye(3)[np.abs(first).argmin(axis=-1)]
    across = unit(np.where(length(across)[..., None] > 1e-9, across, np.cross(first, least_aligned)))
    return np.stack([first, np.cross(across, first), across], axis=-2)


def slewed(first: Array, second: Array, progress: Array) -> Array:
    """Attitude matrices on the short way between two histories, starting and stopping gently as `progress` goes
    from 0 to 1."""
    share = (1 - np.cos(np.pi * np.clip(progress, 0, 1))) / 2
    turns_rad = Rotation.from_matrix((second @ first.swapaxes(-1, -2)).reshape(-1, 3, 3)).as_rotvec()
    return np.asarray(Rotation.from_rotvec(turns_rad * share.reshape(-1, 1)).as_matrix().reshape(first.shape) @ first)
