PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := $(wildcard orthantsk/_kernels/*.pyx orthantsk/_kernels/*.pxd orthantsk/_kernels/c/*)

# pip would spend a minute compiling modules that are never imported. Python compiles the others
# once instead, and must be allowed to keep them, since the tests start many processes.
INSTALL := $(BIN)/python -m pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-autodiff test-aarch64 test-windows test-free-threaded docs sanitize clean

demo: $(VENV)/.built
	$(BIN)/python examples/breast_cancer.py

test: $(VENV)/.checks
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --dist worksteal

# Apart from `test`, since these libraries are large. pip keeps any release that is installed.
test-autodiff: $(VENV)/.checks
	$(INSTALL) jax numpyro torch
	$(BIN)/pytest -q tests/autodiff orthantsk/jax.py orthantsk/torch.py \
		"tests/system/test_examples.py::test_page[autodiff.md]" \
		"tests/system/test_examples.py::test_example[bayesian_probit]"

# Each script's first lines say what it needs.
test-aarch64 test-windows test-free-threaded: test-%: $(VENV)/.checks
	PYTHON=$(abspath $(BIN)/python) tools/platforms/$*.sh

docs: $(VENV)/.checks
	$(BIN)/python tools/website

sanitize: $(VENV)/.checks
	PYTHON=$(abspath $(BIN)/python) tools/sanitize.sh

$(VENV)/.built: pyproject.toml setup.py $(KERNELS)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	touch $@

$(VENV)/.checks: $(VENV)/.built requirements-test.txt
	$(INSTALL) -r requirements-test.txt
	touch $@

clean:
	rm -rf $(VENV) build dist *.egg-info orthantsk/_kernels/*.so
