PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
BYTECODE := $(BIN)/python -m compileall -q pipeline # which pip does for any other install
UV_INSTALL := $(BIN)/uv pip install --quiet
PYTEST := -m pytest -q -n 2 --dist loadgroup --max-worker-restart 0 # or a hang would be repeated
# uv leaves bytecode to the first import. With this set, every process would compile it again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: quickstart test test-cuda test-cluster test-lowest test-margins slurm lint bench docs

quickstart: .venv/installed
	$(BIN)/annforge run workflows/quickstart.toml

test: .venv/installed-dev
	$(BIN)/python $(PYTEST)

# The CUDA path, with no GPU. It needs Linux and g++.
test-cuda: .venv-cuda/installed
	.venv-cuda/bin/python $(PYTEST) --device emulated --cases 3 --quick

# S3, Slurm, hosts in network namespaces, Airflow and Prefect. It needs Debian, and root.
test-cluster: .venv/installed-dev slurm
	$(BIN)/python $(PYTEST) --clusters $(ARGS)

slurm:
	command -v slurmctld > /dev/null && command -v ip > /dev/null || (apt-get update -qq && \
		DEBIAN_FRONTEND=noninteractive apt-get install -yqq --no-install-recommends \
		slurmctld slurmd slurm-client munge iproute2)

# A few small builds with the lowest versions that pyproject.toml allows, and nothing more.
test-lowest: .venv-lowest/installed
	PYTHONWARNINGS=error::RuntimeWarning .venv-lowest/bin/python tests/lowest_versions.py

# Each test that has a threshold, under each rounding of points and with other seeds.
test-margins: .venv/installed-dev
	$(BIN)/python $(PYTEST) -m threshold --rounding coarse fine --seed $(or $(SEEDS),0 1 2)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

docs: .venv/installed
	$(BIN)/python docs/make_parameters.py > docs/parameters.md

$(BIN)/python:
	$(PYTHON) -m venv --clear .venv

$(BIN)/uv: | $(BIN)/python
	$(INSTALL) uv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[all]"
	$(BYTECODE)
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[all,dev]"
	$(BYTECODE)
	touch $@ .venv/installed

# dask-cuda pins its own Dask. The extra cuda13 would add cuBLAS, which is large and needs a GPU.
.venv-cuda/installed: pyproject.toml constraints.txt | $(BIN)/uv
	$(PYTHON) -m venv --without-pip .venv-cuda
	grep -vE '^(dask|distributed)==' constraints.txt > .venv-cuda/constraints.txt
	$(UV_INSTALL) -p .venv-cuda -c .venv-cuda/constraints.txt -e ".[all,dev]" \
		cupy-cuda13x "dask-cuda[cu13]" nvidia-cuda-nvrtc nvidia-cuda-runtime
	touch $@

.venv-lowest/installed: pyproject.toml | $(BIN)/uv
	$(PYTHON) -m venv --clear --without-pip .venv-lowest
	$(UV_INSTALL) -p .venv-lowest --resolution lowest-direct --only-binary :all: -r $< --extra all
	$(UV_INSTALL) -p .venv-lowest --no-deps -e .
	touch $@
