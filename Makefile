# Each target installs what it needs into .venv. Only Python 3.11 or later and make are required.
PYTHON ?= python3
BIN := .venv/bin

# Bytecode is made only for the modules that are used, which is quicker than having pip make it all.
export PYTHONDONTWRITEBYTECODE =

.PHONY: demo test quick coverage pytest twins lint docs bench backtests clean

demo: .venv/has-plot
	$(BIN)/migcore demo

test: .venv/has-test
	$(MAKE) --jobs 2 --no-print-directory pytest lint twins

# Each core has a worker, so BLAS needs no threads.
pytest: export OPENBLAS_NUM_THREADS = 1
pytest: .venv/has-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# This leaves out the tests that tests/conftest.py lists as slow, and those on real data.
quick: export OPENBLAS_NUM_THREADS = 1
quick: .venv/has-test
	env -u MIGCORE_DATASETS $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m "not slow" -q -rfE

# Compiled code is not traced, so the kernels are measured by their twins' tests, with the JIT off.
coverage: export OPENBLAS_NUM_THREADS = 1
coverage: .venv/has-test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal --cov --cov-report=
	NUMBA_DISABLE_JIT=1 $(BIN)/pytest -m twin --cov --cov-append --cov-report=
	$(BIN)/coverage report

# This interprets the kernels, so that Python checks the bounds that Numba does not.
twins: .venv/has-test
	NUMBA_DISABLE_JIT=1 $(BIN)/pytest -m twin

docs: .venv/has-docs
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs docs/_build

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE $(BIN)/pytest benchmarks $(ARGS)

# This writes the tables of backtests.md and forecast.md in docs/methods, from the data sets in MIGCORE_DATASETS.
backtests: .venv/has-test
	$(BIN)/python -m benchmarks.backtests
	$(BIN)/python -m benchmarks.forecast_settings

clean:
	rm -rf .venv migcore-demo docs/_build

# The pip that comes with Python 3.11 takes twice as long to install the rest.
$(BIN)/python:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile "pip>=26"

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
