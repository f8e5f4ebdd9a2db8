# Each target makes the virtual environment .venv first, if it has to.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt
ECOSYSTEM_VENV ?= .venv-ecosystem

FLOORS_VENV ?= .venv-floors
FLOORS_TESTS ?= $(addprefix tests/,baseline metrics tracing comparison callback data files leaderboard)

.PHONY: demo test lint docs floors ecosystem

demo: .venv/core
	$(BIN)/linbench demo

test: .venv/dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual as a site, in site/. A broken link fails it. `.venv/bin/mkdocs serve` shows it.
docs: .venv/dev
	$(BIN)/mkdocs build

# The core tests, with each dependency at the lowest version that pyproject.toml admits.
# The lowest PyTorch is a CUDA build of about 5 GB on Linux. TORCH=2.13.0 takes that release instead.
floors: $(FLOORS_VENV)/ready
	OMP_NUM_THREADS=1 $(FLOORS_VENV)/bin/pytest $(FLOORS_TESTS)

# Real models from other libraries, in an environment of their own. ONLY=darts runs one library.
ecosystem: $(ECOSYSTEM_VENV)/ready
	$(ECOSYSTEM_VENV)/bin/python -m ecosystem $(ONLY)

.venv/core: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	touch $@

# The tests read only medmnist's table of downloads, so they do without its torchvision.
.venv/dev: .venv/core
	$(INSTALL) --editable '.[dev]'
	$(INSTALL) --no-deps medmnist
	touch $@

$(FLOORS_VENV)/ready: pyproject.toml
	test -x $(FLOORS_VENV)/bin/pip || $(PYTHON) -m venv $(FLOORS_VENV)
	sed -nE 's/.*"([a-z0-9-]+)(\[[a-z]+\])?>=([0-9.]+)".*/\1==\3/p' pyproject.toml \
		$(if $(TORCH),| sed 's/^torch==.*/torch==$(TORCH)/') > $(FLOORS_VENV)/floors.txt
	echo 'setuptools<80  # Lightning 2.2 imports pkg_resources' >> $(FLOORS_VENV)/floors.txt
	$(FLOORS_VENV)/bin/pip install --quiet --constraint $(FLOORS_VENV)/floors.txt --editable '.[test]'
	$(FLOORS_VENV)/bin/pip install --quiet --no-deps medmnist
	touch $@

$(ECOSYSTEM_VENV)/ready: pyproject.toml ecosystem/requirements.txt ecosystem/requirements-no-deps.txt
	test -x $(ECOSYSTEM_VENV)/bin/pip || $(PYTHON) -m venv $(ECOSYSTEM_VENV)
	$(ECOSYSTEM_VENV)/bin/pip install --quiet --requirement ecosystem/requirements.txt --editable .
	$(ECOSYSTEM_VENV)/bin/pip install --quiet --no-deps --requirement ecosystem/requirements-no-deps.txt
	touch $@
