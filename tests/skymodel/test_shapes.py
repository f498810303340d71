"""Reflectance laws, named materials and shapes."""

from itertools import product

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from skymodel import InputError, read_model, view_from
from skymodel.arrays import unit
from skymodel.sky.directions import unit_vectors
from skymodel.targets.bodies import Bodies, symmetries
from skymodel.targets.brightness import Lighting
from skymodel.targets.measured_materials import LAW_NAMES
from skymodel.targets.model import parse_model
from skymodel.targets.reflectance import AshikhminShirley, BlinnPhong, CookTorrance, He, Lafortune, Ward
from tests.orbits import LOW, SITE, best_pass

COUNT = 100_000
SKY = unit_vectors(np.arange(COUNT) * 137.50776, np.degrees(np.arcsin((np.arange(COUNT) + 0.5) / COUNT)))
CUBE = (
    "".join(f"v {x} {2 * y} {3 * z}\n" for x, y, z in product((0, 1), repeat=3)) + "f 1/1 2/1 4/1 3/1\nf -1 -2 -4 -3\n"
)


def shaped(kind="box", size_m=(1, 2, 3), material="black-plastic", **more):
    return parse_model({"shape": {"kind": kind, "size_m": size_m, "material": material, **more}}, "model.toml")


def reflected(material, elevation_deg):
    sun = unit_vectors(0, elevation_deg)
    return 2 * np.pi * np.mean(material.brdf(sun[2], SKY[:, 2], SKY @ sun) * SKY[:, 2])


@pytest.mark.parametrize("law", LAW_NAMES)
def test_every_law_is_reciprocal_and_makes_no_light(law):
    material, sun = shaped(material={"name": "Black-Oxidized-Steel", "law": law}).shape.material, unit_vectors(0, 50)
    assert material.brdf(sun[2], SKY[:, 2], SKY @ sun) == pytest.approx(material.brdf(SKY[:, 2], sun[2], SKY @ sun))
    assert 0.01 < reflected(material, 50) < 0.1


@pytest.mark.parametrize("name", ["black-oxidised-steel", "black-plastic"])
def test_the_seven_fits_of_one_measured_material_agree_with_each_other(name):
    """They were fitted to the same data, so a wrong constant in any law would set it apart."""
    shares = [reflected(shaped(material={"name": name, "law": law}).shape.material, 45) for law in LAW_NAMES[1:]]
    assert np.ptp(np.log(shares)) < np.log(1.5)


def test_the_lobes_have_their_published_peaks_and_widths():
    """Sun and observer 30 degrees from the normal; at the mirror direction, and with the facet tilted by 5 degrees."""
    lit, seen, phase = np.cos(np.radians([30, 35])), np.cos(np.radians([30, 25])), np.cos(np.radians(60))
    tan2, cosine, both = np.array([0, np.tan(np.radians(5)) ** 2]), np.cos(np.radians([0, 5])), lit * seen
    gauss, base = np.exp(-tan2 / 0.01) / (4 * np.pi * 0.01), {"albedo": 1e-12, "specular": 1}
    fresnel = 0.04 + 0.96 * (1 - lit[0]) ** 5
    for material, expected in (
        (Ward(**base, roughness=0.1), gauss / np.sqrt(both)),
        (Ward(**base, law="ward-duer", roughness=0.1), gauss / both),
        (BlinnPhong(**base, exponent=90), 92 / (2 * np.pi) * cosine**90),
        (Lafortune(**base, c_xy=-0.5, c_z=0.5, exponent=90), 92 / (2 * np.pi) * np.cos(np.radians([0, 10])) ** 90),
        (
            CookTorrance(**base, fresnel=0.04, roughness=0.1),
            gauss / cosine**4 / both * 0.04152,
        ),  # glass at 30 degrees
        (AshikhminShirley(**base, fresnel=0.04, exponent=90), 91 / (8 * np.pi) * cosine**90 * fresnel / lit[0] / seen),
        # Far rougher than the wavelength, diffraction becomes geometrical optics with a slope of 2 height / length.
        (He(**base, height_um=5, length_um=100, refractive_index=1.5), gauss / cosine**4 / both * 0.04152),
    ):
        assert material.brdf(lit, seen, phase) == pytest.approx(expected, rel=0.003), material.law


def test_a_coat_mirrors_its_share_and_the_base_scatters_the_rest():
    material = AshikhminShirley(albedo=0.5, specular=0.7, exponent=1000)
    assert material.diffuse_and_mirrored == pytest.approx((0.15 * 31 / 32, 0.7), rel=0.01)
    assert sum(AshikhminShirley(albedo=0.5, specular=0.7, exponent=20).diffuse_and_mirrored) == pytest.approx(
        reflected(AshikhminShirley(albedo=0.5, specular=0.7, exponent=20), 90), rel=0.002
    )


