PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark-setup

demo: .venv/installed
	$(BIN)/python train.py --config configs/quickstart.py

test: .venv/installed
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark-setup: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
