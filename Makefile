# Every target installs what it needs.
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo quick test test-all lint docs browser bench reproduce docker-test

demo: .venv/installed
	$(BIN)/python demos/poisson.py
	@cat out/poisson/summary.json
	@echo "Open out/poisson/report.html in a browser, solution.png for a glance, or solution.pvd in ParaView."
	@if [ -n "$$DISPLAY$$WAYLAND_DISPLAY" ]; then xdg-open out/poisson/solution.png >/dev/null 2>&1 & fi

lint: .venv/installed-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

quick: lint
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 -m quick

PYTEST := $(BIN)/python -m pytest -q
ON_TWO_RANKS := $(BIN)/mpiexec -n 2 $(PYTEST) -p no:cacheprovider

# The second run finds the forms that the first has compiled.
test: lint browser
	OMP_NUM_THREADS=1 $(PYTEST) -n 2 -m "not thorough"
	OMP_NUM_THREADS=1 $(ON_TWO_RANKS) -m "not launcher and not one_rank and not thorough" --sample 3

test-all: lint browser
	OMP_NUM_THREADS=1 $(PYTEST) -n 2
	OMP_NUM_THREADS=1 $(ON_TWO_RANKS) -m "not launcher and not one_rank"

browser:
	@scripts/browser.sh

docs: .venv/installed-docs
	$(BIN)/python docs/build.py build/docs
	@echo "The manual is build/docs/site/index.html."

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
	@scripts/environment.sh .venv --editable ".[dolfinx,docs,test]"
	@touch $@

.venv/installed-docs: .venv/installed
	@scripts/environment.sh .venv --editable ".[dolfinx,docs]"
	@touch $@

# dolfinx-adjoint asks for a fenics-dolfinx that pip cannot find; the wheel provides it.
.venv-peers/installed: constraints.txt
	@scripts/environment.sh .venv-peers --editable ".[dolfinx]" cvxpy pyadjoint-ad packaging ngsolve pyamg scikit-fem sympy
	@scripts/environment.sh .venv-peers --no-deps dolfinx-adjoint fenicsx-compat
	@touch $@
