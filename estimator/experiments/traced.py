"""Made-up observing records of ray-traced spacecraft, drawn at random for the experiments on signatures."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import trimesh
from pydantic import Field, field_validator
from scipy.spatial.transform import Rotation

from skymodel.constants import DAY_S, EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError
from skymodel.files.toml import Schema
from skymodel.measurements.record import Measurement
from skymodel.raytracing.designs import DESIGNS, any_finish, six_sided_facets
from skymodel.raytracing.satellite import Law, Photometer, TrueAttitude, observable_windows, some_of
from skymodel.raytracing.scene import Part, Spacecraft
from skymodel.sky.directions import ra_dec_deg
from skymodel.targets.model import TargetModel, parse_model
from skymodel.time.interval import Interval
from skymodel.time.utc import parse_utc

# The verdict that is right for each true law, and the mode of `six_sided_model` that is.
TRUE_VERDICTS = {
    "nadir": "earth",
    "yaw-steering": "earth",
    "velocity": "earth",
    "sun": "sun",
    "inertial": "inertial",
    "spinning": "spinning",
}
TRUE_MODES = {"nadir": "nadir", "velocity": "velocity", "sun": "sun", "inertial": "star"}
_YEAR_START_TAI_S = parse_utc("2025-01-01T00:00:00Z")
_NORAD_ID = 70001
_MESH_SIZE_M = 6.0
_DRAWS = 50


class Campaign(Schema):
    """Each run draws a shape, one of the `laws`, an orbit, a season and `passes` of those that occur in `days`.

    The shape is one of the made-up `designs`; or, if there are `meshes`, one of those files with finishes at random.
    The model is `none`, or the `six-sided` one that drawings would give. With `odd_passes`, that many of the last
    passes are under another of the laws.
    """

    laws: tuple[Law, ...] = Field(("nadir", "yaw-steering", "sun", "inertial"), min_length=1)
    designs: tuple[str, ...] = Field(tuple(DESIGNS), min_length=1)
    meshes: tuple[Path, ...] = ()
    passes: int = Field(16, ge=1, le=2000)
    odd_passes: int = Field(0, ge=0)
    days: float = Field(60, gt=0, le=4000)
    site: tuple[float, float, float] = (35.88, -106.67, 2650.0)
    altitudes_km: tuple[float, float] = (600.0, 1300.0)
    inclinations_deg: tuple[float, float] = (45.0, 100.0)
    longest_pass_s: float = Field(600.0, gt=0)
    cadence_s: float = Field(4.0, ge=0.01)
    model: Literal["none", "six-sided"] = "none"

    @field_validator("designs")
    @classmethod
    def _check(cls, designs: tuple[str, ...]) -> tuple[str, ...]:
        if unknown := set(designs) - DESIGNS.keys():
            raise ValueError(f"{min(unknown)!r} is not one of {', '.join(DESIGNS)}")
        return designs


@dataclass(frozen=True)
class Record:
    """The light curves, one for each pass, and the truth behind them. `odd` is the attitude of the odd passes."""

    elements: ElementSet
    curves: list[list[Measurement]]
    attitude: TrueAttitude
    odd: TrueAttitude
    model: TargetModel | None


def draw_record(campaign: Campaign, rng: np.random.Generator) -> Record:
    parts = _parts(campaign, rng)
    spacecraft = Spacecraft(parts, rng)
    site = Site(*campaign.site)
    law, *others = (campaign.laws[number] for number in rng.permutation(len(campaign.laws)))
    attitude = _attitude(law, rng)
    odd = _attitude(others[0] if others else "inertial", rng)
    elements, windows = _orbit_and_windows(campaign, site, rng)
    photometer = Photometer(cadence_s=campaign.cadence_s)
    attitudes = [attitude] * (len(windows) - campaign.odd_passes) + [odd] * campaign.odd_passes
    curves = [
        photometer.observe(spacecraft, own, elements, site, window, rng)
        for own, window in zip(attitudes, windows, strict=False)
    ]
    star = odd if odd.law == "inertial" and campaign.odd_passes else attitude
    model = six_sided_model(parts, star) if campaign.model == "six-sided" else None
    return Record(elements, curves, attitude, odd, model)


def six_sided_model(parts: list[Part], star: TrueAttitude) -> TargetModel:
    """With four modes, of which `star` is the fixed attitude of that argument."""
    _, y_axis, z_axis = Rotation.from_quat(star.fixed_quaternion).as_matrix().T
    y_at, z_at = (
        dict(zip(("ra_deg", "dec_deg"), map(float, ra_dec_deg(axis)), strict=True)) for axis in (y_axis, z_axis)
    )
    modes = [
        {"name": name, "point": {"axis": "+z", "at": at}, "roll": {"axis": "+y", "toward": toward}}
        for name, at, toward in (
            ("nadir", "nadir", "orbit-normal"),
            ("sun", "sun", "orbit-normal"),
            ("star", z_at, y_at),
            ("velocity", "velocity", "orbit-normal"),
        )
    ]
    return parse_model({"name": "six-sided", "facet": six_sided_facets(parts), "mode": modes}, "a six-sided model")


def _attitude(law: Law, rng: np.random.Generator) -> TrueAttitude:
    period_s = float(np.exp(rng.uniform(np.log(15), np.log(150))))
    return TrueAttitude(law, tuple(Rotation.from_quat(rng.normal(size=4)).as_quat().tolist()), period_s)


def _parts(campaign: Campaign, rng: np.random.Generator) -> list[Part]:
    if not campaign.meshes:
        return DESIGNS[campaign.designs[rng.integers(len(campaign.designs))]](rng)
    path = campaign.meshes[rng.integers(len(campaign.meshes))]
    try:
        mesh = trimesh.load(path, force="mesh")
        mesh.apply_translation(-mesh.bounds.mean(axis=0)).apply_scale(_MESH_SIZE_M / mesh.extents.max())
    except (OSError, ValueError, TypeError, AttributeError, NotImplementedError) as error:
        raise InputError(f"meshes: {path}: cannot be read ({error}); give an OBJ, STL or PLY file") from None
    # The core of a spacecraft and its appendages are seldom finished alike.
    is_core = np.linalg.norm(mesh.triangles_center, axis=1) < _MESH_SIZE_M / 4
    groups = [np.flatnonzero(is_core == own) for own in (True, False)]
    return [Part(mesh.submesh([faces], append=True), any_finish(rng)) for faces in groups if len(faces)]


def _orbit_and_windows(campaign: Campaign, site: Site, rng: np.random.Generator) -> tuple[ElementSet, list[Interval]]:
    for _ in range(_DRAWS):
        epoch_tai_s = _YEAR_START_TAI_S + rng.uniform(0, 365) * DAY_S
        radius_km = EARTH_RADIUS_KM + rng.uniform(*campaign.altitudes_km)
        rev_day = float(np.sqrt(EARTH_GM_KM3_S2 / radius_km**3) * DAY_S / (2 * np.pi))
        angles_deg = rng.uniform(0, 360, 3).tolist()
        elements = ElementSet(
            _NORAD_ID, epoch_tai_s, rev_day, 1e-3, rng.uniform(*campaign.inclinations_deg), *angles_deg
        )
        span = Interval(epoch_tai_s - campaign.days * DAY_S / 2, epoch_tai_s + campaign.days * DAY_S / 2)
        windows = some_of(observable_windows(elements, site, span), campaign.passes, rng)
        if len(windows) == campaign.passes:
            return replace(elements, name="TRACED"), [_part_of(own, campaign.longest_pass_s, rng) for own in windows]
    raise InputError(f"passes: no such orbit has {campaign.passes} in {campaign.days:g} days; allow more days")


def _part_of(window: Interval, longest_s: float, rng: np.random.Generator) -> Interval:
    start_tai_s = window.start_tai_s + rng.random() * max(window.duration_s - longest_s, 0)
    return Interval(start_tai_s, min(start_tai_s + longest_s, window.end_tai_s))
