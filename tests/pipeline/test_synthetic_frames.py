import gzip
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from benchmarks.pipeline_accuracy import run_series
from pipeline import Settings, measure_files
from skymodel.sky.directions import Direction
from tests.scenes import Field

TARGET_PX, TRAIL_PX = 331.3 + 222.6j, 21 + 13j


def measure(field, *paths, **options):
    return measure_files(paths, Settings(stars=field.catalog, blind=False), **options)


def positions(result):
    return [complex(sighting.x, sighting.y) for sighting in result.sightings]


def assert_is_target(field, sighting, electrons, position_px=TARGET_PX, magnitudes=0.05):
    assert (
        Direction.of(field.vector_at(position_px)).separation_deg(Direction(sighting.ra_deg, sighting.dec_deg)) * 3600
        < 0.6
    )
    assert sighting.magnitude == pytest.approx(field.magnitude(electrons), abs=magnitudes)


@pytest.fixture(scope="module")
def tracked():
    field = Field(1)
    return field, field.read_out(field.with_target(TARGET_PX, 3e4, TRAIL_PX))


@pytest.mark.parametrize(("kind", "snr"), [("tracked", 6), ("moving", 6), ("tracked", 40), ("streak", 40)])
def test_targets_are_found_with_honest_errors_and_nothing_else_is(kind, snr):
    tallies = [run_series(kind, snr, seed) for seed in range(1000, 1004)]
    assert sum(tally["found"] for tally in tallies) >= 29
    assert sum(tally["false"] for tally in tallies) == 0
    for name in ("position_z", "magnitude_z"):
        assert 0.5 < np.mean(np.abs(np.concatenate([tally[name] for tally in tallies])) < 1) < 0.9


def save_scaled(path, pixels, header):
    unit = fits.PrimaryHDU(pixels.astype(float), header)
    unit.scale("int16", bscale=2.0, bzero=40000)
    unit.writeto(path)


def save_gzipped(path, pixels, header):
    fits.writeto(path, pixels, header)
    path.write_bytes(gzip.compress(path.read_bytes()))


def save_with_malformed_cards(path, pixels, header):
    fits.writeto(path, pixels, fits.Header([*header.cards, ("FILTER", "x"), ("OBSERVER", "y")]))
    path.write_bytes(
        path.read_bytes()
        .replace(b"FILTER  = 'x       '", b"FILTER  = = 'R \xb5 a b")
        .replace(b"OBSERVER=", b"obs rver=")
    )


def save_with_gaps(path, pixels, header):
    holed = pixels.astype(np.float32)
    holed[:30], holed[:, 500], holed[222, 332], holed[100, 100] = np.nan, np.nan, np.nan, np.inf
    fits.writeto(path, holed, header)


def save_padded(path, pixels, header):
    y, x = np.indices(pixels.shape)
    fits.writeto(path, np.where(x + 2 * y < 330, 0, pixels), header)


def save_as_mosaic(path, pixels, header):
    response = np.tile([[0.6, 1.0], [1.0, 0.4]], (240, 320))
    fits.writeto(
        path, (300 + (pixels - 300.0) * response).astype(np.uint16), fits.Header([*header.cards, ("BAYERPAT", "RGGB")])
    )


@pytest.mark.parametrize(
    "save",
    [
        fits.writeto,
        lambda path, pixels, header: fits.writeto(path, pixels.astype(np.uint32), header),
        lambda path, pixels, header: fits.writeto(path, pixels.astype(">f8"), header),
        lambda path, pixels, header: fits.writeto(path, np.float32(pixels / 65535), header[:-1]),
        lambda path, pixels, header: fits.writeto(path, np.stack([pixels] * 3), header),
        lambda path, pixels, header: fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(pixels, header)]).writeto(path),
        lambda path, pixels, header: fits.HDUList([fits.PrimaryHDU(header=header), fits.ImageHDU(pixels)]).writeto(
            path
        ),
        save_scaled,
        save_gzipped,
        save_with_malformed_cards,
        save_with_gaps,
        save_padded,
        save_as_mosaic,
    ],
)
def test_however_a_frame_is_saved_it_gives_the_same_measurement(tmp_path, tracked, save):
    field, pixels = tracked
    save(tmp_path / "frame.dat", pixels, field.header())
    (sighting,) = measure(field, tmp_path).sightings
    assert_is_target(field, sighting, 3e4)


