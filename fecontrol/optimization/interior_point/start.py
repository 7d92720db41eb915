"""Where the interior point method begins, and the sizes that it takes from there.

Every size comes from the problem's own response: the optimum without the terms, and what it would cost to
push that optimum back within the bounds. A problem in other units thus starts at the same point.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fecontrol.constraints.terms import Kind, Term
from fecontrol.controls.base import with_coefficients
from fecontrol.errors import ConvergenceError
from fecontrol.linalg.failures import LinearSolveError
from fecontrol.optimization.curvature import balance, crossing_cost, typical_curvature
from fecontrol.optimization.interior_point.conditions import (
    VANISHING,
    VARIABLES,
    BarrierProblem,
    BarrierTerm,
    Unknowns,
    moved,
)
from fecontrol.optimization.interior_point.cones import Cone
from fecontrol.optimization.run import Guess
from fecontrol.optimization.steps.newton_system import NewtonSystem
from fecontrol.parallel import Array, largest, smallest, total
from fecontrol.system.model import Model

STAND_IN_COST = 1e-3
"""Without an L2 cost, the first solve takes this share of the objective's curvature in its place."""
OVERSHOOT = 10
"""The start may lie about this many widths of the control's bounds away."""
FIRST_SLACK = 0.1
"""The slacks begin this share of their term's scale inside the cone."""
BOUND_PUSH = 1e-2
"""The control of a nonlinear problem begins this share of its size inside its bounds, and never leaves them."""
SHARES = (1.0, 0.1, 0.01)
"""How far towards the relaxed optimum a nonlinear problem tries to start."""
START_ACCURACY = 1e-2
"""The solves here only set sizes, so an iterative solver may leave this relative error."""
LEAST_PROGRESS = 1e-6
"""A start nearer to the optimum would sit too close to the cone's boundary to move."""


def begin(
    origin: Model, terms: Sequence[Term], step: NewtonSystem, guess: Guess | None, tolerance: float
) -> tuple[BarrierProblem, Unknowns]:
    """The problem with its slacks and multipliers set, and the first point."""
    system = origin.system
    control = with_coefficients(system.control)
    controls = np.clip(origin.controls, control.lower, control.upper)
    try:
        reference = _at_rest(origin, controls)
        balance(reference)
        problem = BarrierProblem(reference, terms, tolerance, singular=False)
    except LinearSolveError:
        problem = BarrierProblem(Model(system, origin.states, controls), terms, tolerance, singular=True)
    if all(term.variable == "control" for term in terms):
        step.pin_free_mode(problem.reference)
    point = _relaxed_optimum(problem, step)
    if system.convex_quadratic and (problem.singular or problem.reference.dwarfs(problem.states(point))):
        # The uncontrolled state does not exist, or has run away, so the relaxed optimum takes its place.
        plain = BarrierProblem(Model(system, origin.states, controls), terms, tolerance, problem.singular)
        states = plain.states(_newton_step(plain, step))
        problem = BarrierProblem(Model(system, states, controls), terms, tolerance, problem.singular)
        point = _newton_step(problem, step)
    repair_cost, repaired = _repair(problem, point, step)
    change = problem.smooth_change(point) if system.convex_quadratic else _predicted_change(problem, point)
    problem.objective_scale = abs(change) + repair_cost
    costs = problem.term_costs(point) + problem.first_costs
    problem.objective_scale = problem.objective_scale or costs
    if not system.convex_quadratic:
        # A start at the optimum expects no change, and then what the control has achieved must serve.
        achieved = typical_curvature(problem.reference) * system.assembler.inner(
            controls, problem.control.gram(controls)
        )
        problem.objective_scale = max(problem.objective_scale, VANISHING * achieved)
    gap = problem.objective_scale + len(problem.terms) * costs
    for entry in problem.terms:
        entry.scale = _extent(entry, [point, repaired])

    relaxed = point
    progress = 1.0
    if guess is not None and guess.controls is not None:
        point = _guessed(problem, guess)
        progress = max(guess.progress, LEAST_PROGRESS)
    elif not system.convex_quadratic:
        point = _downhill(problem, point)
    if not system.convex_quadratic:
        point = _inside(problem, point, relaxed, progress)
    if progress < 1:
        # An interrupted solve was near the central path, where the gap determines the multipliers.
        gap = progress * (min(abs(problem.objective(point)), gap) + LEAST_PROGRESS * gap)
    for entry in problem.terms:
        extent = entry.scale if progress == 1 else _extent(entry, [point])
        values = entry.values(point)
        if entry.term.kind is Kind.BOX and not system.convex_quadratic:
            assert isinstance(entry.barrier, Cone)
            entry.barrier.start_inside(values, gap)
        else:
            entry.barrier.start(values, FIRST_SLACK * progress * extent, gap)
    return problem, point


def _at_rest(origin: Model, controls: Array) -> Model:
    """The model at the state of the admissible `controls` that are nearest zero."""
    system = origin.system
    if system.equation.form.floating:
        raise LinearSolveError("the equation alone leaves a constant free")
    if system.convex_quadratic:
        return origin.moved_to(controls)
    try:
        states = system.equation.solve(controls, origin.states)
    except ConvergenceError as error:
        if system.equation.linear and isinstance(error, LinearSolveError):
            raise
        states = origin.states
    return Model(system, states, controls)


