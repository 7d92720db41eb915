"""Solve one benchmark problem and print its figures as JSON.

    python measure.py case NAME [KEY=VALUE]...                 # a file in demos/cases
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
COSTS = 1, 1e-2, 1e-4, 1e-6, 1e-8


def cube_and_bump(dimension, cells):
    create = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(WORLD, *[cells] * dimension)
    return mesh, np.prod([ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(mesh)])


def figures(solution, equation_seconds=0.0):
    """The peers' clocks include their function spaces, so ours includes the time that making the equation took."""
    summary = solution.summary()
    return summary | {"seconds": summary["seconds"]["solve"] + equation_seconds}


def case(name, *settings):
    import fecontrol as fc
    from fecontrol.cases.case import Case
    from fecontrol.cases.case_file import read_tables

    path, errors = Path(__file__).parents[1] / "demos/cases" / f"{name}.toml", "errors" in settings
    settings = [setting for setting in settings if setting != "errors"]
    tables = read_tables(path, settings)
    # The rule that splits a cell at a break depends on the mesh, and is compiled for it.
    tiny = (
        ["solver.max_iterations=1"]
        if "quadrature" in tables
        else [*["mesh.cells=3"] * ("file" not in tables["mesh"]), *["time.steps=2"] * ("time" in tables)]
    )
    warm_up = Case(read_tables(path, settings + tiny), WORLD)
    with suppress(fc.ConvergenceError):
        warm_up.problem.solve(verbose=False, **warm_up.options)
    del warm_up
    full = Case(tables, WORLD)
    solution = full.problem.solve(verbose=False, **full.options)
    result = figures(solution, full.equation_seconds)
    if errors:
        result["errors"] = fc.error_norms(solution, state=full.exact["state"])["state"]
    return result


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
    tasks = {task.__name__: task for task in (case, constrained, conic, costs, kinds)}
    result = tasks[sys.argv[1]](*sys.argv[2:])
    if WORLD.rank == 0:
        print(json.dumps(result))
