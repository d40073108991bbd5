PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-oldest lint lint-r docs docs-output bench bench-short

demo: $(VENV)/.has-bayescal
	$(BIN)/bayescal demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

# pip cannot pick the oldest versions, so uv makes this environment.
test-oldest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-oldest
	$(BIN)/uv pip install --quiet --python $(VENV)-oldest --resolution lowest-direct --editable '.[test]'
	$(VENV)-oldest/bin/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lint-r:
	Rscript -e 'found <- lintr::lint_package("r"); for (each in found) print(each); quit(status = length(found) > 0)'

# The site is build/site/index.html. Any warning, such as one of a broken link, fails the build.
docs: $(VENV)/.has-docs
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees . build/site

docs-output: $(VENV)/.has-bayescal
	$(BIN)/python -m docs.site.outputs

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks

bench-short: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks --short

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-bayescal: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
