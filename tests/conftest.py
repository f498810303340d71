import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# No result may depend on the star catalogues that this computer happens to have.
os.environ["RAVENWATCH_STARS_PATH"] = ""

import json
import logging
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
from astropy.utils import iers
from hypothesis import settings

from observatory.cli.main import main
from skymodel import read_stars
from tests.infrastructure import Postgres, running

settings.register_profile("seeded", derandomize=True, max_examples=100, deadline=None, database=None)
settings.load_profile("seeded")
iers.conf.auto_download, iers.conf.auto_max_age = False, None

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
TYCHO2_INDEX = Path("/usr/share/astrometry/index-tycho2-07.littleendian.fits")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _no_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _no_skips_in_ci((yield))


def _no_skips_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"in CI no test may be skipped: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def real_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the observers' files are not in ../shared/data; they may not be redistributed")
    return SHARED_DATA


@pytest.fixture(scope="session")
def cases(real_data):
    return real_data.with_name("cases")


@pytest.fixture(scope="session")
def tycho2_index():
    if not TYCHO2_INDEX.exists():
        pytest.skip("needs Debian's astrometry-data-tycho2-07")
    return TYCHO2_INDEX


@pytest.fixture(scope="session")
def tycho2(tycho2_index):
    return read_stars(tycho2_index)


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def ravenwatch(capsys, monkeypatch):
    """Runs the command in this process."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ravenwatch", *map(str, arguments)])
        monkeypatch.setattr(logging.root, "handlers", [])
        with pytest.raises(SystemExit) as exit_info:
            main()
        return Outcome(exit_info.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def postgres():
    with running(Postgres) as server:
        yield server


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.network)])
def database_url(request):
    """Of an empty database of each kind."""
    return request.getfixturevalue("postgres").new_url() if request.param == "postgresql" else None
