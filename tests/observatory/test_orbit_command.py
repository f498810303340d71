from dataclasses import replace

import numpy as np
import pytest
import xmlschema
from sgp4 import omm
from sgp4.api import Satrec
from skyfield.api import EarthSatellite, load

from skymodel import Catalog, format_utc, parse_utc, read_catalog, view_from
from skymodel.arrays import length
from skymodel.measurements.iod import write_iod
from skymodel.measurements.tdm import write_tdm_xml
from skymodel.sky.directions import Direction
from tests.angles import NIGHT_TAI_S, as_csv, flown, observed, pass_times
from tests.orbits import EPOCH_TAI_S, GEO, LOW, SITE, tle_text

LATER_TAI_S = EPOCH_TAI_S + 86400


def night(tmp_path, elements, burn=None):
    rng = np.random.default_rng(0)
    truth = flown(elements, rng, burn, days=1.2)
    points = observed(truth, NIGHT_TAI_S if elements is GEO else pass_times(LOW), rng, 0.5, norad_id=elements.norad_id)
    (tmp_path / "a.csv").write_text(as_csv(points))
    (tmp_path / "e.tle").write_text(tle_text(elements))
    return truth, points, ("--catalog", tmp_path / "e.tle", "--site", SITE)


def test_csv_tdm_and_iod_give_the_same_predictions_in_the_order_asked(tmp_path, ravenwatch):
    truth, points, options = night(tmp_path, GEO)
    (tmp_path / "a.xml").write_text(write_tdm_xml(points, EPOCH_TAI_S).replace(">70003<", ">GEO<"))
    (tmp_path / "a.txt").write_text(write_iod(points, Catalog()))
    times_tai_s = [NIGHT_TAI_S[-1] + 3600, NIGHT_TAI_S[0] - 600, NIGHT_TAI_S[20] + 900]
    asked = [word for tai_s in [*times_tai_s, LATER_TAI_S + 1e7] for word in ("--at", format_utc(tai_s))]
    for name in ("a.csv", "a.xml", "a.txt"):
        (entry,) = ravenwatch("orbit", tmp_path / name, *options, *asked, "--json").json["objects"]
        assert (entry["norad_id"], entry["manoeuvres"], len(entry["residuals"])) == (70003, [], 42)
        assert entry["predictions"].pop()["ra_deg"] is None
        for seen, true in zip(
            entry["predictions"], view_from(SITE, truth, times_tai_s).astrometric_direction, strict=True
        ):
            miss_arcsec = 3600 * Direction(seen["ra_deg"], seen["dec_deg"]).separation_deg(Direction.of(true))
            assert miss_arcsec < min(4 * seen["sigma_arcsec"], 4)


@pytest.mark.parametrize(("elements", "limit_km"), [(GEO, 2.5), (LOW, 0.5)])
def test_other_programs_can_point_with_the_fitted_elements(tmp_path, ravenwatch, elements, limit_km):
    truth, _, options = night(tmp_path, elements)
    for name in ("o.xml", "o.json", "o.kvn"):
        files = ("--tle", tmp_path / "o.tle", "--omm", tmp_path / name)
        assert "SGP4 follows the orbit" in ravenwatch("orbit", tmp_path / "a.csv", *options, *files).err
    fitted = read_catalog(*(tmp_path / name for name in ("o.tle", "o.xml", "o.json", "o.kvn"))).element_sets
    assert [entry.mean_motion_rev_day for entry in fitted] == pytest.approx(
        [fitted[0].mean_motion_rev_day] * 4, abs=1e-8
    )
    scale, from_omm = load.timescale(), Satrec()
    omm.initialize(from_omm, next(omm.parse_xml(tmp_path / "o.xml")))
    name, *lines = (tmp_path / "o.tle").read_text().splitlines()
    for satellite in (EarthSatellite(*lines, name, scale), EarthSatellite.from_satrec(from_omm, scale)):
        assert length(satellite.at(scale.utc(2026, 2, 12)).position.km - truth.state_gcrs(LATER_TAI_S)[0]) < limit_km


