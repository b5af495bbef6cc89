# Each target installs what it needs into VENV, which it makes from a PYTHON of 3.11 or later.
PYTHON_CHOSEN := $(if $(PYTHON),yes,no)
PYTHON ?= python3
VENV ?= .venv
SITE ?= build/html
BIN := $(VENV)/bin
# pip then prints errors alone.
INSTALL := $(BIN)/pip install --quiet --quiet --editable
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4

.PHONY: run test test-slow lint docs reference figures notebooks refresh-notebooks benchmark always

run: $(VENV)/product
	$(BIN)/taskcomm run

test: $(VENV)/extra-test
	$(PYTEST) --dist loadfile -m 'not slow'

test-slow: $(VENV)/extra-test
	$(PYTEST) --dist loadfile -m slow

lint: $(VENV)/extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/extra-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . $(SITE)
	@echo "Open $(SITE)/index.html"

reference: $(VENV)/product
	$(BIN)/python docs/_site/reference.py

# ONLY names parts, as in ONLY="speed recipe/digits". The work is kept in build/studies.
figures: $(VENV)/extra-test
	PYTHONPATH=benchmarks:tests $(BIN)/python -m manual $(ONLY)

notebooks: $(VENV)/extra-dev
	$(PYTEST) tests/run_notebooks.py

refresh-notebooks: $(VENV)/extra-dev
	STORE_OUTPUTS=1 $(BIN)/pytest tests/run_notebooks.py

benchmark: $(VENV)/extra-test
	$(BIN)/pytest --benchmark

# The check runs every time, since a VENV that is kept may be of another Python. Only a new VENV
# has a new pip, so only then is everything installed again.
$(BIN)/pip: always
	@sh .ci/make-venv $(VENV) $(PYTHON_CHOSEN) $(PYTHON)

$(VENV)/product: pyproject.toml $(BIN)/pip
	$(INSTALL) .
	touch $@

$(VENV)/extra-%: pyproject.toml $(BIN)/pip
	$(INSTALL) '.[$*]'
	touch $@
