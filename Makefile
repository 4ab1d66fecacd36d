# Every target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(wildcard src_c/* netmev/_kernels/*.pyx netmev/_kernels/*.px[di])

.PHONY: install suitesparse test lint demo bench clean

install: .venv/installed

.venv/installed: pyproject.toml setup.py $(KERNELS)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev,examples,plot,dask]"
	touch $@

test: install
	$(BIN)/python -m pytest -q

# Adds CHOLMOD to .venv. It needs SuiteSparse's headers: libsuitesparse-dev on Debian.
suitesparse: install
	CPPFLAGS="-I/usr/include/suitesparse $$CPPFLAGS" $(BIN)/python -m pip install --quiet scikit-sparse==0.4.16

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

demo: install
	$(BIN)/python examples/grocery.py

bench: install
	$(BIN)/python -m pip install --quiet matplotlib xlogit==0.2.7
	$(BIN)/python -m benchmarks.estimation
	$(BIN)/python -m benchmarks.migration
	$(BIN)/python -m benchmarks.forecasting
	$(BIN)/python -m benchmarks.mixing
	$(BIN)/python -m benchmarks.draws
	$(BIN)/python -m benchmarks.estimators

clean:
	rm -rf .venv build dist *.egg-info netmev/_kernels/*.so