def _relaxed_optimum(problem: BarrierProblem, step: NewtonSystem) -> Unknowns:
    """One Newton step without the terms. Its factorisation stays in `step`."""
    problem.gradient(problem.origin)
    # The adjoint is still zero, so the equation has no curvature to add.
    step.linearize(problem.model)
    cost = problem.control.l2 or STAND_IN_COST * typical_curvature(problem.reference)
    # A start far outside the bounds would say little about the sizes at the optimum.
    with suppress(LinearSolveError):
        cost = max(cost, 0.0 if problem.singular else crossing_cost(problem.reference) / OVERSHOOT)
    step.factorize(cost, [])
    return _newton_step(problem, step)


def _newton_step(problem: BarrierProblem, step: NewtonSystem) -> Unknowns:
    gradient, _ = problem.gradient(problem.origin)
    return moved(problem.origin, 1.0, step.solve([-gradient[name].ravel() for name in VARIABLES], START_ACCURACY))


def _repair(problem: BarrierProblem, point: Unknowns, step: NewtonSystem) -> tuple[float, Unknowns]:
    """About what meeting the terms adds to the relaxed optimum at `point`, and where that leads.

    For each term in turn, the dual objective is maximised along one force, which pushes where the term is violated.
    """
    cost = 0.0
    for entry, cone in problem.cones:
        values = entry.values(point)
        force = cone.restoring_force(values)
        miss = total(problem.comm, np.vdot(force, values - cone.limit))
        if not miss > 0:
            continue
        pushed = problem.pushed(force if other is entry else np.zeros(other.origin.shape) for other in problem.terms)
        loads = [pushed[name].ravel() for name in VARIABLES]
        response = step.solve(loads, START_ACCURACY)
        compliance = abs(total(problem.comm, list(map(np.vdot, loads, response))))
        if compliance:
            cost += miss**2 / (2 * compliance)
            point = moved(point, -miss / compliance, response)
    return cost, point


def _extent(entry: BarrierTerm, points: Sequence[Unknowns]) -> float:
    """How far a term's values are from the reference or outside their cone, or else how near to its boundary."""
    comm = entry.term.operator.comm
    values = np.stack([entry.values(point) for point in points])
    extent = largest(comm, abs(values - entry.origin))
    if not isinstance(entry.barrier, Cone):
        return extent or largest(comm, abs(values)) or 1.0
    violation = entry.barrier.violation(values[0])
    extent = max(extent, largest(comm, violation))
    room = smallest(comm, -violation[violation < 0])
    return extent or (room if np.isfinite(room) else 1.0)


def _guessed(problem: BarrierProblem, guess: Guess) -> Unknowns:
    control = problem.control
    assert guess.controls is not None
    controls = np.where(control.lower < control.upper, guess.controls, problem.origin["control"])
    change = guess.states - problem.reference.states if guess.from_solution else problem.origin["state"]
    return {"state": change, "adjoint": guess.adjoints, "control": controls}


def _predicted_change(problem: BarrierProblem, point: Unknowns) -> float:
    """That of the objective on the way to the relaxed optimum, where the true one may not even be defined."""
    reference = problem.reference
    control = problem.control
    inner = problem.system.assembler.inner
    gradient = reference.control_gradient + control.cost_gradient(reference.controls)
    slope = inner(reference.state_gradient, point["state"]) + inner(gradient, point["control"] - reference.controls)
    return slope / 2


def _downhill(problem: BarrierProblem, point: Unknowns) -> Unknowns:
    """A point on the way to the relaxed optimum at `point` that has a state and a lower objective."""
    reference = problem.reference
    if problem.singular:
        return point
    change = np.clip(point["control"], problem.control.lower, problem.control.upper) - reference.controls
    for share in SHARES:
        with suppress(ConvergenceError):
            trial = _with_state(problem, problem.origin | {"control": reference.controls + share * change})
            if problem.smooth_change(trial) < 0:
                return trial | {"adjoint": share * point["adjoint"]}
    return problem.origin


def _inside(problem: BarrierProblem, point: Unknowns, relaxed: Unknowns, progress: float) -> Unknowns:
    """The `point` with its control strictly within the bounds, and with that control's state if it has one."""
    control = problem.control
    size = np.ones(control.size)
    for columns in control.variable.columns:
        sizes = [largest(problem.comm, abs(source["control"][:, columns])) for source in (point, relaxed)]
        size[columns] = sizes[0] or sizes[1] or 1.0
    margin = BOUND_PUSH * progress * np.minimum(control.upper - control.lower, size)
    point = point | {"control": np.clip(point["control"], control.lower + margin, control.upper - margin)}
    if problem.singular:
        return point
    with suppress(ConvergenceError):
        point = _with_state(problem, point)
        if not problem.system.norm(point["adjoint"]):
            point["adjoint"] = Model(problem.system, problem.states(point), point["control"]).adjoints
    return point


def _with_state(problem: BarrierProblem, point: Unknowns) -> Unknowns:
    states = problem.system.equation.solve(point["control"], problem.states(point))
    return point | {"state": states - problem.reference.states}
