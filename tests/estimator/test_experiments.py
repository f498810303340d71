"""A few runs of each scenario. Their targets take many more, which `ravenwatch experiment` makes."""

import re

import pytest

from estimator.experiments.monte_carlo import run_scenario
from estimator.experiments.scenario import built_in_names, read_scenario, scenario_path


def trimmed(tmp_path, name, keep, **changes):
    """The scenario with only the figures whose names match, and some of its values changed."""
    head, *figures = scenario_path(name).read_text().split("[[figure]]")
    for key, value in changes.items():
        head, count = re.subn(rf"(?m)^{key} = .*$", f"{key} = {value}", head, count=1)
        assert count == 1
    path = tmp_path / f"{name}.toml"
    path.write_text("[[figure]]".join([head, *(text for text in figures if re.search(f'name = "(?:{keep})', text))]))
    return path


def test_every_built_in_scenario_is_valid_and_has_a_target():
    for name in built_in_names():
        figures = read_scenario(scenario_path(name)).figures
        assert any({f.at_least, f.at_most} != {None} or f.statistic == "chi-square" for f in figures), name


@pytest.mark.parametrize(
    ("name", "keep", "runs", "changes"),
    [
        ("size-bank", "measurements", 3, {"duration_s": 900}),
        ("reflectance-bank", "minutes", 1, {"duration_s": 2400}),
        ("truth-outside-bank", "far: share", 1, {"duration_s": 2400}),
        ("manoeuvre", "in-track: share|share of false", 1, {"cadence_s": 30}),
        ("tumbling-plate", "case 1: share", 1, {"duration_s": 1800}),
        ("inverse-crime", "ct-as: share", 3, {}),
        ("observability", "", 1, {}),
        ("ballistic-bank", "minutes", 3, {"duration_s": 40}),
        ("orbit-consistency", "high|low, unscented", 6, {"gravity_degree": 6}),
        ("agile-attitude", "share of steps", 2, {"particles": 50000, "duration_s": 100}),
        ("pointing-subject", "share of", 1, {"cadence_s": 5}),
        ("hubble", "share", 2, {}),
        ("pointing-modes", "share of|share with a false|share right", 3, {}),
        ("attitude-laws", "share named from 16|the same, by least", 1, {}),
        ("signature-departures", "share of odd", 1, {}),
        ("rough-model", "share with a wrong|share unexplained|false", 2, {}),
        ("inertia-bank", "seconds", 3, {"duration_s": 40}),
        ("payload-command", "minutes", 1, {"duration_s": 220}),
        ("payload-separation", "interval", 1, {}),
        ("inertia-shooting", "share", 2, {}),
        ("polhode", "worst|by shooting", 4, {}),
        ("wahba", "", 1, {"draws": 4000}),
        ("attitude-consistency", "", 12, {"duration_s": 1800}),
    ],
)
def test_a_few_runs_meet_the_targets(tmp_path, name, keep, runs, changes):
    figures = run_scenario(read_scenario(trimmed(tmp_path, name, keep, **changes)), runs, seed=2026).figures
    assert {figure["met"] for figure in figures} - {None} == {True}, figures


def test_a_copy_can_be_changed_and_a_missed_target_is_said_to_be(tmp_path, ravenwatch):
    text = ravenwatch("experiment", "ballistic-bank", "--show").out
    path = tmp_path / "mine.toml"
    path.write_text(
        text.replace("duration_s = 180", "duration_s = 5")
        .replace("_m_s = 3", "_m_s = 3000")
        .replace("_m = 30", "_m = 3e4")
    )
    first, *_ = ravenwatch("experiment", path, "--runs", "2", "--plot", tmp_path / "p.png", "--json").json["figures"]
    assert (first["value"], first["published"], first["target"], first["met"]) == (None, 2, "<= 2", False)
    assert "did not settle" in first["reason"]
    assert (tmp_path / "p.png").stat().st_size > 10_000


def test_workers_give_the_same_figures_as_one_process(tmp_path, ravenwatch):
    path = trimmed(tmp_path, "joint-shape", "UKF|Gauss|particles", duration_s=300)
    alone, shared = (ravenwatch("experiment", path, "--runs", "3", "--workers", n, "--json").json for n in (1, 2))
    assert alone == shared != ravenwatch("experiment", path, "--runs", "3", "--workers", 1, "--seed", 5, "--json").json


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cadence_s", "cadense_s", "setup: cadence_s"),
        ('method = "mmae"', 'method = "mine"', "there is no [method.mine]"),
        ('"right_at_end"', '"luck"', "must be one of settled_minutes"),
        ('"reentry"', '"magic"', "'magic' is not one of"),
    ],
)
def test_a_faulty_scenario_is_refused_by_key(tmp_path, ravenwatch, old, new, message):
    (tmp_path / "s.toml").write_text(
        scenario_path("ballistic-bank").read_text().replace(old, new).replace("= 180", "= 5")
    )
    outcome = ravenwatch("experiment", tmp_path / "s.toml", "--runs", 1)
    assert (outcome.code, message in outcome.err) == (2, True), outcome.err
