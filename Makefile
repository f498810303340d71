PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile
FRAME ?= ../shared/data/frames/modra-series/14008A_R_11-002.fit
CASES ?= ../shared/cases
CATALOG ?= ../shared/data/elements/2025-04-15-space-track.tle

.PHONY: demo test test-slow lint docs bench install

demo: .venv/.runtime
	$(BIN)/ravenwatch demo $(ARGS)

test: .venv/.dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/.dev
	$(PYTEST) -m slow $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build

bench: .venv/.dev
	$(BIN)/python -m benchmarks.pipeline_speed --frame $(FRAME)
	$(BIN)/python -m benchmarks.pipeline_accuracy
	$(BIN)/python -m benchmarks.narrow_fields
	$(BIN)/python -m benchmarks.video_files
	$(BIN)/python -m benchmarks.live_video simulator
	$(BIN)/python -m benchmarks.live_video indi --seconds 60
	$(BIN)/python -m benchmarks.camera_timing
	$(BIN)/python -m benchmarks.demo_seeds
	$(BIN)/python -m benchmarks.bank_speed
	$(BIN)/python -m benchmarks.particle_speed
	$(BIN)/python -m benchmarks.signature_speed
	$(BIN)/python -m benchmarks.constellations --cases $(CASES)
	$(BIN)/python -m benchmarks.dashboard
	$(BIN)/python -m benchmarks.tracking
	$(BIN)/python -m benchmarks.reaction
	$(BIN)/python -m benchmarks.real_drivers
	$(BIN)/python -m benchmarks.faulty_nights --first-seed 50000 --roof-can-hit
	$(BIN)/python -m benchmarks.faulty_nights --first-seed 50500
	$(BIN)/python -m benchmarks.pass_search --catalog $(CATALOG)
	$(BIN)/python -m benchmarks.scheduling --catalog $(CATALOG) --nights 6 --seconds 5
	$(BIN)/python -m benchmarks.predicted_snr
	$(BIN)/python -m benchmarks.week --oracle
	$(BIN)/python -m benchmarks.network
	$(BIN)/python -m benchmarks.network --sites 1 --rate 100
	$(BIN)/python -m benchmarks.allotment --catalog $(CATALOG)
	$(BIN)/python -m benchmarks.long_run
	$(BIN)/ravenwatch demo --sites 3 --headless
	for scenario in estimator/experiments/scenarios/*.toml; do $(BIN)/ravenwatch experiment $$scenario --seed 1 || exit; done

install: .venv/.runtime

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Ravenwatch needs Python 3.11 or newer: make PYTHON=...")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

# The stamps mean that the network is needed only until the install has succeeded once.
.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch .venv/.runtime $@
