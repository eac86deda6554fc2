# Every target sets up what it needs in a virtual environment of its own. Choose the interpreter with PYTHON=...
PYTHON ?= python3
VERSION := $(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
DEMO := .venv-demo-$(VERSION)
DEV := .venv-dev-$(VERSION)
BENCH := .venv-bench-$(VERSION)
LOWEST := .venv-lowest-$(VERSION)
PYTEST := $(DEV)/bin/pytest -q

# Short suites. One calls every function and command; the others lean on the libraries, or on the kernels' indices.
EVERYTHING_ONCE := tests/compatibility/test_outputs.py
FILE_TESTS := tests/compatibility/test_stored.py tests/io/test_stream.py tests/output tests/core/test_cache.py
KERNEL_TESTS := tests/io tests/core/test_matrix.py tests/stats/test_oasis_kernels.py tests/stats/vtest/test_statistic.py
INTERPRETED_TESTS := tests/core tests/stats tests/io tests/pp tests/tl/test_dm_test.py

.PHONY: install demo test test-lowest test-bounds lint coverage docs examples tutorials dist bench validate

demo: $(DEMO)/ready
	$(DEMO)/bin/countwise demo -o demo-output --force

install: $(DEV)/ready

# WORKERS=0 runs the tests in one process.
WORKERS ?= auto
test: $(DEV)/ready
	$(PYTEST) -n $(WORKERS) --maxprocesses 4 --dist loadfile

# Every index is checked, and the code is compiled for a processor with no vector extension beyond its baseline.
CHECKED := NUMBA_BOUNDSCHECK=1 NUMBA_CPU_NAME=generic

# Compiling takes most of the time, so this run checks indices too. Its older numba has a cache of its own.
LOWEST_PYTEST := $(CHECKED) NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/pytest -q --disable-warnings
test-lowest: $(LOWEST)/ready
	$(LOWEST_PYTEST) -m "not compiled" $(KERNEL_TESTS) --ignore=tests/io/test_stream.py
	$(LOWEST_PYTEST) $(EVERYTHING_ONCE) $(FILE_TESTS)

test-bounds: $(DEV)/ready
	$(CHECKED) $(PYTEST) -m "not compiled" $(EVERYTHING_ONCE) $(KERNEL_TESTS)

lint: $(DEV)/ready
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports

# Every test runs once: the kernels' own with compilation off where they can, so that their lines count.
coverage: export COVERAGE_CORE = sysmon
coverage: $(DEV)/ready
	$(PYTEST) $(addprefix --ignore=,$(INTERPRETED_TESTS)) --cov --cov-report= --cov-fail-under=0
	$(PYTEST) $(INTERPRETED_TESTS) -m compiled --cov --cov-append --cov-report= --cov-fail-under=0
	NUMBA_DISABLE_JIT=1 $(PYTEST) $(INTERPRETED_TESTS) -m "not compiled" --cov --cov-append

docs: $(DEV)/ready
	$(DEV)/bin/sphinx-build -q -W --keep-going -b html docs docs/_build

# Runs the worked examples on the data under COUNTWISE_SHARED, and rewrites their output and figures. ONLY= names pages.
examples: $(DEV)/ready
	$(DEV)/bin/python -m docs.examples $(ONLY)

# Runs the notebooks and saves their outputs in place; with SAVE= it only runs them.
# While COUNTWISE_SHARED is set, even to a folder that does not exist, no notebook downloads.
SAVE ?= --inplace
tutorials: export COUNTWISE_SHARED := $(abspath $(or $(COUNTWISE_SHARED),../shared))
tutorials: $(DEV)/ready
	MPLBACKEND= PATH="$(abspath $(DEV))/bin:$$PATH" jupyter execute $(SAVE) --timeout 900 tutorials/*.ipynb

dist: $(DEV)/ready
	rm -rf dist
	$(DEV)/bin/python -m build -q
	$(DEV)/bin/twine check --strict dist/*

bench: $(BENCH)/ready
	$(BENCH)/bin/python -m benchmarks speed $(ONLY)

validate: $(BENCH)/ready
	$(BENCH)/bin/python -m benchmarks validation $(ONLY)

$(DEMO)/ready: INSTALL = -e .
$(DEV)/ready: INSTALL = -e '.[dask,parquet,xlsx]' --group dev
$(BENCH)/ready: INSTALL = -e '.[dask,parquet,xlsx]' --group bench
$(LOWEST)/ready: INSTALL = -e '.[dask,parquet,xlsx]' hypothesis mpmath pytest $(shell $(PYTHON) .ci/lowest.py)
.venv-%/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "countwise needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q 'pip>=25.1'
	$(@D)/bin/python -m pip install -q $(INSTALL)
	touch $@
