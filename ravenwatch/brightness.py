"""The forward model: how bright a target model is in a given attitude."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from skymodel import View
from skymodel.arrays import Array
from skymodel.targets.brightness import Lighting, magnitude_of
from skymodel.targets.model import TargetModel


def model_magnitudes(model: TargetModel, view: View, quaternions: ArrayLike) -> Array:
    """Return a model's apparent magnitudes above the atmosphere, with its range and the Earth's shadow allowed for.

    Args:
        model: The object's shape and materials. Its facets do not shade one another.
        view: The object as a site sees it, at n times.
        quaternions: Its attitudes, from the body frame to GCRS with the scalar last, as in SciPy's `Rotation`.
            Shape (n, 4), or (4,) for one that is held throughout.

    Returns:
        Shape (n,). A magnitude is infinite if no facet is both lit and seen.
    """
    body_from_gcrs = Rotation.from_quat(np.array(quaternions, float)).inv().as_matrix()
    return magnitude_of(Lighting(model.facets, body_from_gcrs, view).fluxes().sum(axis=-1))
