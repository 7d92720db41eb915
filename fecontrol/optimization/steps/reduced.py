"""The Newton step by conjugate gradients on the control, with state and adjoint eliminated.

The equation is (l2 + H P') a = r with the reduced Hessian H. It is symmetric in the semi-inner product
<a, P' b>, which is that of L2 on the inactive set, so the iteration count does not depend on the mesh.
PETSc's CG knows no such product, and to emulate it would take twice the trajectories. So the recurrence stands here,
and PETSc drives it with its options and monitors.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from fecontrol.linalg import krylov
from fecontrol.optimization.run import Run
from fecontrol.optimization.steps.recycling import Columns, LowRankHessian, Orthogonalizer
from fecontrol.optimization.steps.step import Request, Step, StepSolver
from fecontrol.parallel import Array
from fecontrol.system.model import Model
from fecontrol.system.system import System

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
    """One run of CG. It sums the changes of state and adjoint as it goes, so that they need no solve of their own.

    Trajectories are large, so it works in place, and drops each as soon as it can.
    """

    def __init__(self, solver: ReducedStep, request: Request, budget: Callable[[float], float]) -> None:
        self.count = 0
        self._solver = solver
        self._request = request
        self._budget = budget
        self._model = request.model
        self._point = request.iterate.point
        self._assembler = request.model.system.assembler
        self._l2 = request.model.control.l2
        self._inverse = solver.preconditioner(request)
        self._orthogonalizer: Orthogonalizer | None = None

    def run(self) -> Step:
        self._step = self._corrected()
        krylov.drive(self._iterate, "reduced", MOST_ITERATIONS, self._assembler.comm)
        return self._step

    def _corrected(self) -> Step:
        """The step that solves state and adjoint equation for the present control."""
        request = self._request
        # Multigrid need be no more accurate than what its result adds to.
        accuracy = self._solver.margin * request.forcing / (request.residuals.distance or 1.0)
        return request.solved_for(None, accuracy)

    def _iterate(self, tolerance: float) -> Iterator[float]:
        """Yields the residual's norm before each iteration, and ends at the forcing or at this relative `tolerance`."""
        model = self._model
        inner = self._assembler.inner
        step = self._step
        forcing = self._request.forcing
        residual = np.negative(model.gradient(step.change, step.controls, step.adjoints), order="C")
        _add(residual, -self._l2, self._point.preimage)
        moments = self._request.derivative(residual)
        first_moments = abs(moments)
        first_size = model.system.norm(first_moments)
        first_square = inner(moments, residual)
        own_size = model.control.square(self._point) if model.system.norm(self._point.coefficients) else 0.0
        change_size = 0.0
        preimage = np.zeros(residual.shape)
        controls = np.zeros(residual.shape)
        natural_squares = [np.inf]
        while True:
            square = inner(moments, residual)
            # What P' annihilates stays in the residual, and sets the size of rounding in its norm.
            noise = PRODUCT_ROUNDING * first_size * model.system.norm(residual)
            if square <= noise:
                noise = PRODUCT_ROUNDING * inner(first_moments, abs(residual))
            natural_square = self._turn(preimage, controls, residual, moments, square, natural_squares[-1])
            natural_squares.append(natural_square)
            del moments
            target = (forcing * self._l2) ** 2 * (own_size + abs(change_size))
            yield np.sqrt(abs(natural_square))
            if not square > max(target, tolerance**2 * first_square, noise):
                return
            if natural_square <= EXHAUSTED * natural_squares[1]:
                return
            if self.count and self.count >= self._budget(self._solver.curvature / self._l2):
                step.finished = False
                return
            self.count += 1
            accuracy = self._solver.margin * max(forcing, np.sqrt(target / square))
            overlap = inner(step.controls, preimage) - inner(self._point.coefficients, preimage)
            direction_square = inner(controls, preimage)
            length = self._advance(preimage, controls, direction_square, residual, natural_square, accuracy)
            if length is None:
                step.negative_curvature = not model.system.convex_quadratic
                return
            change_size += length * (2 * overlap + length * direction_square)
            moments = self._request.derivative(residual)

    def _turn(
        self, preimage: Array, controls: Array, residual: Array, moments: Array, square: float, last_square: float
    ) -> float:
        """Make `preimage` the next direction, and `controls` its image under P'. Returns the natural square.

        Without a preconditioner, that is the residual's own `square`.
        """
        vector, image = self._preconditioned(residual, moments)
        if vector is not residual:
            square = self._assembler.inner(moments, vector)
        for direction, addition in (preimage, vector), (controls, image):
            direction *= square / last_square
            direction += addition
        return square

    def _advance(
        self, preimage: Array, controls: Array, square: float, residual: Array, natural_square: float, accuracy: float
    ) -> float | None:
        """Move the step and its `residual` along a direction of this `square`. Returns the length, if it is convex."""
        inner = self._assembler.inner
        step = self._step
        states, adjoints, gradient = self._model.respond(controls, accuracy)
        hessian_curvature = inner(controls, gradient)
        if square > 0:
            self._solver.remember(self._model, controls, gradient, hessian_curvature / square)
        if self.count == 1 and self._orthogonalizer is None:
            # If the product has shown that a memory pays, it begins with the first residual, which is this direction.
            self._preconditioned(preimage, controls)
        curvature = self._l2 * square + hessian_curvature
        if not curvature > 0:
            return None
        length = natural_square / curvature
        _add(step.change, length, states)
        _add(step.adjoints, length, adjoints)
        _add(step.controls, length, controls)
        _add(residual, -length, gradient)
        _add(residual, -length * self._l2, preimage)
        return length

    def _preconditioned(self, residual: Array, moments: Array) -> tuple[Array, Array]:
        """The preconditioned `residual`, and its image under P'. The `moments` are the residual's own."""
        if not self._solver.recycles(self._model):
            return residual, moments
        columns = self._solver.columns
        if self._orthogonalizer is None:
            self._orthogonalizer = Orthogonalizer(columns)
        # The first of a pair carries the weights in time, which for a steady control are those of all rows together.
        packed = np.array([columns.pack(moments) * columns.weights, columns.pack(residual)])
        preconditioned = packed if self._inverse is None else self._inverse(packed)
        image, vector = self._orthogonalizer.corrected(preconditioned, packed)
        return columns.unpack(vector), columns.unpack(image / columns.weights)


def _add(trajectory: Array, factor: float, other: Array) -> None:
    """In place, and in one pass. The `trajectory` must be contiguous."""
    assert trajectory.flags.c_contiguous
    if trajectory.size:
        blas.daxpy(other.ravel(), trajectory.ravel(), a=factor)