def test_the_ephemeris_follows_the_truth_breaks_at_the_burn_and_meets_the_schema(tmp_path, ravenwatch, real_data):
    truth, _, options = night(tmp_path, GEO, (NIGHT_TAI_S[23] + 2000, np.array([0, 1.0, 0])))
    for name in ("o.kvn", "o.xml"):
        files = ("--oem", tmp_path / name, "--omm", tmp_path / "omm.xml", "--plot", tmp_path / "p.png")
        assert "delta_v_m_s" in ravenwatch("orbit", tmp_path / "a.csv", *options, *files, "--hours", 2).out
    text = (tmp_path / "o.kvn").read_text()
    rows = [line.split() for line in text.splitlines() if line.startswith("2026")]
    errors_km = np.array([row[1:4] for row in rows], float) - truth.state_gcrs([parse_utc(row[0]) for row in rows])[0]
    assert (text.count("META_START"), length(errors_km).max() < 1.5) == (2, True)
    schema = xmlschema.XMLSchema(real_data / "ccsds" / "schemas" / "ndmxml-1.0-master.xsd")
    for name in ("o.xml", "omm.xml"):
        schema.validate(tmp_path / name)


def test_an_element_history_is_known_by_its_content(real_data, tmp_path, ravenwatch):
    history = real_data / "elements" / "history" / "Fengyun-2F.tle"
    (entry,) = ravenwatch("orbit", history, "--plot", tmp_path / "p.png", "--json").json["objects"]
    assert (entry["norad_id"], entry["rms_arcsec"], 60 < len(entry["manoeuvres"]) < 85) == (38049, None, True)


def test_what_is_missing_or_wrong_is_named(tmp_path, ravenwatch):
    _, points, options = night(tmp_path, GEO)
    assert "give --site" in ravenwatch("orbit", tmp_path / "a.csv").err
    assert "too few element sets" in ravenwatch("orbit", tmp_path / "e.tle").err
    assert "holds no angles of object 5" in ravenwatch("orbit", tmp_path / "a.csv", *options, "--object", 5).err
    (tmp_path / "two.txt").write_text(
        write_iod(points[:9], Catalog(), "4171") + write_iod(points[9:], Catalog(), "4353")
    )
    assert "4171, 4353; give --site, or --sites" in ravenwatch("orbit", tmp_path / "two.txt", *options).err
    (tmp_path / "e.tle").write_text(tle_text(replace(GEO, mean_anomaly_deg=80)))
    (entry,) = ravenwatch("orbit", tmp_path / "a.csv", *options, "--json").json["objects"]
    assert (entry["source"], "the elements were set aside" in entry["note"], entry["determined"]) == (
        "angles",
        True,
        True,
    )


def test_tracks_of_very_unequal_quality_are_not_taken_for_several_objects(tmp_path, ravenwatch):
    truth, points, options = night(tmp_path, GEO)
    rough = observed(truth, NIGHT_TAI_S[:12], np.random.default_rng(1), 8.0, norad_id=GEO.norad_id)
    (tmp_path / "a.csv").write_text(as_csv([*rough, *points[12:]]))
    (entry,) = ravenwatch("orbit", tmp_path / "a.csv", *options, "--json").json["objects"]
    assert (entry["note"], entry["rms_arcsec"] > 2) == (None, True)


def test_angles_whose_times_are_poor_count_for_less_along_the_track(tmp_path, ravenwatch):
    """Every other time is 30 ms off, which is half an arcminute, and says so."""
    truth, points, options = night(tmp_path, LOW)
    rng = np.random.default_rng(1)
    lines = ["time,norad_id,ra_deg,dec_deg,sigma_arcsec,sigma_time_s"]
    for number, point in enumerate(points):
        sigma_s = 0.03 if number % 2 else 1e-4
        time = format_utc(point.tai_s + rng.normal(0, sigma_s), 6)
        lines.append(f"{time},{LOW.norad_id},{point.ra_deg},{point.dec_deg},0.5,{sigma_s}")
    asked_tai_s = points[-3].tai_s
    true = Direction.of(view_from(SITE, truth, asked_tai_s).astrometric_direction)

    def prediction(columns):
        (tmp_path / "a.csv").write_text("\n".join(",".join(line.split(",")[:columns]) for line in lines))
        (entry,) = ravenwatch("orbit", tmp_path / "a.csv", *options, "--at", format_utc(asked_tai_s, 6), "--json").json[
            "objects"
        ]
        (seen,) = entry["predictions"]
        return 3600 * Direction(seen["ra_deg"], seen["dec_deg"]).separation_deg(true), seen["sigma_arcsec"]

    (miss_arcsec, sigma_arcsec), (_, unstated_sigma_arcsec) = prediction(6), prediction(5)
    assert miss_arcsec < 1.5
    assert sigma_arcsec < unstated_sigma_arcsec / 3
