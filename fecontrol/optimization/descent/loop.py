"""The loop that Newton's method and the trust-region method share.

At each point the state equation is solved, so the objective is that of the reduced problem, and it falls in every step.
A strategy says which model proposes the step. Once it gives up, the next strategy goes on from the same point.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fecontrol.controls.base import Projected, with_coefficients
from fecontrol.errors import ConvergenceError
from fecontrol.linalg.failures import LinearSolveError
from fecontrol.optimization.curvature import balance, typical_curvature
from fecontrol.optimization.descent.points import Feasible, Proposal, line_search, objective_noise
from fecontrol.optimization.run import Outcome, Run, Start
from fecontrol.optimization.stall import StallRule
from fecontrol.parallel import Array
from fecontrol.system.model import Model
from fecontrol.system.residuals import CURVATURE_SHARE, Conditions
from fecontrol.system.system import System

PATIENCE = 8
"""The steps in a row that may neither lower the objective beyond its rounding nor halve the residual."""
RUNAWAY = 1e20
"""A control that has grown by this factor since the first step, and still lowers the objective, will go on for ever."""
UNBOUNDED = "the objective seems to have no lower bound; give the control a larger cost, or bounds"


class Strategy(ABC):
    """Proposes steps, and learns from how they turn out.

    Attributes:
        name: What the history calls the last step.
    """

    name: str

    @abstractmethod
    def propose(self, model: Model, current: Feasible, noise: float) -> Proposal | None:
        """A step along which the objective falls, but for its `noise`. None if the strategy gives up."""

    @abstractmethod
    def review(self, proposal: Proposal, length: float, fall: float, noise: float) -> None:
        """Take note that the objective fell by `fall` at this `length` of a proposal. Zero stands for no step."""


class Descent:
    """Minimises the problem of a `system`, and records each step in the `run`."""

    def __init__(self, system: System, strategies: Sequence[Strategy], run: Run) -> None:
        self._system = system
        self._strategies = list(strategies)
        self._run = run
        self._reference: Array | None = None
        self._measuring_cost = 0.0
        self._first_point: Projected | None = None

    def minimize(self, start: Start) -> Outcome:
        run = self._run
        outcome = self._already_optimal(start)
        if outcome is not None:
            return outcome
        current = self._first(start)
        self._reference = current.states
        model, outcome = self._assess(current)
        rule = StallRule(PATIENCE)
        while not (outcome.optimality <= run.tolerance and current.projected):
            if run.exhausted or rule.stalled or not self._strategies:
                return replace(outcome, failure=run.failure(outcome.optimality, force=True), stalled=True)
            strategy = self._strategies[0]
            noise = objective_noise(model, abs(current.value) + current.cost)
            proposal = strategy.propose(model, current, noise)
            if proposal is None:
                del self._strategies[0]
                continue

            # The model's solution is accurate where a fresh state and adjoint would carry rounding times 1 / l2.
            result = self._verified(proposal.states, proposal.adjoints, proposal.point) if proposal.accurate else None
            if result is not None:
                value = self._system.objective.value(result.states, result.point.coefficients)
                run.record(value + proposal.cost, result.optimality, 1.0, strategy.name, partial(replace, result))
                return replace(result, value=value)

            following, length = line_search(self._system, current, proposal, noise) or (current, 0.0)
            fall = current.objective - following.objective
            strategy.review(proposal, length, fall, noise)
            current = following
            if length:
                del model, proposal
                model, outcome = self._assess(current)
            run.record(current.objective, outcome.optimality, length, strategy.name, partial(replace, outcome))
            rule.record(outcome.optimality, excused=fall > noise)
            if self._runs_away(current):
                return replace(outcome, failure=UNBOUNDED)
        return replace(outcome, failure=None)

    def _already_optimal(self, start: Start) -> Outcome | None:
        """An earlier solution of this very problem is returned as it is."""
        guess = start.guess
        control = self._system.control
        if guess is None or not guess.from_solution or not control.l2:
            return None
        if control.has_coefficients:
            point = start.first_point()
        else:
            controls = start.origin.controls if guess.controls is None else guess.controls
            point = control.project(
                -Model(self._system, guess.states, controls, guess.adjoints).reduced_gradient / control.l2
            )
        return self._verified(guess.states, guess.adjoints, point)

    def _first(self, start: Start) -> Feasible:
        system = self._system
        point = start.first_point()
        states = start.origin.states if start.guess is None else start.guess.states
        try:
            states = system.equation.solve(point.coefficients, states)
        except LinearSolveError:
            raise
        except ConvergenceError as error:
            advice = "give a guess, a start or tighter bounds"
            raise ConvergenceError(f"at the starting control, {error}; {advice}") from error
        value = system.objective.value(states, point.coefficients)
        if not np.isfinite(value):
            raise ConvergenceError("at the starting control, the objective is not finite; give another start")
        return Feasible(states, point, value, system.control.cost(point))

    def _assess(self, current: Feasible) -> tuple[Model, Outcome]:
        model = Model(self._system, current.states, current.point.coefficients, reference=self._reference)
        adjoints = model.adjoints
        if not self._system.control.l2:
            balance(model)
            self._measuring_cost = CURVATURE_SHARE * typical_curvature(model)
        optimality = self._optimality(model, current.point)
        return model, Outcome(model.states, adjoints, current.point, optimality, value=current.value)

    def _verified(self, states: Array, adjoints: Array, point: Projected) -> Outcome | None:
        """The result at this point, if it meets the problem's own optimality conditions."""
        model = Model(self._system, states, point.coefficients, adjoints, self._reference)
        optimality = self._optimality(model, point)
        if optimality <= self._run.tolerance:
            return Outcome(states, adjoints, point, optimality, failure=None)
        return None

    def _optimality(self, model: Model, point: Projected) -> float:
        """Without a cost, the projection takes a share of the curvature in its place, about the control itself."""
        if self._system.control.l2:
            return Conditions(model, self._run.tolerance).at_base(point).optimality
        measured = model.regularized(self._measuring_cost, point)
        point = with_coefficients(measured.control).at(point.coefficients)
        return Conditions(measured, self._run.tolerance, CURVATURE_SHARE * self._first_size).at_base(point).optimality

    def _runs_away(self, current: Feasible) -> bool:
        if not self._first_size:
            self._first_point = current.point
        return self._system.control.square(current.point) ** 0.5 > RUNAWAY * self._first_size

    @property
    def _first_size(self) -> float:
        """That of the first control that has any, in the present norm."""
        return 0.0 if self._first_point is None else self._system.control.square(self._first_point) ** 0.5
