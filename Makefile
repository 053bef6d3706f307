PYTHON ?= python3
BIN := .venv/bin
CONDA ?= micromamba
COMMIT ?= $(shell git rev-parse HEAD)

.PHONY: venv demo test test-slow test-share test-pymc lint docs docs-outputs paper bench bench-stan bench-modes

venv: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: venv
	$(BIN)/python examples/dugongs.py

test: venv
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: venv
	$(BIN)/pytest -n 2 --dist loadfile -m slow

# Every page, the test of installing, and the share of the other slow tests that COMMIT picks.
test-share: venv
	$(BIN)/pytest -n 2 --dist loadfile -m slow --share=$(COMMIT)

# PyMC needs a newer Python than the oldest that pdmp supports, and so has an environment of its own.
.venv-pymc/.installed: pyproject.toml
	$(CONDA) create --yes --quiet --prefix ./.venv-pymc --channel conda-forge python=3.13 pip "pytorch-cpu>=2.13,<3"
	.venv-pymc/bin/pip install --quiet --editable ".[pymc,arviz,testing]"
	touch $@

test-pymc: .venv-pymc/.installed
	.venv-pymc/bin/python -c "import pymc"  # or the tests would be skipped
	.venv-pymc/bin/pytest tests/frontends/test_pymc.py

lint: venv
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: venv
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site
	@echo "The manual is at build/site/index.html"

docs-outputs: venv
	$(BIN)/python -m docs.pages $(ARGS)

paper: venv
	$(BIN)/python -m benchmarks.paper $(ARGS)

bench: venv
	$(BIN)/python -m benchmarks.speed $(ARGS)

bench-stan: venv
	$(BIN)/python -m benchmarks.whole_fit $(ARGS)

bench-modes: .venv-pymc/.installed
	.venv-pymc/bin/pip install --quiet "dynesty>=2.1,<4"
	.venv-pymc/bin/python -m benchmarks.modes $(ARGS)
