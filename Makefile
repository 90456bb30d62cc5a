# Each target sets up .venv by itself. Choose the interpreter with `make test PYTHON=python3.12`.
PYTHON ?= python3
BIN := .venv/bin
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: demo docs test test-oldest lint

demo: .venv/.product
	$(BIN)/lcopt demo

test: .venv/.tools
	$(BIN)/python -c "from lcopt.methods.fast.method import warm_up; warm_up()"
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# The same tests with each dependency at the oldest version that pyproject.toml allows.
# Those versions have wheels for Python 3.11 and 3.12.
test-oldest: .venv-oldest/.tools
	.venv-oldest/bin/python -c "from lcopt.methods.fast.method import warm_up; warm_up()"
	.venv-oldest/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal

# The manual, with the notebooks run. Any warning fails it. Open build/site/index.html.
docs: .venv/.docs
	rm -rf build/site build/sphinx
	$(BIN)/python -c "from lcopt.methods.fast.method import warm_up; warm_up()"
	$(BIN)/sphinx-build -q -W --keep-going -c docs/site -d build/sphinx . build/site
	@echo "The manual is at build/site/index.html"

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

.venv/.docs: .venv/.product
	$(BIN)/python -m pip install --quiet --editable ".[notebooks]" --group docs
	touch $@

.venv-oldest/.tools: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	grep -oE '"[a-z][a-z-]*(\[[a-z]+\])?>=[0-9.a-z]+' pyproject.toml | grep -v hatchling \
		| sed -E 's/"|\[.*\]//g; s/>=/==/' > .venv-oldest/oldest.txt
	.venv-oldest/bin/python -m pip install --quiet "pip>=25.1"
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/oldest.txt \
		--editable ".[dask,notebooks]" pytest pytest-xdist
	touch $@
