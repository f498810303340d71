"""A simulated pass of an object that points, and its light curve."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import AliasChoices, Field, model_validator
from scipy.spatial.transform import Rotation

from estimator.attitude.light_curve import LightCurvePoint, light_curve_points
from estimator.experiments.body_simulation import Camera
from estimator.experiments.outcome import NonNegative, Positive
from skymodel.arrays import Array, unit
from skymodel.constants import MAGNITUDES_PER_E_FOLD
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.errors import InputError
from skymodel.files.toml import Schema
from skymodel.targets.alternatives import UtcText
from skymodel.targets.brightness import Lighting, magnitude_of
from skymodel.targets.facet import Facet, Vector
from skymodel.targets.model import Mode, TargetModel
from skymodel.targets.pointing import body_from_gcrs
from skymodel.targets.reflectance import AshikhminShirley
from skymodel.time.utc import parse_utc
from skymodel.visibility.view import View, view_from

_FAINTEST_MAGNITUDE = 18.0  # a fainter point is left out of the curve
_GLINT_MAGNITUDES = (0.5, 3)  # an outlier is brighter than the truth by a uniform draw from this range
_MAX_SPECULAR = 0.9  # leaves the coat some light to pass to the matt layer


class MeanElements(Schema):
    """The mean elements of SGP4, as a two-line element set has them."""

    norad_id: int = Field(1, ge=1)
    epoch: UtcText
    mean_motion_rev_day: float = Field(gt=0, lt=17)
    eccentricity: float = Field(0.001, ge=0, lt=1)
    inclination_deg: float = Field(ge=0, le=180)
    ascending_node_deg: float = Field(ge=0, le=360)
    argument_of_perigee_deg: float = Field(0.0, ge=0, le=360)
    mean_anomaly_deg: float = Field(ge=0, le=360)

    @property
    def propagator(self) -> Propagator:
        """The orbit that these elements give."""
        return Propagator(ElementSet(epoch_tai_s=parse_utc(self.epoch), **self.model_dump(exclude={"epoch"})))


class Mismatch(Schema):
    """How the truth differs from the model.

    Attributes:
        exponent: If given, every facet follows Ashikhmin and Shirley's law with this exponent in place of its own law,
            with the same diffuse albedo.
        gloss: What is then added to its specular reflectance, as a fraction of that albedo.
        facet_error: The standard deviation of the logarithm of each facet's area.
        offset_magnitude: How much fainter the whole body is.
        outlier_probability: The probability that a point is a glint.
    """

    exponent: Positive | None = None
    gloss: float = Field(0.05, ge=0, le=0.5)
    facet_error: NonNegative = 0.0
    offset_magnitude: float = 0.0
    outlier_probability: float = Field(
        0.0, ge=0, le=1, validation_alias=AliasChoices("outlier_probability", "outlier_share")
    )

    def facets(self, model: TargetModel, rng: np.random.Generator) -> list[Facet]:
        """Draw the true facets that go with a model's."""
        facets = []
        for facet in model.facets:
            area_m2 = facet.area_m2 * 10 ** (-0.4 * self.offset_magnitude) * rng.lognormal(0, self.facet_error)
            changes: dict[str, object] = {"area_m2": area_m2}
            if self.exponent:
                diffuse, mirrored = facet.material.diffuse_and_mirrored
                specular = min(mirrored + self.gloss * diffuse, _MAX_SPECULAR)
                changes["material"] = AshikhminShirley(
                    albedo=min(diffuse / (1 - specular), 1), specular=specular, exponent=self.exponent
                )
            facets.append(facet.model_copy(update=changes))
        return facets


