PYTHON ?= python3
DEFAULT_STACK := $(shell $(PYTHON) -c 'import sys; print("classic" if sys.version_info < (3, 13) else "current")')
STACK ?= $(DEFAULT_STACK)
VENV ?= $(if $(filter $(DEFAULT_STACK),$(STACK)),.venv,.venv-$(STACK))
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install
CONSTRAINTS := $(if $(filter classic,$(STACK)),constraints.txt,constraints-$(STACK).txt)
EXTRAS_classic := ,lammps
EXTRAS_current := ,torchsim
EXTRAS ?= dev,qm9pack$(EXTRAS_$(STACK))
DEMO := $(BIN)/python main.py --config-yml configs/is2re/demo.yml
DEMO_ID := $(shell date +%Y-%m-%d-%H-%M-%S)-demo
DEMO_CHECKPOINT := checkpoints/$(DEMO_ID)/best_checkpoint.pt
TESTS ?= $(if $(filter fairchem2,$(STACK)),tests/fairchem2 tests/training/test_hosts.py tests/test_released_names.py -k "not retired",tests/ --numprocesses 2 --dist loadgroup -m "not slow and not slow_cluster")

ifeq ($(filter classic current fairchem2,$(STACK)),)
$(error STACK must be classic, current or fairchem2, not "$(STACK)")
endif

# All that pyproject.toml asks for but fairchem, whose pins would bring back the classic stack.
define REQUIREMENTS
import sys, tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
extras = project["optional-dependencies"]
names = sum((extras[extra] for extra in sys.argv[1].split(",")), project["dependencies"])
print(*(name for name in names if "fairchem" not in name), sep="\n")
endef
export REQUIREMENTS

define DOCS_REQUIREMENTS
from importlib.metadata import requires
print(*(line.split(";")[0].replace(" ", "") for line in requires("segnn-ocp") if line.endswith("'docs'")))
endef
export DOCS_REQUIREMENTS

.PHONY: install demo test lint docs

install: $(VENV)/installed-$(STACK)

$(VENV)/installed-$(STACK): pyproject.toml $(CONSTRAINTS)
ifeq ($(STACK),classic)
	@$(PYTHON) -c 'import sys; v = sys.version_info[:2]; (3, 10) <= v <= (3, 12) or sys.exit("The classic stack needs Python 3.10 to 3.12, but this is %d.%d. Try STACK=current, or PYTHON=python3.11" % v)'
	$(PYTHON) -m venv $(VENV)
	$(PIP) --constraint $(CONSTRAINTS) --editable '.[$(EXTRAS)]'
else
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("STACK=$(STACK) needs Python 3.11 or later. Try PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -c "$$REQUIREMENTS" $(EXTRAS) > $(VENV)/requirements.txt
	$(PIP) --constraint $(CONSTRAINTS) --requirement $(VENV)/requirements.txt $(if $(filter fairchem2,$(STACK)),'fairchem-core>=2.24')
	$(PIP) --no-deps --ignore-requires-python --editable . $(if $(filter current,$(STACK)),fairchem-core==1.10.0)
endif
	@rm -f $(VENV)/installed-*
	@touch $@
	@echo "Installed the $(STACK) stack. To use it: source $(BIN)/activate"

demo: install
ifeq ($(STACK),fairchem2)
	$(BIN)/fairchem -c configs/fairchem2/demo.yaml
else
	$(BIN)/segnn-ocp activity metals --reaction orr --surface "Pt(111)" --surface "Pt/Pt3Ni(111)" --surface "Pd(111)" --plot results/activity.png
	$(DEMO) --mode train --timestamp-id $(DEMO_ID)
	$(DEMO) --mode validate --checkpoint $(DEMO_CHECKPOINT)
	$(DEMO) --mode predict --checkpoint $(DEMO_CHECKPOINT)
endif

test: install
	$(BIN)/pytest $(TESTS)

docs: install
	$(PIP) --quiet --constraint $(CONSTRAINTS) $$($(BIN)/python -c "$$DOCS_REQUIREMENTS")
	$(BIN)/python docs/tools/reference.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror segnn_ocp/native/cpp/*pp
	$(BIN)/mypy
	$(BIN)/lint-imports
