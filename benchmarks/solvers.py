"""Time each solver on the matrices of several equations, beside the estimates of `fecontrol/linalg/costs.py`.

The estimates have no unit of time. So each time is divided by its estimate, and then by the median of these quotients.
Prints a line for each run, and then JSON with the least, the median and the greatest quotient of each solver.
"""

import json
import time
from unittest import mock

from mpi4py import MPI

import dolfinx
import numpy as np

import fecontrol as fc
from fecontrol.linalg.costs import Estimates
from fecontrol.linalg.plans import Plan
from fecontrol.linalg.solvers import SparseSolver

SYSTEMS = [
    (fc.Elliptic, 2, 192, {}),
    (fc.Elliptic, 2, 512, {}),
    (fc.Elliptic, 2, 128, {"degree": 2}),
    (fc.Elliptic, 2, 256, {"advection": [3, 1]}),
    (fc.MixedElliptic, 2, 256, {"degree": 0}),
    (fc.MixedElliptic, 2, 128, {"degree": 1}),
    (fc.Elliptic, 3, 36, {}),
    (fc.Elliptic, 3, 16, {"degree": 2}),
    (fc.Elliptic, 3, 28, {"advection": [3, 1, 1]}),
    (fc.MixedElliptic, 3, 20, {"degree": 0}),
]
AVERAGE_ACCURACY = 1e-6
DEAREST = 5e9
"""A set-up with a greater estimate is left out."""


def arguments_of(kind: type, dimension: int, cells: int, data: dict) -> tuple:
    """Those with which the equation's solver is made."""
    create = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
    problem = fc.Problem(kind(create(MPI.COMM_WORLD, *[cells] * dimension), source=1, **data))
    with mock.patch.object(SparseSolver, "__init__", autospec=True, side_effect=InterruptedError) as constructor:
        try:
            problem.simulate(verbose=False)
        except InterruptedError:
            return constructor.call_args.args[1:]
    raise RuntimeError("no solver was made")


def seconds(plan: Plan, matrix, *arguments) -> tuple[float, float]:
    """Those of the set-up, and of a solve."""
    loads = np.random.default_rng(0).random((2, matrix.getSize()[0]))
    own = matrix.copy()
    marks = [time.perf_counter()]
    with mock.patch.object(Plan, "choose", return_value=plan):
        solver = SparseSolver(own, *arguments)
    for load in loads:
        solver.solve(load, accuracy=AVERAGE_ACCURACY)
        marks.append(time.perf_counter())
    first, solve = np.diff(marks)
    return first - solve, solve


if __name__ == "__main__":
    quotients: dict[str, list] = {}
    for system in SYSTEMS:
        matrix, symmetric, structure, *fixed = arguments_of(*system)
        estimates = Estimates.of(matrix, symmetric, structure.dimension)
        candidates = {
            "PETSc's own factors": (Plan.OWN_FACTORS, estimates.own_factors),
            "MUMPS": (Plan.MUMPS, estimates.mumps),
            "Condensation": (Plan.CONDENSATION, estimates.condensation),
            "Geometric multigrid": (Plan.LEVELS, estimates.multigrid(structure.levels.coarsest)),
            "Algebraic multigrid": (Plan.ALGEBRAIC, estimates.multigrid(None)),
        }
        for name, (plan, estimate) in candidates.items():
            if estimate.set_up < DEAREST and (plan is not Plan.CONDENSATION or structure.dimension == 2):
                measured = seconds(plan, matrix, symmetric, structure, *fixed)
                print(system, name, np.round(measured, 3), flush=True)
                quotients.setdefault(name, []).append(np.divide(measured, estimate))
    unit = np.median(np.concatenate(list(quotients.values())))
    spreads = {name: np.percentile(np.array(own) / unit, [0, 50, 100], axis=0).T for name, own in quotients.items()}
    print(
        json.dumps(
            [[name, *("{:.1f} / {:.1f} / {:.1f}".format(*row) for row in rows)] for name, rows in spreads.items()]
        )
    )