class PassSetup(Schema):
    """The setup of an experiment on one pass of an object that points.

    Attributes:
        start: The time of the first point.
        duration_s: The length of the light curve.
        cadence_s: The time between points.
        site: The latitude and longitude in degrees, and the height in metres.
        elements: The object's orbit.
        others: The orbits of any objects that its modes point at.
        model: What the estimators are told, with at least one pointing mode.
        mismatch: How the truth differs from that.
        sigma_magnitude: The noise of the magnitudes, unless there is a camera.
        camera: What sets that noise by the brightness of each point.
        scintillation: The relative standard deviation of the air's transmission, which adds to the camera's noise.
        drift_deg_s: The rate at which the object turns away from its mode, about an axis across the one that it points.
    """

    start: UtcText
    duration_s: Positive
    cadence_s: Positive
    site: Vector
    elements: MeanElements
    others: tuple[MeanElements, ...] = ()
    model: TargetModel
    mismatch: Mismatch = Mismatch.model_validate({})
    sigma_magnitude: Positive = 0.05
    camera: Camera | None = None
    scintillation: NonNegative = 0.0
    drift_deg_s: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        Site(*self.site)
        if not 10 <= self.duration_s / self.cadence_s <= 100_000:
            raise ValueError("duration_s must be from 10 to 100,000 times cadence_s")
        if not self.model.modes:
            raise ValueError("the model needs a [[mode]]")
        return self

    @property
    def view(self) -> View:
        """The object as the site sees it at each time of the pass."""
        tai_s = parse_utc(self.start) + np.arange(0, self.duration_s, self.cadence_s)
        view = view_from(Site(*self.site), self.elements.propagator, tai_s)
        if not view.sunlit_fraction.any():
            raise InputError("setup: the object is in the Earth's shadow throughout; choose another start")
        return view

    @property
    def subjects(self) -> dict[int, Propagator]:
        """The orbits of the other objects, by NORAD number."""
        return {other.norad_id: other.propagator for other in self.others}

    def attitudes(self, mode: Mode, view: View, rng: np.random.Generator) -> Array:
        """Return the true matrices from GCRS to the body, shape (n, 3, 3). An open roll is drawn at random."""
        roll_rad = rng.uniform(0, 2 * np.pi, 1)
        held = body_from_gcrs(mode, view, self.subjects, 0 * roll_rad if mode.roll else roll_rad)[0]
        drift_deg_s = self.drift_deg_s * unit(np.cross(mode.point.axis, rng.normal(size=3)))
        drifts = Rotation.from_rotvec(np.outer(view.tai_s - view.tai_s[0], drift_deg_s), degrees=True)
        return np.asarray(drifts.as_matrix() @ held)


@dataclass(frozen=True)
class SimulatedCurve:
    """A light curve, with only the n points at which the object was seen.

    Attributes:
        view: The geometry at those points.
        magnitudes: The noisy apparent magnitudes, shape (n,).
        sigmas: Their standard deviations, shape (n,).
        quaternions: The true attitudes from the body to GCRS, shape (n, 4).
        points: The same curve as the particle filter takes it.
    """

    view: View
    magnitudes: Array
    sigmas: Array
    quaternions: Array
    points: list[LightCurvePoint]

    @property
    def elapsed_s(self) -> Array:
        """The time of each point since the first."""
        return np.asarray(self.view.tai_s - self.view.tai_s[0])


def observe(setup: PassSetup, view: View, attitudes: Array, rng: np.random.Generator) -> SimulatedCurve:
    """Simulate the light curve of an object, given its true `attitudes` from GCRS to the body, shape (n, 3, 3)."""
    true_facets = setup.mismatch.facets(setup.model, rng)
    true = magnitude_of(Lighting(true_facets, attitudes, view).fluxes().sum(axis=-1))
    is_seen = true < _FAINTEST_MAGNITUDE
    true = true[is_seen]
    view = view[is_seen]

    # The terms of Coder's (2016) Eq 66 over the square of the signal: background, shot noise and scintillation.
    variances = np.tile([0, 0, (setup.sigma_magnitude / MAGNITUDES_PER_E_FOLD) ** 2], (len(true), 1))
    if setup.camera:
        signal_e = setup.camera.signal_e(true)
        variances = np.stack(
            [setup.camera.floor_e2 / signal_e**2, 1 / signal_e, np.full(len(true), setup.scintillation**2)], 1
        )
    sigmas = MAGNITUDES_PER_E_FOLD * np.sqrt(variances.sum(axis=1))

    is_outlier = rng.random(len(true)) < setup.mismatch.outlier_probability
    glints = is_outlier * rng.uniform(*_GLINT_MAGNITUDES, len(true))
    magnitudes = true + sigmas * rng.normal(size=len(true)) - glints
    quaternions = unit(Rotation.from_matrix(attitudes[is_seen]).inv().as_quat())
    return SimulatedCurve(view, magnitudes, sigmas, quaternions, light_curve_points(view, magnitudes, variances))
