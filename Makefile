PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint bench notebooks docs

demo: $(VENV)/.has-package
	$(BIN)/kfjax demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 -m "not slow"

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 -m slow

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.run
	$(BIN)/python -m benchmarks.first_answer
	$(BIN)/python -m benchmarks.costs
	$(BIN)/python -m benchmarks.forms
	$(BIN)/python -m benchmarks.fits

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python notebooks/execute.py notebooks/*.ipynb

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The stem names an extra of pyproject.toml.
.PRECIOUS: $(VENV)/.has-%
$(VENV)/.has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e ".$(if $(filter package,$*),,[$*])"
	touch $@
