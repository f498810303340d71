"""Finding and measuring objects in videos whose truth is known."""

import tracemalloc

import numpy as np
import pytest

from pipeline import Settings, VideoSettings, measure_files
from skymodel import parse_utc
from skymodel.sky.directions import Direction
from skymodel.sky.stars import bundled_stars
from tests.videos import START, Scene, flasher, steady, wander, write_ser

START_TAI_S = parse_utc(START.isoformat())
MIDDLE = 80 + 60j
WANDER = wander(MIDDLE)
TIMES_S = np.r_[:300, 360:620] / 50


def measured(folder, scene, times_s=TIMES_S, **settings):
    return measure_files([write_ser(folder / "a.ser", scene.frames(times_s), times_s)], Settings(**settings))


def columns(sightings, exposure_s=0.02):
    times_s = np.array([sighting.tai_s for sighting in sightings]) - START_TAI_S
    places_px = np.array([complex(sighting.x, sighting.y) for sighting in sightings])
    fluxes = exposure_s * 10 ** (-0.4 * np.array([sighting.instrumental_magnitude for sighting in sightings]))
    return times_s, places_px, fluxes


FLASHERS = {
    "alone": Scene([(WANDER, flasher(1.37))]),
    "dark between sharp flashes": Scene([(WANDER, flasher(1.37, floor_e=0, width=0.012))], hot_pixels=40),
    "with weak flashes": Scene([(WANDER, flasher(1.37, peak_e=800, floor_e=0))]),
    "among still stars": Scene([(WANDER, flasher(1.37))], stars_in_field=10, twinkling=0.15, hot_pixels=20),
    "among slow stars": Scene([(WANDER, flasher(1.37))], stars_in_field=8, star_drift_px_s=4 + 1j),
    "among trails": Scene([(WANDER, flasher(1.37, floor_e=0))], stars_in_field=4, star_drift_px_s=600 + 200j),
    "as still as the stars": Scene([(lambda t: MIDDLE + 0 * t, flasher(1.37))], stars_in_field=10, twinkling=0.1),
    "saturated": Scene([(WANDER, flasher(1.37, peak_e=3e6, floor_e=0, width=0.015))]),
}


@pytest.mark.parametrize("name", FLASHERS)
def test_a_wandering_flasher_with_a_dropped_stretch_gives_every_point_and_its_period(tmp_path, ravenwatch, name):
    scene = FLASHERS[name]
    path = write_ser(tmp_path / "a.ser", scene.frames(TIMES_S), TIMES_S)
    result = ravenwatch("measure", path, "--out", tmp_path / "a.csv", "--json").json
    rows = result["measurements"]
    assert [row["frame_number"] for row in rows] == list(range(len(TIMES_S)))
    assert [row["frame_number"] for row in rows if "after-gap" in row["flags"]] == [300]
    assert result["videos"][0]["dropped_frames"] == 60
    true_px = scene.objects[0][0](TIMES_S)
    errors_px = np.abs([complex(row["x"], row["y"]) for row in rows] - true_px)
    assert np.median(errors_px[["upper-limit" not in row["flags"] for row in rows]]) < 0.5

    (found,) = ravenwatch("characterize", tmp_path / "a.csv", "--json").json["objects"]
    assert (found["mode"], found["standard_magnitude"]) == ("rotating", None)
    assert found["period_s"] == pytest.approx(1.37, rel=0.002)


@pytest.mark.parametrize(("flux_e", "fwhm_px"), [(250, 3), (2000, 3), (1e5, 3), (3000, 1.6), (2e4, 8)])
def test_the_scatter_is_that_of_the_ccd_equation_and_is_stated(tmp_path, flux_e, fwhm_px):
    scene = Scene([(WANDER, steady(flux_e))], fwhm_px=fwhm_px)
    sightings = measured(tmp_path, scene).sightings
    _, _, fluxes = columns(sightings)
    assert np.mean(fluxes) == pytest.approx(flux_e, rel=0.06)
    assert np.std(fluxes) / np.mean(fluxes) < 1.2 * scene.ccd_equation_sigma_e(flux_e) / flux_e
    stated = np.median([sighting.sigma_magnitude or 1 for sighting in sightings]) / 1.0857
    assert stated == pytest.approx(np.std(fluxes) / np.mean(fluxes), rel=0.15)


