PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test check kafka install dev

demo: install
	$(BIN)/driftline demo

test: dev
	$(BIN)/python -m pipeline.tracking.warm
	$(BIN)/pytest -n 2 --dist worksteal

check: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

kafka:
	$(PYTHON) -m deploy.local_kafka

install: .venv/.installed

dev: .venv/.developed

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/.developed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@ .venv/.installed
