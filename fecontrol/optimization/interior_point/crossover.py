"""Finish an interior point solve exactly, by primal-dual active set steps from the set it suggests.

On its own the active set method would move a free boundary by one node a step.
"""

from dataclasses import replace

import numpy as np

from fecontrol.errors import ConvergenceError
from fecontrol.optimization.interior_point.conditions import VARIABLES, moved
from fecontrol.optimization.interior_point.method import InteriorPoint
from fecontrol.optimization.run import Outcome
from fecontrol.optimization.steps.newton_system import Border
from fecontrol.parallel import Array, largest, total

MOST_EXCHANGES = 30
"""An active set that has not settled after so many steps is taken to cycle."""
MOST_EXTRA_STEPS = 25
"""The interior point steps that may be spent on a better first guess."""
CLOSED_GAP = 1e-22
"""Below this relative gap, slacks and multipliers have no digits left to tell apart."""
PULL_ROUNDING = 1e-9
"""A multiplier of the wrong sign counts once it exceeds this share of the largest."""
SLACK_ROUNDING = 1e-12
"""A violation counts once it exceeds this share of the bounded quantity."""


def crossover(method: InteriorPoint, outcome: Outcome) -> Outcome:
    """The exact optimum of a quadratic problem with linear bounds, or `outcome` if the active set does not settle."""
    problem = method.problem
    run = method.run
    bounds = [entry.term.cost is None and entry.term.width == 1 and not entry.term.equality for entry in problem.terms]
    if outcome.failure or not bounds or not all(bounds) or not method.system.convex_quadratic:
        return outcome
    try:
        active = _settled_guess(method)
        for _ in range(MOST_EXCHANGES):
            _solve_on(method, active)
            status = problem.assess(method.point)
            revised = _revised(method, active)
            changes = _changes(method, active, revised)
            method.count_iterations()
            run.record(status.objective, status.optimality, 1.0, f"active set, {changes} to change")
            if not changes:
                return replace(method.outcome(status), failure=None) if status.optimality <= run.tolerance else outcome
            active = revised
    except ConvergenceError:
        # The active bounds are linearly dependent.
        pass
    return outcome


def _settled_guess(method: InteriorPoint) -> list[Array]:
    """Close the gap further, until the bounds that look active stay the same."""
    problem = method.problem
    status = method.problem.assess(method.point)
    guess: list[Array] = []
    for _ in range(MOST_EXTRA_STEPS):
        previous = guess
        guess = [problem.active(entry, method.point) for entry in problem.terms]
        settled = bool(previous) and not _changes(method, previous, guess)
        if settled or status.gap < CLOSED_GAP * problem.objective_scale:
            break
        status = method.iterate(status)
    return guess


def _changes(method: InteriorPoint, old: list[Array], new: list[Array]) -> int:
    return int(total(method.run.comm, [np.sum(before != after) for before, after in zip(old, new, strict=True)]))


def _solve_on(method: InteriorPoint, active: list[Array]) -> None:
    """Make the active bounds equations, and drop the others."""
    cones = method.problem.cones
    terms = [entry.term for entry, _ in cones]
    borders = [
        Border(term.variable, term.operator.matrix, np.zeros(len(on)), idle=~on)
        for term, on in zip(terms, active, strict=True)
    ]
    method.step.factorize(method.control.l2, [], borders)
    # The second pass is iterative refinement.
    for _ in range(2):
        misses = [(cone.limit - entry.values(method.point)).ravel() for entry, cone in cones]
        changes = method.step.solve(method.problem.assess(method.point).loads() + misses)
        method.point = moved(method.point, 1.0, changes)
    for (entry, cone), on, multiplier in zip(cones, active, changes[len(VARIABLES) :], strict=True):
        cone.multiplier = multiplier[:, None]
        cone.slack = np.where(on[:, None], 0.0, cone.limit - entry.values(method.point))


def _revised(method: InteriorPoint, active: list[Array]) -> list[Array]:
    """Bounds that are violated enter, and those that pull leave, each beyond rounding."""
    revised = []
    for (entry, cone), on in zip(method.problem.cones, active, strict=True):
        pushes = cone.multiplier[:, 0] >= -PULL_ROUNDING * largest(method.run.comm, abs(cone.multiplier))
        revised.append(np.where(on, pushes, cone.slack[:, 0] < -SLACK_ROUNDING * entry.magnitude(method.point)))
    return revised
