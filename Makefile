PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder
DEMO := outputs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo docs test test-all test-gpu test-slurm lint

demo: $(VENV)/installed
	@echo "mLR and both PreMovNets, on the delta band of a simulated subject who lifts 120 times."
	@$(BIN)/premov train -m data.subjects=1 data.n_runs=3 data.n_trials=40 preprocess=causal \
		"preprocess.band_hz=[0.5,3]" model=mlr,premovnet_mlp,premovnet_cnn_lstm \
		trainer.max_epochs=8 hydra.sweep.dir=$(DEMO)
	@$(BIN)/premov export $(DEMO) --best --out $(DEMO)/best
	@$(BIN)/python examples/stream.py $(DEMO)/best/S1.pt

docs: $(VENV)/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict
	@echo "Open site/index.html in a browser."

test: $(VENV)/installed
	$(BIN)/python -m compileall -q premov
	$(PYTEST) -m "not slow"

# Adds every preset, the manual's commands, killed runs and the launchers.
test-all: test
	$(PYTEST) -m slow

# Skips with no GPU. PREMOV_TEST_ACCELERATOR=cpu runs the same code without one.
test-gpu: $(VENV)/installed
	$(BIN)/pytest -rsfE tests/gpu

# Needs root, and Debian's slurm-wlm and iproute2. The tests mostly wait, so all run at once.
test-slurm: $(VENV)/installed
	$(BIN)/python tests/slurm/one_node.py $(BIN)/pytest -n 4 tests/slurm

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
