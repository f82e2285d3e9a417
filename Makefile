PYTHON ?= python3
SEEDS ?= 0:5000
BIN := .venv/bin
BUILD := pyproject.toml setup.py $(wildcard node/estimator/*/*.[ch])
PACKAGES := gains_store node logs sim cli examples
INSTALL := $(BIN)/pip install -q --disable-pip-version-check -e
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test test-long lint sanitize lowest campaign bench soak clean

demo: .venv/installed$(if $(PLOT),-plot)
	$(BIN)/jumpfilter demo $(if $(PLOT),--plot "$(PLOT)")

# Without cached bytecode, each process that a test starts would compile the source again.
test test-long: export PYTHONDONTWRITEBYTECODE :=

# Each further worker would repeat the imports and the cached tables, so only long runs get one.
test: .venv/installed-dev
	$(BIN)/pytest -q --hypothesis-profile brief -m "not long"
	JUMPFILTER_KERNEL=numpy $(BIN)/pytest -q --hypothesis-profile brief \
		-m "not once and not (long or long_in_numpy)"

test-long: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m "long or hypothesis"
	JUMPFILTER_KERNEL=numpy $(BIN)/pytest -q -m "not once and (long or long_in_numpy or hypothesis)"

# mypy needs the folders under their installed name, so it runs beside a link to the checkout.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	scratch=$$(mktemp -d) && trap 'rm -r "$$scratch"' EXIT && cd "$$scratch" && \
	ln -s "$(CURDIR)" jumpfilter && \
	"$(CURDIR)/$(BIN)/mypy" --config-file jumpfilter/pyproject.toml \
		--cache-dir "$(CURDIR)/.mypy_cache" $(PACKAGES:%=-p jumpfilter.%)

sanitize: .venv/installed-dev
	tests/sanitize.sh $(BIN)/python

lowest:
	tests/lowest.sh $(PYTHON)

campaign: .venv/installed
	PYTHONPATH=tests $(BIN)/python -m campaign $(SEEDS)

bench: .venv/installed-bench
	set -e; for part in steps extended fusing real_log serving offline many_runs fitting reading inference honesty build latency scaling accuracy compiling closing; do $(BIN)/python benchmarks/$$part.py; done

soak: .venv/installed
	$(BIN)/python benchmarks/soak.py

clean:
	rm -rf .venv build dist *.egg-info node/estimator/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD) | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/installed-%: $(BUILD) | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch .venv/installed $@
