"""`characterize` with a model, and `inertia`."""

import numpy as np
import pytest
import xmlschema
from scipy.spatial.transform import Rotation

from estimator.experiments.inertia import true_spin
from observatory.simulation.targets import switching_satellite
from skymodel import format_utc, parse_utc, read_model, view_from
from skymodel.earth.magnetism import dipole_field_nt
from skymodel.targets.configurations import Configuration
from tests.orbits import LOW, SITE, best_pass, tle_text

TAI_S = round(best_pass(LOW).culmination_tai_s) + np.arange(-200, 200, 2.0)
VIEW = view_from(SITE, LOW, TAI_S)
HEADER = "time,rate_x_deg_s,rate_y_deg_s,rate_z_deg_s,field_x_nt,field_y_nt,field_z_nt"


def attitudes_in(path):
    rows = [line.split() for line in path.read_text().splitlines() if line.startswith("2026")]
    return np.array([parse_utc(row[0]) for row in rows]), Rotation.from_quat(
        [list(map(float, row[1:])) for row in rows]
    )


def test_a_switch_is_dated_drawn_and_exported(tmp_path, ravenwatch, real_data):
    rng, model = np.random.default_rng(0), read_model("examples/box.toml")
    truth = switching_satellite(LOW, model.model_copy(update={"modes": model.modes[:2]}), TAI_S[100], rng)
    cells = [f"{value:.3f}" for value in rng.normal(truth.magnitudes(VIEW), 0.03)]
    cells[7] = ">2.0"
    (tmp_path / "c.csv").write_text(
        "\n".join(["time,mag,mag_err", *(f"{format_utc(t)},{c},0.03" for t, c in zip(TAI_S, cells, strict=True))])
    )
    (tmp_path / "e.tle").write_text(tle_text(LOW))
    command = (
        "characterize",
        tmp_path / "c.csv",
        "--model",
        "examples/box.toml",
        "--catalog",
        tmp_path / "e.tle",
        "--site",
        SITE,
        "--particles",
        4000,
    )
    (entry,) = ravenwatch(*command, "--aem", tmp_path / "a.aem", "--rates", tmp_path / "r.csv", "--json").json[
        "objects"
    ]
    (change,) = entry["changes"]
    assert (entry["mode"], change["from"], change["to"]) == (
        model.modes[1].name,
        model.modes[0].name,
        model.modes[1].name,
    )
    assert parse_utc(change["time"]) == pytest.approx(TAI_S[100], abs=15)
    assert sum(own["weight"] for own in entry["attitude"]["clusters"]) + entry["attitude"][
        "other_weight"
    ] == pytest.approx(1)
    tai_s, turns = attitudes_in(tmp_path / "a.aem")
    # The standard's quaternion takes frame A to frame B, so its matrix is the transpose of the one that turns vectors.
    errors = turns * Rotation.from_matrix(truth.attitude.body_from_gcrs(view_from(SITE, LOW, tai_s)))
    assert np.degrees(errors.magnitude()[np.abs(tai_s - TAI_S[100]) > 40]).max() < 0.01
    assert ravenwatch("inertia", tmp_path / "r.csv", "--json").json["fits"][0]["ratios"] is None
    assert "changed to" in ravenwatch(*command, "--aem", tmp_path / "a.xml", "--plot", tmp_path / "p.png").out
    xmlschema.XMLSchema(real_data / "ccsds" / "schemas" / "ndmxml-1.0-master.xsd").validate(tmp_path / "a.xml")


@pytest.fixture
def telemetry(tmp_path):
    rng, body = np.random.default_rng(0), Configuration(name="true", inertia_kg_m2=[200, 150, 90])
    states = true_spin(body, np.r_[Rotation.random(None, rng).as_quat(), 0.05, 0.03, 0.02], TAI_S - TAI_S[0], (0, 0, 0))
    fields_nt = Rotation.from_quat(states[:, :4]).apply(dipole_field_nt(VIEW.position_gcrs_km, TAI_S), inverse=True)
    table = np.hstack([rng.normal(np.degrees(states[:, 4:]), 0.005), rng.normal(fields_nt, 200)])
    rows = [",".join([format_utc(t), *(f"{value:.4f}" for value in row)]) for t, row in zip(TAI_S, table, strict=True)]
    (tmp_path / "t.csv").write_text("\n".join([HEADER, *rows]))
    return tmp_path / "t.csv", Rotation.from_quat(states[:, :4])


def test_telemetry_gives_the_moments_the_configuration_and_the_attitude(tmp_path, ravenwatch, telemetry):
    (tmp_path / "e.tle").write_text(tle_text(LOW))
    options = (
        "--bank",
        "examples/configurations.toml",
        "--catalog",
        tmp_path / "e.tle",
        "--moment",
        200,
        "--aem",
        tmp_path / "a.aem",
    )
    study = ravenwatch("inertia", telemetry[0], *options, "--plot", tmp_path / "p.png", "--json").json
    assert (study["configuration"], study["changes"]) == ("stowed", [])
    assert study["fits"][0]["moments_kg_m2"] == pytest.approx([200, 150, 90], rel=0.003)
    assert np.degrees((attitudes_in(tmp_path / "a.aem")[1].inv() * telemetry[1]).magnitude()).max() < 1
    lines = ravenwatch("inertia", telemetry[0], "--solver", "polhode", "--wahba", "quest", *options).out.splitlines()
    assert [float(line.split()[3]) for line in lines[2:5]] == pytest.approx([1, 0.75, 0.45], rel=0.01)


def test_other_units_and_orders_give_the_same_fit(tmp_path, ravenwatch, telemetry):
    rates = np.radians(np.loadtxt(telemetry[0], delimiter=",", skiprows=1, usecols=(1, 2, 3)))
    rows = [";".join(f"{value:.12f}".replace(".", ",") for value in (2 * n, *row)) for n, row in enumerate(rates)]
    (tmp_path / "u.csv").write_text(
        "\n".join(["Pass 12", "Time (s);Gyro X (rad/s);Gyro Y (rad/s);Gyro Z (rad/s)", *rows[::-1], rows[3]]), "utf-16"
    )
    clean, other = (
        ravenwatch("inertia", path, "--json").json["fits"][0]["ratios"] for path in (telemetry[0], tmp_path / "u.csv")
    )
    assert other == pytest.approx(clean, rel=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("_deg_s", "", (), "with its unit"),
        ("rate_z_deg_s", "other", (), "each of x, y and z"),
        ("Z,", "Z,x", (), "line 2: rate_x is 'x"),
        ("", "", ("--torque", "1,2"), "not three numbers"),
        ("", "", ("--torque", "1,2,3", "--solver", "polhode"), "only with no torque"),
        ("", "", ("--aem", "a.aem"), "needs --bank"),
    ],
)
def test_bad_telemetry_is_refused_with_its_cause(ravenwatch, telemetry, old, new, options, message):
    telemetry[0].write_text(telemetry[0].read_text().replace(old, new))
    outcome = ravenwatch("inertia", telemetry[0], *options)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err
