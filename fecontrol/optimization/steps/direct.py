"""The Newton step by a factorisation of the whole KKT system, which no cost, however small, slows down.

A control with coefficients has a block of its own, in which the active ones are fixed. A variational control is
eliminated. Each bound on the integral that binds adds a row and a column.
"""

import numpy as np
from petsc4py import PETSc

from fecontrol.controls.base import CoefficientControl, with_coefficients
from fecontrol.controls.nodal import as_nodal
from fecontrol.controls.projection import Derivative, SingleControl
from fecontrol.controls.variational import VariationalControl
from fecontrol.linalg.matrices import from_entries, offset
from fecontrol.optimization.run import Run
from fecontrol.optimization.steps.kkt import KKTSystem
from fecontrol.optimization.steps.newton_system import Border
from fecontrol.optimization.steps.step import Request, Step, StepSolver
from fecontrol.parallel import Array, summed
from fecontrol.system.system import System


def obstacle(system: System) -> str | None:
    """Why the factorisation does not suit a problem, or None if it does."""
    factors = system.factors
    if any(factor.settings.rate is not None for factor in factors):
        return "it cannot take a bound on a control's rate"
    if isinstance(system.control, SingleControl):
        return None
    if not system.control.has_coefficients or any(factor.integral_bounded for factor in factors):
        return "a variational control, or one with bounds on its integral, must be the only one and must not be steady"
    return None


class DirectStep(StepSolver):
    """The factors' inertia tells whether the model is convex on the inactive set."""

    name = "direct"

    def __init__(self, system: System, run: Run) -> None:
        super().__init__(system, run)
        self._kkt: KKTSystem | None = None
        self._linearized_for: object = None
        self._factorized_for: float | None = None
        self._weights = system.assembler.scheme.weights[:, None]

    def solve(self, request: Request, budget: float) -> Step:
        model = request.model
        iterate = request.iterate
        if self._kkt is None:
            often = self._system.control.kinked or not self._system.quadratic
            self._kkt = KKTSystem(self._system, often=often, paired=True)
            self._kkt.pin_free_mode(model)
        kkt = self._kkt
        if self._linearized_for is not model.hessian:
            kkt.linearize(model)
            self._linearized_for = model.hessian
            self._factorized_for = None
        # Without kinks and binding bounds, only another cost changes the matrix.
        steps = self._binding_steps(request)
        plain = not model.control.kinked and not steps.size
        current = plain and self._factorized_for == model.control.l2
        self._factorized_for = model.control.l2 if plain else None

        control = model.control
        if isinstance(control, VariationalControl):
            loads = self._factorize_eliminated(kkt, control, request, steps, current)
        else:
            loads = self._factorize_with_control(kkt, with_coefficients(control), request, steps, current)
        if not self._system.convex_quadratic and not kkt.convex():
            return Step(iterate.change, iterate.adjoints, iterate.point.coefficients, negative_curvature=True)

        iterations = kkt.iterations
        *trajectories, border_load = loads
        changes = kkt.solve([*((load * self._weights).ravel() for load in trajectories), border_load])
        self._run.linear_iterations += kkt.iterations - iterations
        state = changes[0].reshape(iterate.change.shape)
        adjoint = changes[1].reshape(iterate.change.shape)
        if control.has_coefficients:
            control_change = changes[2].reshape(iterate.point.coefficients.shape)
        else:
            control_change = request.derivative(request.mismatch - adjoint / control.l2)
        return Step(iterate.change + state, iterate.adjoints + adjoint, iterate.point.coefficients + control_change)

    def close(self) -> None:
        if self._kkt is not None:
            self._kkt.close()
        self._linearized_for = None

    def _factorize_with_control(
        self, kkt: KKTSystem, control: CoefficientControl, request: Request, steps: Array, current: bool
    ) -> list[Array]:
        """Returns the loads of state, adjoint, control and the border of the `steps`. `current` factors stay."""
        point = request.iterate.point
        residuals = request.residuals
        borders = []
        if steps.size:
            rows = self._border(np.broadcast_to(as_nodal(control).volumes, point.coefficients.shape), steps)
            borders.append(Border("control", rows, np.zeros(rows.getLocalSize()[0])))
        if not current:
            kkt.factorize(control.l2, [], borders, held=~control.free(point))
        force = control.l2 * request.mismatch
        return [-residuals.defects.adjoint, residuals.defects.state, force, np.zeros(self._owned(steps).size)]

    def _factorize_eliminated(
        self, kkt: KKTSystem, control: VariationalControl, request: Request, steps: Array, current: bool
    ) -> list[Array]:
        """The same without a load of the control."""
        assert isinstance(request.derivative, Derivative)
        residuals = request.residuals
        mismatch = request.mismatch
        blocks = control.derivative_blocks(request.iterate.point)
        borders = []
        border_load = np.zeros(0)
        response = request.derivative.response
        if response is not None and steps.size:
            owned = self._owned(steps)
            weights = self._weights[owned, 0]
            borders.append(Border("adjoint", self._border(response, steps), control.l2 * weights))
            along = summed(control.assembler.comm, np.einsum("mi,mi->m", response, mismatch))
            border_load = control.l2 * weights * along[owned]
        if not current:
            kkt.factorize_eliminated(blocks.matrix(-self._weights[:, 0] / control.l2), borders)
        return [-residuals.defects.adjoint, residuals.defects.state - blocks.apply(mismatch), border_load]

    def _binding_steps(self, request: Request) -> Array:
        response = request.derivative.response if isinstance(request.derivative, Derivative) else None
        if response is None:
            return np.zeros(0, dtype=int)
        return np.flatnonzero(summed(self._system.assembler.comm, abs(response).sum(axis=1)))

    def _owned(self, steps: Array) -> Array:
        """The first rank owns the rows of a border."""
        return steps if self._system.assembler.comm.rank == 0 else steps[:0]

    def _border(self, trajectory: Array, steps: Array) -> PETSc.Mat:
        """The matrix whose rows take the products with a `trajectory`, each in one of the `steps`."""
        comm = self._system.assembler.comm
        width = trajectory.shape[1]
        columns = offset(trajectory.size, comm) + steps[:, None] * width + np.arange(width)
        values = (trajectory * self._weights)[steps]
        rows = np.where(values != 0, np.arange(len(steps))[:, None], -1)
        return from_entries(rows, columns, values, (self._owned(steps).size, trajectory.size), comm)