def test_the_compiled_brightness_is_the_plain_one_with_wings_and_a_grain():
    brushed = {"law": "ashikhmin-shirley", "albedo": 0.3, "specular": 0.5, "exponent": 3, "exponent_across": 60}
    model, view = (
        shaped("box-wing", material=brushed, wing_size_m=(5, 1)),
        view_from(SITE, LOW, best_pass(LOW).culmination_tai_s),
    )
    turns = Rotation.random(200, np.random.default_rng(0))
    states = np.hstack([turns.as_quat(), np.tile(np.r_[0, 0, 0, view.position_gcrs_km, 0, 0, 0], (200, 1))])
    fluxes = Bodies.of([model]).fluxes(states[None], view.position_gcrs_km - view.offset_gcrs_km, view.sun_gcrs_km)[0]
    lighting = Lighting(model.facets, turns.inv().as_matrix(), view)
    assert fluxes / lighting.fluxes().sum(axis=-1) == pytest.approx(1)
    sun_along_hinge = turns.inv().apply(unit(view.sun_gcrs_km - view.position_gcrs_km))[:, 1]
    assert lighting.cos_incidence[:, -1] == pytest.approx(np.sqrt(1 - sun_along_hinge**2))


def test_shapes_have_their_textbook_areas_inertia_and_symmetries():
    for model, area_m2, moments_m2, twins in (
        (shaped(), 22, [13 / 12, 10 / 12, 5 / 12], 4),
        (shaped(size_m=(1, 1, 1)), 6, [1 / 6] * 3, 24),
        (shaped("plate", (5, 2)), 20, [4 / 12, 25 / 12, 29 / 12], 4),
        (shaped("cylinder", (2, 4)), 10 * np.pi, [19 / 12, 19 / 12, 1 / 2], 8),
    ):
        assert sum(facet.area_m2 for facet in model.facets) == pytest.approx(area_m2)
        assert np.trace(model.shape.spread_m2) - np.diag(model.shape.spread_m2) == pytest.approx(moments_m2)
        assert len(symmetries(model)) == twins


def test_a_mesh_of_a_box_is_that_box_and_is_stored_without_its_file(tmp_path):
    (tmp_path / "box.obj").write_text("# made by hand\r\no box\r\n" + CUBE, encoding="utf-16")
    (tmp_path / "m.toml").write_text('[shape]\nkind = "mesh"\nfile = "box.obj"\nmaterial = "black-plastic"')
    model = read_model(tmp_path / "m.toml")
    assert sorted(facet.area_m2 for facet in model.facets) == pytest.approx([2, 2, 3, 3, 6, 6])
    assert model.shape.spread_m2 == pytest.approx(shaped().shape.spread_m2)
    assert parse_model(model.to_document(), "store") == model
    with pytest.raises(InputError, match="only a model on disk may name a file"):
        parse_model((tmp_path / "m.toml").read_text(), "request")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CUBE + "v 0.5 1 1.5\nf 1 2 9\n", "line 12: .* not convex"),
        (CUBE + "f 1 2 20\n", "line 11: a corner names a vertex"),
        ("v 0 0 0\nv 1 0 0\nv 0 1 0\nv 1 1 0\n", "holds no solid"),
        ("v 0 0 zero\n", "line 1: a coordinate"),
    ],
)
def test_a_bad_mesh_is_refused_by_line(tmp_path, text, message):
    (tmp_path / "box.obj").write_text(text)
    (tmp_path / "m.toml").write_text('[shape]\nkind = "mesh"\nfile = "box.obj"\nmaterial = "black-plastic"')
    with pytest.raises(InputError, match=f"box.obj: {message}"):
        read_model(tmp_path / "m.toml")


@pytest.mark.parametrize(
    ("shape", "more", "message"),
    [
        ({"kind": "plate"}, {}, r"size of a plate is \[x, y\]"),
        ({"kind": "box-wing"}, {}, "needs wing_size_m"),
        ({"material": "gold"}, {}, "no material is named 'gold'"),
        ({"material": {"law": "cook-torrance", "albedo": 0.2, "roughness": 0.1}}, {}, "either specular_fraction"),
        ({}, {"bank": {"size_m": [[1, 2]]}}, r"size of a box is \[x, y, z\]"),
        ({"material": {"law": "lambertian", "albedo": 0.2}}, {"bank": {"law": ["ward"]}}, "needs named materials"),
        ({}, {"bank": {"manoeuvre": [{"time": "soon", "delta_v_m_s": [[1, 0, 0]]}]}}, "not a time"),
    ],
)
def test_a_bad_shape_or_bank_is_refused_with_its_cause(shape, more, message):
    with pytest.raises(InputError, match=message):
        parse_model({"shape": {"kind": "box", "size_m": [1, 2, 3], "material": "black-plastic", **shape}, **more}, "m")
