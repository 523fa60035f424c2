PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo eegmat test quick newest lint package docs notebook lock benchmark-setup tpu-setup tpu-check

demo: $(VENV)/installed
	$(BIN)/python train.py --config configs/quickstart.py

# Real EEG. FLAGS is for others of `eegjax train`, such as --url for a mirror.
eegmat: $(VENV)/installed
	$(BIN)/python train.py --config configs/eegmat_loso.py --download $(FLAGS)

# Each of the two workers has one core, on which idle BLAS threads would spin.
test: $(VENV)/installed
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile

# Leaks, verdicts, the trainer's arithmetic and what has been released.
QUICK := tests/splits tests/evaluation tests/test_metrics.py tests/test_compiling.py tests/test_compatibility.py tests/experiment/test_search.py \
	tests/methods/test_cohort.py tests/methods/test_step.py tests/readers/test_open_folder.py \
	tests/methods/test_own_network.py tests/methods/test_own_nnx.py tests/models/test_rewriting.py

quick: lint
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist loadfile $(QUICK)

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The latest releases need a newer Python than the lock's.
newest:
	bash .ci/check_newest

package: .venv/installed
	bash .ci/check_package

# It runs the tutorials for their output and plots, unless RUN_TUTORIALS=false.
docs: .venv/installed
	$(BIN)/mkdocs build --strict
	@echo To read and search it: $(BIN)/python -m http.server --bind 127.0.0.1 --directory site

notebook: .venv/installed
	$(BIN)/jupytext --quiet --to notebook --update --output notebooks/colab.ipynb docs/tutorials/colab.py

lock:
	$(PYTHON) -m venv --clear .venv
	$(PIP) --editable ".[dev]"
	$(BIN)/python -m pip list --format=freeze --exclude eegjax --exclude pip --exclude setuptools > constraints.txt

benchmark-setup: .venv/installed
	$(PIP) --constraint constraints.txt --editable ".[benchmark]"

# libtpu is 700 MB, and would make JAX look for a TPU. So it stays out of the environment.
tpu-setup: .libtpu/libtpu

.libtpu/libtpu: | .venv/installed
	$(PIP) --no-deps --target .libtpu "$$(sed -n 's/^Requires-Dist: \(libtpu[^;]*\); extra == "tpu"/\1/p' .venv/lib/*/site-packages/jax-*.dist-info/METADATA)"

tpu-check: tpu-setup
	$(BIN)/python benchmarks/tpu.py --model eegnet --shape smile --members 2 --at-most 0.1

.venv/installed: pyproject.toml constraints.txt
	@echo Installing into .venv, which takes a few minutes.
	$(PYTHON) -m venv .venv
	$(PIP) --constraint constraints.txt --editable ".[dev]"
	touch $@
