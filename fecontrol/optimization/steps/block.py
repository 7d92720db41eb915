"""The Newton step by GMRES on state and adjoint together, with the preconditioner of `matching`."""

import numpy as np

from fecontrol.controls.projection import SingleControl
from fecontrol.linalg import krylov
from fecontrol.optimization.run import Run
from fecontrol.optimization.steps.matching import Matching
from fecontrol.optimization.steps.step import Request, Step, StepSolver
from fecontrol.parallel import Array, total
from fecontrol.system.model import Model
from fecontrol.system.residuals import Residuals
from fecontrol.system.system import System

RESTART = 100
"""The length of GMRES's basis for a stationary problem."""
RESTART_IN_TIME = 20
"""The same where each vector is a pair of trajectories, which would fill the memory."""
MOST_ITERATIONS = 500
"""Beyond these, the next Newton step does more good than GMRES."""
LEAST_REDUCTION = 0.1
"""However loose the forcing, the residual must fall by this factor."""
GREATEST_REDUCTION = 1e-13
"""Rounding ends GMRES's progress here. The next Newton step starts from a fresh residual, and gets further."""
BLIND_REDUCTION = 1e-3
"""Stands for the ratio of the control's load to the residual while there is no control yet."""


def obstacle(system: System) -> str | None:
    """Why the block preconditioner does not suit a problem, or None if it does."""
    control = system.control
    if not isinstance(control, SingleControl):
        return "it needs a single control, with values of its own in each step"
    running = system.integrals.running
    if not system.equation.stationary.elliptic:
        return "it needs a built-in equation"
    if running is None or any(map(control.variable.occurs_in, system.integrals.forms)):
        return "it needs an objective that tracks the state or the flux at all times, and leaves out the control"
    if control.weight is None:
        return "it needs a control that is distributed over a region"
    if control.settings.h1 or control.settings.couples_steps:
        return "it cannot take control.h1, rate or rate_l2"
    return None


class BlockStep(StepSolver):
    """Takes two solves with shifted equations for each iteration.

    Attributes:
        matching: The preconditioner.
        curvature: The largest of the reduced Hessian, or zero if it is not known.
    """

    name = "block GMRES"

    def __init__(self, system: System, run: Run) -> None:
        super().__init__(system, run)
        self.matching = Matching(system)
        self.curvature = 0.0

    def solve(self, request: Request, budget: float) -> Step:
        model = request.model
        iterate = request.iterate
        residuals = request.residuals
        l2 = model.control.l2
        adjoint_scale = self.matching.prepare(model, iterate.point, self.curvature / l2)
        # GMRES sums all rows in one norm, so they get the same units.
        rows = np.array([1 / adjoint_scale, 1.0])[:, None, None] * self._row_weights(model)
        free_rows = rows * self._system.equation.free

        def control_load(adjoint: Array) -> Array:
            return model.load(request.derivative(model.load_transpose(adjoint))) / l2

        def apply(unknowns: Array) -> Array:
            state, adjoint = unknowns
            first = model.state_curvature(state) - model.jacobian.apply(adjoint, transpose=True)
            second = model.jacobian.apply(state) + control_load(adjoint)
            return np.stack([first, second]) * free_rows

        def precondition(residual: Array) -> Array:
            first, second = residual / rows
            part = self.matching.adjoint_part(first, second)
            return np.stack(self.matching.completed(part, second - control_load(part)))

        mismatch = request.mismatch
        load = (
            np.stack([-residuals.defects.adjoint, model.load(request.derivative(mismatch)) - residuals.defects.state])
            * free_rows
        )
        reduction = BLIND_REDUCTION
        if iterate.controls is not None or self._system.norm(iterate.point.coefficients):
            reduction = self._reduction(load, residuals, adjoint_scale)
        defaults = {
            "ksp_type": "gmres",
            "ksp_pc_side": "right",
            "ksp_gmres_restart": RESTART if len(iterate.change) == 1 else RESTART_IN_TIME,
            "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
            "ksp_max_it": int(min(budget, MOST_ITERATIONS)),
            "ksp_rtol": np.clip(request.forcing * reduction, GREATEST_REDUCTION, LEAST_REDUCTION),
            "ksp_atol": 0.0,
        }
        with krylov.krylov(apply, precondition, load, "kkt", defaults, self._system.assembler.comm) as ksp:
            state, adjoint = krylov.solve(ksp, load)
            self._run.linear_iterations += ksp.getIterationNumber()
            finished = ksp.getIterationNumber() < budget
        control = request.derivative(mismatch - model.load_transpose(adjoint) / l2)
        return Step(
            iterate.change + state, iterate.adjoints + adjoint, iterate.point.coefficients + control, finished=finished
        )

    def close(self) -> None:
        self.matching.close()

    def _reduction(self, load: Array, residuals: Residuals, adjoint_scale: float) -> float:
        """The factor that takes the `load` to the size against which the optimality residual is measured."""
        assembler = self._system.assembler
        # The balance is the last component of the equation.
        target = min(residuals.state_scales[-1], residuals.adjoint_scales[-1] / adjoint_scale)
        target /= np.sqrt(assembler.scheme.weights.max())
        size = total(assembler.comm, np.vdot(load, load)) ** 0.5
        if not target or not size:
            return BLIND_REDUCTION
        return target / size

    def _row_weights(self, model: Model) -> Array:
        """Factors under which all rows of the equation have the units of its balance."""
        equation = self._system.equation
        if not equation.stationary.mixed:
            return np.ones(1)
        return np.array([model.flux_in_balance, 1.0])[equation.components.labels]
