"""The physical-optics law of He et al. (1991): diffraction by a surface with Gaussian heights."""

import math
from typing import Literal

from pydantic import Field

from skymodel.arrays import kernel
from skymodel.constants import AU_KM, SUN_RADIUS_KM
from skymodel.targets.brdf.optics import Angles, Surface, fresnel_reflectance
from skymodel.targets.brdf.schema import Fraction, ReflectanceLaw

HE = 6

_WAVELENGTH_UM = 0.55  # the middle of the V band
_SUN_RADIUS_RAD = SUN_RADIUS_KM / AU_KM
_NEWTON_STEPS = 8  # a fixed number, since the equation that they solve is smooth and has one root


class He(ReflectanceLaw):
    """A Lambertian base with the Sun's mirror image and a diffracted lobe around it.

    Attributes:
        specular: The weight of the image and the lobe.
        length_um: The correlation length of the surface's heights.
        height_um: Their standard deviation.
        refractive_index: The material's real index, for the Fresnel factor.
    """

    law: Literal["he"] = "he"
    specular: Fraction
    length_um: float = Field(gt=0, le=1000)
    height_um: float = Field(ge=1e-3, le=10)
    refractive_index: float = Field(gt=1, le=100)

    def parameters(self) -> tuple[float, ...]:
        return HE, self.albedo, self.specular, self.length_um, self.height_um, self.refractive_index


@kernel
def _he(surface: Surface, angles: Angles) -> float:
    _, albedo, weight, length_um, height_um, refractive_index = surface
    diffraction = _diffraction(length_um, height_um, angles.cos_incidence, angles.cos_emission, angles.cos_phase)
    lobe = fresnel_reflectance(refractive_index, angles.cos_half) * diffraction
    return albedo / math.pi + weight * lobe


@kernel
def _diffraction(
    length_um: float, height_um: float, cos_incidence: float, cos_emission: float, cos_phase: float
) -> float:
    """The mirror image and the diffracted lobe, per steradian and short of the Fresnel factor.

    Henderson's Eqs 6.9 to 6.17 give the image's strength alone, and spread it over all directions.
    """
    rms_slope = 2 * height_um / length_um
    lit_fraction, hidden_from_sun = _shadowing(rms_slope, cos_incidence)
    seen_fraction, hidden_from_observer = _shadowing(rms_slope, cos_emission)
    # At grazing angles only the peaks are seen, and the surface seems smoother.
    visible_height = _visible_height((hidden_from_sun + hidden_from_observer) / math.sqrt(8 * math.pi))

    # The scattering vector is the sum of the unit vectors to the Sun and to the observer.
    scattering_normal = cos_incidence + cos_emission
    scattering_norm2 = 2 * (1 + cos_phase)
    scattering_in_plane2 = max(scattering_norm2 - scattering_normal**2, 0.0)
    wavenumber = 2 * math.pi / _WAVELENGTH_UM
    # This is the g of Eq 6.12, for the smoother surface.
    phase_variance = (wavenumber * height_um * scattering_normal) ** 2 / (1 + visible_height**2)

    series = _diffraction_series(phase_variance, scattering_in_plane2 * (wavenumber * length_um) ** 2 / 4)
    amplitude = scattering_norm2 / scattering_normal * wavenumber * length_um / 4
    value = amplitude**2 * series / (math.pi * cos_incidence * cos_emission)

    cos_from_mirror_ray = 2 * cos_incidence * cos_emission - cos_phase
    if cos_from_mirror_ray > math.cos(_SUN_RADIUS_RAD):
        # Eqs 6.16 and 6.17, spread over the Sun's disc.
        value += math.exp(-phase_variance) / (math.pi * _SUN_RADIUS_RAD**2 * cos_incidence)
    return value * lit_fraction * seen_fraction  # Eq 6.11


@kernel
def _visible_height(hidden: float) -> float:
    """The mean height z of what is lit and seen, in rms heights: the root of z = `hidden` exp(-z^2 / 2)."""
    height = 0.0
    for _ in range(_NEWTON_STEPS):
        right_side = hidden * math.exp(-(height**2) / 2)
        height += (right_side - height) / (1 + height * right_side)
    return height


@kernel
def _diffraction_series(phase_variance: float, decay: float) -> float:
    """The sum over orders m of Poisson(m; `phase_variance`) exp(-`decay` / m) / m."""
    # Only orders within eight standard deviations of the Poisson mean count, and a dozen more if the mean is small.
    half_width = 8 * math.sqrt(phase_variance) + 12
    order = max(1.0, math.floor(phase_variance - half_width))
    poisson = math.exp(order * math.log(phase_variance) - phase_variance - math.lgamma(order + 1))
    series = 0.0
    while order < phase_variance + half_width:
        series += poisson / order * math.exp(-decay / order)
        order += 1
        poisson *= phase_variance / order
    return series


@kernel
def _shadowing(rms_slope: float, cosine: float) -> tuple[float, float]:
    """The fraction of a Gaussian surface in view (Smith 1967), and He's measure K of what is hidden."""
    tangent = math.sqrt(max(1 - cosine**2, 1e-20)) / cosine
    relative_ray_slope = 1 / (rms_slope * tangent)
    tail = math.erfc(relative_ray_slope)
    smith_lambda = (math.exp(-(relative_ray_slope**2)) / (math.sqrt(math.pi) * relative_ray_slope) - tail) / 2
    fraction_in_view = (1 - tail / 2) / (1 + smith_lambda)  # Eq 6.10
    return fraction_in_view, tangent * tail


SCHEMA = He
KERNELS = {HE: _he}
