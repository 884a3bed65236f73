PYTHON ?= python3
BIN := .venv/bin

.PHONY: fit test lint

# Train on MNIST. Pass flags as in: make fit ARGS="--data.root DIR --model.lr 0.1"
fit: .venv/.sample
	$(BIN)/python -m lightning_ssag fit --config mnist.yaml $(ARGS)

# Run the tests, and the examples in the docstrings. Pass flags as in: make test ARGS="-k resume"
test: .venv/.dev
	$(BIN)/python -m pytest -n 2 --doctest-modules tests lightning_ssag $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Each of these files records that the extra of its name is installed.
.venv/.sample .venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --editable ".[$(subst .,,$(@F))]"
	touch $@
