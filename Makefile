PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Two workers share the cores. Further threads of BLAS would only wait for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -n 2

.PHONY: demo test test-slow test-long test-lowest lint docs notebooks

demo: $(VENV)/.package
	$(BIN)/bayes-agglo demo --out out/demo

test: $(VENV)/.test
	$(PYTEST) --dist loadfile -m "not slow and not long" $(TESTS)

test-slow: $(VENV)/.test
	$(PYTEST) --dist loadfile -m slow $(TESTS)

test-long: $(VENV)/.test
	$(PYTEST) -m long

test-lowest: .venv-lowest/.installed
	.venv-lowest/bin/pytest tests/test_read_only.py tests/imaging/test_video.py tests/imaging/test_command.py \
		tests/imaging/test_tags.py::test_the_cases_of_other_codings \
		tests/imaging/test_tags.py::test_a_tiff_cut_anywhere_does_not_end_the_job

.venv-lowest/.installed: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python .ci/lowest.py > .venv-lowest/requirements.txt
	.venv-lowest/bin/pip install --quiet --no-compile --requirement .venv-lowest/requirements.txt --editable . pytest
	touch $@

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --fail-on-warning --quiet --conf-dir docs . out/docs

notebooks: $(VENV)/.test
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --no-compile --editable ".[$*]"
	touch $@
