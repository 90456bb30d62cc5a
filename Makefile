# Each target sets up .venv by itself. Choose the interpreter with `make test PYTHON=python3.12`.
PYTHON ?= python3
BIN := .venv/bin
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo test lint

demo: .venv/.product
	$(BIN)/lcopt demo

test: .venv/.tools
	$(BIN)/python -c "from lcopt.fast.method import warm_up; warm_up()"
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/.product: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.tools: .venv/.product
	$(BIN)/python -m pip install --quiet --editable ".[dask,notebooks]" --group dev
	touch $@
