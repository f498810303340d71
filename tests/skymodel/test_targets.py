import numpy as np
import pytest

from skymodel import InputError, Site, View, view_from
from skymodel.arrays import angle_between_rad, rotate, unit
from skymodel.elements.propagation import Propagator
from skymodel.sky.directions import unit_vectors
from skymodel.targets.brightness import Lighting, magnitude_of
from skymodel.targets.model import Facet, Mode, parse_model
from skymodel.targets.pointing import body_from_gcrs
from skymodel.targets.reflectance import CookTorrance
from tests.orbits import GEO, LOW, SITE, best_pass

VIEW = view_from(SITE, LOW, best_pass(LOW).culmination_tai_s + np.array([-60.0, 0.0]))
MODEL = """
[[facet]]
normal = [1.0, 0.0, 0.0]
area_m2 = 2.0
material = { law = "lambertian", albedo = 0.25 }

[[mode]]
name = "nadir"
point = { axis = "+z", at = "nadir" }
roll = { axis = "+y", toward = "orbit-normal" }
"""


def test_a_faceted_ball_is_as_bright_as_the_textbook_lambertian_sphere():
    count = 2000
    normals = unit_vectors(
        np.arange(count) * 137.50776, np.degrees(np.arcsin(np.linspace(-1, 1, count) * (1 - 1 / count)))
    )
    facets = [
        Facet(normal=tuple(n), area_m2=4 * np.pi / count, material={"law": "lambertian", "albedo": 0.3})
        for n in normals
    ]
    phase_rad = np.radians(VIEW.phase_angle_deg)
    flux = (
        2
        / 3
        * 0.3
        / np.pi
        * (np.sin(phase_rad) + (np.pi - phase_rad) * np.cos(phase_rad))
        / (VIEW.range_km * 1000) ** 2
    )
    magnitudes = magnitude_of(Lighting(facets, np.eye(3), VIEW).fluxes().sum(axis=-1))
    assert magnitudes == pytest.approx(-26.74 - 2.5 * np.log10(flux), abs=0.002)


def test_nothing_shines_in_the_earths_shadow():
    hidden = View(SITE, VIEW.tai_s, -7000 * unit(VIEW.sun_gcrs_km), VIEW.velocity_gcrs_km_s)
    assert not Lighting(parse_model(MODEL, "f").facets, np.eye(3), hidden).fluxes().any()


def test_a_glossy_surface_is_reciprocal_and_reflects_its_albedo():
    material, count = CookTorrance(albedo=0.6, specular_fraction=1.0, roughness=0.15), 200000
    out = unit_vectors(np.arange(count) * 137.50776, np.degrees(np.arcsin((np.arange(count) + 0.5) / count)))
    sun = unit_vectors(0, 70)
    forward = material.brdf(np.full(count, sun[2]), out[:, 2], out @ sun)
    assert forward == pytest.approx(material.brdf(out[:, 2], np.full(count, sun[2]), out @ sun))
    assert 2 * np.pi * np.mean(forward * out[:, 2]) == pytest.approx(0.6, abs=0.01)


@pytest.mark.parametrize(
    ("at", "expected"),
    [
        ("nadir", -VIEW.position_gcrs_km),
        ("sun", VIEW.sun_gcrs_km - VIEW.position_gcrs_km),
        ("velocity", VIEW.velocity_gcrs_km_s),
        ("orbit-normal", np.cross(VIEW.position_gcrs_km, VIEW.velocity_gcrs_km_s)),
        ({"ra_deg": 90, "dec_deg": 0}, np.array([[0.0, 1.0, 0.0]] * 2)),
        ({"lat_deg": 30, "lon_deg": -100}, -view_from(Site(30, -100), LOW, VIEW.tai_s).offset_gcrs_km),
        ({"norad_id": GEO.norad_id}, view_from(SITE, GEO, VIEW.tai_s).position_gcrs_km - VIEW.position_gcrs_km),
    ],
)
def test_the_axis_points_exactly_at_its_target_whatever_the_roll(at, expected):
    mode = Mode(name="m", point={"axis": "-y", "at": at})
    attitudes = body_from_gcrs(mode, VIEW, {GEO.norad_id: Propagator(GEO)}, np.array([0.0, 2.0]))
    assert rotate(attitudes, unit(expected)) == pytest.approx(np.broadcast_to([0, -1, 0], (2, 2, 3)), abs=1e-9)
    assert np.linalg.det(attitudes) == pytest.approx(1)


def test_the_roll_is_met_as_nearly_as_it_can_be():
    mode = Mode(name="m", point={"axis": "+z", "at": "nadir"}, roll={"axis": "+x", "toward": "sun"})
    attitudes = body_from_gcrs(mode, VIEW, {}, np.linspace(0, 6, 50))
    off_sun_rad = angle_between_rad(attitudes[..., 0, :], VIEW.sun_gcrs_km - VIEW.position_gcrs_km)
    assert (off_sun_rad.argmin(axis=0) == 0).all()


def test_a_model_survives_being_stored():
    model = parse_model(MODEL.replace('"nadir" }', '{ norad_id = "T0000" } }'), "f")
    assert model.other_objects == {270000}
    assert parse_model(model.to_document(), "f") == model


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("area_m2 = 2.0", "area_m2 = -2.0", r"facet\[0\].area_m2"),
        ("area_m2 = 2.0", "area_m2 = 2.0\ncolour = 1", "colour: no such key"),
        ("[1.0, 0.0, 0.0]", "[0, 0, 0]", "all zeros"),
        ('at = "nadir"', 'at = "moon"', "nothing to point at"),
        ('at = "nadir"', "at = { ra_deg = 10 }", "dec_deg"),
        ('"+y"', '"-z"', "fixes no roll"),
        ('name = "nadir"', 'name = "rotating"', "reserved"),
        ("area_m2 = 2.0", "area_m2 = 2,0", "line 4"),
    ],
)
def test_a_bad_model_is_refused_by_file_and_key(old, new, message):
    with pytest.raises(InputError, match=f"box.toml: .*{message}"):
        parse_model(MODEL.replace(old, new), "box.toml")
