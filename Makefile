# Every target sets up what it needs in a virtual environment of its own. Choose the interpreter with PYTHON=...
PYTHON ?= python3
VERSION := $(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
DEMO := .venv-demo-$(VERSION)
DEV := .venv-dev-$(VERSION)
BENCH := .venv-bench-$(VERSION)
LOWEST := .venv-lowest-$(VERSION)
PYTEST := $(DEV)/bin/pytest -q

# This calls every function and command.
EVERYTHING_ONCE := tests/compatibility/test_outputs.py
# The kernels' own tests. Those that are not marked `compiled` are quick.
KERNEL_TESTS := tests/core tests/stats tests/pp tests/tl/test_dm_test.py
# These lean on what differs between versions of the libraries.
LIBRARY_TESTS := tests/compatibility tests/io tests/get tests/output tests/test_shared_arguments.py
# Of those, the ones about files and the kernel cache run on the lowest stack although they are marked `compiled`.
ON_LOWEST := not compiled or test_large or test_stream or test_cache or test_full_disk or test_signals
# The lowest stack has no scikit-bio.
NEED_SKBIO := tests/stats/test_tree.py tests/pp/test_dtm.py

.PHONY: install install-lowest demo test test-lowest test-bounds lint
.PHONY: lines-of-methods lines-of-readers lines-of-kernels coverage docs examples tutorials dist bench validate

demo: $(DEMO)/ready
	$(DEMO)/bin/countwise demo -o demo-output --force

install: $(DEV)/ready

install-lowest: $(LOWEST)/ready

# WORKERS=0 runs the tests in one process.
WORKERS ?= auto
test: $(DEV)/ready
	$(PYTEST) -n $(WORKERS) --maxprocesses 4 --dist loadfile

# Every index is checked, and the code is compiled for a processor with no vector extension beyond its baseline.
CHECKED := NUMBA_BOUNDSCHECK=1 NUMBA_CPU_NAME=generic

# Compiling takes most of the time, so this run checks indices too. Its older numba has a cache of its own.
test-lowest: $(LOWEST)/ready
	$(CHECKED) NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/pytest -q --disable-warnings \
		-k "$(ON_LOWEST)" $(KERNEL_TESTS) $(LIBRARY_TESTS) $(addprefix --ignore=,$(NEED_SKBIO))

test-bounds: $(DEV)/ready
	$(CHECKED) $(PYTEST) -m "not compiled" $(KERNEL_TESTS) $(EVERYTHING_ONCE)

lint: $(DEV)/ready
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports

# The suite in two parts, and every function once with compilation off, so that the kernels' lines count.
MEASURED = COVERAGE_CORE=sysmon COVERAGE_FILE=.coverage-$@ PYTEST_ADDOPTS="--cov --cov-report= --cov-fail-under=0 $(1)"
lines-of-methods: $(DEV)/ready
	$(call MEASURED,--ignore=tests/io) $(MAKE) test

lines-of-readers: $(DEV)/ready
	$(call MEASURED,tests/io) $(MAKE) test

lines-of-kernels: $(DEV)/ready
	$(call MEASURED) NUMBA_DISABLE_JIT=1 $(PYTEST) -m "not compiled" tests/core $(EVERYTHING_ONCE)

coverage: lines-of-methods lines-of-readers lines-of-kernels
	$(DEV)/bin/coverage combine -q .coverage-lines-of-*
	$(DEV)/bin/coverage report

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
	$(@D)/bin/python -m pip install -q --no-compile $(INSTALL)
	touch $@
