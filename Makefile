PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test test-system lint image bench recovery hsb82

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(INSTALL_FLAGS) --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/medmatch demo --out runs/demo

# tests/conftest.py groups the tests by file, and puts the slowest groups first.
test: install
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder \
	  --ignore tests/system -m "not slow"

# tests/system, which needs several nodes, a browser, LaTeX or minutes, and the tests marked slow.
test-system: install
	$(BIN)/python -m pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint docker/Dockerfile
	$(BIN)/shellcheck cluster/slurm.sh docker/check.sh .ci/run

# Needs root, and Debian's buildah, debootstrap and iproute2. It is not part of CI.
image:
	docker/check.sh --debootstrap

# Every benchmark runs, and a missed floor fails the target at the end.
bench: install
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	status=0; for words in kernel "kernel --avx2" scaling emulated_cluster search \
	  deferred_acceptance tuition access shortage sizes large_tables general_kernel "general_kernel --whole" whole_run \
	  "whole_run --model access" "whole_run --start-up" bootstrap; \
	do echo "== $$words"; $(BIN)/python -m benchmarks.$$words || status=1; done; exit $$status

recovery: install
	$(BIN)/python -m benchmarks.recovery --size small
	$(BIN)/python -m benchmarks.recovery --size paper

hsb82: install
	$(BIN)/python jobs/hsb82/prepare.py
	$(BIN)/medmatch run jobs/hsb82/job.toml --out runs/hsb82