def test_top_down_rows_give_the_same_place_on_the_sky(tmp_path, tracked):
    field, pixels = tracked
    fits.writeto(tmp_path / "a.fits", pixels[::-1], field.header(ROWORDER="TOP-DOWN"))
    (sighting,) = measure(field, tmp_path).sightings
    assert_is_target(field, sighting, 3e4)
    assert sighting.y == pytest.approx(479 - TARGET_PX.imag, abs=0.1)


def test_unreadable_frames_are_skipped_with_their_reasons_and_the_rest_go_on(tmp_path, tracked):
    field, pixels = tracked
    fits.writeto(tmp_path / "good.fits", pixels, field.header())
    content = (tmp_path / "good.fits").read_bytes()
    (tmp_path / "cut.fits").write_bytes(content[:90000])
    (tmp_path / "empty.fits").write_bytes(b"")
    (tmp_path / "huge.fits").write_bytes(content.replace(b"      640", b"999999999"))
    (tmp_path / "notes.txt").write_text("clear")
    for name, level in (("blank.fits", 0.0), ("void.fits", np.nan)):
        fits.writeto(tmp_path / name, np.full((100, 120), level))
    result = measure(field, tmp_path)
    reasons = {entry.frame.rpartition("/")[2]: entry.reason for entry in result.skipped}
    assert (len(result.sightings), len(result.frames), sorted(reasons)) == (
        1,
        3,
        ["cut.fits", "empty.fits", "huge.fits"],
    )
    assert ("cut short" in reasons["cut.fits"], "megapixels" in reasons["huge.fits"]) == (True, True)


def test_several_objects_of_different_kinds_in_one_frame(tmp_path):
    field = Field(2)
    light = field.with_target(TARGET_PX, 3e4, TRAIL_PX)
    field.draw(light, TARGET_PX + 14j, 8e3)
    field.draw(light, 150 + 300j, 3e5, -60 + 190j)
    result = measure(field, field.write(tmp_path / "a.fits", light))
    found = sorted(positions(result), key=lambda position: position.imag)
    assert found == pytest.approx([TARGET_PX, TARGET_PX + 14j, 150 + 300j], abs=0.4)
    assert len({sighting.track for sighting in result.sightings}) == 3


def test_tracked_and_sidereal_frames_may_alternate(tmp_path):
    field = Field(11, stars_in_frame=250)
    for index, trail_px in enumerate([45 + 0j, 0j, 45 + 0j, 12j, 0j]):
        field.write(
            tmp_path / f"{index}.fits",
            field.with_target(TARGET_PX, 2e5, trail_px, 0j if trail_px else 90 + 0j),
            5.0 * index,
        )
    result = measure(field, tmp_path)
    assert [sighting.kind for sighting in result.sightings] == ["point", "streak", "point", "point", "streak"]
    assert positions(result) == pytest.approx([TARGET_PX] * 5, abs=0.5)


@pytest.mark.parametrize("star_px", [2 + 1j, 9 + 8j, -3j, 14 + 5j])
def test_a_point_on_a_star_trail_is_flagged_and_its_error_covers_the_pull(tmp_path, star_px):
    field = Field(12)
    light = field.with_target(TARGET_PX, 1e5, TRAIL_PX)
    field.draw(light, TARGET_PX + star_px, 8e4, TRAIL_PX)
    (sighting,) = measure(field, field.write(tmp_path / "a.fits", light)).sightings
    assert "blended" in sighting.flags
    assert abs(complex(sighting.x, sighting.y) - TARGET_PX) < 4 * sighting.sigma_px < 1.5
    assert abs(sighting.magnitude - field.magnitude(1e5)) < 3 * sighting.sigma_magnitude


def test_very_long_star_trails_are_not_taken_for_satellites(tmp_path):
    field = Field(3, zero_point=26.0, stars_in_frame=8)
    result = measure(field, field.write(tmp_path / "a.fits", field.with_target(TARGET_PX, 1e5, 600 + 250j)))
    assert positions(result) == pytest.approx([TARGET_PX], abs=0.2)


