"""Every key that has two names is read alike by both, and is listed in the manual."""

import re
from pathlib import Path

import pytest
from pydantic import AliasChoices

import observatory.config.file  # noqa: F401 (it defines the configuration's schemas)
from estimator.experiments.kinds import KINDS, load_kind
from estimator.experiments.scenario import read_scenario, scenario_path
from skymodel.files.toml import Schema

MANUAL = (Path(__file__).parents[2] / "docs" / "aliases.md").read_text()


def descendants(schema):
    return {schema}.union(*map(descendants, schema.__subclasses__()))


def test_the_manual_lists_exactly_the_aliases_that_files_may_use():
    for kind in KINDS:
        load_kind(kind)
    aliases = [field.validation_alias for schema in descendants(Schema) for field in schema.model_fields.values()]
    accepted = {tuple(alias.choices) for alias in aliases if isinstance(alias, AliasChoices)}
    listed = set(re.findall(r"(?m)^\| `(\w+)` \| `(\w+)` \|", MANUAL.split("## JSON")[0]))
    # The uncertainty of a bank's method is a dataclass, which the next test covers.
    assert listed - accepted == {("drift_magnitude", "wander_magnitude"), ("drift_time_s", "wander_s")}
    assert accepted <= listed


@pytest.mark.parametrize(
    ("name", "aliases"),
    [
        (
            "inverse-crime",
            {"uncertainty =": "doubt =", "drift_magnitude": "wander_magnitude", "drift_time_s": "wander_s"},
        ),
        (
            "tumbling-plate",
            {"initial_error": "first_error", "sigma_point_spread": "reach", "underweighting": "caution"},
        ),
        ("agile-attitude", {"random_walk_magnitude": "wander_magnitude", "outlier_probability": "wild_share"}),
        ("pointing-modes", {"behaviour =": "conduct =", "outlier_probability": "outlier_share"}),
    ],
)
def test_a_scenario_written_with_aliases_is_the_same_scenario(name, aliases, tmp_path):
    text = scenario_path(name).read_text()
    for key, alias in aliases.items():
        assert key in text
        text = text.replace(key, alias)
    (tmp_path / f"{name}.toml").write_text(text)
    assert read_scenario(tmp_path / f"{name}.toml") == read_scenario(scenario_path(name))
