"""The schema of a configurations file: a spacecraft's rival mass properties, which may change as a part turns."""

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
# Published tables round their moments, so a thin plate's may break the triangle inequality a little.
_TRIANGLE_TOLERANCE = 1.05


def _as_matrix(inertia: Vector | _Matrix) -> Array:
    return np.diag(inertia) if np.ndim(inertia) == 1 else np.array(inertia)


def _checked_inertia(inertia: Vector | _Matrix) -> Vector | _Matrix:
    matrix = _as_matrix(inertia)
    minor, intermediate, major = np.linalg.eigvalsh(matrix)
    if not np.allclose(matrix, matrix.T) or minor <= 0:
        raise ValueError("an inertia is three positive moments, or a symmetric matrix with positive principal moments")
    if major > _TRIANGLE_TOLERANCE * (minor + intermediate):
        raise ValueError("no body has one principal moment larger than the other two together")
    return inertia


_Inertia = Annotated[Vector | _Matrix, AfterValidator(_checked_inertia)]


class Part(Schema):
    """An appendage that turns about a pivot on the bus. Vectors are in the bus's frame, with the part at angle zero.

    It stands at `angle_deg + swing_deg * cos(2 pi t / period_s + phase_deg) + rate_deg_s * t` about `axis`, with
    `t` counted from the first row of the telemetry.

    Attributes:
        inertia_kg_m2: About its own centre of mass, as three principal moments or a matrix.
        mass_kg: The mass of the part alone.
        pivot_m: The pivot, from the bus's centre of mass.
        arm_m: The part's centre of mass, from the pivot.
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
        """The part's motion relative to the bus at the times `elapsed_s`, shape (n,).

        Returns:
            Its rotation matrices, shape (n, 3, 3), and its angular velocities in rad/s, shape (n, 3).
        """
        phase_rad = 2 * np.pi * elapsed_s / self.period_s + np.radians(self.phase_deg)
        angle_deg = self.angle_deg + self.swing_deg * np.cos(phase_rad) + self.rate_deg_s * elapsed_s
        rate_deg_s = self.rate_deg_s - 2 * np.pi / self.period_s * self.swing_deg * np.sin(phase_rad)
        rotations = Rotation.from_rotvec(np.outer(angle_deg, self.axis), degrees=True).as_matrix()
        return rotations, np.outer(np.radians(rate_deg_s), self.axis)


class Configuration(Schema):
    """One hypothesis for a spacecraft's mass properties: a rigid bus, and any parts that move on it.

    Attributes:
        name: What results call this hypothesis.
        inertia_kg_m2: The bus's, about its own centre of mass, as three principal moments or a matrix.
        mass_kg: The bus's. Without it, the spacecraft's centre of mass stays at that of the bus.
        parts: The appendages.
        as_hess: Whether a part changes the inertia as in Hess (2016, Eq 3.40), where its pivot and arm count apart,
            and its own momentum not at all.
    """

    name: str = Field(min_length=1, max_length=60)
    inertia_kg_m2: _Inertia
    mass_kg: float | None = Field(default=None, gt=0)
    parts: tuple[Part, ...] = Field(alias="part", default=())
    as_hess: bool = False

    def at(self, elapsed_s: Array) -> tuple[Array, Array]:
        """The whole spacecraft's mass properties about its centre of mass at the times `elapsed_s`, shape (n,).

        Returns:
            The inertia in kg m^2, shape (n, 3, 3), and the angular momentum that the parts' motion adds in N m s,
            shape (n, 3).
        """
        count = len(elapsed_s)
        inertia = np.tile(_as_matrix(self.inertia_kg_m2).astype(float), (count, 1, 1))
        angular_momentum = np.zeros((count, 3))
        first_moment_kg_m = np.zeros((count, 3))
        linear_momentum_kg_m_s = np.zeros((count, 3))

        # Sum about the bus's centre of mass.
        for part in self.parts:
            rotations, rate_rad_s = part.motion(elapsed_s)
            part_inertia = rotations @ _as_matrix(part.inertia_kg_m2) @ rotations.swapaxes(1, 2)
            arm_m = rotations @ part.arm_m
            if self.as_hess:
                offsets_m2 = _parallel_axis_m2(arm_m) + _parallel_axis_m2(np.array(part.pivot_m))
                inertia += part_inertia + part.mass_kg * offsets_m2
                continue
            position_m = arm_m + part.pivot_m
            velocity_m_s = np.cross(rate_rad_s, arm_m)
            inertia += part_inertia + part.mass_kg * _parallel_axis_m2(position_m)
            angular_momentum += rotate(part_inertia, rate_rad_s) + part.mass_kg * np.cross(position_m, velocity_m_s)
            first_moment_kg_m += part.mass_kg * position_m
            linear_momentum_kg_m_s += part.mass_kg * velocity_m_s

        # Shift both to the common centre of mass.
        total_kg = (self.mass_kg or np.inf) + sum(part.mass_kg for part in self.parts)
        inertia -= _parallel_axis_m2(first_moment_kg_m) / total_kg
        angular_momentum -= np.cross(first_moment_kg_m, linear_momentum_kg_m_s) / total_kg
        return inertia, angular_momentum


def _parallel_axis_m2(offset_m: Array) -> Array:
    """The parallel-axis term for each kilogram at the offset r: |r|^2 I - r r'."""
    outer_product = offset_m[..., :, None] * offset_m[..., None, :]
    return np.asarray(dot(offset_m, offset_m)[..., None, None] * np.eye(3) - outer_product)


class Configurations(Schema):
    """A whole file, which has one `[[configuration]]` table for each hypothesis."""

    configurations: tuple[Configuration, ...] = Field(alias="configuration", min_length=1, max_length=100)

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = {configuration.name for configuration in self.configurations}
        if len(names) < len(self.configurations):
            raise ValueError("two configurations have the same name; give each its own")
        return self


def read_configurations(path: Path) -> tuple[Configuration, ...]:
    """Read the TOML or JSON file at `path`. A mistake in it raises an `InputError` that names the key."""
    return validate(Configurations, read_document(path), str(path)).configurations
