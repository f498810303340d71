from dataclasses import replace

import numpy as np
import pytest

from pipeline.detect.sources import Sources
from pipeline.frames.frame import FrameInfo
from pipeline.solve.plate import plate_from_header
from pipeline.solve.solver import FieldSolver
from skymodel.arrays import angle_between_rad
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.sky.directions import Direction, SkyRate
from tests.scenes import Field


def solver_for(field, off_deg=0.0, scale=1.0, catalog=None):
    """A fifth of the stars are missing, others are not in the catalogue, and the brightnesses disagree."""
    rng, stars_px = field.rng, field.stars_px
    seen = (np.abs(stars_px.real - 320) < 315) & (np.abs(stars_px.imag - 240) < 235) & (rng.random(len(stars_px)) < 0.8)
    positions_px = np.append(
        stars_px[seen] + rng.normal(0, 0.05, (seen.sum(), 2)) @ [1, 1j], rng.uniform(0, 480, (8, 2)) @ [1, 1j]
    )
    flux = field.electrons(
        np.append(field.magnitudes[seen], rng.uniform(10, 14, 8)) + rng.normal(0, 0.4, len(positions_px))
    )
    sources = Sources.sorted(positions_px, np.full(len(flux), 0.05), flux, np.sqrt(flux))
    rate = SkyRate(*(3600 * off_deg * np.array([np.cos(field.seed), np.sin(field.seed)])))
    hint = Direction.of(Direction(field.ra_deg, field.dec_deg).moved(rate, 1.0))
    info = FrameInfo(
        name="f", width_px=640, height_px=480, hints=(hint,), scale_arcsec_px=scale and scale * field.scale_arcsec_px
    )
    return FieldSolver(info, sources, catalog or field.catalog)


def worst_error_px(field, solved):
    corners_px = np.array([60 + 60j, 580 + 60j, 60 + 420j, 580 + 420j, 320 + 240j])
    truth = np.array([field.vector_at(corner) for corner in corners_px])
    return (
        angle_between_rad(solved.solution.plate.to_sky(corners_px), truth).max()
        * ARCSEC_PER_RAD
        / field.scale_arcsec_px
    )


def header_plate(field):
    header = field.wcs.to_header()
    return plate_from_header(header, 640, 480)


@pytest.mark.parametrize("seed", range(12))
def test_it_solves_from_two_degrees_off_at_any_rotation_parity_and_declination(seed):
    field = Field(seed, rotation_deg=47.0 * seed, mirrored=seed % 2 == 1, ra_deg=0.2, dec_deg=-89.9 + 16.3 * seed)
    solved = solver_for(field, off_deg=1.98, scale=1.015).solve(None, None, False)
    assert (solved.method, solved.solution.plate.is_mirrored) == ("search", not field.mirrored)
    assert worst_error_px(field, solved) < 0.15


@pytest.mark.parametrize("scale", [None, 0.88, 2.0])
def test_it_solves_with_the_scale_unknown_or_wrong(scale):
    field = Field(3)
    assert worst_error_px(field, solver_for(field, scale=scale).solve(None, None, False)) < 0.15


def test_distortion_is_fitted():
    field = Field(4, distortion_px=6.0, stars_in_frame=120)
    assert worst_error_px(field, solver_for(field, off_deg=0.3).solve(None, None, False)) < 0.15


@pytest.mark.parametrize("seed", range(5))
def test_a_field_that_is_not_there_is_never_matched(seed):
    solved = solver_for(Field(seed), catalog=Field(seed + 100).catalog).solve(None, header_plate(Field(seed)), False)
    assert (solved.solution, "match no field" in solved.note) == (None, True)


def test_the_last_solution_is_reused_but_not_once_the_camera_has_turned():
    last = solver_for(Field(5)).solve(None, None, False).solution.plate
    for field, method in ((Field(6, ra_deg=103), "previous"), (Field(6, ra_deg=103, rotation_deg=33), "search")):
        solved = solver_for(field, off_deg=0.05).solve(None, last, False)
        assert (solved.method, worst_error_px(field, solved) < 0.15) == (method, True)


@pytest.mark.parametrize(("off_px", "method"), [(1.5, "header"), (60, "search")])
def test_a_headers_wcs_is_refined_or_overruled(off_px, method):
    field = Field(7)
    solved = solver_for(field).solve(header_plate(replace(field, dec_deg=25 + off_px * 3 / 3600)), None, False)
    assert (solved.method, worst_error_px(field, solved) < 0.15) == (method, True)


def test_a_thin_catalogue_is_named_with_its_remedy():
    field, thin = Field(8), Field(9, stars_in_frame=1).catalog
    unsolved = solver_for(field, catalog=thin).solve(None, None, False)
    assert (unsolved.solution, "too thin" in unsolved.note, "--stars" in unsolved.note) == (None, True, True)
    assert solver_for(field, catalog=thin).solve(header_plate(field), None, False).method == "unverified-header"