def test_two_movers_are_linked_apart_without_a_plate_solution_while_the_mount_drifts(tmp_path):
    field, expected = Field(4), []
    for index, elapsed_s in enumerate([0, 5, 10, 17, 22, 30]):
        drift_px = (0.8 + 0.3j) * elapsed_s
        light = field.starlight(shift_px=drift_px)
        for start_px, rate_px_s in ((100 + 100j, 9 + 4j), (500 + 150j, -5 + 7j)):
            expected.append(start_px + rate_px_s * elapsed_s + drift_px)
            field.draw(light, expected[-1], 6e3, rate_px_s * 0.2)
        light[[50, 300, 420], [70, 200, 600]] += 4000  # hot pixels, which move steadily against the stars
        field.write(tmp_path / f"{9 - index}.fits", light, elapsed_s, RA=None, DEC=None, EXPTIME=0.2)
    result = measure(field, tmp_path)
    assert sorted(positions(result), key=abs) == pytest.approx(sorted(expected, key=abs), abs=0.3)
    assert len({sighting.track for sighting in result.sightings}) == 2
    assert {(s.ra_deg, s.magnitude, "unsolved" in s.flags) for s in result.sightings} == {(None, None, True)}
    assert result.sightings[0].instrumental_magnitude == pytest.approx(-2.5 * np.log10(6e3 / 1.5 / 0.2), abs=0.12)


def test_a_streak_that_ends_on_a_star_keeps_its_middle_and_one_that_leaves_is_flagged(tmp_path):
    field = Field(5)
    light = field.with_target(TARGET_PX, 4e5, own_trail_px=180 + 0j)
    field.draw(light, TARGET_PX + 93 + 2j, 4e4)
    field.draw(light, 60 + 400j, 2e5, 200 + 100j)
    leaving, whole = sorted(measure(field, field.write(tmp_path / "a.fits", light)).sightings, key=lambda s: s.x)
    assert (whole.x, whole.y, abs(whole.trail_x)) == pytest.approx((TARGET_PX.real, TARGET_PX.imag, 180), abs=0.7)
    assert ("leaves-frame" in leaving.flags, leaving.magnitude, leaving.sigma_px > 40) == (True, None, True)
    assert leaving.to_measurement() is None


@pytest.mark.parametrize("trail_px", [0j, TRAIL_PX], ids=["fixed stars", "tracked"])
@pytest.mark.parametrize("fault", ["cosmic rays", "bad columns", "correlated noise", "cloud", "bright star", "galaxy"])
def test_no_fault_of_sensor_or_sky_makes_a_false_satellite(tmp_path, trail_px, fault):
    field = Field(6)
    rng, starlight, (y, x) = field.rng, field.starlight(trail_px), np.indices((480, 640))
    for index in range(4):
        light = starlight.copy()
        if fault == "cosmic rays":
            for _ in range(25):
                track_px = complex(*rng.uniform(40, 440, 2)) + np.arange(rng.integers(1, 30)) * np.exp(
                    6j * rng.random()
                )
                light[track_px.imag.astype(int), track_px.real.astype(int)] += rng.uniform(150, 5000)
        if fault == "bad columns":
            light[:, 100:102] += 300
            light[200:, 400] += 150
            light[:, 250] -= 120
            light += rng.normal(0, 3, (480, 1))
        if fault == "cloud":
            veil = gaussian_filter(rng.normal(size=light.shape), 70, mode="wrap")
            light = light * np.exp(-(veil - veil.min()) / veil.std() / 3) + 40 * (veil - veil.min()) / veil.std()
        if fault == "bright star" and not trail_px:
            field.draw(light, 300 + 200j, 3e7)
            light[150:250, 299:302] += 1e5
            for angle in np.pi / 4 + np.arange(4) * np.pi / 2:
                for distance_px in np.arange(5, 120, 2.0):
                    field.draw(light, 300 + 200j + distance_px * np.exp(1j * angle), 3e6 / distance_px**2)
        if fault == "bright star" and trail_px:
            field.draw(light, 300 + 200j, 3e7, trail_px)
        if fault == "galaxy":
            light += 300 * np.exp(-np.hypot((x - 300 + (y - 200)) / 35, (y - 200 - (x - 300)) / 6))
        pixels = field.read_out(light).astype(np.float32)
        pixels = gaussian_filter(pixels, 0.8) if fault == "correlated noise" else pixels
        fits.writeto(tmp_path / f"{index}.fits", pixels, field.header(10.0 * index))
    result = measure(field, tmp_path)
    assert (result.sightings, result.skipped) == ([], [])
    assert all(report.solved_by for report in result.frames)


def test_saturation_and_cloud_are_flagged_and_an_unseen_target_gets_a_limit(tmp_path):
    field = Field(7)
    for index, (electrons, transmission) in enumerate([(3e4, 1), (3e6, 1), (3e4, 0.4), (0, 1)]):
        field.write(
            tmp_path / f"{index}.fits", transmission * field.with_target(TARGET_PX, electrons, TRAIL_PX), 5.0 * index
        )
    result = measure(field, tmp_path)
    assert [sighting.flags for sighting in result.sightings] == [(), ("saturated",), ("cloud",)]
    assert_is_target(field, result.sightings[2], 3e4, magnitudes=0.08)
    assert result.frames[3].limiting_magnitude == pytest.approx(field.magnitude(field.electrons_for_snr(5)), abs=0.25)