def test_the_flux_is_linear_through_the_minima(tmp_path):
    flux_e = flasher(1.37, peak_e=3e4, floor_e=250)
    times_s, _, fluxes = columns(measured(tmp_path, Scene([(WANDER, flux_e)])).sightings)
    ratios = fluxes / flux_e(times_s)
    assert np.mean(ratios[flux_e(times_s) < 300]) == pytest.approx(np.mean(ratios[flux_e(times_s) > 5000]), rel=0.04)


def test_an_object_that_fades_leaves_limits_that_it_is_below(tmp_path):
    scene = Scene([(WANDER, lambda t: 5000 * np.exp(-t))])
    sightings = measured(tmp_path, scene).sightings
    times_s, _, fluxes = columns(sightings)
    is_limit = np.array(["upper-limit" in sighting.flags for sighting in sightings])
    assert (len(sightings), is_limit[times_s < 2.5].any()) == (len(TIMES_S), False)
    assert is_limit[times_s > 8].mean() > 0.98
    assert np.mean(fluxes[is_limit] > 5000 * np.exp(-times_s[is_limit])) > 0.93
    assert np.median(fluxes[is_limit]) == pytest.approx(3 * scene.ccd_equation_sigma_e(0), rel=0.2)


@pytest.mark.parametrize("drift_px_s", [0, 5 + 1j, 60j, 500 + 100j])
def test_stars_and_hot_pixels_are_no_object(tmp_path, drift_px_s):
    scene = Scene(
        [], stars_in_field=12, star_drift_px_s=drift_px_s, twinkling=0.2, hot_pixels=50, star_fluxes_e=(200, 5e4)
    )
    result = measured(tmp_path, scene)
    assert result.sightings == []
    assert "give --position" in result.videos[0].notes[-1]


def test_a_steady_source_among_stars_is_measured_where_the_user_says(tmp_path):
    stars = [(30 + 30j, 5000), (100 + 50j, 2000), (60 + 90j, 9000)]
    sightings = measured(tmp_path, Scene([], stars=stars), video=VideoSettings(position_px=102 + 49j)).sightings
    _, places_px, fluxes = columns(sightings)
    assert (np.abs(places_px - (100 + 50j)).max() < 0.5, len(fluxes)) == (True, len(TIMES_S))
    assert np.median(fluxes) == pytest.approx(2000, rel=0.05)


def test_an_object_that_crosses_a_still_field_has_points_only_while_it_is_inside(tmp_path):
    def place_px(t):
        return -150 + 20j + (100 + 15j) * t

    sightings = measured(tmp_path, Scene([(place_px, steady(5000))], stars_in_field=8)).sightings
    times_s, places_px, fluxes = columns(sightings)
    assert (len(sightings), sightings[0].kind) == (pytest.approx(80, abs=2), "mover")
    assert np.median(np.abs(places_px - place_px(times_s))) < 0.1
    assert np.median(fluxes) == pytest.approx(5000, rel=0.05)


def test_two_objects_get_a_track_each(tmp_path):
    objects = [(wander(45 + 60j, 6), flasher(1.37)), (wander(115 + 55j, 6), flasher(0.9))]
    sightings = measured(tmp_path, Scene(objects, stars_in_field=8, star_drift_px_s=6j)).sightings
    by_track = {track: [own.x for own in sightings if own.track == track] for track in {own.track for own in sightings}}
    assert sorted(round(np.median(x), -1) for x in by_track.values()) == [
        pytest.approx(45, abs=10),
        pytest.approx(115, abs=10),
    ]


