"""Made-up observing records of ray-traced spacecraft, drawn at random for the experiments on signatures."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import trimesh
from pydantic import AliasChoices, Field, field_validator
from scipy.spatial.transform import Rotation

from skymodel.arrays import Array
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError
from skymodel.files.toml import Schema
from skymodel.measurements.record import Measurement
from skymodel.raytracing.designs import DESIGNS, any_finish, six_sided_facets
from skymodel.raytracing.satellite import Law, SimulatedPhotometer, TrueAttitude, observable_windows, random_windows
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
_NORAD_ID = 70001  # made up
_MESH_SIZE_M = 6.0  # a mesh file has no unit, so its longest side is scaled to this
_MAX_ORBIT_DRAWS = 50  # orbits that are tried for one with enough passes, before the setup is blamed
_SPIN_PERIODS_S = (15, 150)  # drawn uniformly in the logarithm


class Campaign(Schema):
    """An observing campaign, for which each run draws a shape, an attitude law, an orbit and a season.

    Attributes:
        laws: The attitude laws to draw from.
        designs: The made-up spacecraft to draw from.
        meshes: Files to draw the shape from instead, which are given finishes at random.
        passes: How many passes are observed.
        anomalous_passes: How many of the last of those are under another of the laws.
        days: The time over which the passes are spread.
        site: The latitude and longitude in degrees, and the height in metres.
        altitudes_km: The range of the orbit's height.
        inclinations_deg: The range of its inclination.
        longest_pass_s: The longest that a pass is observed.
        cadence_s: The time between points.
        model: What the estimators are given: `none`, or the `six-sided` model that drawings would give.
    """

    laws: tuple[Law, ...] = Field(("nadir", "yaw-steering", "sun", "inertial"), min_length=1)
    designs: tuple[str, ...] = Field(tuple(DESIGNS), min_length=1)
    meshes: tuple[Path, ...] = ()
    passes: int = Field(16, ge=1, le=2000)
    anomalous_passes: int = Field(0, ge=0, validation_alias=AliasChoices("anomalous_passes", "odd_passes"))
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
        unknown = set(designs) - DESIGNS.keys()
        if unknown:
            raise ValueError(f"{min(unknown)!r} is not one of {', '.join(DESIGNS)}")
        return designs


@dataclass(frozen=True)
class TracedRecord:
    """The light curves of one made-up object, and the truth behind them.

    Attributes:
        elements: Its orbit.
        curves: The measurements of each pass, in time order. A pass may have none.
        attitude: Its attitude in the ordinary passes.
        anomalous: Its attitude in the anomalous passes.
        model: The rough model that the estimators are given, if any.
    """

    elements: ElementSet
    curves: list[list[Measurement]]
    attitude: TrueAttitude
    anomalous: TrueAttitude
    model: TargetModel | None


def draw_record(campaign: Campaign, rng: np.random.Generator) -> TracedRecord:
    """Draw a spacecraft, its attitude and its orbit, and ray-trace its passes.

    Raises:
        InputError: A mesh cannot be read, or no such orbit has enough passes.
    """
    parts = _parts(campaign, rng)
    spacecraft = Spacecraft(parts, rng)
    site = Site(*campaign.site)
    law, *others = (campaign.laws[number] for number in rng.permutation(len(campaign.laws)))
    attitude = _attitude(law, rng)
    anomalous = _attitude(others[0] if others else "inertial", rng)
    elements, windows = _orbit_and_windows(campaign, site, rng)

    photometer = SimulatedPhotometer(cadence_s=campaign.cadence_s)
    attitudes = [attitude] * (len(windows) - campaign.anomalous_passes) + [anomalous] * campaign.anomalous_passes
    curves = [
        photometer.observe(spacecraft, true_attitude, elements, site, window, rng)
        for true_attitude, window in zip(attitudes, windows, strict=False)
    ]

    star = anomalous if anomalous.law == "inertial" and campaign.anomalous_passes else attitude
    model = six_sided_model(parts, star) if campaign.model == "six-sided" else None
    return TracedRecord(elements, curves, attitude, anomalous, model)


def six_sided_model(parts: list[Part], star: TrueAttitude) -> TargetModel:
    """Return the rough model that drawings of a spacecraft would give, with four pointing modes.

    Args:
        parts: The true spacecraft.
        star: Its fixed attitude becomes the mode named `star`.
    """
    _, y_axis, z_axis = Rotation.from_quat(star.fixed_quaternion).as_matrix().T
    modes = [
        {"name": name, "point": {"axis": "+z", "at": at}, "roll": {"axis": "+y", "toward": toward}}
        for name, at, toward in (
            ("nadir", "nadir", "orbit-normal"),
            ("sun", "sun", "orbit-normal"),
            ("star", _sky_position(z_axis), _sky_position(y_axis)),
            ("velocity", "velocity", "orbit-normal"),
        )
    ]
    return parse_model({"name": "six-sided", "facet": six_sided_facets(parts), "mode": modes}, "a six-sided model")


def _sky_position(direction_gcrs: Array) -> dict[str, float]:
    ra_deg, dec_deg = ra_dec_deg(direction_gcrs)
    return {"ra_deg": float(ra_deg), "dec_deg": float(dec_deg)}


def _attitude(law: Law, rng: np.random.Generator) -> TrueAttitude:
    """Draw the fixed attitude and the spin period, of which the law uses what it needs."""
    period_s = float(np.exp(rng.uniform(*np.log(_SPIN_PERIODS_S))))
    return TrueAttitude(law, tuple(Rotation.from_quat(rng.normal(size=4)).as_quat().tolist()), period_s)


def _parts(campaign: Campaign, rng: np.random.Generator) -> list[Part]:
    """Draw a spacecraft's shape and finishes."""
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
    groups = [np.flatnonzero(is_core), np.flatnonzero(~is_core)]
    return [Part(mesh.submesh([faces], append=True), any_finish(rng)) for faces in groups if len(faces)]


def _orbit_and_windows(campaign: Campaign, site: Site, rng: np.random.Generator) -> tuple[ElementSet, list[Interval]]:
    """Draw near-circular orbits until one has enough passes, and return it with the times to observe."""
    for _ in range(_MAX_ORBIT_DRAWS):
        epoch_tai_s = _YEAR_START_TAI_S + rng.uniform(0, 365) * DAY_S
        radius_km = EARTH_RADIUS_KM + rng.uniform(*campaign.altitudes_km)
        rev_day = float(np.sqrt(EARTH_GM_KM3_S2 / radius_km**3) * DAY_S / (2 * np.pi))
        angles_deg = rng.uniform(0, 360, 3).tolist()
        elements = ElementSet(
            _NORAD_ID, epoch_tai_s, rev_day, 1e-3, rng.uniform(*campaign.inclinations_deg), *angles_deg
        )
        span = Interval(epoch_tai_s - campaign.days * DAY_S / 2, epoch_tai_s + campaign.days * DAY_S / 2)
        windows = random_windows(observable_windows(elements, site, span), campaign.passes, rng)
        if len(windows) == campaign.passes:
            observed = [_part_of(window, campaign.longest_pass_s, rng) for window in windows]
            return replace(elements, name="TRACED"), observed
    raise InputError(f"passes: no such orbit has {campaign.passes} in {campaign.days:g} days; allow more days")


def _part_of(window: Interval, longest_s: float, rng: np.random.Generator) -> Interval:
    """Draw a part of a window that lasts at most `longest_s`."""
    start_tai_s = window.start_tai_s + rng.random() * max(window.duration_s - longest_s, 0)
    return Interval(start_tai_s, min(start_tai_s + longest_s, window.end_tai_s))
