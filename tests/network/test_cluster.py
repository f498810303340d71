"""Batch work on a real Dask scheduler and workers, on loopback."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from estimator.experiments.scenario import scenario_path
from observatory.runtime import cluster
from tests.infrastructure import free_port, wait_for
from tests.scenes import Field

pytestmark = pytest.mark.network
DASK = Path(sys.executable).with_name("dask")


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    folder, quiet = (
        tmp_path_factory.mktemp("dask"),
        ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    )
    options = {"cwd": folder, "stderr": subprocess.DEVNULL}
    started = [subprocess.Popen([DASK, "scheduler", *quiet, "--port", "0", "--scheduler-file", "at.json"], **options)]
    try:
        wait_for(lambda: (folder / "at.json").exists() and (folder / "at.json").read_text().endswith("}"), "it started")
        address = json.loads((folder / "at.json").read_text())["address"]
        started += [
            subprocess.Popen([DASK, "worker", address, *quiet, "--nthreads", n, "--no-nanny"], **options) for n in "12"
        ]
        yield address
    finally:
        for process in started:
            process.kill()
            process.wait()


def test_an_experiment_gives_exactly_what_one_machine_does(scheduler, ravenwatch, tmp_path):
    (path := tmp_path / "mine.toml").write_text(scenario_path("ballistic-bank").read_text())
    here, there = (
        ravenwatch("experiment", path, "--runs", 6, "--json", *where).json
        for where in (("--workers", 1), ("--scheduler", scheduler))
    )
    assert here == there
    assert here["figures"][0]["value"] > 0


@pytest.mark.slow
def test_an_archive_gives_exactly_what_one_machine_does(scheduler, ravenwatch, tmp_path, monkeypatch, real_data):
    monkeypatch.chdir(real_data / "frames")
    field = Field(10)
    for index in range(26):
        field.write(tmp_path / f"{index}.fits", field.with_target(300 + 200j, 1e4, 20 + 5j), 2.0 * index)
    here, there = (
        ravenwatch("measure", "modra-series", tmp_path, "--no-blind", "--json", *where).json
        for where in (("--workers", 1), ("--scheduler", scheduler))
    )
    assert here == there
    assert len(here["measurements"]) >= 8 + 26


def test_a_scheduler_that_is_not_there_is_named(ravenwatch, monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE_S", 0.5)
    outcome = ravenwatch("experiment", "wahba", "--scheduler", f"127.0.0.1:{free_port()}")
    assert (outcome.code, "does not answer" in outcome.err) == (2, True), outcome.err
