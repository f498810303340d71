"""The manual's examples and the example scripts, run as a reader would run them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from tests.nights import server

ROOT = Path(__file__).parents[2]
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "MPLBACKEND": "agg",
}
DIVIDER = "=== next example ==="

pytestmark = pytest.mark.slow


def examples_of(page, language):
    """Each block of code, with the text block that follows it before the next one, if there is any."""
    examples = []
    for kind, block in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (ROOT / "docs" / page).read_text()):
        if kind == language:
            examples.append([block, ""])
        elif kind == "text":
            examples[-1][1] = block
    return examples


def run(arguments, folder):
    done = subprocess.run(arguments, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def check_outputs(examples, printed):
    """In an expected text, `...` stands for anything, and spacing is free."""
    for (code, expected), output in zip(examples, printed.split(DIVIDER), strict=True):
        pattern = ".*".join(re.escape(" ".join(part.split())) for part in expected.split("..."))
        assert re.search(pattern, " ".join(output.split())), (code, output)


def test_the_tutorial_prints_what_it_says_and_draws_its_plots(tmp_path):
    # The demonstration serves until it is interrupted, and has tests of its own.
    examples = [example for example in examples_of("tutorial.md", "sh") if "ravenwatch demo" not in example[0]]
    script = f"echo '{DIVIDER}'\n".join(code for code, _ in examples)
    check_outputs(examples, run(["bash", "-ec", script], tmp_path))
    assert {path.stem for path in tmp_path.glob("samples/*.png")} == {"night", "tumbler", "imager", "tonight"}

    before = (tmp_path / "samples" / "curve.csv").stat().st_mtime_ns
    again = subprocess.run(["ravenwatch", "samples", "samples"], cwd=tmp_path, env=ENVIRONMENT, capture_output=True)
    assert (again.returncode, b"exists already" in again.stderr) == (2, True)
    assert (tmp_path / "samples" / "curve.csv").stat().st_mtime_ns == before


def test_the_python_page_prints_what_it_says(tmp_path):
    examples = examples_of("python.md", "python")
    script = f"print('{DIVIDER}')\n".join(code for code, _ in examples)
    run(["ravenwatch", "samples", "samples"], tmp_path)
    with server(tmp_path / "site") as (_, api):
        script = script.replace("http://127.0.0.1:8000", str(api.base_url.join("/")))
        check_outputs(
            examples, run([sys.executable, "-W", "error::RuntimeWarning", "-c", script], tmp_path / "samples")
        )


def draw(script, folder):
    printed = run([sys.executable, ROOT / "examples" / script, "figure.png"], folder)
    with Image.open(folder / "figure.png") as figure:
        assert len(figure.getcolors(10**6)) > 100
    return printed


def test_the_true_ballistic_coefficient_is_near_unity_after_two_minutes_as_in_hess(tmp_path):
    value, probability = re.search(r"(\S+) has probability (\S+)\.", draw("hess_reentry.py", tmp_path)).groups()
    assert (value, float(probability) > 0.99) == ("0.05", True)


def test_both_gates_end_on_the_fifth_size_as_in_lapointe(tmp_path):
    leaders = re.findall(r"model (\d+) ends with weight (\S+)\.", draw("lapointe_sizes.py", tmp_path))
    assert [(model, float(weight) > 0.95) for model, weight in leaders] == [("5", True)] * 2


def test_the_plate_converges_in_the_cases_where_it_does_in_chee_and_forbes(tmp_path):
    case_1, _, three_sites = re.findall(r"from (\S+) to (\S+) degrees", draw("chee_forbes_plate.py", tmp_path))
    for first_deg, last_deg in (case_1, three_sites):
        assert float(first_deg) > 30
        assert float(last_deg) < 3
