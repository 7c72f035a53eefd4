PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
EXTRAS := rl,gp,video,cluster,dev$(shell nvidia-smi -L 2>/dev/null | grep -q '^GPU' && echo ,gpu)
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-fast lint wheel lowest install gpu-benchmark

demo: $(INSTALLED)
	$(BIN)/shieldgym train DragQuadrotor-v0 --algo ppo --shield gatekeeper --steps 1000000 \
		--out runs/demo/ppo --overwrite
	$(BIN)/shieldgym compare DragQuadrotor-v0 --agents runs/demo/ppo naive tube-mpc \
		--shields none gatekeeper --episodes 20 --seed 1000 --out runs/demo --overwrite

test: $(INSTALLED)
	$(PYTEST)

test-fast: $(INSTALLED)
	$(PYTEST) -m "not slow"

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: $(INSTALLED)
	.ci/wheel

lowest:
	PYTHON=$(PYTHON) .ci/lowest

gpu-benchmark: $(INSTALLED)
	$(BIN)/python benchmarks/nrto_gpu.py

install: $(INSTALLED)

$(INSTALLED): setup.cfg pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$(EXTRAS)]"
	touch $@
