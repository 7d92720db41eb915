"""Minimise a problem that is its own model, by semismooth Newton alone."""

from dataclasses import replace
from functools import partial

from fecontrol.optimization.run import Outcome, Run, Start
from fecontrol.optimization.semismooth.method import SemismoothNewton
from fecontrol.optimization.steps.choice import Steps
from fecontrol.optimization.steps.step import Iterate
from fecontrol.system.model import Model

CANCELLATION = 1e-3
"""An objective that has fallen below this share of its value at the base is assembled again, for its last digits."""


def minimize_quadratic(start: Start, steps: Steps, run: Run) -> Outcome | None:
    """None if the problem turns out not to be convex.

    The model's base is the uncontrolled state, so that an offset costs no digits.
    """
    origin = start.origin
    guess = start.guess
    model = origin.moved_to(origin.controls)
    outcome = _minimize(model, _first_iterate(start, model), steps, run, cold=guess is None or not guess.from_solution)
    if outcome is None or not model.dwarfs(outcome.states):
        return outcome
    iterate = Iterate(outcome.states - origin.states, outcome.adjoints, outcome.point)
    return _minimize(origin, iterate, steps, run, cold=False)


def _first_iterate(start: Start, model: Model) -> Iterate:
    guess = start.guess
    control = model.control
    zero = model.system.zero_states()
    if guess is None:
        return Iterate(zero, zero, control.project(control.zeros()))
    if not guess.from_solution:
        return Iterate(zero, zero, start.first_point())
    # The adjoint tells more than the control, namely the active set.
    change = guess.states - model.states
    controls = model.controls if guess.controls is None else guess.controls
    point = control.project(-model.gradient(change, controls, guess.adjoints) / control.l2)
    return Iterate(change, guess.adjoints, point)


def _minimize(model: Model, iterate: Iterate, steps: Steps, run: Run, *, cold: bool) -> Outcome | None:
    newton = SemismoothNewton(model, iterate, steps, run.tolerance, cold=cold)
    del iterate
    if not cold:
        newton.find_path()
    base_value = model.system.objective.value(model.states, model.controls)
    while not newton.optimality <= run.tolerance and not run.exhausted and not newton.stalled:
        length = newton.step(run.tolerance)
        if newton.negative_curvature:
            return None
        objective = base_value + newton.residuals.rise + model.control.cost(newton.iterate.point)
        outcome = partial(_outcome, model, newton.iterate, newton.optimality)
        run.record(objective, newton.optimality, length, steps.name, outcome)
        del outcome
    value = base_value + newton.residuals.rise
    return replace(
        _outcome(model, newton.iterate, newton.optimality),
        failure=run.failure(newton.optimality),
        stalled=not newton.optimality <= run.tolerance,
        value=value if abs(value) >= CANCELLATION * abs(base_value) else None,
    )


def _outcome(model: Model, iterate: Iterate, optimality: float) -> Outcome:
    return Outcome(model.states + iterate.change, iterate.adjoints, iterate.point, optimality)
