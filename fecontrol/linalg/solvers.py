"""A sparse system, factorised or given a multigrid hierarchy once, then solved for many right-hand sides."""

from functools import cached_property, partial
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.condensation import Condensation
from fecontrol.linalg.costs import Cost, Estimates
from fecontrol.linalg.direct import Factorization
from fecontrol.linalg.failures import LinearSolveError
from fecontrol.linalg.iterative import Iteration
from fecontrol.linalg.ksp import Preparation
from fecontrol.linalg.matrices import decoupled, with_symmetric_pattern
from fecontrol.linalg.multigrid import add_levels, without_fixed
from fecontrol.linalg.operators import Operator
from fecontrol.linalg.options import PREFIX, PetscOptions, chosen
from fecontrol.linalg.plans import Plan, Structure, direct_options
from fecontrol.linalg.preparation import FACTORIZATIONS
from fecontrol.linalg.scaling import Scaling
from fecontrol.linalg.stages import symmetrizing
from fecontrol.parallel import Array, anywhere

KRYLOV_TOLERANCE = 1e-11
"""The relative residual at which a Krylov method stops, unless the caller allows more."""
MOST_ITERATIONS = 2000
"""After this many steps, a Krylov method has failed."""
ITERATIONS_BEFORE_FACTORIZING = 300
"""It gives up sooner where a factorisation can take over, or once it has cost as much as that."""
LEAST_ITERATIONS = 60
"""It may take so many in any case."""
REMEMBERED_SOLUTIONS = 8
"""A solve starts from the best combination of up to this many earlier solutions."""
REPORTING_OPTIONS = ("ksp_monitor", "ksp_view", "ksp_converged_reason")
"""Options that begin like this only watch a solver, so they do not keep it from being replaced."""


class Solver(Protocol):
    """Solves with one matrix or with its transpose."""

    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """An iterative solver may stop at the relative residual `accuracy`."""


