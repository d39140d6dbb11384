# Checks of the project's Python, included by the Makefile. They need mypy, node and npm.

RUFF_VERSION := 0.17.3
RUFF_HOME := $(TOOLS)/ruff-$(RUFF_VERSION)/node_modules
RUFF := NODE_PATH=$(RUFF_HOME) node packaging/lint/ruff.cjs
PYTHON_FILES = $(shell find . -name '*.py' -not -path './bin/*')
PYTHON_TESTS = $(shell find . -name '*.py' -path '*/testdata/*')

.PHONY: lint-python format-python

lint: lint-python

# Mininet and OS-Ken have no type annotations.
MYPY := mypy --ignore-missing-imports --cache-dir $(TOOLS)/mypy

lint-python: $(RUFF_HOME)
	$(RUFF) $(PYTHON_FILES)
	$(MYPY) --strict --allow-subclassing-any $(filter-out $(PYTHON_TESTS),$(PYTHON_FILES))
	$(MYPY) $(PYTHON_TESTS)

format-python: $(RUFF_HOME)
	$(RUFF) --format $(PYTHON_FILES)

$(RUFF_HOME):
	npm install --prefix $(@D) --ignore-scripts --no-audit --no-fund @astral-sh/ruff-wasm-nodejs@$(RUFF_VERSION)
