# Every target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := .venv/bin
KERNELS := $(wildcard src_c/*.[ch] src_c/*/*.[ch] netmev/_kernels/*.pyx netmev/_kernels/*.px[di])
EXTRA = import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']['$(1)'])

.PHONY: install suitesparse test test-all test-versions test-platforms wheel sanitized-build sanitize lint demo docs bench clean

install: .venv/installed

.venv/installed: pyproject.toml setup.py $(KERNELS)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	rm -f netmev/_kernels/*.so
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev,examples,plot,dask,bayes]"
	touch $@

test: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal --quick

# Also the other two thirds of the property tests' seeds, and the tests marked slow.
test-all: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

# The kernels' tests again, on a build with bounds checks and sanitizers. It needs GCC.
SANITIZED := $(CURDIR)/build/sanitized
KERNEL_TESTS := tests/likelihood/test_products.py tests/kernels tests/likelihood/test_random_graphs.py tests/likelihood/test_fast_paths.py \
	tests/network/test_cycles.py tests/forecast/test_responses.py tests/forecast/test_solution.py \
	tests/likelihood/test_classes.py tests/engine/test_unit_draws.py \
	tests/likelihood/test_simulated.py tests/specification/test_draws.py tests/routes \
	tests/engine/test_lanes.py tests/forecast/test_origin.py tests/solvers/test_path_sums.py \
	-k "not (migration or swissmetro or borlange or shared_draws or no_bit)"
sanitized-build: install
	$(BIN)/python -m pip install --quiet "setuptools>=77" "Cython>=3.1"
	NETMEV_SANITIZE=1 $(BIN)/python setup.py -q build --force --build-lib $(SANITIZED) --build-temp $(SANITIZED)/objects

sanitize: sanitized-build
	PYTHONPATH=$(SANITIZED) ASAN_OPTIONS=detect_leaks=0 \
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
	$(BIN)/pytest -q -n 2 --dist worksteal --capture=sys -o pythonpath="$(SANITIZED) ." --sanitized $(KERNEL_TESTS)

# The wheel's quick tests on each Python, and on the oldest dependencies that are allowed.
test-versions: wheel
	$(BIN)/python -m pip install --quiet uv
	.ci/versions --quick -n 2

# Builds by Clang, for aarch64 and for Windows. The emulated processor runs only the kernels' tests,
# less those that fork or start a Python, which QEMU cannot do.
test-platforms: install
	.ci/platform clang --quick -n 2
	.ci/platform aarch64 --quick $(KERNEL_TESTS) \
		$(addprefix --deselect=tests/kernels/test_threads.py::test_,a_forked a_child_forked threads_keep)
	.ci/platform windows --quick

# An sdist, and the manylinux wheel that is built from it, with OpenMP's library inside.
wheel:
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet build auditwheel patchelf
	rm -rf dist
	$(BIN)/python -m build
	PATH="$(CURDIR)/$(BIN):$$PATH" auditwheel repair --strip --wheel-dir dist dist/*-linux_*.whl
	rm dist/*-linux_*.whl

# Adds CHOLMOD to .venv. It needs SuiteSparse's headers: libsuitesparse-dev on Debian.
suitesparse: install
	CPPFLAGS="-I/usr/include/suitesparse $$CPPFLAGS" $(BIN)/python -m pip install --quiet scikit-sparse==0.4.16

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

demo: install
	$(BIN)/python examples/grocery.py

# Runs the manual's examples, and builds it into site/.
docs: install
	$(BIN)/python -m pip install --quiet $$($(BIN)/python -c "$(call EXTRA,docs)")
	$(BIN)/sphinx-build -W --keep-going -b html docs site

# Rewrites the tables of docs/performance.md and measurements.md. The peers go in .peers, or in
# the folder that BENCH_PEERS names.
bench: install
	$(BIN)/python -m benchmarks.peers --install
	$(BIN)/python -m benchmarks

clean:
	rm -rf .venv build dist site *.egg-info netmev/_kernels/*.so
