# Each target makes the virtual environment .venv first, if it has to.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt

.PHONY: demo test lint

demo: .venv/core
	$(BIN)/linbench demo

test: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

.venv/core: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

# The tests read only medmnist's table of downloads, so they do without its torchvision.
.venv/dev: .venv/core
	$(INSTALL) --editable '.[dev]'
	$(INSTALL) --no-deps medmnist
	touch $@
