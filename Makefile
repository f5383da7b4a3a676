# Each target makes the environment that it needs. PYTHON picks the interpreter: 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo gallery docs test test-lowest lint bench clean

demo: $(VENV)/has-plot
	$(BIN)/dtprob demo

gallery: demo
	$(BIN)/python docs/gallery.py dtprob-demo

docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

test: $(VENV)/has-dev
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

# The media and command tests, in an environment that has the lowest version of every dependency.
LOWEST_TESTS := reading writing outputs carrying pipes other_formats field_images field_sounds field_video \
	sounds_and_stills landmark_files cli cli_repair extend extend_task
test-lowest: .venv-lowest/has-dev
	.venv-lowest/bin/python -m pytest -n 2 --dist loadfile $(LOWEST_TESTS:%=tests/test_%.py)

.venv-lowest/has-dev: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	sed -n 's/^    "\([A-Za-z0-9-]*\)[^>]*>=\(.*\)",$$/\1==\2/p' pyproject.toml > .venv-lowest/floors.txt
	.venv-lowest/bin/python -m pip install --quiet --constraint .venv-lowest/floors.txt --editable ".[dev]"
	touch $@

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks

clean:
	rm -rf build dist dtprob-demo *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dtprob needs Python 3.11 or newer; try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
