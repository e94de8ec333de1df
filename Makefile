PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --constraint constraints.txt --editable
RECIPE = pyproject.toml setup.py constraints.txt $(wildcard lddmm_torch/tomography/csrc/* lddmm_torch/kernels/csrc/*)
DEVICE_TESTS = tests/kernels tests/deformation tests/tomography tests/optim tests/api/test_device.py tests/api/test_training.py

.PHONY: hands test lint docs pictures wheel gpu-check

hands: $(VENV)/.installed
	$(BIN)/python -m experiments.run +exp=hands $(ARGS)

test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 $(ARGS)

gpu-check: $(VENV)/.installed-dev
	$(BIN)/python -c "import sys, torch; sys.exit(0 if torch.cuda.is_available() else 'PyTorch finds no CUDA device.')"
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 4 -m "not slow" -k "cuda or triton" $(DEVICE_TESTS)
	$(BIN)/python -m experiments.benchmark 'parts=[device]' device=cuda out=outputs/gpu-check $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build

pictures: $(VENV)/.installed-dev
	$(BIN)/python -m experiments.pictures

wheel: $(VENV)/.installed-dev
	$(BIN)/python -m pip install auditwheel patchelf
	$(BIN)/python -m build --outdir build/wheel
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --wheel-dir dist build/wheel/*.whl

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(RECIPE) | $(BIN)/python
	$(INSTALL) ".[formats]"
	touch $@

$(VENV)/.installed-dev: $(RECIPE) | $(BIN)/python
	$(INSTALL) ".[dev]"
	touch $@ $(VENV)/.installed
