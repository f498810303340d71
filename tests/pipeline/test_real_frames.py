import shutil
from collections import Counter

import numpy as np
import pytest
from astropy.io import fits

from pipeline import Settings, measure_files
from pipeline.associate.identify import IdentificationQuery, Identifier
from skymodel import Site, format_utc, parse_utc, read_catalog
from skymodel.sky.directions import Direction


def observers_answers(folder):
    rows = [line.split() for line in (folder / "14008A_R_11.mpec").read_text().splitlines() if " C2017" in line]
    sexagesimal = np.array([row[4:10] for row in rows], float).reshape(-1, 2, 3) @ [1, 1 / 60, 1 / 3600]
    return [Direction(15 * hours, degrees) for hours, degrees in sexagesimal], np.array(
        [row[10] for row in rows], float
    )


@pytest.mark.parametrize("afresh", [False, True], ids=["as it comes", "solved against Tycho-2"])
def test_the_modra_series_agrees_with_its_observers(real_data, request, afresh):
    folder = real_data / "frames" / "modra-series"
    settings = (
        Settings(stars=request.getfixturevalue("tycho2"), ignore_wcs=True, scale_arcsec_px=1.67) if afresh else None
    )
    sightings, (directions, magnitudes) = measure_files([folder], settings).sightings, observers_answers(folder)
    assert (len(sightings), len({s.frame for s in sightings}), len({s.track for s in sightings})) == (8, 8, 1)
    assert format_utc(sightings[0].tai_s) == "2017-10-15T20:26:58.150Z"
    misses_deg = [
        Direction(s.ra_deg, s.dec_deg).separation_deg(theirs) for s, theirs in zip(sightings, directions, strict=True)
    ]
    assert np.median(misses_deg) * 3600 < 0.7
    assert np.std([sighting.magnitude for sighting in sightings] - magnitudes) < 0.15


def test_the_tracked_frame_gives_its_target_and_solves_on_trailed_stars(real_data, tycho2):
    folder = real_data / "frames" / "modra-tracked"
    (by_header,), (afresh,) = (
        measure_files([folder], s).sightings for s in (None, Settings(stars=tycho2, ignore_wcs=True))
    )
    assert abs(complex(by_header.x, by_header.y) - (599.6 + 472.3j)) < 0.5
    assert (
        Direction(afresh.ra_deg, afresh.dec_deg).separation_deg(Direction(by_header.ra_deg, by_header.dec_deg)) * 3600
        < 3
    )


def test_the_loiano_streaks_and_the_faint_trail_beside_them(real_data):
    result = measure_files([real_data / "frames" / "loiano-streaks"], Settings(blind=False))
    whole = [sighting for sighting in result.sightings if "leaves-frame" not in sighting.flags]
    assert [complex(s.x, s.y) for s in whole] == pytest.approx([660 + 330j, 661.5 + 331j, 656 + 334j], abs=1.5)
    assert [abs(s.trail_x) for s in whole] == pytest.approx([209] * 3, abs=1.5)
    assert [(s.frame[-7:], abs(s.trail_y) > 1290) for s in result.sightings if s not in whole] == [("113.fit", True)]
    assert [(entry.frame[-7:], "bias" in entry.reason) for entry in result.skipped] == [("101.fit", True)]


def test_trails_are_found_despite_broken_headers_and_a_bad_date_is_named(real_data):
    result = measure_files([real_data / "frames" / "trails"])
    assert [(s.kind, s.tai_s and format_utc(s.tai_s)) for s in result.sightings] == [
        ("streak", None),
        ("streak", "2021-12-12T12:53:51.366Z"),
    ]
    assert "26/07/102" in result.frames[0].notes[0]


def test_fields_of_stars_solve_and_hold_no_satellite(real_data):
    result = measure_files([real_data / "frames" / "stars-only"], Settings(blind=False))
    assert (result.sightings, result.skipped) == ([], [])
    assert [report.scale_arcsec_px for report in result.frames] == pytest.approx([10.31, 10.31, 5.17], abs=0.02)


@pytest.mark.parametrize(
    "change",
    [
        np.transpose,
        lambda pixels: pixels[55:-39, 71:-9],
        lambda pixels: pixels * np.linspace(1, 1.1, len(pixels))[:, None],
    ],
    ids=["turned", "cropped", "flat-fielded"],
)
def test_tails_and_bleeding_of_bright_stars_are_not_streaks(real_data, tmp_path, change):
    pixels = fits.getdata(real_data / "frames" / "stars-only" / "HATP-32171220013343.FITS", memmap=False)
    fits.writeto(tmp_path / "a.fits", change(pixels))
    result = measure_files([tmp_path], Settings(blind=False))
    assert (result.sightings, len(result.frames)) == ([], 1)


def test_frames_of_every_kind_and_camera_can_be_measured_together(real_data):
    together = measure_files([real_data / "frames"], Settings(blind=False))
    assert Counter(sighting.kind for sighting in together.sightings) == {"mover": 8, "streak": 6, "point": 1}
    assert all(report.solved_by is None for report in together.frames if "loiano" in report.frame)


def test_with_no_pointing_at_all_solve_field_finds_the_field(real_data, tycho2, tmp_path):
    if not shutil.which("solve-field"):
        pytest.skip("needs astrometry.net")
    fits.writeto(tmp_path / "bare.fits", fits.getdata(real_data / "frames" / "modra-series" / "14008A_R_11-002.fit"))
    (report,) = measure_files([tmp_path], Settings(stars=tycho2)).frames
    assert (report.solved_by, report.centre.separation_deg(Direction(46.708, 48.940)) < 0.002) == ("blind", True)


@pytest.mark.parametrize("shift_arcsec", [0, 110], ids=["as observed", "with a clock seven seconds off"])
def test_close_geostationary_neighbours_are_not_swapped(real_data, shift_arcsec):
    folder = real_data / "angles" / "geo-cluster"
    sources = np.loadtxt(next(folder.glob("*.cat")))
    round_ones = sources[(sources[:, 10] > 1.02) & (sources[:, 10] < 1.5)]
    queries = [IdentificationQuery(Direction(row[8] + shift_arcsec / 3600, row[9])) for row in round_ones]
    identifier, site = Identifier(read_catalog(next(folder.glob("*.tle")))), Site(31.90703, -109.02111, 1250)
    identities = identifier.identify(queries, site, parse_utc("2025-11-12T01:38:11.5Z"))
    named = {identity.norad_id: int(row[0]) for identity, row in zip(identities, round_ones, strict=True) if identity}
    assert named == {31862: 112, 36131: 119, 37748: 202, 40663: 113, 53960: 100, 55970: 87}
