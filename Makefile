# Each target sets up the environment that it needs. Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Python then compiles only the modules that are used, which halves the time to install.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-long lint docs
.DELETE_ON_ERROR:

demo: $(VENV)/.installed
	$(BIN)/bace-gpu demo -o bace-demo --force

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadgroup $(PYTEST_ARGS)

test-long: $(VENV)/.installed-test $(VENV)/.installed-peers $(VENV)/.installed-cuda12
	$(MAKE) test PYTEST_ARGS="-m 'long and not gpu and not slow' $(PYTEST_ARGS)"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint docker/Dockerfile

# The manual as a site, in build/docs/index.html. A broken link or anchor fails the build.
docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	@touch $@

# Any extra: make .venv/.installed-cuda12
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[$*]"
	@touch $@
