"""The contributors' page on adding a kind of experiment, followed to the letter."""

import ast
import re
import shlex
import sys
from pathlib import Path

import pytest

from estimator import experiments
from estimator.experiments.kinds import KINDS

PAGE = (Path(__file__).parents[2] / "docs" / "contributing" / "experiment.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture
def added_kind(tmp_path, monkeypatch):
    """The page's file and line, in a temporary folder that the package also imports from."""
    module, line = blocks("python")
    module_path, scenario_name = re.findall(r"Save this as `(.*?)`", PAGE)
    (tmp_path / Path(module_path).name).write_text(module)
    (tmp_path / scenario_name).write_text(*blocks("toml"))
    monkeypatch.setattr(experiments, "__path__", [*experiments.__path__, str(tmp_path)])
    ((name, place),) = ast.literal_eval(f"{{{line}}}").items()
    monkeypatch.setitem(KINDS, name, place)
    monkeypatch.chdir(tmp_path)
    yield
    sys.modules.pop(place.partition(":")[0], None)
    vars(experiments).pop(Path(module_path).stem, None)


@pytest.mark.usefixtures("added_kind")
def test_one_file_and_one_line_add_a_kind_that_gives_the_figures_on_the_page(tmp_path, ravenwatch):
    _, *arguments = shlex.split(*blocks("sh"))
    # Another process would not see the temporary folder.
    harmonic, periodogram = ravenwatch(*arguments, "--workers", 1, "--json").json["figures"]
    assert harmonic["met"] is True
    assert (periodogram["value"], periodogram["met"]) == (pytest.approx(50, abs=1), None)
    assert (tmp_path / arguments[-1]).stat().st_size > 10_000
