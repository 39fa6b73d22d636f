# Each target does its own set-up: see docs/install.md.
PYTHON ?= python3
RANKS ?= 2
export PYTHON

# Sets $python, and puts that environment's commands, mpiexec among them, first on PATH.
ACTIVATE = python=$$(sh scripts/setup.sh $(1)) && PATH="$$(dirname "$$python"):$$PATH"

.PHONY: help setup demo test lint

help:
	@echo "make demo    solve a 3-D high-contrast case on $(RANKS) ranks, into results/demo"
	@echo "make test    run the tests; ARGS='-k wells' passes options to pytest"
	@echo "make lint    run ruff and mypy"
	@echo "make setup   only prepare the environment, and print the path of its Python"

setup:
	@sh scripts/setup.sh

# Open MPI's launcher refuses root, and more ranks than cores, unless it is told otherwise.
demo: export OMPI_ALLOW_RUN_AS_ROOT = 1
demo: export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
demo: export PRTE_MCA_rmaps_default_mapping_policy ?= :oversubscribe
demo:
	@$(call ACTIVATE) && mkdir -p results && cd results \
	&& { test -f demo.toml || "$$python" -m cem_dolfinx example demo > /dev/null; } && cd .. \
	&& mpiexec -n $(RANKS) "$$python" -m cem_dolfinx run results/demo.toml --method both
	@echo "Look at results/demo/slices.png, or open results/demo/fields.pvd in ParaView."

# Hundreds of ranks import the package, and may not be allowed to write its bytecode themselves.
test:
	@$(call ACTIVATE,test) && "$$python" -m compileall -q cem_dolfinx \
	&& "$$python" -m pytest -n 2 --dist worksteal $(ARGS)

lint:
	@$(call ACTIVATE,test) && "$$python" -m ruff check . && "$$python" -m ruff format --check . \
	&& "$$python" -m mypy
