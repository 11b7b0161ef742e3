# PYTHON picks the stack: 3.11 gets PyMC 5, and 3.12 or newer gets PyMC 6. Each has its own environment.
PYTHON ?= python3
VENV ?= .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN = $(VENV)/bin
# STUDIES=slow picks those of tests/slow.txt alone.
STUDIES ?= study
# A second --quiet hides pip's warnings, but not its errors.
INSTALL = -m pip install --quiet --quiet --disable-pip-version-check

.PHONY: demo test studies lint docs lowest extras

# The package alone, which is all that the demo needs. Each group of tools is added when a target first asks for it.
$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python $(INSTALL) --editable .
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.package
	$(BIN)/python $(INSTALL) --editable '.[$*]'
	@touch $@

demo: $(VENV)/.package
	$(BIN)/python examples/portal_frame.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m 'not study'

studies: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 -m $(STUDIES)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site

# The README's code at the lowest version of each requirement. Then the optional packages at theirs, which may raise
# NumPy's. This needs Python 3.11.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python $(INSTALL) --editable . pytest hypothesis $$($(PYTHON) .ci/lowest.py)
	.venv-lowest/bin/python -m pytest -q --disable-warnings tests/test_manual.py tests/results/test_labels.py -k 'README or labels'
	.venv-lowest/bin/python $(INSTALL) --editable . $$($(PYTHON) .ci/lowest.py power excel dask)
	.venv-lowest/bin/python -c 'import pymc_rare, distributed, highspy, openpyxl'

# pymc-extras and Bambi limit the version of PyMC, and pandapower that of pandas, so they are tested apart.
extras:
	$(PYTHON) -m venv .venv-extras
	.venv-extras/bin/python $(INSTALL) --editable '.[pandapower]' 'pymc-extras>=0.15' 'bambi>=0.21' pytest hypothesis
	.venv-extras/bin/python -m pytest -q tests/model/test_inversion.py tests/model/test_bambi.py tests/networks/test_pandapower.py tests/test_docstrings.py -k 'pymc_extras or bambi or pandapower'
