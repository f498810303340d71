"""Faults of real sensors and files, and streaks that are not plain lines, in real frames and in synthetic ones."""

import bz2
import lzma
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from pipeline import Settings, measure_files
from tests.scenes import Field

MIDDLE_PX = 320 + 240j
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))]


def sightings_of(*paths, field=None):
    result = measure_files(paths, Settings(stars=field and field.catalog, blind=False), workers=1)
    assert result.skipped == []
    return result.sightings


def assert_at(sightings, expected_px, within_px=0.5):
    found_px = np.array([complex(sighting.x, sighting.y) for sighting in sightings])
    assert len(found_px) == len(expected_px), found_px
    for position_px in expected_px:
        assert np.abs(found_px - position_px).min() < within_px, found_px


@pytest.mark.parametrize(
    ("name", "expected_px", "flag"),
    [
        ("guiding-slip", [], None),
        ("overscan", [], None),
        ("sky-subtracted", [599.6 + 472.3j], None),
        ("containers", [320 + 310j], None),
        ("hard-streaks/saturated.fits", [320 + 310j], "saturated"),
        *((f"hard-streaks/{own}.fits", [320 + 310j], None) for own in ("control", "wide-1.6", "wide-2.1", "defocused")),
        ("hard-streaks/parallel-5px.fits", [320 + 310j, 317.4 + 314.3j], "blended"),
        ("hard-streaks/close-pair.fits", [304.5 + 300.5j, 364.5 + 306.5j], "blended"),
        ("hard-streaks/blinking.fits", [309 + 303.6j], "blinking"),
    ],
)
def test_a_hard_case_gives_its_answer(cases, name, expected_px, flag):
    sightings = sightings_of(cases / "frames" / name)
    assert_at(sightings, expected_px)
    assert all(flag in (None, *sighting.flags) for sighting in sightings)


@pytest.mark.parametrize(("name", "frames"), [("partial-column", 11), ("resampled", 3)])
def test_a_series_with_a_bad_column_gives_its_one_object_in_every_frame(cases, name, frames):
    sightings = sightings_of(cases / "frames" / name)
    assert (len(sightings), len({own.frame for own in sightings})) == (frames, frames)
    assert {(own.kind, own.track) for own in sightings} == {("mover", sightings[0].track)}


def streak_frame(tmp_path, seed, draw):
    """A field with whatever `draw` adds to it, given a trail of random direction."""
    field = Field(seed, catalog_radius_deg=0.6)
    trail_px = 260 * np.exp(1j * np.random.default_rng(seed).uniform(0, np.pi))
    light = field.starlight()
    draw(field, light, trail_px)
    return field, sightings_of(field.write(tmp_path / "a.fits", light), field=field), trail_px


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("ratio", [1.5, 2.5, 4])
def test_a_streak_wider_than_the_stars_is_found_and_measured(tmp_path, seed, ratio):
    field, sightings, _ = streak_frame(
        tmp_path, seed, lambda field, light, trail: replace(field, fwhm_px=3 * ratio).draw(light, MIDDLE_PX, 8e5, trail)
    )
    assert_at(sightings, [MIDDLE_PX], 1.0)
    assert sightings[0].magnitude == pytest.approx(field.magnitude(8e5), abs=0.15)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_saturated_streak_is_found_and_flagged(tmp_path, seed):
    _, sightings, _ = streak_frame(tmp_path, seed, lambda field, light, trail: field.draw(light, MIDDLE_PX, 4e8, trail))
    assert_at(sightings, [MIDDLE_PX], 1.0)
    assert "saturated" in sightings[0].flags


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("offset_px", "turn_rad"), [(30 + 6j, 0), (-20 + 11j, 0), (18j, 0), (15 + 10j, 0.6)])
def test_streaks_side_by_side_or_crossing_are_both_found(tmp_path, seed, offset_px, turn_rad):
    def draw(field, light, trail_px):
        field.draw(light, MIDDLE_PX, 3e5, trail_px)
        field.draw(light, MIDDLE_PX + offset_px * trail_px / 260, 2e5, trail_px * np.exp(1j * turn_rad))

    _, sightings, trail_px = streak_frame(tmp_path, seed, draw)
    assert_at(sightings, [MIDDLE_PX, MIDDLE_PX + offset_px * trail_px / 260], 1.0)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("dashes", "duty"), [(4, 0.3), (8, 0.5)])
def test_a_blinking_trail_is_one_object_with_all_its_light(tmp_path, seed, dashes, duty):
    def draw(field, light, trail_px):
        for along in (np.arange(dashes) + 0.5) / dashes - 0.5:
            field.draw(light, MIDDLE_PX + along * trail_px, 2e5 / dashes, trail_px * duty / dashes)

    field, sightings, _ = streak_frame(tmp_path, seed, draw)
    assert_at(sightings, [MIDDLE_PX], 2.0)
    assert "blinking" in sightings[0].flags
    assert sightings[0].magnitude == pytest.approx(field.magnitude(2e5), abs=0.15)


@pytest.mark.parametrize("seed", range(6))
def test_an_edge_on_galaxy_is_no_wide_streak(tmp_path, seed):
    def draw(field, light, trail_px):
        y, x = np.mgrid[:480, :640]
        offsets_px = (x + 1j * y - MIDDLE_PX) * 260 / trail_px
        light += 300 * (1 + seed) * np.exp(-np.abs(offsets_px.real) / (15 + 8 * seed)) / np.cosh(offsets_px.imag / 3.5)

    assert streak_frame(tmp_path, seed, draw)[1] == []


