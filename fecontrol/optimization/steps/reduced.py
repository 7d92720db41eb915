"""The Newton step by conjugate gradients on the control, with state and adjoint eliminated.

The equation is (l2 + H P') a = r with the reduced Hessian H. It is symmetric in the semi-inner product
<a, P' b>, which is that of L2 on the inactive set, so the iteration count does not depend on the mesh.
PETSc's CG works in that product when each vector is paired with its image under P' and the
preconditioner swaps the two.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fecontrol.errors import InputError
from fecontrol.linalg import krylov
from fecontrol.optimization.run import Run
from fecontrol.optimization.steps.recycling import Columns, LowRankHessian, Orthogonalizer
from fecontrol.optimization.steps.step import Request, Step, StepSolver
from fecontrol.parallel import Array, total
from fecontrol.system.model import Model
from fecontrol.system.system import System

_REASONS = PETSc.KSP.ConvergedReason
MOST_ITERATIONS = 1000
"""Beyond these, the next Newton step does more good than CG."""
PRODUCT_ROUNDING = 1e-14
"""The error of an inner product, relative to the sum of its terms' sizes."""
MARGIN = 0.01
"""The share of a step's error that an iterative PDE solve may use up."""
RECYCLED_STIFFNESS = 100
"""Where H / l2 is below this, CG ends before a memory of its products would pay."""
EXHAUSTED = 1e-30
"""A preconditioned residual whose square has fallen by this factor has nothing new to offer."""


class ReducedStep(StepSolver):
    """Takes two PDE solves for each iteration, and no matrix of its own.

    Attributes:
        curvature: The largest Rayleigh quotient of the present H that it has seen. The first is close to the largest.
        margin: Iterative PDE solves may leave an error of this share of what the step may leave.
    """

    name = "reduced CG"

    def __init__(self, system: System, run: Run) -> None:
        super().__init__(system, run)
        self.curvature = 0.0
        self.margin = MARGIN
        self._known: tuple[object, LowRankHessian] | None = None

    @cached_property
    def columns(self) -> Columns:
        return Columns(self._system)

    def solve(self, request: Request, budget: float) -> Step:
        return self.solve_within(request, lambda stiffness: budget)

    def solve_within(self, request: Request, budget: Callable[[float], float]) -> Step:
        """The `budget` may depend on the stiffness H / l2, which the first product tells."""
        model = request.model
        if self._known is None or self._known[0] is not model.hessian:
            self.curvature = 0.0
            self._known = None
        iteration = _Iteration(self, request, budget)
        step = iteration.run()
        self._run.linear_iterations += iteration.count
        return step

    def remember(self, model: Model, direction: Array, image: Array, curvature: float) -> None:
        """Take note of a product with the Hessian of a `model`, and of the `curvature` that it shows."""
        if self._known is None:
            self._known = model.hessian, LowRankHessian(self.columns)
        self.curvature = max(self.curvature, curvature)
        if self.recycles(model):
            self._known[1].learn(direction, image)

    def recycles(self, model: Model) -> bool:
        return self.curvature > RECYCLED_STIFFNESS * model.control.l2

    def preconditioner(self, request: Request) -> Callable[[Array], Array] | None:
        return None if self._known is None else self._known[1].inverse(request.derivative, request.model.control.l2)

    def close(self) -> None:
        self._known = None


