"""The reflectance laws, compiled. Equation numbers are Henderson's (2014), with her misprints mended.

A surface is six numbers: the law, the diffuse albedo, the lobe's weight and up to three for the lobe's shape.
"""

import math

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.constants import AU_KM, SUN_RADIUS_KM

LAMBERTIAN, WARD, WARD_DUER, BLINN_PHONG, LAFORTUNE, COOK_TORRANCE, HE, ASHIKHMIN_SHIRLEY = range(8)
COOK_TORRANCE_SCHLICK = 8
ASHIKHMIN_SHIRLEY_COATED = 9
Surface = tuple[float, float, float, float, float, float]

_WAVELENGTH_UM = 0.55
_SUN_RADIUS_RAD = SUN_RADIUS_KM / AU_KM
_NEGLIGIBLE_E_FOLDS = 40.0


@kernel
def surface_of(row: Array, first: int) -> Surface:
    return row[first], row[first + 1], row[first + 2], row[first + 3], row[first + 4], row[first + 5]


@kernel
def brdf(surface: Surface, cos_incidence: float, cos_emission: float, cos_phase: float, along2: float) -> float:
    """Per steradian. `along2` is the squared cosine of the half vector's azimuth from the facet's grain."""
    law, albedo, weight, first, second, third = surface
    diffuse = albedo / math.pi
    if law == LAMBERTIAN or cos_incidence <= 0 or cos_emission <= 0:
        return diffuse
    cos_half = math.sqrt(max((1 + cos_phase) / 2, 1e-12))
    cos_tilt = min((cos_incidence + cos_emission) / (2 * cos_half), 1.0)
    tan2_tilt = 1 / cos_tilt**2 - 1
    both = cos_incidence * cos_emission
    if law in (ASHIKHMIN_SHIRLEY, ASHIKHMIN_SHIRLEY_COATED):  # Eq 6.18; LaPointe (2016), Eqs 3.109 and 3.110
        if law == ASHIKHMIN_SHIRLEY_COATED:
            diffuse *= 28 / 23 * (1 - (1 - cos_incidence / 2) ** 5) * (1 - (1 - cos_emission / 2) ** 5)
        lobe = _power(cos_tilt, second * along2 + third * (1 - along2)) * math.sqrt((second + 1) * (third + 1))
        lobe *= _schlick(first, cos_half) / (8 * math.pi * cos_half * max(cos_incidence, cos_emission))
    elif law in (WARD, WARD_DUER):  # Eqs 6.2 and 6.3
        lobe = math.exp(-tan2_tilt / first**2) / (4 * math.pi * first**2 * (math.sqrt(both) if law == WARD else both))
    elif law == BLINN_PHONG:  # Eq 6.5
        lobe = (first + 2) / (2 * math.pi) * _power(cos_tilt, first)
    elif law == LAFORTUNE:  # Eq 6.6
        alignment = (first * (cos_phase - both) + second * both) / max(abs(first), abs(second))
        lobe = (third + 2) / (2 * math.pi) * _power(alignment, third)
    elif law == HE:
        lobe = _fresnel(third, cos_half) * _diffraction(first, second, cos_incidence, cos_emission, cos_phase)
    else:  # Eq 6.7, with the 4 that it lacks: without it a lobe reflects four times what the other laws' fits do
        unmasked = min(1.0, 2 * cos_tilt * min(cos_incidence, cos_emission) / cos_half)
        lobe = math.exp(-tan2_tilt / second**2) / (4 * math.pi * second**2 * cos_tilt**4) * unmasked / both
        if law == COOK_TORRANCE_SCHLICK:
            lobe *= _schlick(first, cos_half)
        else:
            lobe *= _fresnel((1 + math.sqrt(first)) / (1 - math.sqrt(first)), cos_half)
    return diffuse + weight * lobe


@kernel
def brdfs(surface: Surface, cos_incidence: Array, cos_emission: Array, cos_phase: Array, along2: Array) -> Array:
    values = np.empty(len(cos_incidence))
    for index in range(len(values)):
        values[index] = brdf(surface, cos_incidence[index], cos_emission[index], cos_phase[index], along2[index])
    return values


@kernel
def _power(cosine: float, exponent: float) -> float:
    """Far from a sharp lobe, which is nearly always, the power need not be computed."""
    if cosine <= 0 or exponent * (1 - cosine) > _NEGLIGIBLE_E_FOLDS:
        return 0.0
    return math.exp(exponent * math.log(cosine))


@kernel
def _schlick(head_on: float, cosine: float) -> float:
    return head_on + (1 - head_on) * (1 - cosine) ** 5


@kernel
def _fresnel(index: float, cosine: float) -> float:
    """For unpolarised light (Eq 6.8)."""
    g = math.sqrt(index**2 + cosine**2 - 1)
    ratio = (cosine * (g + cosine) - 1) / (cosine * (g - cosine) + 1)
    return ((g - cosine) / (g + cosine)) ** 2 * (1 + ratio**2) / 2


@kernel
def _diffraction(length_um: float, height_um: float, cos_in: float, cos_out: float, cos_phase: float) -> float:
    """He et al. (1991), short of the Fresnel factor: the Sun's mirror image and the diffracted lobe around it.

    Henderson's Eqs 6.9 to 6.17 give the image's strength alone, and spread it over all directions.
    """
    slope = 2 * height_um / length_um
    lit_in, hidden_in = _shadowing(slope, cos_in)
    lit_out, hidden_out = _shadowing(slope, cos_out)
    # At grazing angles only the peaks are seen, and the surface seems smoother.
    raised = 0.0
    hidden = (hidden_in + hidden_out) / math.sqrt(8 * math.pi)
    for _ in range(8):
        pull = hidden * math.exp(-(raised**2) / 2)
        raised += (pull - raised) / (1 + raised * pull)
    wavenumber = 2 * math.pi / _WAVELENGTH_UM
    upward = cos_in + cos_out
    across2 = 2 * (1 + cos_phase)
    phase_variance = (wavenumber * height_um * upward) ** 2 / (1 + raised**2)
    spread = max(across2 - upward**2, 0.0) * (wavenumber * length_um) ** 2 / 4
    width = 8 * math.sqrt(phase_variance) + 12
    series = 0.0
    order = max(1.0, math.floor(phase_variance - width))
    poisson = math.exp(order * math.log(phase_variance) - phase_variance - math.lgamma(order + 1))
    while order < phase_variance + width:
        series += poisson / order * math.exp(-spread / order)
        order += 1
        poisson *= phase_variance / order
    value = (across2 / upward * wavenumber * length_um / 4) ** 2 * series / (math.pi * cos_in * cos_out)
    if 2 * cos_in * cos_out - cos_phase > math.cos(_SUN_RADIUS_RAD):
        value += math.exp(-phase_variance) / (math.pi * _SUN_RADIUS_RAD**2 * cos_in)
    return value * lit_in * lit_out


@kernel
def _shadowing(slope: float, cosine: float) -> tuple[float, float]:
    """The share of a Gaussian surface in view (Smith 1967), and He's measure K of what is hidden."""
    tangent = math.sqrt(max(1 - cosine**2, 1e-20)) / cosine
    steepness = 1 / (slope * tangent)
    tail = math.erfc(steepness)
    excess = (math.exp(-(steepness**2)) / (math.sqrt(math.pi) * steepness) - tail) / 2
    return (1 - tail / 2) / (1 + excess), tangent * tail
