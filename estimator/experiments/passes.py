"""A simulated pass of an object that points, and its light curve."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy.spatial.transform import Rotation

from estimator.attitude.filter import Brightness, brightness_points
from estimator.experiments.flight import Camera, Positive, Size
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

_FAINTEST_MAGNITUDE = 18.0


class MeanElements(Schema):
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
        return Propagator(ElementSet(epoch_tai_s=parse_utc(self.epoch), **self.model_dump(exclude={"epoch"})))


class Mismatch(Schema):
    """How the truth differs from the model. With an `exponent`, every facet follows Ashikhmin and Shirley's law
    in place of its own, with the same matt albedo and with `gloss` more than it mirrored."""

    exponent: Positive | None = None
    gloss: float = Field(0.05, ge=0, le=0.5)
    facet_error: Size = 0.0
    offset_magnitude: float = 0.0
    outlier_share: float = Field(0.0, ge=0, le=1)

    def facets(self, model: TargetModel, rng: np.random.Generator) -> list[Facet]:
        built = []
        for facet in model.facets:
            changes: dict[str, object] = {
                "area_m2": facet.area_m2 * 10 ** (-0.4 * self.offset_magnitude) * rng.lognormal(0, self.facet_error)
            }
            if self.exponent:
                diffuse, mirrored = facet.material.diffuse_and_mirrored
                coat = min(mirrored + self.gloss * diffuse, 0.9)
                changes["material"] = AshikhminShirley(
                    albedo=min(diffuse / (1 - coat), 1), specular=coat, exponent=self.exponent
                )
            built.append(facet.model_copy(update=changes))
        return built


class PassSetup(Schema):
    """`scintillation` is the relative deviation of the air's transmission, which adds to the `camera`'s noise.

    The object turns away from its mode at `drift_deg_s`, about an axis across the one that it points.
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
    scintillation: Size = 0.0
    drift_deg_s: Size = 0.0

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
        tai_s = parse_utc(self.start) + np.arange(0, self.duration_s, self.cadence_s)
        view = view_from(Site(*self.site), self.elements.propagator, tai_s)
        if not view.sunlit_fraction.any():
            raise InputError("setup: the object is in the Earth's shadow throughout; choose another start")
        return view

    @property
    def subjects(self) -> dict[int, Propagator]:
        return {other.norad_id: other.propagator for other in self.others}

    def attitudes(self, mode: Mode, view: View, rng: np.random.Generator) -> Array:
        """Matrices from GCRS to the body. A roll that the mode leaves open is drawn."""
        roll_rad = rng.uniform(0, 2 * np.pi, 1)
        held = body_from_gcrs(mode, view, self.subjects, 0 * roll_rad if mode.roll else roll_rad)[0]
        drift_deg_s = self.drift_deg_s * unit(np.cross(mode.point.axis, rng.normal(size=3)))
        return np.asarray(
            Rotation.from_rotvec(np.outer(view.tai_s - view.tai_s[0], drift_deg_s), True).as_matrix() @ held
        )


@dataclass(frozen=True)
class Curve:
    """Only the points at which the object was seen. `quaternions` are the true ones."""

    view: View
    magnitudes: Array
    sigmas: Array
    quaternions: Array
    points: list[Brightness]

    @property
    def elapsed_s(self) -> Array:
        return np.asarray(self.view.tai_s - self.view.tai_s[0])


def observe(setup: PassSetup, view: View, attitudes: Array, rng: np.random.Generator) -> Curve:
    true = magnitude_of(Lighting(setup.mismatch.facets(setup.model, rng), attitudes, view).fluxes().sum(axis=-1))
    is_seen = true < _FAINTEST_MAGNITUDE
    true = true[is_seen]
    view = view[is_seen]
    variances = np.tile([0, 0, (setup.sigma_magnitude / MAGNITUDES_PER_E_FOLD) ** 2], (len(true), 1))
    if camera := setup.camera:
        signal_e = camera.signal_e(true)
        variances = np.stack(
            [camera.floor_e2 / signal_e**2, 1 / signal_e, np.full(len(true), setup.scintillation**2)], 1
        )
    sigmas = MAGNITUDES_PER_E_FOLD * np.sqrt(variances.sum(axis=1))
    glints = (rng.random(len(true)) < setup.mismatch.outlier_share) * rng.uniform(0.5, 3, len(true))
    magnitudes = true + sigmas * rng.normal(size=len(true)) - glints
    quaternions = unit(Rotation.from_matrix(attitudes[is_seen]).inv().as_quat())
    return Curve(view, magnitudes, sigmas, quaternions, brightness_points(view, magnitudes, variances))
