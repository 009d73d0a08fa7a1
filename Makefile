PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
ARVIZ_1 := $(abspath $(VENV))/arviz-1
ARVIZ_TESTS := tests/report tests/results/test_export.py tests/results/test_loo.py \
	tests/results/test_workflow.py tests/inference/test_cross_validation.py tests/test_arviz_compat.py
OLDEST := $(VENV)/oldest
NEWEST := $(VENV)/newest
NEWEST_PYTHON ?= python3.14
TEST_TOOLS := pytest pytest-xdist hypothesis build setuptools rdata
# Which tests `test-oldest` and `test-newest` run; all unless given.
TESTS ?=
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test test-oldest test-newest lint paper setup

demo: setup
	$(BIN)/python examples/rain_forest.py

test: lint $(ARVIZ_1)/.ready
	@# ArviZ 0.23 writes a stamp file on its first import of the day, and two workers can race on it.
	$(BIN)/python -W ignore -c "import arviz"
	$(ONE_THREAD) $(BIN)/pytest -n 2
	PYTHONPATH=$(ARVIZ_1) $(BIN)/python -c "import arviz; assert arviz.__version__.startswith('1.')"
	PYTHONPATH=$(ARVIZ_1) $(ONE_THREAD) $(BIN)/pytest -n 2 $(ARVIZ_TESTS)

test-oldest: $(OLDEST)/.ready
	$(OLDEST)/bin/python -W ignore -c "import arviz"
	$(ONE_THREAD) $(OLDEST)/bin/pytest -n 2 $(TESTS)

test-newest: $(NEWEST)/.ready
	$(ONE_THREAD) $(NEWEST)/bin/pytest -n 2 $(TESTS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy pyro_vgc
	$(BIN)/lint-imports --no-cache --no-logo

paper: setup
	$(BIN)/python examples/flexible_margins.py
	$(BIN)/python examples/bivariate_lognormal.py
	$(BIN)/python examples/horseshoe.py
	$(BIN)/python examples/rain_forest.py --baselines
	$(BIN)/python examples/rain_forest_spatial.py

setup: $(READY)

# torch goes first, so that no other package's range pulls in a different build of it.
$(READY): pyproject.toml requirements/dev.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --requirement requirements/dev.txt
	$(BIN)/pip install --quiet --no-build-isolation --editable .
	touch $@

# ArviZ 1.x goes in a folder of its own, to shadow 0.23. It declares Python 3.12 and runs on 3.11.
$(ARVIZ_1)/.ready: requirements/arviz-1.txt | $(READY)
	$(BIN)/pip install --quiet --upgrade --target $(ARVIZ_1) --ignore-requires-python --no-deps \
		--requirement $<
	touch $@

$(OLDEST)/.ready: pyproject.toml requirements/oldest.txt
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install --quiet --requirement requirements/oldest.txt $(TEST_TOOLS) --editable .
	touch $@

# Whatever the README's install brings today.
$(NEWEST)/.ready: pyproject.toml
	$(NEWEST_PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/pip install --quiet $(TEST_TOOLS) --editable ".[plot]"
	touch $@
