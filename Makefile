PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test test-system lint site reference tutorials image bench recovery hsb82 table-b1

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

# Builds the manual into build/site. Any warning, such as a broken link, fails the build.
site: install
	$(BIN)/python -m mkdocs build --strict

# Writes the generated pages of docs/reference and docs/warnings again, from the source.
reference: install
	$(BIN)/python -m manual.reference

# Runs the tutorials, and rewrites the output and the pictures in them and in README.md.
# Needs chromium and pdflatex.
tutorials: install
	$(BIN)/python -m manual.tutorials

# Needs root, and Debian's buildah, debootstrap and iproute2. It is not part of CI.
image:
	docker/check.sh --debootstrap

# Every benchmark runs, and a missed floor fails the target at the end.
bench: install
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	status=0; for words in speed.kernel "speed.kernel --avx2" cluster.scaling cluster.emulated_cluster \
	  speed.search speed.deferred_acceptance speed.tuition speed.access speed.shortage speed.sizes \
	  speed.large_tables speed.by_rows_kernel "speed.by_rows_kernel --whole" speed.whole_run \
	  "speed.whole_run --national" "speed.whole_run --model access" "speed.whole_run --start-up" \
	  speed.bootstrap speed.beside_release speed.panels \
	  "cluster.emulated_cluster --cores 64 --node-cores 4 --only job"; \
	do echo "== $$words"; $(BIN)/python -m benchmarks.$$words || status=1; done; exit $$status

# It takes about an hour. If it is stopped, it carries on from the data sets that it has finished.
recovery: install
	$(BIN)/python -m benchmarks.accuracy.recovery --size paper --seeds 100 --csv runs/recovery.csv

hsb82: install
	$(BIN)/python jobs/hsb82/prepare.py
	$(BIN)/medmatch run jobs/hsb82/job.toml --out runs/hsb82

# Estimates the six specifications on synthetic data, and puts them side by side in runs/table-b1.
TABLE_B1 := $(patsubst jobs/%.toml,%,$(sort $(wildcard jobs/table-b1/*.toml)))
table-b1: install
	$(BIN)/medmatch example match jobs/table-b1/data --size paper --endogenous
	for job in $(TABLE_B1); do $(BIN)/medmatch run jobs/$$job.toml --out runs/$$job || exit 1; done
	$(BIN)/medmatch report $(addprefix runs/,$(TABLE_B1)) --out runs/table-b1
