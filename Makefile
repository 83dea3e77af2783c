# `make demo` and `make test` set up all that they need in $(VENV).

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
COMPILED := $(shell find engine -name '*.pyx' -o -name '*.pxd') $(wildcard include/*.h) setup.py

.PHONY: demo test test-portable lint build clean

demo: $(VENV)/with-demo
	$(BIN)/ubtree demo

test: $(VENV)/with-test
	$(BIN)/python -m pytest -q -n auto $(PYTEST)

# The engine's tests again, without AVX2, BMI2 and hardware CRC.
test-portable: $(VENV)/with-test
	UBTREE_PORTABLE=1 $(BIN)/python -m pytest -q -n auto -m portable $(PYTEST)

lint: $(VENV)/with-lint $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	find engine -name '*.pyx' -o -name '*.pxd' | xargs -P 2 -n 20 $(BIN)/cython-lint
	$(BIN)/mypy

build: $(VENV)/compiled

$(VENV)/created:
	$(PYTHON) -m venv $(VENV)
	$(PIP) install --upgrade setuptools wheel 'Cython>=3.1' 'numpy>=2.0'
	touch $@

# In place and not isolated, so that only what has changed is compiled again.
$(VENV)/compiled: $(VENV)/created $(COMPILED)
	@echo "Compiling; the first time takes a few minutes."
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

$(VENV)/with-%: pyproject.toml | $(VENV)/compiled
	$(PIP) install --no-build-isolation --editable '.[$*]'
	touch $@

demo test test-portable: $(VENV)/compiled

clean:
	rm -rf $(VENV) build dist engine/*.egg-info tools/*.egg-info *.egg-info
	find engine -name '*.so' -delete

-include torture.mk
