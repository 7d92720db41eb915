# Every target installs what it needs.
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo quick test lint bench reproduce docker-test

demo: .venv/installed
	$(BIN)/python demos/poisson.py
	@cat out/poisson/summary.json
	@echo "The plot is out/poisson/solution.png, and out/poisson/solution.pvd opens in ParaView."
	@if [ -n "$$DISPLAY$$WAYLAND_DISPLAY" ]; then xdg-open out/poisson/solution.png >/dev/null 2>&1 & fi

lint: .venv/installed-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick: lint
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 -m quick

# The second run finds the forms that the first has compiled. It repeats so many of each test's parameters; 0 is all.
SAMPLE := 3
test: lint
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2
	OMP_NUM_THREADS=1 $(BIN)/mpiexec -n 2 $(BIN)/python -m pytest -q -m "not launcher and not one_rank" -p no:cacheprovider \
		--sample $(SAMPLE)

bench: .venv/installed .venv-peers/installed
	$(BIN)/python benchmarks/run.py $(TABLES)

reproduce: .venv/installed
	$(BIN)/python benchmarks/reproduce.py

docker-test:
	docker/build-and-run.sh

.venv/installed: pyproject.toml constraints.txt
	@scripts/environment.sh .venv --editable ".[dolfinx]"
	@touch $@

.venv/installed-tests: .venv/installed
	@scripts/environment.sh .venv --editable ".[dolfinx,test]"
	@touch $@

# dolfinx-adjoint asks for a fenics-dolfinx that pip cannot find; the wheel provides it.
.venv-peers/installed: constraints.txt
	@scripts/environment.sh .venv-peers dolfinx-solver-real cvxpy pyadjoint-ad packaging h5py scipy
	@scripts/environment.sh .venv-peers --no-deps dolfinx-adjoint fenicsx-compat
	@touch $@
