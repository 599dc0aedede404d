PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests

.PHONY: demo test test-slow lint

demo: $(VENV)/.examples
	$(VENV)/bin/python examples/diamonds.py

test: $(VENV)/.dev
	$(VENV)/bin/python -m pytest -q -n 2 --dist loadfile -m "not slow" $(TESTS)

test-slow: $(VENV)/.dev
	$(VENV)/bin/python -m pytest -q -n 2 --dist loadfile -m slow $(TESTS)

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

# An environment with the named extra
$(VENV)/.%: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
