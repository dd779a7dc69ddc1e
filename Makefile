PYTHON ?= python3
BIN := .venv/bin
PEERS := .venv/peers/bin
# A virtual screen, where there is no real one.
SCREEN := $(if $(or $(DISPLAY),$(WAYLAND_DISPLAY),$(filter-out Linux,$(shell uname))),,xvfb-run -a -s "-screen 0 1440x900x24")

.PHONY: run test lint bench docs screenshots system

run: .venv/installed system
	$(BIN)/python scripts/demo.py

test: .venv/installed system
	$(SCREEN) $(BIN)/pytest --numprocesses 2 --dist loadgroup

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/peers/installed system
	$(SCREEN) $(PEERS)/python -m benchmarks

docs: .venv/installed
	$(BIN)/python scripts/api.py
	$(BIN)/python scripts/flags.py

screenshots: .venv/installed system
	$(SCREEN) $(BIN)/python scripts/screenshots.py
	$(SCREEN) $(BIN)/python scripts/tutorial.py

system:
	@sh scripts/system-packages.sh

.venv/installed: pyproject.toml | system
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --editable ".[gui]" --group dev
	touch $@

# Some peers are GPL or pin old versions, so they get an environment of their own.
.venv/peers/installed: pyproject.toml | system
	$(PYTHON) -m venv .venv/peers
	$(PEERS)/python -m pip install --quiet "pip>=25.1"
	$(PEERS)/python -m pip install --quiet --editable ".[gui]" --group peers
	touch $@
