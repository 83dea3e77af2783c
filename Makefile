# `make demo` and `make test` set up all that they need in $(VENV), and compile in place.
# With WHEEL=dist/NAME.whl and a VENV of its own, they use that wheel and compile nothing.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check
COMPILED := $(shell find engine -name '*.pyx' -o -name '*.pxd') $(wildcard include/*.h) setup.py

.PHONY: demo test test-portable test-old-engines lint build dist clean

demo: $(VENV)/with-demo
	$(BIN)/ubtree demo

test: $(VENV)/with-test
	$(BIN)/python -m pytest -q -n auto --dist worksteal $(PYTEST)

# The engine's tests again, without AVX2, BMI2 and hardware CRC.
test-portable: $(VENV)/with-test
	UBTREE_PORTABLE=1 $(BIN)/python -m pytest -q -n auto -m portable $(PYTEST)

# SQL and frames on the oldest DuckDB and Polars that are supported.
test-old-engines: $(VENV)/with-test $(VENV)/compiled
	$(PIP) install --upgrade --target $(VENV)/old-engines 'duckdb==1.5.3' 'polars==1.44.*' pytz
	PYTHONPATH=$(VENV)/old-engines $(BIN)/python -m pytest -q -n auto \
		tests/api/test_pushdown*.py tests/tools/test_cli_sql.py $(PYTEST)

lint: $(VENV)/with-lint $(VENV)/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	find engine -name '*.pyx' -o -name '*.pxd' \
		| PATH="$(abspath $(BIN)):$$PATH" xargs -P 2 -n 20 $(BIN)/cython-lint
	$(BIN)/mypy

build: $(VENV)/compiled

# The sdist, and the wheel from it, so that a file missing from the sdist fails the build.
dist:
	rm -rf dist
	$(PYTHON) -m venv build/packager
	build/packager/bin/python -m pip --quiet --disable-pip-version-check install build
	build/packager/bin/python -m build

$(VENV)/created:
	$(PYTHON) -m venv $(VENV)
	touch $@

ifdef WHEEL

$(VENV)/compiled: $(VENV)/created $(WHEEL)
	$(PIP) install --force-reinstall --no-deps '$(WHEEL)'
	touch $@

$(VENV)/with-%: | $(VENV)/compiled
	$(PIP) install '$(WHEEL)[$*]'
	touch $@

else

# An editable install builds in a new temporary folder, and so would compile everything each time.
# These settings give it the folders of the build in place.
SHARED_BUILD := DIST_EXTRA_CONFIG='$(abspath $(VENV))/build.cfg'

$(VENV)/build.cfg: $(VENV)/created
	$(PIP) install --upgrade setuptools wheel 'Cython>=3.1' 'numpy>=2.0'
	printf '[build_ext]\nbuild_lib = build/in-place/lib\nbuild_temp = build/in-place/temp\n' > $@

# In place and not isolated, so that only what has changed is compiled again.
$(VENV)/compiled: $(VENV)/build.cfg $(COMPILED)
	@echo "Compiling; the first time takes a few minutes."
	$(SHARED_BUILD) $(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

$(VENV)/with-%: pyproject.toml | $(VENV)/compiled
	$(SHARED_BUILD) $(PIP) install --no-build-isolation --editable '.[$*]'
	touch $@

endif

demo test test-portable: $(VENV)/compiled

clean:
	rm -rf $(VENV) build dist engine/*.egg-info tools/*.egg-info *.egg-info
	find engine -name '*.so' -delete

-include torture.mk
