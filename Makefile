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

# Rewrites docs/performance.md. The peers go in .peers, or in the folder that BENCH_PEERS names.
bench: install
	$(BIN)/python -m benchmarks.peers --install
	$(BIN)/python -m benchmarks

clean:
	rm -rf .venv build dist *.egg-info netmev/_kernels/*.so
