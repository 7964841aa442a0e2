# Each target installs what it needs into .venv. Set PYTHON to choose the interpreter.
PYTHON ?= python3
BIN := .venv/bin

# The tests start many processes, and each would compile NumPy and Numba from source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-gpu lint check-wheel

demo: .venv/demo-installed
	$(BIN)/python scripts/demo.py demo.png

test: .venv/dev-installed
	$(BIN)/pytest -q -n auto --maxprocesses 8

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