class SparseSolver:
    """Solves under the options prefix `fecontrol_<structure.name>_`. It takes `matrix` over, and may scale it.

    Multigrid gives way to a factorisation if it fails, or once it has cost as much more than the factors' solves as
    they would have cost to compute. A wrong estimate thus wastes at most half of the time.

    Args:
        matrix: The system.
        symmetric: Whether it is.
        structure: What else is known of it.
        fixed: Marks the unknowns that are coupled to no other, if there are any.
    """

    def __init__(self, matrix: PETSc.Mat, symmetric: bool, structure: Structure, fixed: Array | None = None) -> None:
        if not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
            raise LinearSolveError("the matrix of the state equation is not finite")
        self._symmetric = symmetric
        self._comm = matrix.comm.tompi4py()
        self._structure = structure
        self._method: Factorization | Iteration
        self._may_factorize = False
        self._excess = 0.0
        self._load_factor: float | None = None
        self._scaling: Scaling | None = None

        wishes = chosen(f"{PREFIX}{structure.name}_")
        self._estimates = Estimates.of(matrix, symmetric, structure.dimension)
        plan = self._plan(matrix, wishes)
        options = self._default_options(plan, wishes, symmetric)
        if (options | wishes)["pc_type"] in FACTORIZATIONS:
            self._method = self._factorization(matrix, plan, wishes)
        else:
            steered = any(not name.startswith(REPORTING_OPTIONS) for name in wishes)
            # A user's equation may be anything, so it never depends on multigrid alone.
            self._may_factorize = not steered and (self._estimates.factors_fit or not structure.elliptic)
            self._method = self._iteration(matrix, plan, options | self._krylov_options(plan, wishes), fixed)

    @property
    def ksp(self) -> PETSc.KSP:
        return self._method.ksp

    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        if self._scaling is None:
            return self._solve_scaled(load, transpose, accuracy)
        scaling = self._scaling.oriented(transpose)
        return scaling.columns * self._solve_scaled(scaling.rows * load, transpose, accuracy)

    def _solve_scaled(self, load: Array, transpose: bool, accuracy: float) -> Array:
        if self._may_factorize:
            result = self._try_iteration(load, transpose, accuracy)
            if result is not None:
                return result
            self._turn_to_factorization()
        if self._load_factor is not None:
            load = self._load_factor * load
        return self._method.solve(load, transpose, accuracy)

    def _try_iteration(self, load: Array, transpose: bool, accuracy: float) -> Array | None:
        """The solution, or None if a factorisation should take over."""
        _, factors = self._rival
        if self._excess > factors.set_up and self._estimates.factors_fit:
            return None
        try:
            result = self._method.solve(load, transpose, accuracy)
        except LinearSolveError:
            if anywhere(self._comm, ~np.isfinite(load)):
                raise
            self._structure.experience.multigrid_failed = True
            return None
        self._excess += self.ksp.getIterationNumber() * self._estimates.cycle - factors.solve
        return result

    @cached_property
    def _rival(self) -> tuple[Plan, Cost]:
        return Plan.factorization(self._estimates, self._structure, plain=False)

    def _plan(self, matrix: PETSc.Mat, wishes: dict[str, str]) -> Plan:
        levels = self._structure.levels
        if wishes.get("pc_type") == "mg" and levels is not None and levels.coarsest is not None:
            return Plan.LEVELS
        plain = any(name.startswith(("pc_", "mg_")) for name in wishes)
        if self._structure.dimension < 3 and any(name.startswith("mat_") for name in wishes):
            return Plan.MUMPS if plain else Plan.factorization(self._estimates, self._structure, plain)[0]
        return Plan.choose(matrix, self._estimates, self._structure, plain)

    def _default_options(self, plan: Plan, wishes: dict[str, str], symmetric: bool) -> PetscOptions:
        """The options of the `plan`, unless the user's `wishes` name another method."""
        if plan is Plan.LEVELS or not wishes.keys() & {"pc_type", "pc_factor_mat_solver_type"}:
            return plan.options(symmetric, self._structure)
        if wishes.get("pc_type", "lu") in FACTORIZATIONS:
            return direct_options(symmetric, self._structure.dimension)
        return {}

    def _factorization(self, matrix: PETSc.Mat, plan: Plan, wishes: dict[str, str]) -> Factorization:
        structure = self._structure
        scaling = symmetrizing(matrix) if structure.stages == 2 and structure.elliptic else None
        if scaling is not None:
            scaling.apply_to(matrix)
        symmetric = self._symmetric or scaling is not None
        # Stored zeros only cause fill, but PETSc's factors need those on the diagonal.
        if structure.elliptic:
            regular_diagonal = not anywhere(self._comm, matrix.getDiagonal().array == 0)
            matrix = with_symmetric_pattern(matrix, symmetric and regular_diagonal)
        condensation = None
        if plan is Plan.CONDENSATION and structure.patches is not None:
            condensation = Condensation(matrix, structure.patches(), symmetric, structure.stages)
            if condensation.skeleton is None:
                condensation = None
        options = self._default_options(plan, wishes, symmetric)
        return Factorization(matrix, symmetric, structure, options, condensation, scaling)

    def _iteration(self, matrix: PETSc.Mat, plan: Plan, options: PetscOptions, fixed: Array | None) -> Iteration:
        structure = self._structure
        if structure.stages > 1 and structure.elliptic:
            matrix.setBlockSize(structure.stages)
        prepare: Preparation | None = None
        if plan is Plan.LEVELS and structure.levels is not None:
            first, *others = structure.levels.interpolations
            prepare = partial(add_levels, [without_fixed(first, fixed), *others], self._symmetric)
        layout = None if structure.layout is None else structure.layout()
        if layout is not None and (plan is Plan.FIELD_SPLIT or not layout.split):
            prepare = layout.describe_to
            if layout.split:
                self._scaling = layout.scaling(matrix)
                self._scaling.apply_to(matrix)
        return Iteration(matrix, self._symmetric, structure, options, prepare)

    def _turn_to_factorization(self) -> None:
        """Replace the iteration. It has scaled the matrix, so the loads are scaled alike from now on."""
        assert isinstance(self._method, Iteration)
        plan, _ = self._rival
        factorization = self._factorization(self.ksp.getOperators()[0], plan, {})
        self.ksp.destroy()
        self._load_factor = self._method.factor
        self._method = factorization
        self._may_factorize = False

    def _krylov_options(self, plan: Plan, wishes: dict[str, str]) -> PetscOptions:
        definite = self._symmetric and (self._structure.elliptic or plan is Plan.ALGEBRAIC)
        most_iterations = MOST_ITERATIONS
        if self._may_factorize:
            affordable = self._rival[1].set_up / self._estimates.cycle
            most_iterations = int(np.clip(affordable, LEAST_ITERATIONS, ITERATIONS_BEFORE_FACTORIZING))
        options: PetscOptions = {
            "ksp_type": "cg" if definite else "gmres",
            "ksp_rtol": KRYLOV_TOLERANCE,
            "ksp_max_it": most_iterations,
            "ksp_norm_type": "unpreconditioned",
        }
        if definite and "ksp_type" not in wishes:
            options |= {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": f"1,{REMEMBERED_SOLUTIONS}"}
        return options


class ConstrainedSolver:
    """Solves for the coefficients that are not `fixed`; those come out as zero."""

    def __init__(self, operator: Operator, fixed: Array, structure: Structure) -> None:
        self._free = (~fixed).astype(float)
        self._solver = SparseSolver(decoupled(operator.matrix, fixed), operator.symmetric, structure, fixed)

    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        result = self._solver.solve(load * self._free, transpose, accuracy)
        result *= self._free
        return result
