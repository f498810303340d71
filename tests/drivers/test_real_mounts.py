"""Debian's drivers for EQMod, Paramount, 10Micron and PMC8 under a real indiserver, as an owner would run them.

EQMod runs in its own simulation, and the others against stand-ins for their hardware. They keep real time, so all the
runs go side by side, each in a process of its own.
"""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.mounts.rigs import MOUNTS, indi_mount
from tests.nights import PROGRAM, write_config
from tests.servers import PATIENT, PATIENT_DEVICE, dusk_site

pytestmark = [pytest.mark.hardware, pytest.mark.slow]
# With quick slews in the configuration, the planner leaves less time between the objects.
BRISK = {"slew_rate_deg_s": 30, "acceleration_deg_s2": 30, "settle_s": 0.3}


def run(folder, name, has_doctor, has_night):
    """The doctor's checks and the night's outcomes. The doctor is told nothing but the device's name."""
    checks, outcomes = [], {}
    with indi_mount(folder, dusk_site(), name) as (server, _):
        if has_doctor:
            write_config(folder, server.config())
            done = subprocess.run([PROGRAM, "doctor", "--move", "--json"], cwd=folder, capture_output=True, timeout=900)
            checks = json.loads(done.stdout)["checks"]
        if has_night:
            write_config(folder, server.config(mount=BRISK | PATIENT_DEVICE, **PATIENT))
            command = [sys.executable, "-m", "tests.mounts.rigs", folder]
            done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, timeout=900, text=True)
            assert done.returncode == 0, done.stderr
            outcomes = json.loads(done.stdout)
    print(name, *checks, outcomes, sep="\n")
    return checks, outcomes


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """EQMod's slews are slow, so its doctor has a mount of its own."""
    plans = {name: (name, name == "paramount", True) for name in MOUNTS} | {"eqmod doctor": ("eqmod", True, False)}
    with ThreadPoolExecutor(len(plans)) as pool:
        return {key: pool.submit(run, tmp_path_factory.mktemp(plan[0]), *plan) for key, plan in plans.items()}


@pytest.mark.parametrize(
    ("key", "convention", "geostationary"),
    [("eqmod doctor", "absolute", "standing still"), ("paramount", "as offsets from sidereal", "offset rates")],
)
def test_doctor_finds_that_the_mount_tracks_and_says_how(runs, key, convention, geostationary):
    checks, _ = runs[key].result()
    by_name = {own["check"]: own for own in checks}
    names = ("rates", "tracking", "low orbit", "medium orbit", "geostationary", "move")
    assert [by_name.get(name, {}).get("result") for name in names] == ["ok"] * 6, checks
    assert all(words in by_name["rates"]["detail"] for words in (convention, "looking east", "looking west"))
    assert by_name["geostationary"]["detail"] == f"it will follow by {geostationary}"


@pytest.mark.parametrize(
    ("name", "ways"),
    [
        ("eqmod", ["still", "offset-rates", "offset-rates"]),
        ("paramount", ["offset-rates"] * 3),
        ("10micron", ["elements"] * 3),
        ("pmc8", ["still", "wait", "wait"]),
    ],
)
def test_a_geostationary_a_medium_and_a_low_object_are_measured_by_the_mounts_best_means(runs, name, ways):
    _, outcomes = runs[name].result()
    objects = [outcomes[orbit] for orbit in ("geostationary", "medium", "low")]
    assert ([own["way"] for own in objects], outcomes["alarms"]) == (ways, []), outcomes
    assert all(own["measurements"] >= 3 for own in objects), outcomes


def test_what_doctor_has_measured_is_known_when_the_night_begins(runs):
    after_doctor, without = (runs[name].result()[1]["known"] for name in ("paramount", "eqmod"))
    assert (after_doctor["offset-rates"]["gains"].keys(), without) == ({"1", "-1"}, {})