def test_a_star_that_the_object_passes_is_taken_off_and_flagged(tmp_path):
    stars = [(82 + 62j, 3000), (30 + 30j, 5000), (130 + 100j, 4000), (20 + 100j, 4000)]
    scene = Scene([(lambda t: 40 + 60j + 7 * t, steady(3000))], stars=stars)
    sightings = measured(tmp_path, scene, np.arange(600) / 50).sightings
    _, places_px, fluxes = columns(sightings)
    is_near = np.abs(places_px - stars[0][0]) < 3
    assert is_near.sum() > 20
    assert all("blended" in sighting.flags for sighting, near in zip(sightings, is_near, strict=True) if near)
    assert np.median(fluxes[is_near]) == pytest.approx(3000, rel=0.2)


@pytest.mark.parametrize("drift_px_s", [0, 3 - 2j])
def test_stacks_give_a_plate_and_a_zero_point_to_every_frame(tmp_path, drift_px_s):
    centre, scale_arcsec, zero_point = Direction(101.0, -5.0), 25.0, 16.0
    known = bundled_stars().around(centre, 2.0)
    places_px = 160 + 120j + (centre.project_arcsec(known.vectors) @ [1, 1j]) / scale_arcsec
    stars = list(zip(places_px, 10 ** (0.4 * (zero_point - known.magnitudes)), strict=True))
    place_px = wander(150 + 100j)
    scene = Scene([(place_px, steady(4000))], width=320, height=240, stars=stars, star_drift_px_s=drift_px_s)
    options = {"scale_arcsec_px": scale_arcsec, "blind": False, "video": VideoSettings(pointing=Direction(101.2, -5.1))}
    sightings = [own for own in measured(tmp_path, scene, **options).sightings if "blended" not in own.flags]
    times_s, _, _ = columns(sightings)

    true_arcsec = (place_px(times_s) - drift_px_s * times_s - (160 + 120j)) * scale_arcsec
    vectors = np.array([Direction(sighting.ra_deg, sighting.dec_deg).vector for sighting in sightings])
    errors_arcsec = np.abs(centre.project_arcsec(vectors) @ [1, 1j] - true_arcsec)
    assert np.percentile(errors_arcsec, 95) < 0.4 * scale_arcsec
    assert np.mean(errors_arcsec < 3 * np.array([sighting.sigma_arcsec for sighting in sightings])) > 0.95
    magnitude = np.median([sighting.magnitude for sighting in sightings])
    assert magnitude == pytest.approx(zero_point - 2.5 * np.log10(4000), abs=0.06)


def test_memory_does_not_grow_with_the_pixels_of_a_longer_video(tmp_path):
    frames = np.array(list(Scene([(lambda t: MIDDLE + 0 * t, flasher(1.0))]).frames(np.arange(1000) / 50)))
    peaks = []
    for repeats in (1, 1, 4):
        path = write_ser(tmp_path / "a.ser", np.tile(frames, (repeats, 1, 1)), np.arange(1000 * repeats) / 50)
        tracemalloc.start()
        (video,) = measure_files([path], lists_video_sightings=False).videos
        assert sum(1 for _ in video.sightings()) == 1000 * repeats
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.03 * 3 * frames.nbytes


def test_the_command_sums_a_video_up_and_draws_it(tmp_path, ravenwatch):
    write_ser(tmp_path / "a.ser", FLASHERS["dark between sharp flashes"].frames(TIMES_S), TIMES_S)
    outcome = ravenwatch("measure", tmp_path, "--object", "25544", "--plot", tmp_path / "a.png")
    header, row = (line.split() for line in outcome.out.splitlines())
    assert [dict(zip(header, row, strict=True))[name] for name in ("norad_id", "points", "dropped_frames")] == [
        "25544",
        "560",
        "60",
    ]
    assert (tmp_path / "a.png").stat().st_size > 20_000
    assert "--position: '3' is not two values" in ravenwatch("measure", tmp_path, "--position", "3").err