def clipped(pixels):
    return np.maximum(pixels - np.median(pixels) - 3, 0)


def with_overscan(pixels):
    pixels[:, -30:] = np.random.default_rng(0).normal(300, 3, (480, 30))
    pixels[:12] = np.random.default_rng(1).normal(300, 3, (12, 640))
    return pixels


def with_traps(pixels):
    pixels[150:, 200:203] -= 40
    pixels[:400, 450] += 30
    return pixels


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("fault", [clipped, with_overscan, with_traps])
@pytest.mark.parametrize("star_trail_px", [0j, 25 + 9j], ids=["streak", "point"])
def test_a_faulty_frame_gives_its_object_and_nothing_else(tmp_path, seed, fault, star_trail_px):
    field = Field(seed, catalog_radius_deg=0.6)
    light = field.with_target(MIDDLE_PX, 4e4, star_trail_px, 0j if star_trail_px else 80 + 50j)
    fits.writeto(tmp_path / "a.fits", fault(field.read_out(light).astype(np.float32)), field.header())
    sightings = sightings_of(tmp_path, field=field)
    assert_at(sightings, [MIDDLE_PX])
    assert sightings[0].magnitude == pytest.approx(field.magnitude(4e4), abs=0.1)


@pytest.mark.parametrize(
    ("cards", "expected_px"),
    [
        ({"TRIMSEC": "[1:440, 1:480]"}, [200 + 240j]),
        ({"DATASEC": "[440:1,1:480]"}, [200 + 240j]),
        ({"BIASSEC": "[490:640,1:480]"}, [200 + 240j]),
        ({"TRIMSEC": "[1:440,1:960]"}, [200 + 240j, 560 + 240j]),
    ],
)
def test_only_the_lit_section_is_searched_unless_the_card_no_longer_fits(tmp_path, cards, expected_px):
    field = Field(1, catalog_radius_deg=0.6)
    light = field.with_target(200 + 240j, 4e4, 0j, 40 + 80j)
    field.draw(light, 560 + 240j, 4e4, 40 - 80j)
    assert_at(sightings_of(field.write(tmp_path / "a.fits", light, **cards), field=field), expected_px)


@pytest.mark.parametrize("seed", SEEDS)
def test_hot_pixels_among_small_stars_are_no_objects_but_a_followed_point_is(tmp_path, seed):
    field = Field(seed, fwhm_px=1.5, stars_in_frame=600, catalog_radius_deg=0.6)
    light = field.with_target(MIDDLE_PX, 3000, 5 + 1j)
    np.add.at(light, tuple(field.rng.integers([480, 640], size=(3000, 2)).T), 60 / field.rng.uniform(0.02, 1, 3000))
    assert_at(sightings_of(field.write(tmp_path / "a.fits", light), field=field), [MIDDLE_PX])


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress])
def test_a_packed_frame_is_measured_and_one_cut_short_is_refused(tmp_path, pack):
    field = Field(1, catalog_radius_deg=0.6)
    path = field.write(tmp_path / "a.fits", field.with_target(MIDDLE_PX, 3e4, 21 + 13j))
    plain = sightings_of(path, field=field)
    path.write_bytes(packed := pack(path.read_bytes()))
    assert sightings_of(path, field=field) == plain != []
    path.write_bytes(packed[: len(packed) // 2])
    (skipped,) = measure_files([path]).skipped
    assert "cut short" in skipped.reason


def test_each_image_of_a_file_is_a_series_of_its_own_and_a_variance_is_none(tmp_path):
    fields = [Field(seed, catalog_radius_deg=0.6) for seed in (1, 2)]
    for index in range(4):
        units = [fits.PrimaryHDU(header=fields[0].header(5.0 * index))]
        for field, step_px in zip(fields, (20, 15j), strict=True):
            pixels = field.read_out(field.with_target(MIDDLE_PX + index * step_px, 2e4))
            units += [fits.ImageHDU(pixels, name="SCI"), fits.ImageHDU(pixels, name="VAR")]
        fits.HDUList(units).writeto(tmp_path / f"{index}.fits")
    sightings = sightings_of(tmp_path, field=fields[0])
    for suffix, step_px in ((".fits", 20), (".fits[3]", 15j)):
        own = [sighting for sighting in sightings if sighting.frame.endswith(suffix)]
        assert_at(own, MIDDLE_PX + np.arange(4) * step_px)
    assert (len(sightings), len({sighting.track for sighting in sightings})) == (8, 2)


def test_a_narrow_field_is_solved_on_an_installed_index_with_no_option(cases, tycho2_index, monkeypatch):
    monkeypatch.setenv("RAVENWATCH_STARS_PATH", str(tycho2_index.parent))
    result = measure_files([cases / "frames" / "partial-column"], workers=1)
    assert {(report.flags, report.stars_matched >= 8) for report in result.frames} == {((), True)}
    # The observers' own magnitudes have a median of 16.0.
    assert np.median([sighting.magnitude for sighting in result.sightings]) == pytest.approx(16.0, abs=0.3)