class _Iteration:
    """One run of CG. It sums the changes of state and adjoint as it goes, so that they need no solve of their own."""

    def __init__(self, solver: ReducedStep, request: Request, budget: Callable[[float], float]) -> None:
        self.count = 0
        self._solver = solver
        self._request = request
        self._budget_for = budget
        self._budget = np.inf
        self._model = request.model
        self._point = request.iterate.point
        self._assembler = request.model.system.assembler
        self._l2 = request.model.control.l2
        self._curvature = np.inf
        self._natural_square = 0.0
        self._accuracy = 0.0
        self._row_weights = self._assembler.scheme.weights[:, None]
        self._inverse = solver.preconditioner(request)
        self._orthogonalizer: Orthogonalizer | None = None

    def run(self) -> Step:
        model = self._model
        point = self._point
        self._step = self._corrected()
        step = self._step
        load = self._paired(-self._l2 * point.preimage - model.gradient(step.change, step.controls, step.adjoints))
        self._first_moments = abs(load[0]) / self._row_weights
        self._preimage_change = np.zeros(load[0].shape)
        self._size = model.control.square(point) if model.system.norm(point.coefficients) else 0.0
        defaults = {
            "ksp_type": "cg",
            "ksp_norm_type": "natural",
            "ksp_rtol": 0.0,
            "ksp_max_it": MOST_ITERATIONS,
        }
        with krylov.krylov(self._apply, self._precondition, load, "reduced", defaults, self._assembler.comm) as ksp:
            if ksp.getType() != "cg" or ksp.pc.getType() != "python" or ksp.getNormType() != PETSc.KSP.NormType.NATURAL:
                raise InputError(
                    "the method, preconditioner and norm under 'fecontrol_reduced_' are fixed; see 'fecontrol_kkt_'"
                )
            ksp.setConvergenceTest(self._advance)
            krylov.solve(ksp, load)
            self.count = ksp.getIterationNumber()
        step.negative_curvature = not self._curvature > 0 and not model.system.convex_quadratic
        return step

    def _corrected(self) -> Step:
        """The step that solves state and adjoint equation for the present control."""
        model = self._model
        iterate = self._request.iterate
        residuals = self._request.residuals
        # Multigrid need be no more accurate than what its result adds to.
        accuracy = self._solver.margin * self._request.forcing / (residuals.distance or 1.0)
        correction = np.zeros(iterate.change.shape)
        force = residuals.adjoint
        if model.system.norm(residuals.state):
            correction -= model.jacobian.solve(residuals.state, accuracy=accuracy)
            force = force + model.state_curvature(correction)
        adjoints = iterate.adjoints + model.jacobian.solve(force, True, accuracy)
        return Step(np.add(iterate.change, correction, out=correction), adjoints, np.array(self._point.coefficients))

    def _paired(self, vector: Array) -> Array:
        pair = np.empty((2, *vector.shape))
        pair[1] = vector
        np.multiply(self._request.derivative(vector), self._row_weights, out=pair[0])
        return pair

    def _precondition(self, residual: Array) -> Array:
        self._square = total(self._assembler.comm, np.vdot(residual[0], residual[1]))
        # What P' annihilates stays in the residual, and sets the size of rounding in its norm.
        self._noise = PRODUCT_ROUNDING * self._assembler.inner(self._first_moments, abs(residual[1]))
        if self._solver.curvature and not self._solver.recycles(self._model):
            return residual[::-1]
        columns = self._solver.columns
        if self._orthogonalizer is None:
            self._orthogonalizer = Orthogonalizer(columns)
        # The first of a pair carries the weights in time, which for a steady control are those of all rows together.
        packed = np.array([columns.pack(residual[0] / self._row_weights) * columns.weights, columns.pack(residual[1])])
        preconditioned = packed if self._inverse is None else self._inverse(packed)
        image, vector = self._orthogonalizer.corrected(preconditioned, packed)
        return np.array([columns.unpack(vector), columns.unpack(image / columns.weights) * self._row_weights])

    def _apply(self, direction: Array) -> Array:
        inner = self._assembler.inner
        preimage = direction[0].copy()
        controls = direction[1] / self._row_weights
        states, adjoints, gradient = self._model.respond(controls, self._accuracy)
        self._direction = states, adjoints, controls, preimage
        square = inner(controls, preimage)
        hessian_curvature = inner(controls, gradient)
        self._curvature = self._l2 * square + hessian_curvature
        if square > 0:
            self._solver.remember(self._model, controls, gradient, hessian_curvature / square)
        self._budget = self._budget_for(self._solver.curvature / self._l2)
        return self._paired(self._l2 * preimage + gradient)

    def _advance(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        """PETSc's convergence test, which also adds the last direction to the step."""
        step = self._step
        forcing = self._request.forcing
        # A pair counts its product twice.
        natural_square = norm**2 / 2
        if not iteration:
            self._first_square = self._square
            self._first_natural_square = natural_square
        elif not self._curvature > 0:
            return _REASONS.CONVERGED_NEG_CURVE
        else:
            sums = step.change, step.adjoints, step.controls, self._preimage_change
            for running_sum, direction in zip(sums, self._direction, strict=True):
                direction *= self._natural_square / self._curvature
                running_sum += direction
            del self._direction, direction
        self._natural_square = natural_square
        size = self._size + abs(self._assembler.inner(step.controls - self._point.coefficients, self._preimage_change))
        target = (forcing * self._l2) ** 2 * size
        if self._square <= max(target, ksp.rtol**2 * self._first_square, self._noise):
            return _REASONS.CONVERGED_RTOL
        if natural_square <= EXHAUSTED * self._first_natural_square:
            return _REASONS.CONVERGED_RTOL
        self._accuracy = self._solver.margin * max(forcing, np.sqrt(target / self._square))
        if iteration >= self._budget:
            step.finished = False
            return _REASONS.CONVERGED_ITS
        return _REASONS.ITERATING
