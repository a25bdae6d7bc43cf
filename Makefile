# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test
# With SLOW=1, `make test` runs the slow tests too.
SLOW ?=
BIN := $(VENV)/bin
READY := $(VENV)/ready-$(EXTRAS)
# Exists once cyipopt imports. Only if it does not is the extra `ipopt` tried, which has wheels for
# some platforms only.
IPOPT := $(VENV)/ipopt
IPOPT_STUDY := studies/against_ac.py
OLDEST ?= .venv-minimums
# Prints setup.cfg's requirements with each minimum as an exact version.
PIN_MINIMUMS := import configparser; setup = configparser.ConfigParser(); setup.read("setup.cfg"); \
	print(setup["options"]["install_requires"].replace(">=", "=="))

.PHONY: study studies test lint docs benchmark minimums install

study: $(READY)
	@$(BIN)/p2pgrid compare rts96-ieee33 --out out/study

studies: $(IPOPT)
	set -e; for study in $(filter-out %/common.py %/simbench_year.py $(IPOPT_STUDY),$(wildcard studies/*.py)); do \
		$(BIN)/python $$study; done
	if [ -e $(IPOPT) ]; then $(BIN)/python $(IPOPT_STUDY); fi

test: $(IPOPT)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal \
		$(if $(SLOW),,-m "not slow")

lint: $(VENV)/linters
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/site-builder
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

benchmark: $(READY)
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	$(BIN)/python benchmarks/run.py

minimums: $(OLDEST)/ready
	$(OLDEST)/bin/p2pgrid clear rts96-ieee33

install: $(READY)

$(OLDEST)/ready: setup.cfg pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(PYTHON) -c '$(PIN_MINIMUMS)' > $(OLDEST)/minimums.txt
	$(OLDEST)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
		--requirement $(OLDEST)/minimums.txt --editable .
	@touch $@

$(IPOPT): $(READY)
	@if $(BIN)/python -c "import cyipopt" 2>/dev/null || \
		$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--only-binary cyipopt-wheels --editable ".[ipopt]"; then touch $@; \
	else echo "No wheel of Ipopt could be installed, so what needs it is skipped."; fi

$(VENV)/linters: $(READY)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[lint]"
	@touch $@

$(VENV)/site-builder: $(READY)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[docs]"
	@touch $@

$(READY): setup.cfg pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$(EXTRAS)]"
	@touch $@
