"""The ray-traced truth, against closed forms."""

import numpy as np
import pytest
from trimesh import creation

from skymodel.raytracing.designs import DESIGNS, six_sided_facets
from skymodel.raytracing.scene import Finish, Part, Spacecraft

MATT = Finish(albedo=0.5, reflectance=0.0, roughness=1e-4)
UP = np.array([[0.0, 0.0, 1.0]])


def intensity(parts, to_sun, to_site):
    return Spacecraft(parts, np.random.default_rng(0)).intensities_m2_sr(to_sun, to_site)


def test_a_matt_sphere_follows_lamberts_phase_law():
    phases_rad = np.radians([0.0, 30, 60, 90, 120])
    to_sun = np.column_stack([np.sin(phases_rad), 0 * phases_rad, np.cos(phases_rad)])
    traced = intensity([Part(creation.icosphere(4), MATT)], to_sun, np.repeat(UP, 5, axis=0))
    exact = 2 / 3 * 0.5 * (np.sin(phases_rad) + (np.pi - phases_rad) * np.cos(phases_rad)) / np.pi
    assert traced == pytest.approx(exact, rel=0.03)


def test_a_black_plate_shades_and_hides_its_own_area_of_a_floor():
    floor = Part(creation.box([4, 4, 0.01]), MATT)
    roof = Part(creation.box([1, 2, 0.01]).apply_translation([0, 0, 1]), Finish(0.0, 0.0, 1e-4))
    slanting = np.array([[1.0, 0.0, 1.0]]) / np.sqrt(2)
    assert intensity([floor, roof], slanting, UP) / intensity([floor], slanting, UP) == pytest.approx(12 / 16, abs=0.03)


def test_an_array_that_follows_the_sun_is_lit_face_on():
    array = Part(creation.box([0.01, 3, 1]), MATT, follows_sun=True)
    to_sun = np.array([[0.6, 0.0, -0.8]])
    assert intensity([array], to_sun, to_sun) == pytest.approx(3 * 0.5 / np.pi, rel=0.02)


def test_the_six_sided_model_of_a_box_is_the_box():
    facets = six_sided_facets([Part(creation.box([1, 2, 3]), MATT)])
    assert [facet["area_m2"] for facet in facets] == pytest.approx([6, 3, 2] * 2)


@pytest.mark.parametrize("name", DESIGNS)
def test_no_design_is_convex(name):
    whole = sum((part.mesh for part in DESIGNS[name](np.random.default_rng(1))[1:]), start=creation.box([0.01] * 3))
    assert abs(whole.volume) < 0.9 * whole.convex_hull.volume
