"""Newton's method for a nonlinear state equation."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fecontrol.errors import ConvergenceError
from fecontrol.linalg.solvers import Solver
from fecontrol.parallel import Array, anywhere, total


def damped_newton(
    residual: Callable[[Array], Array],
    factorize: Callable[[Array], Solver],
    point: Array,
    solver: Solver | None,
    comm: MPI.Comm,
) -> tuple[Array, Solver]:
    """A root of `residual`, and the last solver. Steps are damped until the next correction is smaller.

    That test (Deuflhard's) does not depend on how the equations are scaled. A `solver` from another
    point is used for as long as it gains a digit a step.
    """

    def norm(vector: Array) -> float:
        with np.errstate(over="ignore"):
            return total(comm, vector @ vector) ** 0.5

    def correction(at: Array, with_solver: Solver) -> tuple[Array, float]:
        load = residual(at)
        if anywhere(comm, ~(np.abs(load) < 1e100)):
            return load, np.inf
        result = with_solver.solve(load)
        return result, norm(result)

    fresh = solver is None
    solver = solver or factorize(point)
    step, size = correction(point, solver)
    for _ in range(100):
        if not np.isfinite(size):
            break
        if size <= 1e-13 * norm(point):
            return point - step, solver
        for damping in 0.5 ** np.arange(30 if fresh else 1):
            trial = point - damping * step
            next_step, next_size = correction(trial, solver)
            if decreased := next_size <= (1 - damping / 4) * size:
                break
            if fresh and size <= 1e-8 * norm(point):  # rounding stops Newton's method here
                return point, solver
        if fresh and not decreased:
            break
        point = trial if decreased else point
        if fresh := not next_size <= 0.1 * size:
            solver = factorize(point)
            next_step, next_size = correction(point, solver)
        step, size = next_step, next_size
    raise ConvergenceError("Newton's method finds no solution of the state equation")
