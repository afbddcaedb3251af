PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST_VENV ?= .venv-lowest
CASA_VENV ?= .venv-casa
# Each test process gets one thread, so that they do not fight over the cores.
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --dist worksteal
WITH_CASA = CASA_PYTHON=$(abspath $(CASA_VENV))/bin/python

.PHONY: demo test test-slow test-lowest validate validate-casa lint benchmark docs

demo: $(VENV)/.installed
	$(BIN)/instrusim run amiba-hex-19

test: $(VENV)/.installed-dev
	$(PYTEST) -q

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -q -m 'slow and not validation'

test-lowest: BIN = $(LOWEST_VENV)/bin
test-lowest: $(LOWEST_VENV)/bin/python
	$(BIN)/python scripts/lowest_versions.py > $(LOWEST_VENV)/constraints.txt
	$(BIN)/python -m pip install -q -c $(LOWEST_VENV)/constraints.txt -e '.[dev]'
	$(PYTEST) -q -m 'not validation'

validate: $(VENV)/.installed-dev $(CASA_VENV)/.installed-casa
	$(WITH_CASA) $(PYTEST) -m validation -rP

validate-casa: $(VENV)/.installed-dev $(CASA_VENV)/.installed-casa
	$(WITH_CASA) $(PYTEST) -m validation -rP tests/test_casa.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: $(VENV)/.installed
	$(BIN)/python -m pip install -q -r benchmarks/requirements.txt
	$(BIN)/python benchmarks/run.py

docs: $(VENV)/.installed-dev
	$(BIN)/python scripts/make_reference.py
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@ $(VENV)/.installed

$(LOWEST_VENV)/bin/python:
	$(PYTHON) -m venv $(LOWEST_VENV)

# CASA brings its own casacore, so it is kept apart. casatasks imports six without requiring it.
$(CASA_VENV)/.installed-casa:
	$(PYTHON) -m venv $(CASA_VENV)
	$(CASA_VENV)/bin/python -m pip install -q 'casatools==6.7.*' 'casatasks==6.7.*' casadata six
	touch $@