def test_extinction_is_taken_out_and_its_coefficient_measured(tmp_path):
    field = Field(8, cards={"SITELAT": 35.88, "SITELONG": -106.67})
    light = field.with_target(TARGET_PX, 6e4, TRAIL_PX)
    # Airmasses of this field at each hour, from astropy.
    for hour, airmass in enumerate(airmasses_by_astropy(field)):
        field.write(tmp_path / f"{hour}.fits", light * 10 ** (-0.4 * 0.25 * airmass), 3600.0 * hour)
    result = measure(field, tmp_path)
    assert result.extinction_magnitude == pytest.approx(0.25, abs=0.03)
    assert [sighting.magnitude for sighting in result.sightings] == pytest.approx([field.magnitude(6e4)] * 6, abs=0.05)


def airmasses_by_astropy(field):
    from astropy.coordinates import AltAz, EarthLocation, SkyCoord
    from astropy.time import Time

    frame = AltAz(
        obstime=Time([f"2026-02-11T0{hour}:00:00" for hour in range(4, 10)]),
        location=EarthLocation(lon=-106.67, lat=35.88),
    )
    return SkyCoord(field.ra_deg, field.dec_deg, unit="deg").transform_to(frame).secz.value


def test_bias_dark_and_flat_frames_in_the_folder_correct_the_lights(tmp_path):
    field = Field(9)
    rng, (y, x) = field.rng, np.indices((480, 640))
    response = (1 - 0.4 * np.exp(-((np.abs(x + 1j * y - TARGET_PX) / 25) ** 4))) * rng.normal(1, 0.02, x.shape)
    dark_e_s, pattern_adu = rng.exponential(15, x.shape), rng.normal(0, 6, x.shape)
    dark_e_s[99:102, 149:152] += [[900, 2000, 900], [2000, 4000, 2000], [900, 2000, 900]]  # a hot cluster
    unlit = replace(field, sky_e=0.0)

    def save(name, kind, exposure_s, light):
        pixels = unlit.read_out(light * response + dark_e_s * exposure_s) + pattern_adu
        pixels[rng.integers(480), rng.integers(640)] += 3e4
        fits.writeto(tmp_path / name, pixels.astype(np.float32), field.header(IMAGETYP=kind, EXPTIME=exposure_s))

    save("light.fits", "Light Frame", 1.0, field.with_target(TARGET_PX, 6e4, TRAIL_PX) + 200)
    assert measure(field, tmp_path).sightings[0].magnitude > field.magnitude(6e4) + 0.4
    for index in range(5):
        save(f"b{index}.fits", "Bias Frame", 0.0, 0.0)
        save(f"d{index}.fits", "DARK", 4.0, 0.0)
        save(f"f{index}.fits", "Flat Field", 0.5, 2e4 + 3e3 * index)
    result = measure(field, tmp_path)
    (sighting,) = result.sightings
    assert_is_target(field, sighting, 6e4)
    assert result.frames[0].calibrated_with == ("bias", "dark", "flat")


def test_several_processes_give_exactly_what_one_does(tmp_path):
    field = Field(10)
    light = field.with_target(TARGET_PX, 1e4, TRAIL_PX)
    for index in range(26):
        field.write(tmp_path / f"{index}.fits", light, 2.0 * index)
    progress = []
    parallel = measure(field, tmp_path, workers=2, on_progress=lambda done, total: progress.append((done, total)))
    assert parallel.sightings == measure(field, tmp_path, workers=1).sightings
    assert (len(parallel.sightings), len({s.track for s in parallel.sightings}), progress[-1]) == (26, 1, (26, 26))


@pytest.mark.parametrize("trail_px", [3 + 1j, 5 + 2j])
def test_a_faint_object_that_is_followed_among_barely_trailed_stars_gets_its_true_magnitude(tmp_path, trail_px):
    field = Field(12)
    electrons = field.electrons_for_snr(18)
    for index in range(9):
        light = field.with_target(TARGET_PX, electrons, trail_px, shift_px=1.5 * trail_px * (index - 4))
        field.write(tmp_path / f"{index}.fits", light, 1.5 * index)
    errors = [sighting.magnitude - field.magnitude(electrons) for sighting in measure(field, tmp_path).sightings]
    assert (len(errors) >= 7, np.mean(errors)) == (True, pytest.approx(0, abs=0.06))
