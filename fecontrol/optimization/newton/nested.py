"""Steps that solve the whole problem on a coarse level, and correct it on the mesh itself.

The first is nested iteration: it finds the active set without one solve on the mesh. State and adjoint of its control
then follow from two inexact solves. The coarse problem is given the defects that these leave, as in the full
approximation scheme, and the next step solves that. Each step lowers the error by as much as
the coarse Hessian agrees with the true one, whether or not the active set changes.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fecontrol.linalg.failures import LinearSolveError
from fecontrol.optimization.run import Run
from fecontrol.optimization.semismooth.method import PATH_STIFFNESS, STEPS_IN_TOLERANCE, SemismoothNewton
from fecontrol.optimization.steps.choice import Steps
from fecontrol.optimization.steps.costs import state_unknowns
from fecontrol.optimization.steps.step import Iterate, Request, Step
from fecontrol.parallel import Array, total
from fecontrol.system.coarse import CoarseModel
from fecontrol.system.model import Model
from fecontrol.system.residuals import Conditions
from fecontrol.system.system import System

LEAST_UNKNOWNS = 50_000
"""With fewer of the state in all steps, the work in Python outweighs the solves that a coarse level saves."""
FIRST_CONTRACTION = 5.0
"""The first step is expected to leave this times the square of the coarse cells' relative width."""
BEST_CONTRACTION = 1e-5
WORST_CONTRACTION = 0.1
"""A level whose steps gain less than this does not resolve the problem, and is given up."""
INEXACT_SHARE = 0.3
"""The share of the expected error that each fine solve may add."""
MOST_COARSE_STEPS = 30


class NestedSteps(Steps):
    """For a quadratic problem. Where the coarse level does not serve, the usual solvers take over for good."""

    def __init__(self, system: System, run: Run) -> None:
        super().__init__(system, "automatic", run)
        self._run = run
        self._levels: _TwoLevels | None = None
        self._may_nest = state_unknowns(system) >= LEAST_UNKNOWNS

    @property
    def curvature(self) -> float:
        return super().curvature if self._levels is None else self._levels.steps.curvature

    def solve(self, request: Request, stiffness_limit: float = np.inf) -> Step | None:
        if self._may_nest:
            self._may_nest = False
            self._levels = _TwoLevels.starting(request, self._run)
        if self._levels is not None:
            with suppress(_UnsuitableError, LinearSolveError):
                step = self._levels.step(request)
                self.name = "two levels"
                return step
            self._levels = None
        return super().solve(request, stiffness_limit)

    def close(self) -> None:
        self._levels = None
        super().close()


class _UnsuitableError(Exception):
    """The coarse level cannot give this step."""


class _CoarseSteps(Steps):
    """Conjugate gradients alone, and only while they beat the other solvers on the mesh itself."""

    def solve(self, request: Request, stiffness_limit: float = np.inf) -> Step:
        step = super().solve(request, PATH_STIFFNESS)
        if step is None or step.negative_curvature:
            raise _UnsuitableError
        return step


class _TwoLevels:
    """The coarse problem of a `fine` model, with its last solution.

    Attributes:
        steps: Those of the coarse problem.
    """

    def __init__(self, fine: Model, coarse: CoarseModel, start: Iterate, run: Run) -> None:
        self.steps = _CoarseSteps(fine.system, "reduced", run)
        self._fine = fine
        self._coarse = coarse
        self._tolerance = run.tolerance
        self._iterate = Iterate(coarse.zero_states(), coarse.zero_states(), start.point)
        assembler = fine.system.assembler
        width = total(assembler.comm, coarse.free) ** (-1 / assembler.mesh.topology.dim)
        self._contraction = max(FIRST_CONTRACTION * width**2, BEST_CONTRACTION)
        self._distances: list[float] = []

    @classmethod
    def starting(cls, request: Request, run: Run) -> "_TwoLevels | None":
        """None without a coarse level, or for a start that is as good as its solution would be."""
        if request.residuals.distance < WORST_CONTRACTION:
            return None
        coarse = CoarseModel.of(request.model)
        return None if coarse is None else cls(request.model, coarse, request.iterate, run)

    def step(self, request: Request) -> Step:
        if request.model is not self._fine:
            raise _UnsuitableError
        distance = request.residuals.distance
        self._learn(distance)
        expected = max(self._contraction * distance, self._tolerance / STEPS_IN_TOLERANCE)
        if self._fine.system.norm(request.iterate.adjoints):
            self._correct(request)
        controls = self._solve_coarse_problem(expected)
        return request.solved_for(controls, INEXACT_SHARE * expected / distance)

    def _learn(self, distance: float) -> None:
        """Judge the last step by the `distance` that it has left."""
        if self._distances:
            contraction = distance / self._distances[-1]
            # The first distance is no more than one, however far the start lies from the optimum.
            if not contraction < (WORST_CONTRACTION if len(self._distances) > 1 else 1.0):
                raise _UnsuitableError
            self._contraction = float(np.clip(contraction, BEST_CONTRACTION, WORST_CONTRACTION**2))
        self._distances.append(distance)

    def _solve_coarse_problem(self, accuracy: float) -> Array:
        """Its control, which need not be admissible."""
        newton = SemismoothNewton(self._coarse, self._iterate, self.steps, self._tolerance, cold=False)
        for _ in range(MOST_COARSE_STEPS):
            newton.step(accuracy)
            self._iterate = newton.iterate
            if newton.optimality <= accuracy:
                assert newton.iterate.controls is not None
                return newton.iterate.controls
            if newton.stalled:
                break
        raise _UnsuitableError

    def _correct(self, request: Request) -> None:
        """Give the coarse problem, at its last solution, the defects that the mesh's own problem has."""
        fine = request.iterate
        iterate = replace(self._iterate, point=fine.point, controls=fine.controls)
        conditions = Conditions(self._coarse, self._tolerance)
        own = conditions.defects(iterate.change, iterate.adjoints, fine.point.coefficients)
        self._coarse = self._coarse.corrected(request.residuals.defects, own)
        self._iterate = iterate
