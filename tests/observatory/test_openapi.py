"""Schemathesis makes requests from the API's own description, and checks the answers against it."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from observatory.simulation.targets import boxy_satellite
from skymodel import format_utc, parse_utc
from tests.nights import DARK, server, stream_events
from tests.orbits import GEO, tle_lines

# For a longer search: SCHEMATHESIS_EXAMPLES=200 make test-slow ARGS="-k schema"
EXAMPLES = os.environ.get("SCHEMATHESIS_EXAMPLES", "8")
PHASES = "coverage,fuzzing" if "SCHEMATHESIS_EXAMPLES" in os.environ else "fuzzing"
CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance"
# Most requests name things that exist, so that full answers are checked and not only refusals.
SETTINGS = f"""
[[operations]]
include-path-regex = "objects/"
parameters = {{ "path.norad_id" = {GEO.norad_id} }}
"""


@pytest.mark.slow
def test_no_request_gives_a_server_error_or_an_answer_unlike_its_schema(tmp_path):
    (tmp_path / "schemathesis.toml").write_text(SETTINGS)
    with server(tmp_path, speed=1) as (_, api):
        model = boxy_satellite(GEO, with_modes=True).to_document()
        api.post("/tasks", json={"elements": tle_lines(GEO), "model": model, "not_before": "2026-02-11T12:00:00Z"})
        rows = [{"time": format_utc(parse_utc(DARK) - s), "magnitude": 10 + np.sin(s)} for s in range(30)]
        api.post("/measurements", json=rows, params={"norad_id": GEO.norad_id})
        next(stream_events(api, params={"after": 0, "topics": "estimate"}))
        run = subprocess.run(
            [
                *(Path(sys.executable).with_name("schemathesis"), "run", str(api.base_url.join("openapi.json"))),
                *("--url", str(api.base_url.join("/")), "--exclude-path", "/api/v1/events", "--seed", "1"),
                *(
                    "--checks",
                    f"{CHECKS},response_schema_conformance",
                    "--max-examples",
                    EXAMPLES,
                    "--phases",
                    PHASES,
                ),
                *("--generation-database", "none", "--suppress-health-check", "all", "--request-timeout", "120"),
            ],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            env={"NO_PROXY": "*", "PYTHONUTF8": "1"},
        )
        assert run.returncode == 0, run.stdout[-6000:]
        assert api.get("/status").status_code == 200
    assert "Traceback" not in (tmp_path / "log").read_text()
