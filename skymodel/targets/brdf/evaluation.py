"""The compiled BRDF of a surface of any law, which chooses the law's kernel by its code."""

import hashlib
import math
from pathlib import Path
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

from skymodel.arrays import Array, kernel, tagged_kernel
from skymodel.targets.brdf.optics import LAMBERTIAN, LAW_CODE, Angles, Surface
from skymodel.targets.brdf.registry import LAW_MODULES, LawKernel, law_kernels

_MIN_COS2_HALF = 1e-12  # keeps the half vector defined at a phase angle of 180 degrees
# The choice among the laws is inlined into `brdf`, so that it costs no more than a chain of `if` statements.
_INLINED = {"forceinline": True, "error_model": "numpy"}


def _digest_of_laws() -> str:
    """A tag that changes when a law is added or edited, so that no cached kernel keeps the laws as they were."""
    digest = hashlib.sha256()
    for name in LAW_MODULES:
        digest.update(Path(__file__).with_name(f"{name}.py").read_bytes())
    return digest.hexdigest()[:8]


def _apply_law(surface: Surface, angles: Angles) -> float:
    """Call the kernel of the surface's law. Kernels get the compiled form below in place of this one."""
    return law_kernels()[int(surface[LAW_CODE])](surface, angles)


def _unknown_law(surface: Surface, angles: Angles) -> float:
    return math.nan


def _branch(code: int, law_kernel: LawKernel, otherwise: LawKernel) -> LawKernel:
    """A function that calls `law_kernel` for a surface with this `code`, and `otherwise` for any other."""

    def branch(surface: Surface, angles: Angles) -> float:
        if surface[LAW_CODE] == code:
            return law_kernel(surface, angles)
        return otherwise(surface, angles)

    branch.__qualname__ += f"_{code}"  # machine code is linked by name, so each branch needs its own
    return branch


def _compile_apply_law(surface: Surface, angles: Angles) -> Any:
    """Chain a branch for each law. Numba cannot cache a kernel that looks its functions up in a table."""
    chain: LawKernel = _unknown_law
    for code, law_kernel in law_kernels().items():
        chain = _branch(code, law_kernel, register_jitable(**_INLINED)(chain))
    return chain


overload(_apply_law, jit_options=_INLINED)(_compile_apply_law)


@tagged_kernel(_digest_of_laws())
def brdf(surface: Surface, cos_incidence: float, cos_emission: float, cos_phase: float, cos2_azimuth: float) -> float:
    """The BRDF of one surface in one geometry, per steradian.

    Args:
        surface: The material's packed parameters.
        cos_incidence: Between the normal and the Sun.
        cos_emission: Between the normal and the observer.
        cos_phase: Between the Sun and the observer.
        cos2_azimuth: The squared cosine of the half vector's azimuth from the facet's grain.

    Returns:
        The law's value. A facet that is unlit or unseen gets the Lambertian value, which is at least finite.
    """
    law, albedo = surface[:2]
    if law == LAMBERTIAN or cos_incidence <= 0 or cos_emission <= 0:
        return albedo / math.pi

    cos_half = math.sqrt(max((1 + cos_phase) / 2, _MIN_COS2_HALF))
    cos_tilt = min((cos_incidence + cos_emission) / (2 * cos_half), 1.0)
    return _apply_law(surface, Angles(cos_incidence, cos_emission, cos_phase, cos_half, cos_tilt, cos2_azimuth))


@kernel
def brdfs(surface: Surface, cos_incidence: Array, cos_emission: Array, cos_phase: Array, cos2_azimuth: Array) -> Array:
    """`brdf` for one `surface` in many geometries.

    `cos_incidence`, `cos_emission`, `cos_phase`, `cos2_azimuth` and the result all have shape (n,).
    """
    values = np.empty(len(cos_incidence))
    for index in range(len(values)):
        values[index] = brdf(surface, cos_incidence[index], cos_emission[index], cos_phase[index], cos2_azimuth[index])
    return values
