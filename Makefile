PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test

demo: $(VENV)/.has-package
	$(VENV)/bin/jointdiff demo -o demo

test: $(VENV)/.has-tests
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/pytest -q -n 2 --dist loadfile

$(VENV)/.has-package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/pip install --quiet --editable .
	touch $@

$(VENV)/.has-tests: $(VENV)/.has-package
	$(VENV)/bin/pip install --quiet --editable ".[test]"
	touch $@
