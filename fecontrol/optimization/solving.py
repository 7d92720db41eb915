"""One solve of a discrete problem, from its start to what is known at its end."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from fecontrol.data.conversion import Data
from fecontrol.equations.review import review_result
from fecontrol.errors import ConvergenceError
from fecontrol.optimization.capture import capture
from fecontrol.optimization.choice import second_choice
from fecontrol.optimization.optimizer import Optimizer
from fecontrol.optimization.run import Outcome, Run
from fecontrol.optimization.simulation import simulate, system_for
from fecontrol.optimization.starting import begin
from fecontrol.results.snapshot import Snapshot
from fecontrol.results.solution import Solution
from fecontrol.system.discretization import Discretization
from fecontrol.system.system import System
from fecontrol.system.uncertainty import fit_report

type Observer = Callable[[Callable[[], Snapshot]], None]
"""Is called after each iteration, with a function that returns the iterate."""


@dataclass(frozen=True)
class Solved:
    """The `outcome` for a `system` of a `discretization`, and the `snapshot` that users get of it."""

    discretization: Discretization
    system: System
    outcome: Outcome
    snapshot: Snapshot


def optimize(
    discretization: Discretization, optimizer: Optimizer, start: Solution | Data, run: Run, observer: Observer | None
) -> Solved:
    """If the `optimizer` stalls, another one may start afresh."""
    solved = _attempt(discretization, optimizer, start, run, observer)
    second = second_choice(optimizer, solved.system) if solved.outcome.stalled and not run.exhausted else None
    if second is None:
        return solved
    run.say(f"{optimizer.name} has stalled, so the {second.name} method starts afresh")
    run.tolerance = second.tolerance
    # If that fails too, the first failure says more.
    with suppress(ConvergenceError):
        again = _attempt(discretization, second, start, run, observer)
        if again.outcome.failure is None:
            return again
    return solved


def simulated(discretization: Discretization, control: Solution | Data, run: Run) -> Solved:
    system = system_for(control, discretization)
    try:
        with run.watching():
            outcome = _reviewed(simulate(control, discretization, system), system)
        return Solved(discretization, system, outcome, capture(discretization, system, outcome, run))
    finally:
        system.equation.release()


def _attempt(
    discretization: Discretization, optimizer: Optimizer, start: Solution | Data, run: Run, observer: Observer | None
) -> Solved:
    system = discretization.system(coefficients=optimizer.needs_coefficients)

    def snapshot_of(outcome: Outcome, fit: dict[str, Any] | None = None) -> Snapshot:
        return capture(discretization, system, outcome, run, fit)

    if observer is not None:
        run.observer = lambda iterate: observer(lambda: snapshot_of(iterate()))
    try:
        with run.watching():
            outcome = _reviewed(optimizer.solve(system, begin(start, discretization, system), run), system)
            fit = None if outcome.failure else fit_report(system, outcome.states, outcome.point.coefficients)
        return Solved(discretization, system, outcome, snapshot_of(outcome, fit))
    finally:
        run.observer = None
        system.equation.release()


def _reviewed(outcome: Outcome, system: System) -> Outcome:
    complaints = system.equation.complaints
    if outcome.failure is not None and complaints:
        rejected = f"{len(complaints)} trial steps were rejected ({complaints[-1]}), which bounds may prevent"
        return replace(outcome, failure=f"{outcome.failure}; {rejected}")
    if outcome.failure is not None:
        return outcome
    return replace(outcome, failure=review_result(system.equation, outcome.states, outcome.point.coefficients))
