"""Finish an interior point solve exactly, by primal-dual active set steps from the set it suggests.

On its own the active set method would move a free boundary by one node a step.
"""

from dataclasses import replace

import numpy as np

from fecontrol.errors import ConvergenceError
from fecontrol.optimization.barrier_step import Border
from fecontrol.optimization.cones import Cone
from fecontrol.optimization.interior_point import InteriorPoint
from fecontrol.optimization.run import Outcome
from fecontrol.parallel import Array, largest, total


def crossover(method: InteriorPoint, outcome: Outcome) -> Outcome:
    """The exact optimum of a quadratic problem with linear bounds, or `outcome` if the active set does not settle."""
    cones = [barrier for barrier in method.barriers if isinstance(barrier, Cone) and barrier.limit.shape[1] == 1]
    if outcome.failure or not cones or len(cones) < len(method.barriers) or not method.system.convex_quadratic:
        return outcome
    try:
        active = _settled_guess(method)
        for _ in range(30):
            _solve_on(method, cones, active)
            status, revised = method.assess(method.point), _revised(method, cones, active)
            method.run.linear_iterations = method.step.solver.iterations
            changes = _changes(method, active, revised)
            method.run.record(status.optimality, 1.0, f"active set, {changes} to change")
            if not changes:
                return (
                    replace(method.outcome(status), failure=None)
                    if status.optimality <= method.run.tolerance
                    else outcome
                )
            active = revised
    except ConvergenceError:  # the active bounds are linearly dependent
        pass
    return outcome


def _settled_guess(method: InteriorPoint) -> list[Array]:
    """Close the gap further, until the bounds that look active stay the same."""
    guess: list[Array] = []
    status = method.assess(method.point)
    for _ in range(25):
        previous, guess = (
            guess,
            [
                method.active(term, barrier, scale)
                for (term, barrier), scale in zip(method.pairs, method.scales, strict=True)
            ],
        )
        if (previous and not _changes(method, previous, guess)) or status.gap < 1e-22 * method.objective_scale:
            break
        status = method.iterate(status)
    return guess


def _changes(method: InteriorPoint, old: list[Array], new: list[Array]) -> int:
    return int(total(method.comm, [np.sum(before != after) for before, after in zip(old, new, strict=True)]))


def _solve_on(method: InteriorPoint, cones: list[Cone], active: list[Array]) -> None:
    """Make the active bounds equations, and drop the others."""
    method.step.factorize(
        method.control.l2,
        [],
        [Border(term, np.zeros(len(on)), ~on) for term, on in zip(method.terms, active, strict=True)],
    )
    for _ in range(2):  # the second pass is iterative refinement
        gradient = method.assess(method.point).gradient
        loads = [-gradient[name].ravel() for name in ("state", "adjoint", "control")]
        loads += [
            (cone.limit - method.values(term, method.point)).ravel()
            for term, cone in zip(method.terms, cones, strict=True)
        ]
        changes = method.step.solve(loads)
        method.point = method.point.moved(1.0, changes)
    for term, cone, on, multiplier in zip(method.terms, cones, active, changes[3:], strict=True):
        cone.multiplier = multiplier[:, None]
        cone.slack = np.where(on[:, None], 0.0, cone.limit - method.values(term, method.point))


def _revised(method: InteriorPoint, cones: list[Cone], active: list[Array]) -> list[Array]:
    """Bounds that are violated enter, and those that pull leave, each beyond rounding."""
    return [
        np.where(
            on,
            cone.multiplier[:, 0] >= -1e-9 * largest(method.comm, abs(cone.multiplier)),
            cone.slack[:, 0] < -1e-12 * scale,
        )
        for cone, on, scale in zip(cones, active, method.scales, strict=True)
    ]
