# Each target makes the environment that it needs in VENV, from a PYTHON of 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# pip then prints errors alone.
INSTALL := $(BIN)/pip install --quiet --quiet --editable

.PHONY: run test lint benchmark

run: $(VENV)/product
	$(BIN)/taskcomm run

test: $(VENV)/tools
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/tools
	$(BIN)/pytest --benchmark

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/product: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	touch $@

$(VENV)/tools: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[dev]'
	touch $@
