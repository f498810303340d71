"""Parallel workers each collect the tests, and the run stops unless they agree on the names."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest


def collected_names(hash_seed):
    listing = subprocess.run(
        [sys.executable, "-m", "pytest", "--collect-only", "--quiet", "-p", "no:cacheprovider"],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"PYTHONHASHSEED": str(hash_seed)},
        capture_output=True,
        text=True,
        check=True,
    )
    return [line for line in listing.stdout.splitlines() if "::" in line]


@pytest.mark.slow
def test_no_name_depends_on_the_clock_or_on_the_order_of_a_set(request):
    first = collected_names(hash_seed=1)
    time.sleep(1)  # gzip stamps its output with the second
    assert request.node.nodeid in first
    assert collected_names(hash_seed=2) == first


@pytest.mark.slow
def test_every_benchmark_can_be_imported():
    """They are run seldom, and a name that has moved would otherwise break one unnoticed."""
    root = Path(__file__).parents[1]
    script = "\n".join(f"import benchmarks.{path.stem}" for path in root.glob("benchmarks/*.py"))
    imported = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert imported.returncode == 0, imported.stderr
