"""Minimise by a sequence of linear-quadratic models, each solved by semismooth Newton.

A convex quadratic problem is its own model. For any other, the model's minimiser gives a direction,
and a line search on the reduced objective makes the method descend from any start.
"""

from dataclasses import dataclass, replace

import numpy as np

from fecontrol.controls.nodal import NodalControl
from fecontrol.controls.projection import Projected
from fecontrol.errors import ConvergenceError
from fecontrol.optimization.model import Curvature, Model, System
from fecontrol.optimization.run import Guess, Outcome, Run
from fecontrol.optimization.semismooth import Iterate, SemismoothNewton
from fecontrol.parallel import Array


@dataclass(frozen=True)
class Feasible:
    """An admissible control with its state. After a damped step, `cost` is an upper bound by convexity."""

    states: Array
    point: Projected
    value: float
    cost: float
    from_model: bool
    """The point is a model's solution, and so knows its active set."""


def minimize(system: System, origin: Model, guess: Guess | None, run: Run) -> Outcome:
    """`origin` is the model at the starting state."""
    control = system.control
    if guess is None:
        start = Iterate(
            origin.states, system.assembler.steady(np.zeros(system.equation.size)), control.project(control.zeros())
        )
    else:
        start = Iterate(guess.states, guess.adjoints, _guessed_point(system, origin, guess))
    if system.convex_quadratic:
        return SemismoothNewton(origin, run).solve(start, run.tolerance)
    try:
        states = system.equation.solve(start.point.coefficients, start.states)
    except ConvergenceError as error:
        raise ConvergenceError(f"at the starting control, {error}; give a guess, a start or tighter bounds") from error
    current = Feasible(
        states,
        start.point,
        system.value(states, start.point.coefficients),
        control.cost(start.point),
        from_model=guess is None,
    )
    return _descend(system, current, run)


def _guessed_point(system: System, origin: Model, guess: Guess) -> Projected:
    control = system.control
    if (
        isinstance(control, NodalControl)
        and guess.controls is not None
        and not (system.convex_quadratic and guess.from_solution)
    ):
        return control.project(control.at(guess.controls).preimage)
    return control.project(-origin.load_transpose(guess.adjoints) / control.l2)


def _descend(system: System, current: Feasible, run: Run) -> Outcome:
    damped = False
    while True:
        model = Model(system, current.states, current.point.coefficients)
        optimality = model.residuals(model.states, model.adjoints, current.point, run.tolerance).optimality
        outcome = Outcome(model.states, model.adjoints, current.point, optimality, run.limit_message(optimality))
        if optimality <= run.tolerance and not damped:
            return replace(outcome, failure=None)
        if run.exhausted:
            return outcome
        if run.history:
            run.observe(lambda: outcome)  # noqa: B023
        steps = len(run.history)
        candidate, decrease = _direction(
            model, current, max(run.tolerance / 2, min(0.1, optimality) * optimality / 10), run
        )
        # The model's solution is accurate where a fresh state and adjoint would carry rounding, magnified by 1 / l2.
        if candidate.optimality <= run.tolerance:
            there = Model(system, candidate.states, candidate.point.coefficients, candidate.adjoints)
            final = there.residuals(there.states, there.adjoints, candidate.point, run.tolerance).optimality
            if final <= run.tolerance:
                return replace(candidate, optimality=final, failure=None)
        following, length = _line_search(system, current, candidate, decrease)
        if len(run.history) == steps:
            run.record(optimality, length, "projection")
        run.say(f"{'':9}  objective {following.value + following.cost:.12g} after a step of length {length:.2g}")
        if not length:
            return replace(
                outcome, failure=f"no step lowers the objective; the optimality residual is {optimality:.2e}"
            )
        current, damped = following, length < 1


def _direction(model: Model, current: Feasible, tolerance: float, run: Run) -> tuple[Outcome, float]:
    """The minimiser of the best convex model, and the objective's slope towards it."""
    system = model.system
    gradient = model.gradient(model.states, model.controls, model.adjoints)
    point, control = current.point, system.control
    if isinstance(control, NodalControl) and not current.from_model:
        point = control.held(point.coefficients, -gradient / control.l2)
    start, fallback = Iterate(model.states, model.adjoints, point), None
    curvatures: list[Curvature] = ["exact", "none"] if system.equation.linear else ["exact", "gauss-newton", "none"]
    observer, run.observer = run.observer, None  # a model's iterates are no place to resume from
    try:
        for curvature in curvatures:
            model.curvature = curvature
            if curvature == "none" and fallback is not None:
                break
            newton = SemismoothNewton(model, run)
            candidate = newton.solve(start, tolerance, limit=25)
            change = candidate.point.coefficients - model.controls
            slope = system.assembler.inner(gradient, change) + system.control.cost(candidate.point) - current.cost
            if slope <= _noise(current):
                fallback = candidate, slope
                if not newton.negative_curvature:
                    break
    finally:
        run.observer = observer
    return fallback or (candidate, slope)


def _line_search(system: System, current: Feasible, candidate: Outcome, slope: float) -> tuple[Feasible, float]:
    """Armijo's rule. A control for which the state equation cannot be solved is one more failed trial."""
    start, end, cost = current.point, candidate.point, system.control.cost(candidate.point)
    length = 1.0
    while length > 1e-14:

        def between(before: Array, after: Array, share: float = length) -> Array:
            return after if share == 1 else before + share * (after - before)

        point = Projected(
            between(start.preimage, end.preimage),
            between(start.shift, end.shift),
            between(start.coefficients, end.coefficients),
        )
        trial_cost = current.cost + length * (cost - current.cost)
        if length < 1 and isinstance(system.control, NodalControl):
            point, trial_cost = system.control.at(point.coefficients), system.control.cost(point)
        try:
            states = system.equation.solve(point.coefficients, between(current.states, candidate.states))
            trial = Feasible(
                states, point, system.value(states, point.coefficients), trial_cost, from_model=length == 1
            )
            if trial.value + trial.cost <= current.value + current.cost + 1e-4 * length * slope + _noise(current):
                return trial, length
            length /= 2
        except ConvergenceError:
            length /= 4
    return current, 0.0


def _noise(current: Feasible) -> float:
    return 1e-11 * (abs(current.value) + current.cost)
