"""How far a solution lies from that of a richer discretisation.

The rich problem is linearised at the solution, and its optimality system is solved roughly. That gives the weights of
the residuals. The Lagrangian is stationary at the optimum, so their own error enters the estimate only squared.
"""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from fecontrol.adaptivity.enrichment import Enrichment
from fecontrol.controls.base import Projected, with_coefficients
from fecontrol.controls.projection import Earlier, SingleControl
from fecontrol.optimization.run import Run
from fecontrol.optimization.semismooth.method import SemismoothNewton
from fecontrol.optimization.solving import Solved
from fecontrol.optimization.steps.choice import Steps
from fecontrol.optimization.steps.step import Iterate
from fecontrol.parallel import Array
from fecontrol.results.snapshot import control_field
from fecontrol.system.model import Model
from fecontrol.system.residuals import Conditions
from fecontrol.system.system import System

ACCURACY = 0.02
"""The share of the estimate that an inexact correction may leave in doubt."""
HELD_ACCURACY = 1e-4
"""The relative residual of the two solves for a control that is held."""
FIRST_OPTIMALITY = 1e-3
"""What the first Newton step aims for, before the size of the estimate is known."""
LEAST_OPTIMALITY = 1e-8
"""Its square lies below the rounding of the objective."""
MOST_STEPS = 30


@dataclass(frozen=True)
class Correction:
    """The step from a solution to the rich optimum.

    Attributes:
        error: The rich objective minus the plain one.
        terms: The weighted residuals, a trajectory with an entry for each rich coefficient of the state.
        system: The rich one.
        point: Its control.
        held: Whether the control has been kept as it was.
    """

    error: float
    terms: Array
    system: System
    point: Projected
    held: bool


def correction(solved: Solved, adjoints: Array, enrichment: Enrichment, held: bool) -> Correction:
    """That of a solution with these `adjoints`. The control is also `held` if Newton's method fails."""
    system = enrichment.rich.system(coefficients=held)
    try:
        return _Corrector(solved, adjoints, enrichment, system).correction(held)
    finally:
        system.equation.release()
        enrichment.rich.equation.factorizations.clear()


