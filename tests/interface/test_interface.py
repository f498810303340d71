"""What `import ravenwatch` adds to the packages below it: its writers, its orbit results and its forward model."""

import inspect
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sgp4.api import Satrec

import ravenwatch as rw
from observatory.samples.files import write_samples
from skymodel.measurements.record import UPPER_LIMIT

SITE = rw.Site(-35.88, -106.67, 2650)
START_TAI_S = rw.parse_utc("2026-02-11T07:00:00Z")
ANGLE = rw.Measurement(
    tai_s=START_TAI_S, norad_id=90003, ra_deg=123.456, dec_deg=-5.5, sigma_arcsec=1.0, magnitude=11.25, site=SITE
)
LIMIT = rw.Measurement(tai_s=START_TAI_S + 5, norad_id=90003, magnitude=15.0, site=SITE, flags=(UPPER_LIMIT,))


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    write_samples(folder)
    return folder


@pytest.fixture(scope="module")
def catalog(samples):
    return rw.read_catalog(samples / "elements.tle")


@pytest.fixture(scope="module")
def angles(samples):
    return rw.read_measurements(samples / "angles.csv").measurements


@pytest.fixture(scope="module")
def orbit(angles, catalog):
    (fitted,) = rw.fit_orbits([*angles, LIMIT], catalog)
    return fitted


@pytest.mark.parametrize("module", [rw, rw.filters], ids=lambda module: module.__name__)
def test_every_exported_function_explains_each_of_its_arguments(module):
    for name in module.__all__:
        function = getattr(module, name)
        if inspect.isfunction(function):
            assert [word for word in inspect.signature(function).parameters if word not in function.__doc__] == [], name


def test_a_csv_file_gives_back_all_but_the_place_in_the_frame(tmp_path):
    points = [replace(ANGLE, band="V", track="a", frame="é.fits", x=1.5, y=2.5, camera="east", range_km=38000.0), LIMIT]
    rw.write_measurements(iter(points), tmp_path / "points.CSV")
    assert ",é.fits,a,1.5,2.5," in (tmp_path / "points.CSV").read_text(encoding="utf-8")
    read = rw.read_measurements(tmp_path / "points.CSV").measurements
    assert read == [replace(point, frame=None, x=None, y=None) for point in points]


@pytest.mark.parametrize(("suffix", "start"), [("tdm", "CCSDS_TDM"), ("xml", "<?xml"), ("iod", "90003")])
def test_a_message_gives_back_the_angles_and_leaves_out_a_limit(suffix, start, tmp_path):
    path = tmp_path / f"points.{suffix}"
    rw.write_measurements([ANGLE, LIMIT], path)
    (point,) = rw.read_measurements(path, rw.Stations(default=SITE)).measurements
    assert path.read_text().startswith(start)
    assert (point.tai_s, point.ra_deg, point.dec_deg) == pytest.approx((START_TAI_S, 123.456, -5.5), abs=3e-4)


@pytest.mark.parametrize(("suffix", "start"), [("tle", "SAMPLE"), ("omm", "CCSDS"), ("xml", "<?xml"), ("json", "[")])
def test_element_sets_come_back_from_each_format(suffix, start, catalog, tmp_path):
    path = tmp_path / f"sets.{suffix}"
    rw.write_elements(catalog.element_sets, path)
    assert start in path.read_text()[:12]
    assert rw.read_catalog(path).element_sets == catalog.element_sets


@pytest.mark.parametrize(
    ("points", "name", "cause"),
    [([ANGLE], "kept.doc", "must end in"), ([LIMIT], "kept.tdm", "no measurement"), ([], "kept.csv", "no measurement")],
)
def test_a_refused_write_names_the_cause_and_leaves_the_file_as_it_was(points, name, cause, tmp_path):
    (tmp_path / name).write_text("kept")
    with pytest.raises(rw.InputError, match=cause):
        rw.write_measurements(points, tmp_path / name)
    assert (tmp_path / name).read_text() == "kept"


def test_a_missing_folder_is_an_input_error(tmp_path):
    with pytest.raises(rw.InputError, match="cannot be written"):
        rw.write_measurements([ANGLE], tmp_path / "missing" / "points.csv")


def test_a_fitted_orbit_is_the_one_that_the_command_prints(orbit, samples, ravenwatch):
    printed = ravenwatch("orbit", samples / "angles.csv", "--catalog", samples / "elements.tle", "--json").json
    assert {**orbit.to_json(), "predictions": []} == printed["objects"][0]
    assert (orbit.residuals_arcsec.shape, orbit.is_used.shape, orbit.is_determined) == ((40, 2), (40,), True)


