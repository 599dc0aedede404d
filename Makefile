PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests

.PHONY: demo test test-all lint

demo: $(VENV)/.examples
	$(VENV)/bin/python examples/diamonds.py

test: $(VENV)/.dev
	$(VENV)/bin/python -m pytest -q -n 2 --dist loadfile $(TESTS)

test-all: $(VENV)/.dev
	$(VENV)/bin/python -m pytest -q -n 2 --dist loadfile --all $(TESTS)

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

# An environment with the named extra
$(VENV)/.%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
