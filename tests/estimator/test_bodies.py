"""Size, material and attitude of modelled objects, whose truth is glossier and a little other than the model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from drivers.simulated.satellite import Pointing, SimulatedSatellite, true_facets
from estimator import Assessor
from estimator.experiments.body_simulation import BodyScenario, simulate
from skymodel import Measurement, format_utc, view_from
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import parse_model
from tests.orbits import GEO, LOW, SITE, best_pass, tle_text

MODEL = """
[shape]
kind = "box"
size_m = [2, 2, 2]
material = { law = "lambertian", albedo = 0.3 }

[[mode]]
name = "nadir"
point = { axis = [0.3, 0.2, 1], at = "nadir" }
roll = { axis = [1, 1, -0.5], toward = "orbit-normal" }

[bank]
size_m = [[2, 2, 2], [1, 2, 4], [4, 1, 2], [2, 4, 1]]
"""
PASS_TAI_S = np.linspace(*best_pass(LOW).interval, 120)[2:-2]


def curve(size_m, seed=0, glints=0):
    rng, model = np.random.default_rng(seed), parse_model(MODEL.replace("[2, 2, 2]", str(size_m), 1), "m")
    truth = SimulatedSatellite(Propagator(LOW), true_facets(model.facets, rng), Pointing(model.modes[0]))
    magnitudes = truth.magnitudes(view_from(SITE, LOW, PASS_TAI_S)) + rng.normal(0, 0.03, len(PASS_TAI_S))
    magnitudes[rng.choice(len(magnitudes), glints)] -= 2.5
    return [
        Measurement(tai_s=t, magnitude=m, sigma_magnitude=0.03, site=SITE)
        for t, m in zip(PASS_TAI_S, magnitudes, strict=True)
    ]


def assessed(points, model=MODEL, elements=LOW):
    assessor = Assessor(elements, parse_model(model, "m"))
    assessor.add(points)
    return assessor.assess()


@pytest.mark.parametrize(("place", "size_m"), [(1, [1, 2, 4]), (2, [4, 1, 2]), (3, [2, 4, 1])])
def test_one_pass_picks_the_size_in_spite_of_glints(place, size_m):
    result = assessed(curve(size_m, place, glints=3))
    (layer,) = result.banks
    assert (layer["chosen"], result.shape.fit) == (place, "explained")
    assert (np.abs(result.shape.size_m - size_m) < 3 * result.shape.sigma_size_m).all()


def test_a_curve_that_no_size_explains_is_said_to_be_unexplained():
    points = [replace(point, magnitude=point.magnitude + (n // 7 % 3)) for n, point in enumerate(curve([2, 2, 2]))]
    result = assessed(points[:45])
    assert result.shape.fit == "unexplained"
    assert (result.to_json()["shape"]["size_m"], result.banks[0]["chosen"]) == (None, None)


def test_streaming_gives_the_same_bank_as_the_whole_curve():
    points, assessor = curve([4, 1, 2]), Assessor(LOW, parse_model(MODEL, "m"))
    for first in range(0, len(points), 9):
        assessor.add(points[first : first + 9])
        assessor.assess(thorough=False)
    assert assessor.assess().banks == assessed(points).banks


def test_a_free_body_is_followed_from_its_first_attitude_its_law_is_named_and_a_long_gap_loses_it():
    start_tai_s, turn = best_pass(GEO).start_tai_s + 7200, Rotation.from_rotvec([0.3, 1.0, -0.4])
    shape = {"kind": "box", "size_m": [2, 3, 5], "material": {"name": "black-plastic", "law": "blinn-phong"}}
    setup = {
        "start": format_utc(start_tai_s),
        "duration_s": 2400,
        "cadence_s": 12,
        "sigma_magnitude": 0.03,
        "prior": {},
    }
    setup |= {
        "sites": [[35.88, -106.67, 2650]],
        "orbit": np.concatenate(Propagator(GEO).state_gcrs(start_tai_s)).tolist(),
    }
    setup |= {"quaternion": turn.as_quat().tolist(), "rate_deg_h": [900, 400, 1500], "truth": {"shape": shape}}
    flown = simulate(BodyScenario.model_validate(setup), np.random.default_rng(1))
    first = {"time": setup["start"], "quaternion": (turn * Rotation.from_rotvec([0.05, 0, -0.05])).as_quat().tolist()}
    first |= {"rate_deg_s": [0.251, 0.11, 0.417], "sigma_deg": 4, "sigma_rate_deg_s": 0.002}
    model = {
        "shape": {**shape, "material": "black-plastic"},
        "attitude": first,
        "bank": {"law": ["ward", "blinn-phong"]},
    }
    points = [observation.measurement for observation in flown.observations]
    result = assessed(points, model, GEO)
    assert result.banks[0]["chosen"] == 1
    assert result.shape.attitude.error_deg(flown.states[-1, :4]) < 3 * result.shape.attitude.sigma_deg < 30
    later = assessed([*points, replace(points[-1], tai_s=points[-1].tai_s + 3 * 86400)], model, GEO)
    assert (later.shape.is_attitude_lost, later.banks) == (True, result.banks)


@pytest.fixture
def files(tmp_path):
    rows = "".join(f"{format_utc(point.tai_s)},{point.magnitude},0.03\n" for point in curve([1.7, 2.4, 2.2]))
    for name, text in (
        ("m.toml", MODEL),
        ("e.tle", tle_text(LOW)),
        ("c.csv", "time,magnitude,sigma_magnitude\n" + rows),
    ):
        (tmp_path / name).write_text(text)
    return tmp_path, ("--model", tmp_path / "m.toml", "--catalog", tmp_path / "e.tle", "--site", SITE)


@pytest.mark.parametrize("solver", ["ukf", "gauss-newton", "levenberg-marquardt", "particles"])
def test_every_solver_gives_sizes_within_their_errors(files, ravenwatch, solver):
    folder, options = files
    study = ravenwatch("shape", folder / "c.csv", *options, "--solver", solver, "--json").json
    assert (np.abs(np.subtract(study["size_m"], [1.7, 2.4, 2.2])) < 3 * np.array(study["sigma_size_m"])).all()
    assert max(np.divide(study["sigma_size_m"], study["size_m"])) < 0.19


def test_the_report_on_a_coming_pass_says_that_size_and_albedo_are_confused(files, ravenwatch):
    folder, options = files
    arguments = ("shape", *options, "--start", format_utc(PASS_TAI_S[0] - 600))
    findings = {entry["name"]: entry for entry in ravenwatch(*arguments, "--json").json["observability"]}
    assert 0.1 < findings["brightness_magnitude"]["sigma"] < 0.3
    assert all(findings[f"size_{axis}_m"]["sensitivity"] > 1 for axis in "xyz")
    assert "verdict" in ravenwatch(*arguments, "--plot", folder / "p.png").out
    assert "has no mode 'sun'" in ravenwatch(*arguments, "--mode", "sun").err
