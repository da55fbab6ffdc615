PYTHON ?= python3
BIN := .venv/bin
PACKAGES := scene control analysis scenarios

.PHONY: run test test-slow test-cortex-m lint docs figures benchmark

run: .venv/installed
	$(BIN)/quietzone run paper --out results

test: .venv/installed-dev
	$(BIN)/pytest -q -n auto --dist worksteal

test-slow: .venv/installed-dev
	$(BIN)/pytest -q -m slow -n auto --dist worksteal

# Needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm, or their like.
test-cortex-m: .venv/installed-dev
	$(BIN)/pytest -q -m cortex_m tests/analysis/export

# mypy must see the folders as they install, under quietzone/.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p .venv/mypy/quietzone
	for part in __init__.py $(PACKAGES); do ln -sfn "$(CURDIR)/$$part" .venv/mypy/quietzone/$$part; done
	cd .venv/mypy && ../bin/mypy --config-file ../../pyproject.toml -p quietzone

docs: .venv/installed-dev
	rm -rf docs/api build/site
	$(BIN)/sphinx-build -q -W --keep-going -d build/site/.doctrees docs build/site
	@echo "Open build/site/index.html"

figures: .venv/installed-dev
	$(BIN)/python docs/site/redraw.py
	$(BIN)/python docs/site/notebook.py

benchmark: .venv/installed-dev
	for script in tests/benchmarks/bench_*.py; do PYTHONPATH=tests $(BIN)/python $$script || exit; done

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "quietzone needs Python 3.11 or later; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev]'
	touch $@ .venv/installed
