"""What is made from the store: exports, the report, alerts and the drawn shape."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from observatory.products.nights import latest_night, night_of, night_span
from observatory.simulation.targets import boxy_satellite, rocket_body
from observatory.store.alerts import alerts_of
from observatory.store.database import Database
from observatory.store.elements import add_element_sets
from observatory.store.estimates import set_estimate
from observatory.store.measurements import add_measurements
from skymodel import Measurement, Site, parse_utc, read_catalog, read_measurements, read_model, view_from
from skymodel.arrays import length
from skymodel.sky.directions import ra_dec_deg
from skymodel.targets.model import parse_model
from skymodel.targets.outline import outline
from tests.orbits import LOW, SITE, best_pass

TAI_S = round(best_pass(LOW).culmination_tai_s) + np.arange(-200, 200, 5.0)
LATE = replace(LOW, mean_anomaly_deg=LOW.mean_anomaly_deg - 0.02)


@pytest.fixture
def database(tmp_path):
    angles = zip(TAI_S, *ra_dec_deg(view_from(SITE, LATE, TAI_S).astrometric_direction), strict=True)
    points = [
        Measurement(tai_s=t, norad_id=LOW.norad_id, ra_deg=ra, dec_deg=dec, sigma_arcsec=1, magnitude=7.25, site=SITE)
        for t, ra, dec in angles
    ]
    with closing(Database(tmp_path / "data")) as opened:
        opened.write(lambda session: (add_element_sets(session, [LOW]), add_measurements(session, points)), TAI_S[-1])
        opened.points = points
        yield opened


def test_exports_read_back_while_the_observatory_holds_the_folder(tmp_path, database, ravenwatch):
    command = ("export", "--data", database.data_dir, "--object", LOW.norad_id, "--out")
    for name, tolerance_deg in (("a.csv", 0), ("a.tdm", 1e-6), ("a.tdm.xml", 1e-6), ("a.iod", 1e-3)):
        assert ravenwatch(*command, tmp_path / name).code == 0
        again = read_measurements(tmp_path / name).measurements
        assert [point.dec_deg for point in again] == pytest.approx(
            [point.dec_deg for point in database.points], abs=tolerance_deg
        )
    assert ravenwatch(*command, tmp_path / "a.tle").code == 0
    fitted, true, stale = (
        view_from(SITE, own, TAI_S[-1]).position_gcrs_km
        for own in (read_catalog(tmp_path / "a.tle").element_sets[0], LATE, LOW)
    )
    assert length(fitted - true) < 0.3 * length(stale - true)
    for options, message in (
        (("--format", "aem"), "no model"),
        (("--since", "2027-01-01"), "no measurements in that time"),
    ):
        outcome = ravenwatch(*command, tmp_path / "a.csv", *options)
        assert (outcome.code, message in outcome.err) == (2, True)
    assert len(read_measurements(tmp_path / "a.csv").measurements) == len(TAI_S)


def test_a_finding_is_announced_once_and_again_only_when_it_is_reworded(tmp_path, database, ravenwatch):
    def announced(to, time="2026-02-11T13:12:00Z"):
        estimate = {"changes": [{"time": time, "to": to}]}
        _, events = database.write(lambda session: set_estimate(session, LOW.norad_id, 0, estimate), TAI_S[-1])
        return [(event.data["text"], event.data["revised"]) for event in events if event.topic == "alert"]

    assert announced("undetermined") == [("changed its attitude", False)]
    assert announced("unexplained", "2026-02-11T13:12:09Z") == []
    assert announced("sun") == [("changed its attitude to sun", True)]
    assert len(database.read(lambda session: alerts_of(session, LOW.norad_id))) == 1
    assert ravenwatch("report", "--data", database.data_dir, "--out", tmp_path / "r.html").code == 0
    assert all(
        text in (tmp_path / "r.html").read_text()
        for text in ("night of 2026-02-10", "attitude to sun", "80 measurements")
    )


@pytest.mark.parametrize(
    ("longitude_deg", "evening"),
    [(-106.7, "2026-02-11T03:00Z"), (253.3, "2026-02-11T03:00Z"), (149.1, "2026-02-10T11:00Z")],
)
def test_a_night_keeps_its_evenings_date_until_the_next_evening(longitude_deg, evening):
    site, tai_s = Site(30, longitude_deg), parse_utc(evening)
    assert [str(latest_night(site, tai_s + 3600 * hours)) for hours in (0, 8, 14, 19, 24)] == ["2026-02-10"] * 4 + [
        "2026-02-11"
    ]
    assert night_span(site, night_of(site, tai_s)).holds(tai_s + 8 * 3600)


def shaped(**shape):
    return parse_model({"shape": {**shape, "material": {"law": "lambertian", "albedo": 0.3}}}, "test")


def test_a_box_is_drawn_at_its_size_from_its_facets_alone():
    corners_m = np.vstack([polygon.corners_m for polygon in outline(shaped(kind="box", size_m=[1, 2, 7]))])
    assert np.ptp(corners_m, axis=0) == pytest.approx([1, 2, 7], rel=0.01)


@pytest.mark.parametrize(
    "model",
    [
        boxy_satellite(LOW, False),
        rocket_body(LOW),
        read_model("examples/winged.toml"),
        shaped(kind="plate", size_m=[2, 3]),
        shaped(kind="cylinder", size_m=[2, 9]),
    ],
    ids=["chamfered", "octagonal", "winged", "plate", "cylinder"],
)
def test_every_facet_is_drawn_with_its_own_area_and_facing_out(model):
    polygons = [np.array(polygon.corners_m) for polygon in outline(model) if not polygon.hinge]
    areas_m2 = np.array([np.cross(corners, np.roll(corners, -1, axis=0)).sum(axis=0) / 2 for corners in polygons])
    for facet in (facet for facet in model.facets if not facet.hinge):
        assert length(areas_m2 - facet.area_m2 * np.array(facet.normal)).min() < 0.05 * facet.area_m2


def test_a_lone_facet_can_be_drawn():
    model = parse_model(
        {"facet": [{"normal": "+z", "area_m2": 2, "material": {"law": "lambertian", "albedo": 0.3}}]}, "test"
    )
    assert np.isfinite(np.vstack([polygon.corners_m for polygon in outline(model)])).all()
