PYTHON ?= python3
ARGS ?= scheme=ADSA problem=hartman6
TESTS ?= not slowest
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet $(PIP_FLAGS) --constraint constraints.txt

.PHONY: run test quick lint benchmarks

run: .venv/run.stamp
	$(BIN)/python -m adabatch.run $(ARGS)

# With these two, glibc keeps the memory that large tensors free, which spares the tests many page faults.
test: .venv/test.stamp
	MALLOC_MMAP_THRESHOLD_=1000000000 MALLOC_TRIM_THRESHOLD_=1000000000 \
		$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m "$(TESTS)"

quick:
	$(MAKE) test TESTS="not slow and not slowest"

lint: .venv/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The environment for `python -m benchmarks.<name>`. otbenchmark asks for NumPy 1, but runs on 2.
benchmarks: .venv/run.stamp
	$(PIP) --editable '.[benchmarks]'
	$(PIP) --no-deps otbenchmark==0.2.1

# torch goes first and alone, so that no other package picks a different build of it.
.venv/run.stamp: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) torch==2.13.0
	$(PIP) --editable .
	touch $@

.venv/test.stamp: .venv/run.stamp
	$(PIP) --editable '.[test]'
	touch $@
