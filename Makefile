# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-browser lint notebook benchmark

demo: .venv/with-core
	$(BIN)/ctl0 compare --figure demo.png

test: .venv/with-test
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

# Needs Chromium on PATH.
test-browser: .venv/with-test
	$(BIN)/pytest -m browser

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebook: .venv/with-notebook
	$(BIN)/jupyter lab notebooks

benchmark: .venv/with-benchmark
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/quality.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
