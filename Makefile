LISTEN ?= 127.0.0.1:5053
UPSTREAM ?= 127.0.0.1:9053
DB ?= cache.db
PYTHON ?= python3

BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard dnscache/hits/*.[ch])

.PHONY: run test lint bench soak fuzz clean

run: .venv/installed
	$(BIN)/dnscache $(LISTEN) '$(UPSTREAM)' '$(DB)' $(OPTIONS)

# The whole suite on each hit loop. Most tests wait for another process, so more workers than cores pay.
test: .venv/installed-test
	DNSCACHE_HIT_LOOP=auto $(BIN)/pytest -q -n 3 --dist loadfile
	DNSCACHE_HIT_LOOP=python $(BIN)/pytest -q -n 3 --dist loadfile -m 'not once'

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(CC) -fsyntax-only -Wall -Wextra -Wconversion -Wpedantic -Werror dnscache/hits/_hits.c \
		-isystem "$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')"

bench: .venv/installed-bench
	$(BIN)/python -m bench $(ONLY)

soak: .venv/installed-test
	$(BIN)/python -m bench.soak $(DURATION)

fuzz: .venv/installed-fuzz
	$(BIN)/python -m fuzz $(DURATION)

clean:
	rm -rf .venv build dist *.egg-info dnscache/hits/*.so

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: $(BUILD_INPUTS) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
