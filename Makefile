PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench pins

demo: $(VENV)/.core
	$(BIN)/nlossim run paper -o demo

test: $(VENV)/.test
	$(BIN)/pytest -q

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# `make bench ONLY="flux solve"` runs some.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ONLY)

# Pin the newest versions that pyproject.toml allows.
pins:
	$(PYTHON) -m venv --clear $(VENV)-pins
	$(VENV)-pins/bin/pip install -q ".[dev,bench]"
	$(VENV)-pins/bin/pip freeze --exclude nlossim > constraints.txt
	rm -r $(VENV)-pins

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -c constraints.txt -e .
	touch $@

$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -c constraints.txt -e ".[$*]"
	touch $@
