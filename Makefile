# PYTHON picks the stack: 3.11 gets PyMC 5, and 3.12 or newer gets PyMC 6. Each has its own environment.
PYTHON ?= python3
VENV ?= .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN = $(VENV)/bin

.PHONY: demo test lint docs

$(VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[test,lint,docs]'
	touch $@

demo: $(VENV)/.ready
	$(BIN)/python examples/portal_frame.py

test: $(VENV)/.ready
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.ready
	$(BIN)/mkdocs build
