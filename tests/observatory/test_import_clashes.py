"""`doctor` beside other software that claims the names of Ravenwatch's import packages."""

import ast
import json
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import pytest

from observatory.doctor import import_clashes
from observatory.doctor.import_clashes import IMPORT_PACKAGES, Provider, find_import_clashes
from tests.nights import DARK, write_config
from tests.orbits import SITE

ROOT = Path(__file__).parents[2]
REMEDY = "install Ravenwatch into an environment of its own"
MUST_NOT_RUN = "raise RuntimeError('the other package was imported')\n"


def install(folder, files, name="acme-tools", top_level=None):
    """Lay out a made-up distribution in `folder`, as an installer would, and return its metadata's folder."""
    info = folder / f"{name.replace('-', '_')}-1.2.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.2\n")
    (info / "RECORD").write_text("".join(f"{file},,\n" for file in files))
    if top_level:
        (info / "top_level.txt").write_text(f"{top_level}\n")
    for file in files:
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).write_text(MUST_NOT_RUN)
    return info


def doctor_behind(folder, *options):
    """Run the command in a new process, with `folder` ahead of Ravenwatch on its path."""
    return subprocess.run(
        [sys.executable, "-c", "from observatory.cli.main import main; main()", "doctor", *options],
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])},
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=120,
    )


@pytest.fixture
def later_on_path(tmp_path, monkeypatch):
    folder = tmp_path / "site-packages"
    folder.mkdir()
    monkeypatch.setattr(sys, "path", [*sys.path, str(folder)])
    return folder


def test_an_environment_of_its_own_has_no_clash():
    assert find_import_clashes() == []


@pytest.mark.parametrize("package", IMPORT_PACKAGES)
def test_a_distribution_that_provides_any_of_the_packages_is_named(later_on_path, package):
    install(later_on_path, [f"{package}/__init__.py"])
    (clash,) = find_import_clashes()
    assert (clash.package, clash.providers) == (package, (Provider("acme-tools 1.2", later_on_path),))


@pytest.mark.parametrize(
    ("files", "top_level"),
    [(["drivers.py"], None), (["drivers/usb/serial.py"], None), (["editable.pth"], "drivers")],
    ids=["a single module", "a namespace package", "declared only"],
)
def test_every_way_of_providing_a_name_counts(later_on_path, files, top_level):
    install(later_on_path, files, top_level=top_level)
    assert [clash.package for clash in find_import_clashes()] == ["drivers"]


def test_subpackages_data_files_and_ravenwatch_itself_are_no_clash(later_on_path):
    install(later_on_path, ["acme/pipeline/__init__.py", "pipelines.py", "drivers/notes.txt"])
    install(later_on_path, ["estimator/__init__.py"], name="Ravenwatch")
    assert find_import_clashes() == []


def test_damaged_metadata_hides_no_other_clash(later_on_path):
    (install(later_on_path, ["junk.py"], name="junk") / "RECORD").write_bytes(b"\xff\xfe")
    (install(later_on_path, ["drivers.py"], name="nameless") / "METADATA").unlink()
    install(later_on_path, ["pipeline/__init__.py"])
    assert "pipeline" in [clash.package for clash in find_import_clashes()]


def test_a_distribution_in_the_same_folder_may_have_overwritten_ravenwatch(later_on_path):
    install(later_on_path, ["pipeline/__init__.py"])
    (clash,) = [clash for clash in find_import_clashes(later_on_path) if clash.providers]
    assert clash.is_overwritten
    assert "overwritten" in clash.describe()


def test_a_distribution_that_ravenwatch_hides_is_a_warning_and_the_other_checks_run(
    ravenwatch, later_on_path, tmp_path
):
    install(later_on_path, ["pipeline/__init__.py"])
    config = write_config(tmp_path, {"site": asdict(SITE), "simulation": {"start": DARK, "speed": 1e6}})
    checks = {check["check"]: check for check in ravenwatch("doctor", "--json", "--config", config).json["checks"]}
    assert (checks["imports"]["result"], checks["mount"]["result"]) == ("warning", "ok")
    assert "acme-tools 1.2" in checks["imports"]["detail"]
    assert REMEDY in checks["imports"]["fix"]


@pytest.mark.parametrize("package", ["pipeline", "drivers", "estimator"])
def test_doctor_names_the_culprit_though_the_package_cannot_be_imported(tmp_path, package):
    install(tmp_path, [f"{package}/__init__.py"])
    done = doctor_behind(tmp_path)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    for expected in (f"`{package}`", "acme-tools 1.2", str(tmp_path / package / "__init__.py"), REMEDY):
        assert expected in done.stdout


def test_a_loose_file_that_shadows_a_package_is_a_fault_and_nothing_else_is_tried(tmp_path):
    (tmp_path / "drivers.py").write_text(MUST_NOT_RUN)
    (tmp_path / "pipeline").mkdir()  # a plain folder shadows nothing
    done = doctor_behind(tmp_path, "--json", "--move")
    report = json.loads(done.stdout)
    (check,) = report["checks"]
    assert (done.returncode, report["ok"], check["check"], check["result"]) == (1, False, "imports", "fault")
    assert f"{tmp_path.name}{os.sep}drivers.py" in check["detail"]
    assert REMEDY in check["fix"]


def test_the_detection_imports_the_standard_library_alone():
    imported = []
    for node in ast.walk(ast.parse(Path(import_clashes.__file__).read_text())):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            imported.append(node.module)
    assert {name.partition(".")[0] for name in imported} <= sys.stdlib_module_names
