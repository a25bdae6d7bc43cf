# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test
BIN := $(VENV)/bin
READY := $(VENV)/ready-$(EXTRAS)

.PHONY: study studies test lint benchmark install

study: $(READY)
	@$(BIN)/p2pgrid compare rts96-ieee33 --out out/study

studies: $(READY)
	set -e; for study in $(filter-out %/common.py,$(wildcard studies/*.py)); do $(BIN)/python $$study; done

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

lint: $(VENV)/linters
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(READY)
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	$(BIN)/python benchmarks/run.py

install: $(READY)

$(VENV)/linters: $(READY)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[lint]"
	@touch $@

$(READY): setup.cfg pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$(EXTRAS)]"
	@touch $@
