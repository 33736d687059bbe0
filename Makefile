# `sudo make run` and `sudo make test` install whatever is missing first.
# Options go in ARGS:  sudo make run ARGS="--topo fattree:4 --profile intel"

BIN := .venv/bin
SHELL_VENV := .venv/p4runtime-shell
LINKS := .venv/links
PYTEST := $(BIN)/pytest -p no:cacheprovider
SOURCES := core agent controller testbed lockstep

# Under sudo, the environment and the caches stay the property of whoever owns the checkout.
OWNER := $(shell stat -c %U . 2>/dev/null)
ifeq ($(shell id -u)/$(SUDO_USER),0/$(filter-out root,$(OWNER)))
AS_OWNER := $(if $(SUDO_USER),sudo -H -u $(SUDO_USER))
export PYTHONDONTWRITEBYTECODE := $(if $(SUDO_USER),1)
endif

# Looked up when used: the `system` target may have only just installed it.
PYTHON ?= $(shell tools/find-python)

.PHONY: install system run demo failover figures quick test lint shell p4 clean

install: .venv/installed

system:
	@tools/install-system-packages

.venv/installed: pyproject.toml | system
	test -x $(BIN)/pip || $(AS_OWNER) $(PYTHON) -m venv .venv
	$(AS_OWNER) $(BIN)/pip install --quiet --editable ".[dev]"
	@# mypy and import-linter cannot follow package-dir, so they get a tree of links.
	@$(AS_OWNER) mkdir -p $(LINKS)/tcamlab
	@for folder in $(SOURCES) p4/compiled; do \
		$(AS_OWNER) ln -sfn ../../../$$folder $(LINKS)/tcamlab/$$(basename $$folder); done
	@$(AS_OWNER) touch $@

# p4runtime-shell pins a protobuf that finsy cannot use, so it lives apart.
$(SHELL_VENV)/installed: | .venv/installed
	$(AS_OWNER) $(BIN)/python -m venv $(SHELL_VENV)
	$(AS_OWNER) $(SHELL_VENV)/bin/pip install --quiet "p4runtime-shell==0.0.6"
	@$(AS_OWNER) touch $@

run: install
	@$(BIN)/tcamlab run $(ARGS)

demo: install
	@$(BIN)/tcamlab experiment compare --set techniques=none,fixed,smarttime,all \
		--set profile=bcm-1.0,bcm-1.3 --set link=core,edge $(ARGS)

failover: install
	@$(BIN)/python scripts/failover.py $(ARGS)

figures: install
	@$(BIN)/python -m benchmarks.figures $(ARGS)

shell: $(SHELL_VENV)/installed
	@$(BIN)/tcamlab shell $(SWITCH) $(ARGS)

lint: install
	$(AS_OWNER) $(BIN)/ruff check .
	$(AS_OWNER) $(BIN)/ruff format --check .
	$(AS_OWNER) env MYPYPATH=$(LINKS) $(BIN)/mypy $(addprefix -p tcamlab.,$(SOURCES))
	$(AS_OWNER) env PYTHONPATH=$(LINKS) $(BIN)/lint-imports --no-cache

quick: lint
	$(PYTEST) -q -m "not alone and not slow" -n auto --maxprocesses 4 --dist worksteal

test: lint $(SHELL_VENV)/installed
ifdef ARGS
	$(PYTEST) $(ARGS)
else
	$(PYTEST) -m "not alone" -n auto --maxprocesses 4
	$(PYTEST) -m alone
endif

p4:
	@tools/compile-p4 p4/switch.p4 p4/compiled
	@for source in tests/p4/*.p4; do tools/compile-p4 $$source tests/p4/compiled; done

clean:
	rm -rf .venv build dist *.egg-info .mypy_cache .ruff_cache .hypothesis
