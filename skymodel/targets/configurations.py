"""A spacecraft's rival configurations, each with an inertia that may change as a part turns. It is a file's schema."""

from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator
from scipy.spatial.transform import Rotation

from skymodel.arrays import Array, dot, rotate
from skymodel.files.document import read_document
from skymodel.files.toml import Schema, validate
from skymodel.targets.facet import BodyAxis, Vector

_Matrix = tuple[Vector, Vector, Vector]


def _as_matrix(inertia: Vector | _Matrix) -> Array:
    return np.diag(inertia) if np.ndim(inertia) == 1 else np.array(inertia)


def _checked(inertia: Vector | _Matrix) -> Vector | _Matrix:
    matrix = _as_matrix(inertia)
    least, middle, most = np.linalg.eigvalsh(matrix)
    if not np.allclose(matrix, matrix.T) or least <= 0:
        raise ValueError("an inertia is three positive moments, or a symmetric matrix with positive principal moments")
    # Published tables round their moments, so a thin plate's may break the rule a little.
    if most > 1.05 * (least + middle):
        raise ValueError("no body has one principal moment larger than the other two together")
    return inertia


_Inertia = Annotated[Vector | _Matrix, AfterValidator(_checked)]


class Part(Schema):
    """Its centre of mass is `arm_m` from a pivot at `pivot_m`, and its inertia is about that centre.

    It stands at `angle_deg + swing_deg * cos(2 pi t / period_s + phase_deg) + rate_deg_s * t` about `axis`, with
    `t` counted from the first row of the telemetry.
    """

    inertia_kg_m2: _Inertia
    mass_kg: float = Field(gt=0)
    pivot_m: Vector = (0.0, 0.0, 0.0)
    arm_m: Vector = (0.0, 0.0, 0.0)
    axis: BodyAxis = (0.0, 1.0, 0.0)
    angle_deg: float = 0.0
    swing_deg: float = 0.0
    period_s: float = Field(300.0, gt=0)
    phase_deg: float = 0.0
    rate_deg_s: float = 0.0

    def motion(self, elapsed_s: Array) -> tuple[Array, Array]:
        """Its turn as matrices, and its angular velocity on the bus."""
        phase_rad = 2 * np.pi * elapsed_s / self.period_s + np.radians(self.phase_deg)
        angle_deg = self.angle_deg + self.swing_deg * np.cos(phase_rad) + self.rate_deg_s * elapsed_s
        rate_deg_s = self.rate_deg_s - 2 * np.pi / self.period_s * self.swing_deg * np.sin(phase_rad)
        return Rotation.from_rotvec(np.outer(angle_deg, self.axis), True).as_matrix(), np.outer(
            np.radians(rate_deg_s), self.axis
        )


class Configuration(Schema):
    """`inertia_kg_m2` is the bus's, about its own centre of mass; without `mass_kg` that centre stays put.

    With `as_hess`, a part changes the inertia as in Hess (2016, Eq 3.40): its pivot and arm count apart, and its own
    momentum not at all.
    """

    name: str = Field(min_length=1, max_length=60)
    inertia_kg_m2: _Inertia
    mass_kg: float | None = Field(default=None, gt=0)
    parts: tuple[Part, ...] = Field(alias="part", default=())
    as_hess: bool = False

    def at(self, elapsed_s: Array) -> tuple[Array, Array]:
        """The whole craft's inertia about its centre of mass, and the momentum that its parts' motion adds."""
        inertia = np.tile(_as_matrix(self.inertia_kg_m2).astype(float), (len(elapsed_s), 1, 1))
        momentum, moment_kg_m, drift_kg_m_s = np.zeros((3, len(elapsed_s), 3))
        for part in self.parts:
            turns, rate_rad_s = part.motion(elapsed_s)
            own = turns @ _as_matrix(part.inertia_kg_m2) @ turns.swapaxes(1, 2)
            arm_m = turns @ part.arm_m
            if self.as_hess:
                inertia += own + part.mass_kg * (_off_axis(arm_m) + _off_axis(np.array(part.pivot_m)))
                continue
            place_m = arm_m + part.pivot_m
            velocity_m_s = np.cross(rate_rad_s, arm_m)
            inertia += own + part.mass_kg * _off_axis(place_m)
            momentum += rotate(own, rate_rad_s) + part.mass_kg * np.cross(place_m, velocity_m_s)
            moment_kg_m = moment_kg_m + part.mass_kg * place_m
            drift_kg_m_s = drift_kg_m_s + part.mass_kg * velocity_m_s
        total_kg = (self.mass_kg or np.inf) + sum(part.mass_kg for part in self.parts)
        return inertia - _off_axis(moment_kg_m) / total_kg, momentum - np.cross(moment_kg_m, drift_kg_m_s) / total_kg


def _off_axis(place_m: Array) -> Array:
    """The parallel-axis term for each kilogram."""
    return np.asarray(
        dot(place_m, place_m)[..., None, None] * np.eye(3) - place_m[..., :, None] * place_m[..., None, :]
    )


class Configurations(Schema):
    configurations: tuple[Configuration, ...] = Field(alias="configuration", min_length=1, max_length=100)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({own.name for own in self.configurations}) < len(self.configurations):
            raise ValueError("two configurations have the same name; give each its own")
        return self


def read_configurations(path: Path) -> tuple[Configuration, ...]:
    return validate(Configurations, read_document(path), str(path)).configurations
