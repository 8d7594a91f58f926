PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DEMO := $(BIN)/python main.py --config-yml configs/is2re/demo.yml
DEMO_ID := $(shell date +%Y-%m-%d-%H-%M-%S)-demo
DEMO_CHECKPOINT := checkpoints/$(DEMO_ID)/best_checkpoint.pt

.PHONY: install demo test lint

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; v = sys.version_info[:2]; (3, 10) <= v <= (3, 12) or sys.exit("segnn-ocp needs Python 3.10 to 3.12, as fairchem 1.10 does, but this is %d.%d. Try: make PYTHON=python3.11" % v)'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --constraint constraints.txt --editable '.[dev,qm9pack]'
	@touch $@

demo: install
	$(DEMO) --mode train --timestamp-id $(DEMO_ID)
	$(DEMO) --mode validate --checkpoint $(DEMO_CHECKPOINT)
	$(DEMO) --mode predict --checkpoint $(DEMO_CHECKPOINT)

test: install
	$(BIN)/pytest tests/ --numprocesses 2 --dist loadgroup

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
