PYTHON ?= python3
VENV ?= .venv
# The tests start many processes, each of which would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE
# Python compiles a module when it first imports it. Compiling them all would double the time to install.
INSTALL = pip install --quiet --no-compile --editable

.PHONY: demo docs test test-gpu

demo: $(VENV)/.has-package
	$(VENV)/bin/jointdiff demo -o demo

docs: $(VENV)/.has-docs
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning --keep-going --fresh-env docs build/docs

test: $(VENV)/.has-tests
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	OPENBLAS_NUM_THREADS=1 $(VENV)/bin/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# In an environment of its own, since JAX complains at every start of a CUDA plugin that finds no driver.
test-gpu: $(VENV)-gpu/.has-plugin
	JAX_PLATFORMS=cpu $(VENV)-gpu/bin/pytest -q -n 2 tests/gpu

$(VENV)-gpu/.has-plugin: pyproject.toml
	$(PYTHON) -m venv $(VENV)-gpu
	$(VENV)-gpu/bin/$(INSTALL) ".[gpu-compile]"
	touch $@

$(VENV)/.has-package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/$(INSTALL) .
	touch $@

$(VENV)/.has-docs: $(VENV)/.has-package
	$(VENV)/bin/$(INSTALL) ".[docs]"
	touch $@

$(VENV)/.has-tests: $(VENV)/.has-package
	$(VENV)/bin/$(INSTALL) ".[test]"
	touch $@
