"""Solve one benchmark problem and print its figures as JSON.

    python measure.py case NAME [KEY=VALUE]...                 # a file in demos/cases
    python measure.py shaken NAME [KEY=VALUE]...               # the same on a mesh that is no lattice
    python measure.py forward NAME [KEY=VALUE]...              # its equation alone
    python measure.py part HALVINGS [forward]                  # demos/part without the limits on the rates
    python measure.py constrained NAME DIMENSION CELLS         # tv, state or flux
    python measure.py conic NAME CELLS                         # the same, or bv, in CVXPY with Clarabel
    python measure.py costs METHOD CELLS GRADING               # a row of the table of control costs
    python measure.py kinds METHOD KIND CELLS free|bounded     # a row of the tables of `small_costs`

As for the peers, a tiny problem is solved first, and `seconds` runs from the finished mesh to the solution.
"""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

WORLD = MPI.COMM_WORLD
CONSTRAINED = {
    "tv": ({"tv": 1e-5}, {}),
    "state": ({"l2": 1e-4, "lower": 0, "upper": 25}, {"state_upper": 0.5}),
    "flux": ({"l2": 1e-4}, {"flux_norm": 1.5}),
}
SHAKE = 1e-5
"""Vertices that move by this much hardly change the optimum, but no longer lie on lines."""
COSTS = 1, 1e-2, 1e-4, 1e-6, 1e-8


def cube_and_bump(dimension, cells):
    create = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(WORLD, *[cells] * dimension)
    return mesh, np.prod([ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(mesh)])


def figures(solution, equation_seconds=0.0):
    """The peers' clocks include their function spaces, so ours includes the time that making the equation took."""
    summary = solution.summary()
    return summary | {"seconds": summary["seconds"]["solve"] + equation_seconds}


def warmed_up(name, settings, task, change=lambda tables: None):
    """The case of a file in demos/cases, and what `task` makes of it after a tiny one of its kind."""
    import fecontrol as fc
    from fecontrol.cases.case import Case
    from fecontrol.cases.case_file import read_tables

    path = Path(__file__).parents[1] / "demos/cases" / f"{name}.toml"

    def case_with(*more):
        tables = read_tables(path, [*settings, *more])
        change(tables)
        return Case(tables, WORLD)

    given = read_tables(path, settings)
    tiny = ["mesh.refine=0" if "file" in given["mesh"] else "mesh.cells=3"] + ["time.steps=2"] * ("time" in given)
    with suppress(fc.ConvergenceError):
        task(case_with(*tiny))
    full = case_with()
    return full, task(full)


def solve(case):
    return case.problem.solve(verbose=False, **case.options)


def case(name, *settings):
    import fecontrol as fc

    full, solution = warmed_up(name, [setting for setting in settings if setting != "errors"], solve)
    result = figures(solution, full.equation_seconds)
    if "errors" in settings:
        result["errors"] = fc.error_norms(solution, state=full.exact["state"])["state"]
    return result


def shaken(name, *settings):
    def shake_and_solve(case):
        points = case.mesh.geometry.x[:, : case.mesh.geometry.dim]
        points += np.random.default_rng(0).uniform(-SHAKE, SHAKE, points.shape) * (points > 0) * (points < 1)
        return solve(case)

    full, solution = warmed_up(name, settings, shake_and_solve)
    return figures(solution, full.equation_seconds)


def forward(name, *settings):
    import fecontrol as fc

    full, solution = warmed_up(name, settings, lambda case: fc.Problem(case.problem.equation).simulate(verbose=False))
    return figures(solution, full.equation_seconds)


def part(halvings, mode=None):
    def without_rates(tables):
        for control in tables["controls"].values():
            del control["rate"]

    def simulate(case):
        case.problem.objective = None
        return case.problem.simulate({"block": 5e4, "clamps": 2e4}, verbose=False)

    task = simulate if mode == "forward" else solve
    full, solution = warmed_up("../part/heating", [f"mesh.refine={halvings}"], task, without_rates)
    return figures(solution, full.equation_seconds)


def constrained(name, dimension, cells):
    import fecontrol as fc

    control, constraints = CONSTRAINED[name]
    for size in 3, int(cells):
        mesh, target = cube_and_bump(int(dimension), size)
        started = time.perf_counter()
        equation = fc.Elliptic(mesh)
        equation_seconds = time.perf_counter() - started
        parts = (
            equation,
            fc.Tracking(state=target),
            fc.Control(space="constant", **control),
            fc.Constraints(**constraints),
        )
        solution = fc.Problem(*parts).solve(verbose=False)
    return figures(solution, equation_seconds)


def conic(name, cells):
    from conic import conic_optimum

    for size in 3, int(cells):
        if name == "bv":
            mesh, c, record = dolfinx.mesh.create_unit_interval(WORLD, size), 12 - 4 * 8**0.5, {}
            x, first = ufl.SpatialCoordinate(mesh)[0], np.arccos(c / 4) / (2 * np.pi)
            target = (x - x**2) / 4 + 1e-5 / (2 * c) * (-ufl.cos(4 * ufl.pi * x) + c * ufl.cos(2 * ufl.pi * x)).dx(
                0, 0, 0
            )
            for at, height in (first, 1), (0.5, -2), (1 - first, 1.5):
                target += height / 2 * ((1 - at) ** 2 * x - ufl.max_value(x - at, 0) ** 2)
            method, options = "mixed", {"tv": 1e-5}
        else:
            (mesh, target), record = cube_and_bump(2, size), {}
            method, options = "lagrange", CONSTRAINED[name][0] | CONSTRAINED[name][1]
        start = time.perf_counter()
        objective = conic_optimum(method, mesh, target, tolerance=1e-8, record=record, **options)
    return record | {"seconds": time.perf_counter() - start, "objective": objective}


def costs(method, cells, grading):
    import fecontrol as fc

    mesh, _ = cube_and_bump(2, int(cells))
    mesh.geometry.x[:] **= int(grading)
    x, equation = ufl.SpatialCoordinate(mesh), {"lagrange": fc.Elliptic, "mixed": fc.MixedElliptic}[method](mesh)
    target = fc.Tracking(state=x[0] * (1 - x[0]) ** 2 * ufl.sin(ufl.pi * x[1]) * 6 + x[0] / 10)
    rows = {}
    for kind, bounds in ("free", {}), ("bounded", {"lower": 0, "upper": 15}):
        solutions = (
            fc.Problem(equation, target, fc.Control(space="constant", l2=l2, **bounds)).solve(verbose=False)
            for l2 in COSTS
        )
        rows[kind] = [figures(solution) for solution in solutions]
    return rows


def kinds(method, kind, cells, bounds):
    """Each cost gets a fresh mesh and equation, so that it finds nothing factorised."""
    import small_costs

    control = {}
    if bounds == "bounded":
        control = {"lower": -0.5, "upper": 0.5} if kind == "boundary" else {"lower": 0, "upper": 15}
    rows = []
    for size, l2 in [(8, COSTS[-1]), *((int(cells), l2) for l2 in COSTS)]:
        mesh, _ = cube_and_bump(2, size)
        started = time.perf_counter()
        solution = small_costs.problem(method, kind, mesh, l2=l2, **control).solve(verbose=False)
        seconds = time.perf_counter() - started
        rows.append(solution.summary() | {"seconds": seconds, "solver": solution.history[-1]["method"]})
    return {"runs": rows[1:]}


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (case, shaken, forward, part, constrained, conic, costs, kinds)}
    result = tasks[sys.argv[1]](*sys.argv[2:])
    if WORLD.rank == 0:
        print(json.dumps(result))
