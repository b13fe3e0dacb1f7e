LISTEN ?= 127.0.0.1:5053
UPSTREAM ?= 127.0.0.1:9053
DB ?= cache.db
PYTHON ?= python3
VENV ?= .venv

BIN := $(VENV)/bin
BUILD_INPUTS := pyproject.toml setup.py $(wildcard dnscache/hits/*.[ch])
# Most tests wait for another process, so it pays to have more workers than cores.
PYTEST_OPTIONS := -q -n 3 --dist loadfile
PYTEST := $(BIN)/pytest $(PYTEST_OPTIONS)
# The tests of what clients are answered from memory. Only these can tell the two hit loops apart.
HIT_LOOP_TESTS := tests/local/test_data.py tests/hits tests/scenarios tests/server tests/dnssec/test_validator.py \
	tests/e2e/test_commands.py tests/e2e/test_daemon.py tests/e2e/test_systemd.py
COMPILED_TESTS := tests/test_library.py tests/cache/test_policy.py tests/scenarios tests/e2e --ignore tests/e2e/test_packaging.py

# Where the LevelDB binding has no wheel, pip compiles it, and buries a missing header or compiler in its output.
NEEDS_HEADERS := LevelDB has no wheel for this Python, so run: sudo apt install g++ python3-dev libleveldb-dev \
	(Alpine: apk add g++ python3-dev leveldb-dev)
define install
echo 'Installing into $(VENV)'; \
log=$$(LC_ALL=C $(BIN)/pip install --quiet $(PIP_OPTIONS) --editable '$(1)' 2>&1) && exit; \
case $$log in \
	*'No such file or directory'*'Failed building wheel for plyvel'*) echo '$(NEEDS_HEADERS)' ;; \
	*) printf '%s\n' "$$log" ;; \
esac >&2; exit 1
endef

.PHONY: run test test-compiled test-oldest lint deb test-deb bench soak fuzz clean

run: $(VENV)/installed
	$(BIN)/dnscache '$(LISTEN)' '$(UPSTREAM)' '$(DB)' $(OPTIONS)

# The whole suite comes last, so that the output ends with its list of what was skipped.
test: $(VENV)/installed-test
	@$(BIN)/python -m compileall -q dnscache  # Or each of hundreds of commands may compile it all again.
	DNSCACHE_HIT_LOOP=python $(PYTEST) -m 'not once' $(HIT_LOOP_TESTS)
	DNSCACHE_HIT_LOOP=auto $(PYTEST)

# The mypyc build checks annotations as it runs. The checkout stays off the path, where it would hide that build.
# Without the C compiler's optimisation it behaves the same, and builds in a third of the time.
test-compiled:
	@$(MAKE) --no-print-directory VENV=.venv-compiled .venv-compiled/bin/pip
	USE_MYPYC=1 MYPYC_OPT_LEVEL=0 .venv-compiled/bin/pip install --quiet $(PIP_OPTIONS) '.[test]'
	DNSCACHE_TEST_BUILD=mypyc PYTHONSAFEPATH=1 .venv-compiled/bin/pytest $(PYTEST_OPTIONS) -o pythonpath= \
		tests/e2e/test_build.py $(COMPILED_TESTS)

# The suite with each dependency at the lower bound that pyproject.toml gives it.
test-oldest: .venv-oldest/constraints.txt
	$(MAKE) test VENV=.venv-oldest PIP_OPTIONS='--constraint $<'

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(CC) -fsyntax-only -Wall -Wextra -Wconversion -Wpedantic -Werror dnscache/hits/_hits.c \
		-isystem "$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')"

deb:
	@debian/build

test-deb: deb $(VENV)/installed-test
	DNSCACHE_TEST_EVERYTHING=1 $(BIN)/pytest -v tests/package

bench: $(VENV)/installed-bench
	$(BIN)/python -m bench $(ONLY)

soak: $(VENV)/installed-test
	$(BIN)/python -m bench.soak $(DURATION)
	$(BIN)/python -m bench.soak_transports $(DURATION)

fuzz: $(VENV)/installed-fuzz
	$(BIN)/python -m fuzz $(DURATION)

clean:
	rm -rf .venv .venv-* build dist *.egg-info dnscache/hits/*.so

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || \
		{ echo 'dnscache needs Python 3.11 or later: name one, as in make PYTHON=python3.13' >&2; exit 1; }
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || \
		{ echo '$(PYTHON) cannot make virtual environments: run sudo apt install python3-venv' >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: $(BUILD_INPUTS) | $(BIN)/pip
	@$(call install,.)
	@touch $@

$(VENV)/installed-%: $(BUILD_INPUTS) | $(BIN)/pip
	@$(call install,.[$*])
	@touch $@

.venv-oldest/constraints.txt: pyproject.toml
	mkdir -p $(@D)
	grep -oE '"[a-z][a-z0-9-]*>=[0-9.]+' $< | sed 's/"//; s/>=/==/' >$@
