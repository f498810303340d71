"""The contributors' page on reflectance laws works as written, on a copy of the package whose kernels are cached."""

import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skymodel
from skymodel.targets.brdf import registry, ward

PAGE = Path(__file__).parents[2] / "docs" / "contributing" / "reflectance-law.md"

# The +z side of a 2 m^2 plate faces both the Sun and a site 1000 km away. This runs the filter banks' kernel.
HEAD_ON_FLUX = """
import numpy as np
from skymodel import read_model
from skymodel.targets.bodies import Bodies

state = np.array([[[0, 0, 0, 1, 0, 0, 0, 0, 0, 7000, 7.5, 0, 0]]], float)
print(Bodies.of([read_model("plate.toml")]).fluxes(state, np.array([0, 0, 8000.0]), np.array([0, 0, 1.5e8])).item())
"""


def code_blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```$", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def run_in(folder, script):
    """The lines that the script prints. The folder comes first on the path, so its copy of the package is used."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    result = subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines()


def test_one_file_and_one_line_add_a_law_even_where_the_old_laws_were_cached(tmp_path):
    law_file, registry_line, trial = code_blocks("python")
    (model_file,) = code_blocks("toml")
    shutil.copytree(Path(skymodel.__file__).parent, tmp_path / "skymodel")
    flux_per_brdf = 2.0 / 1e6**2

    # Fill the copy's cache, or find it filled, before it has the new law.
    (tmp_path / "plate.toml").write_text(model_file.replace('"phong"', '"blinn-phong"').replace("0.3", "0.0"))
    (matt_flux,) = run_in(tmp_path, HEAD_ON_FLUX)
    assert float(matt_flux) / flux_per_brdf == pytest.approx(0.2 / math.pi)

    law_path, registry_path = re.findall(r"`(skymodel/\S+\.py)`", PAGE.read_text("utf-8"))
    (tmp_path / law_path).write_text(law_file)
    listing = (tmp_path / registry_path).read_text()
    listing = re.sub(r"(LAW_MODULES = \([^)]*)", rf"\1    {registry_line}", listing)
    (tmp_path / registry_path).write_text(listing)
    (tmp_path / "plate.toml").write_text(model_file)

    printed, glossy_flux = run_in(tmp_path, trial + HEAD_ON_FLUX)
    assert printed == code_blocks("text")[-1].strip() == "2.546 0.200 0.300"
    assert float(glossy_flux) / flux_per_brdf == pytest.approx(0.2 / math.pi + 0.3 * 52 / (2 * math.pi))


def test_two_laws_with_one_code_are_reported(monkeypatch):
    monkeypatch.setattr(ward, "KERNELS", {0: ward.KERNELS[ward.WARD]})
    with pytest.raises(ValueError, match="ward: another law has the code 0"):
        registry.law_kernels()
