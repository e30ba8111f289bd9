PYTHON ?= python3
BIN := .venv/bin
DEMO := outputs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo docs test lint

demo: .venv/installed
	$(BIN)/premov train -m data.subjects=1 model=mlr,premovnet_mlp,premovnet_cnn_lstm \
		hydra.sweep.dir=$(DEMO)
	$(BIN)/premov compare $(DEMO) --out $(DEMO)/comparison
	@echo "The networks trail mLR here because 41 training trials are too few for them. With 204 they draw level: see docs/models.md."
	$(BIN)/premov train experiment=device data.subjects=1 hydra.run.dir=$(DEMO)-device
	$(BIN)/premov export $(DEMO)-device --out $(DEMO)/decoder.pt

docs: .venv/installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict
	@echo "Open site/index.html in a browser."

test: .venv/installed
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
