PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
BYTECODE := $(BIN)/python -m compileall -q pipeline # which pip does for any other install
PYTEST := -m pytest -q -n 2 --dist loadgroup --max-worker-restart 0 # or a hang would be repeated

.PHONY: quickstart test test-cuda test-cluster lint bench docs

quickstart: .venv/installed
	$(BIN)/annforge run workflows/quickstart.toml

test: .venv/installed-dev
	$(BIN)/python $(PYTEST)

# The CUDA path, with no GPU. It needs Linux and g++.
test-cuda: .venv-cuda/installed
	.venv-cuda/bin/python $(PYTEST) --device emulated --cases 3 --quick

# S3, Slurm, hosts in network namespaces, Airflow and Prefect. It needs Debian, and root.
test-cluster: .venv/installed-dev
	command -v slurmctld > /dev/null && command -v ip > /dev/null || (apt-get update -qq && \
		DEBIAN_FRONTEND=noninteractive apt-get install -yqq --no-install-recommends \
		slurmctld slurmd slurm-client munge iproute2)
	$(BIN)/python $(PYTEST) --clusters $(ARGS)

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

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[all]"
	$(BYTECODE)
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[all,dev]"
	$(BYTECODE)
	touch $@ .venv/installed

# dask-cuda pins its own Dask. The extra cuda13 would add cuBLAS, which is large and needs a GPU.
.venv-cuda/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-cuda
	grep -vE '^(dask|distributed)==' constraints.txt > .venv-cuda/constraints.txt
	.venv-cuda/bin/python -m pip install --quiet --disable-pip-version-check \
		-c .venv-cuda/constraints.txt -e ".[all,dev]" \
		cupy-cuda13x "dask-cuda[cu13]" nvidia-cuda-nvrtc nvidia-cuda-runtime
	touch $@
