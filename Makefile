PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Tests start many processes, and each would compile liftrom's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint lowest validate bench

demo: $(VENV)/installed-demo
	$(BIN)/liftrom run klein-gordon-2d

# Three at once on two cores, since the tests of queues and servers mostly wait.
test: $(VENV)/installed-test
	$(BIN)/pytest -n 3 --dist worksteal

# mypy does not follow the package-dir mapping, so it reads a copy in the installed shape.
lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/staged && mkdir -p build/staged
	cp -r liftrom build/staged/ && cp -r flows tasks build/staged/liftrom/
	cd build/staged && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../mypy liftrom
	cd build/staged && $(abspath $(BIN))/lint-imports --config ../../pyproject.toml --no-cache

lowest:
	PYTHON=$(PYTHON) bash .ci/lowest

validate: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.validate
	$(BIN)/python -m benchmarks.validate_solids
	$(BIN)/python -m benchmarks.estimates
	$(BIN)/python -m benchmarks.promise
	PYTHONPATH=tests $(BIN)/python -m mixtures 200

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@