def test_a_fitted_orbit_passes_through_its_angles_and_grows_uncertain_beyond_them(orbit, angles):
    view = orbit.view_from(angles[0].site, [point.tai_s for point in angles])
    declinations_deg = np.degrees(np.arcsin(view.astrometric_direction[:, 2]))
    assert declinations_deg == pytest.approx([point.dec_deg for point in angles], abs=4 / 3600)
    assert orbit.covariance_gcrs(angles[-1].tai_s + 86400).trace() > 2 * orbit.estimate.covariance_gcrs.trace()


def test_the_written_elements_and_ephemeris_follow_the_fitted_orbit(orbit, tmp_path):
    rw.write_elements([orbit.to_elements()], tmp_path / "fit.tle")
    satellite = Satrec.twoline2rv(*(tmp_path / "fit.tle").read_text().splitlines()[-2:])
    _, position_teme_km, _ = satellite.sgp4_tsince(0)
    assert np.linalg.norm(position_teme_km) == pytest.approx(np.linalg.norm(orbit.estimate.state_gcrs[:3]), abs=2)

    rw.write_ephemeris(orbit, tmp_path / "fit.oem", ahead_s=3600)
    rows = [line.split() for line in (tmp_path / "fit.oem").read_text().splitlines() if line.startswith("2026")]
    time, *state = rows[-1]
    assert rw.parse_utc(time) == pytest.approx(orbit.estimate.tai_s + 3600, abs=1e-3)
    expected_km = orbit.view_from(SITE, rw.parse_utc(time)).position_gcrs_km
    assert np.array(state[:3], float) == pytest.approx(expected_km, abs=0.01)
    with pytest.raises(rw.InputError, match="30 days"):
        rw.write_ephemeris(orbit, tmp_path / "far.oem", ahead_s=1e9)


def test_too_few_angles_give_a_note_and_no_orbit(angles):
    (orbit,) = rw.fit_orbits(angles[:1])
    assert (orbit.estimate, orbit.is_determined, bool(orbit.note)) == (None, False, True)
    for ask in (orbit.to_elements, lambda: orbit.residuals_arcsec):
        with pytest.raises(rw.InputError, match="90003 has no orbit"):
            ask()
    with pytest.raises(rw.InputError, match="none of the measurements has angles"):
        rw.fit_orbits([LIMIT])


def test_an_attitude_history_is_written_once_the_law_is_known(samples, catalog, tmp_path):
    imager = catalog.nearest(90001, START_TAI_S)
    assessor = rw.Assessor(imager)
    with pytest.raises(rw.InputError, match="no attitude is known"):
        rw.write_attitudes(assessor, imager, tmp_path / "imager.aem")
    assessor.add(rw.read_measurements(samples / "curve.csv").measurements)
    assert assessor.assess().attitude_law == "earth"
    rw.write_attitudes(assessor, imager, tmp_path / "imager.aem")
    assert "SAMPLE IMAGER" in (tmp_path / "imager.aem").read_text()


def test_a_matt_plate_that_faces_the_site_has_lamberts_magnitude(catalog, tmp_path):
    facet = '[[facet]]\nnormal = "+z"\narea_m2 = 2.0\nmaterial = { law = "lambertian", albedo = 0.5 }'
    (tmp_path / "plate.toml").write_text(facet)
    view = rw.view_from(SITE, catalog.nearest(90003, START_TAI_S), [START_TAI_S])
    to_site = -view.offset_gcrs_km[0] / view.range_km[0]
    # Half a turn about the bisector takes the body's z axis to the site; a quarter turn about z first changes nothing.
    bisector = to_site + np.array([0, 0, 1])
    attitude = Rotation.from_quat([*bisector, 0]) * Rotation.from_euler("z", 90, degrees=True)

    flux = 0.5 / np.pi * 2.0 * np.cos(np.radians(view.phase_angle_deg)) / (1000 * view.range_km) ** 2
    magnitudes = rw.model_magnitudes(rw.read_model(tmp_path / "plate.toml"), view, attitude.as_quat())
    assert magnitudes == pytest.approx(-26.74 - 2.5 * np.log10(flux), abs=0.04)


def test_a_number_as_process_noise_adds_to_each_variance_alone():
    ukf = rw.filters.UnscentedKalmanFilter(np.zeros((1, 2)), np.eye(2)[None])
    ukf.predict(lambda states: states, 0.5)
    assert ukf.covariances[0] == pytest.approx(1.5 * np.eye(2))


def test_an_experiment_gives_the_figures_of_the_command(ravenwatch):
    printed = ravenwatch("experiment", "wahba", "--runs", 1, "--seed", 3, "--json").json
    assert rw.run_experiment("wahba", runs=1, seed=3).figures == printed["figures"]
    with pytest.raises(rw.InputError, match="runs must be"):
        rw.run_experiment("wahba", runs=0)
