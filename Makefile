PYTHON ?= python3
BIN := .venv/bin
BUILD := pyproject.toml setup.py $(wildcard node/kernel/*.[ch])
PACKAGES := gains_store node sim cli examples

.PHONY: demo test lint clean

demo: .venv/installed
	$(BIN)/jumpfilter demo

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2

# mypy needs the folders under their installed name, so it runs beside a link to the checkout.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	scratch=$$(mktemp -d) && trap 'rm -r "$$scratch"' EXIT && cd "$$scratch" && \
	ln -s "$(CURDIR)" jumpfilter && \
	"$(CURDIR)/$(BIN)/mypy" --config-file jumpfilter/pyproject.toml \
		--cache-dir "$(CURDIR)/.mypy_cache" $(PACKAGES:%=-p jumpfilter.%)

clean:
	rm -rf .venv build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD) | $(BIN)/python
	$(BIN)/pip install -q --disable-pip-version-check -e .
	touch $@

.venv/installed-dev: $(BUILD) | $(BIN)/python
	$(BIN)/pip install -q --disable-pip-version-check -e ".[dev]"
	touch $@ .venv/installed