class _Corrector:
    def __init__(self, solved: Solved, adjoints: Array, enrichment: Enrichment, system: System) -> None:
        equation = system.equation
        outcome = solved.outcome
        self._enrichment = enrichment
        self._system = system
        self._solved = solved
        self._embedded = enrichment.embedded(outcome.states)
        self._adjoints = enrichment.embedded(solved.system.equation.shown_adjoints(adjoints)) * equation.free
        if equation.free_constant is not None:
            self._adjoints = equation.free_constant.pinned(self._adjoints)
        self._adjoints[:, equation.driven] = 0
        self._model = model = Model(system, equation.constrained(self._embedded), self._controls(), self._adjoints)
        self._conditions = Conditions(model, LEAST_OPTIMALITY)

        self._force = model.state_gradient - model.jacobian.apply(self._adjoints, transpose=True)
        # The multiplier of a driven row is whatever balances that row.
        self._adjoints[:, equation.driven] = self._force[:, equation.driven]
        self._force[:, equation.driven] = 0
        if solved.discretization.constrained:
            # What the plain adjoint equation leaves is the multiplier of the bounds, which stays as it is.
            multiplier = enrichment.plain_share(self._force * equation.free) * equation.free
            model.state_gradient = model.state_gradient - multiplier
            self._force -= multiplier

        misfit = outcome.value
        if misfit is None:
            misfit = solved.system.objective.value(outcome.states, outcome.point.coefficients)
        self._misfit_change = system.objective.value(model.states, model.controls) - misfit
        self._plain_cost = solved.system.control.cost(outcome.point)

    def correction(self, held: bool) -> Correction:
        model = self._model
        control = model.control
        if held:
            point = with_coefficients(control).at(model.controls)
        else:
            point = control.project(-model.gradient(None, model.controls, self._adjoints) / control.l2)
        start = Iterate(model.zero_states(), self._adjoints, point)
        defects = self._conditions.defects(start.change, start.adjoints, point.coefficients)
        end = None if held else self._newton(start)
        failed = end is None
        if end is None:
            change = -model.jacobian.solve(defects.state, accuracy=HELD_ACCURACY)
            force = defects.adjoint + model.state_curvature(change) * model.free
            end = Iterate(change, self._adjoints + model.jacobian.solve(force, True, HELD_ACCURACY), point)
        error = self._error(end, with_costs=not held)
        return Correction(error, self._terms(defects.state, end), self._system, end.point, failed)

    def _newton(self, start: Iterate) -> Iterate | None:
        control = self._model.control
        run = Run(self._system.assembler.comm, LEAST_OPTIMALITY, MOST_STEPS)
        with closing(Steps(self._system, "automatic", run)) as steps:
            newton = SemismoothNewton(self._model, start, steps, LEAST_OPTIMALITY, cold=False)
            needed = FIRST_OPTIMALITY
            for _ in range(MOST_STEPS):
                newton.step(needed)
                if newton.negative_curvature or np.isnan(newton.optimality):
                    return None
                # A relative error of the control changes the Lagrangian by about this, times its square.
                sensitivity = (1 + newton.stiffness) * control.l2 * control.square(newton.iterate.point)
                doubt = ACCURACY * abs(self._error(newton.iterate, with_costs=True))
                needed = FIRST_OPTIMALITY
                if sensitivity * needed**2 > doubt:
                    needed = max(np.sqrt(doubt / sensitivity), LEAST_OPTIMALITY)
                if newton.optimality <= needed or sensitivity * newton.optimality**2 < doubt * (sensitivity > 0):
                    return newton.iterate
                if newton.stalled:
                    return newton.iterate if newton.optimality <= FIRST_OPTIMALITY else None
        return None

    def _error(self, end: Iterate, *, with_costs: bool) -> float:
        """The rich Lagrangian at the `end` of the step, minus the plain objective."""
        error = self._misfit_change + self._conditions.lagrangian_rise(end.change, end.adjoints, end.point.coefficients)
        return error + self._model.control.cost(end.point) - self._plain_cost if with_costs else error

    def _terms(self, residual: Array, end: Iterate) -> Array:
        """Half of each residual, weighted by the other unknown's error. The error of the boundary data counts whole."""
        equation = self._system.equation
        detail = self._enrichment.detail
        state_error = detail(self._model.states + end.change - self._embedded)
        adjoint_error = detail(equation.shown_adjoints(end.adjoints - self._adjoints))
        state_error *= self._force * np.where(equation.fixed, 1, 1 / 2)
        adjoint_error *= residual * np.where(equation.driven, 0, 1 / 2)
        return state_error - adjoint_error

    def _controls(self) -> Array:
        """The solution's, in the rich spaces. A variational one is a load, so the model may be taken at none."""
        solved = self._solved
        shares = solved.system.control.split(solved.outcome.point)
        parts = zip(solved.system.names, solved.system.factors, shares, self._system.factors, strict=True)
        return self._system.control.joined([self._control(*part) for part in parts])

    def _control(self, name: str | None, plain: SingleControl, share: Projected, rich: SingleControl) -> Array:
        if rich.function is None:
            return rich.zeros()
        if plain.function is not None and plain.function.ufl_element() == rich.function.ufl_element():
            steady = rich.assembler is not self._system.assembler
            return share.coefficients if steady else self._enrichment.in_rich_rows(share.coefficients)
        snapshot = self._solved.snapshot
        earlier = Earlier(snapshot.fields[control_field(name)], None, snapshot.scheme)
        carried = rich.carried_over(earlier, rich.assembler.scheme.centres)
        assert carried is not None
        return carried
