# Each target installs what it needs into .venv. Set PYTHON to choose the interpreter.
PYTHON ?= python3
BIN := .venv/bin

# The tests start many processes, and each would compile NumPy and Numba from source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest test-gpu lint check-wheel

demo: .venv/demo-installed
	$(BIN)/python scripts/demo.py demo.png

test: .venv/dev-installed
	$(BIN)/pytest -q -n auto --maxprocesses 8

# The CPU back ends and every format, with the oldest versions that pyproject.toml allows.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/pytest -q -n auto --maxprocesses 8 -W ignore::DeprecationWarning -k "not cuda" \
		tests/io tests/cli tests/arrays/test_xarray.py tests/run/test_chunks.py tests/test_denoise.py

.venv-lowest/installed: pyproject.toml scripts/lowest.py
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) scripts/lowest.py > .venv-lowest/constraints.txt
	.venv-lowest/bin/pip install -q --no-compile --only-binary :all: \
		-c .venv-lowest/constraints.txt -e ".[all]" hypothesis pytest pytest-xdist scikit-image xarray
	touch $@

test-gpu: .venv/dev-installed .venv/torch-installed
	$(BIN)/python scripts/gpu_report.py gpu-report.txt

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-wheel: .venv/dev-installed
	scripts/check-wheel.sh

.venv/torch-installed: .venv/dev-installed

.venv/%-installed: pyproject.toml scripts/install.sh
	PYTHON="$(PYTHON)" scripts/install.sh $*
	touch $@
