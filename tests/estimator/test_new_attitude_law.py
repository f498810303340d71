"""The contributors' page on attitude laws, followed to the letter in a copy of the package."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from estimator.signature.laws import LAWS

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "contributing" / "attitude-law.md"
# Runs after the page's script, and gives its measurements to the estimator that the service uses.
FURTHER_CHECKS = """
import json

from estimator import Assessor
from estimator.signature.laws import HELD_VERDICTS
from estimator.signature.mixture import PRIOR_LAW_PROBABILITIES
from scipy.spatial.transform import Rotation
from skymodel import view_from

assessor = Assessor(elements, signature=result.signature)
assessor.review(thorough=True)
history = assessor.attitudes()[-1]
true_matrices = moon_pointing(view_from(site, elements, history.tai_s))
errors = Rotation.from_quat(history.quaternions) * Rotation.from_matrix(true_matrices)
found = {
    "probabilities": result.law_probabilities,
    "priors": PRIOR_LAW_PROBABILITIES,
    "held_verdicts": HELD_VERDICTS,
    "attitude_error_rad": errors.magnitude().max(),
}
print(json.dumps(found))
"""


def test_one_file_and_one_line_add_a_law_that_is_then_recognised(tmp_path):
    page = PAGE.read_text()
    new_file, new_line, script = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    new_path, registry_path = re.findall(r"`(estimator/\S+\.py)`", page)
    line_before = "    " + re.search(r"after `(.+?)`", page)[1] + "\n"
    assert "moon-pointing" not in LAWS
    assert new_line.count("\n") == 1

    shutil.copytree(ROOT / "estimator", tmp_path / "estimator")
    (tmp_path / new_path).write_text(new_file)
    registry = (tmp_path / registry_path).read_text()
    assert registry.count(line_before) == 1
    (tmp_path / registry_path).write_text(registry.replace(line_before, line_before + new_line))

    # The matrices are small, so more threads would only contend with other tests.
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", script + FURTHER_CHECKS]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr

    attitude_law, verdict, further = run.stdout.splitlines()
    found = json.loads(further)
    assert attitude_law == "moon"
    assert verdict.startswith("Points at the Moon")
    assert set(found["probabilities"]) == {*LAWS, "moon-pointing"}
    assert found["probabilities"]["moon-pointing"] > 0.9
    assert sum(found["priors"].values()) == pytest.approx(1)
    assert "moon" in found["held_verdicts"]
    assert found["attitude_error_rad"] < 1e-9
