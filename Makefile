PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed
DEVELOPING := $(VENV)/developing
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: install demo serve test test-slow lint validate bench chaos

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "raretail needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(PIP) --editable .
	@echo "Compiling the particle loops, once for this machine"
	@$(BIN)/python -c 'import raretail; raretail.estimate({"model": "double_well", "horizon": 10, "observable": {"over": "max"}, "thresholds": [0]})'
	@$(BIN)/python -c 'import raretail; raretail.estimate({"model": "double_well", "passage_time": True, "thresholds": [0]})'
	@touch $@

$(DEVELOPING): $(INSTALLED)
	$(PIP) --editable '.[dev]'
	@touch $@

demo: $(INSTALLED)
	@mkdir -p build
	$(BIN)/raretail run examples/lorenz96.toml --data-dir build/demo --plot build/lorenz96.png

serve: $(INSTALLED)
	exec $(BIN)/raretail serve

test: $(DEVELOPING)
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-slow: $(DEVELOPING)
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'slow and not long'

lint: $(DEVELOPING)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: $(DEVELOPING)
	$(if $(ONLY),,$(BIN)/pytest --numprocesses 2 --dist loadfile -m long)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m validation $(ONLY)

bench: $(DEVELOPING)
	$(BIN)/python -m benchmarks $(ONLY)

chaos: $(DEVELOPING)
	$(BIN)/python -m tests.chaos $(ONLY)
