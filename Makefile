PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# scikit-sparse has no wheels. Where SuiteSparse's headers are missing, SciPy's SuperLU does its work.
CHOLMOD_H := $(firstword $(wildcard $(addsuffix /suitesparse/cholmod.h,/usr/include /usr/local/include /opt/homebrew/include $(CONDA_PREFIX)/include)))

.PHONY: demo test lint bench paper

demo: $(VENV)/installed
	$(BIN)/ssnpblup run configs/single_trait.yaml

test: $(VENV)/installed-dev
	$(BIN)/pytest -n logical --dist worksteal -m "not slow" $(ONLY)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks $(ONLY)

paper: $(VENV)/installed-dev
	$(BIN)/python -m benchmarks.paper

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
ifneq ($(CHOLMOD_H),)
	CPATH=$(dir $(CHOLMOD_H)) $(BIN)/pip install --quiet --editable '.[cholmod]' || echo "scikit-sparse did not build; SuperLU will be used."
endif
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
