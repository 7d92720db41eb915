"""A sparse system, factorised or given a multigrid hierarchy once, then solved for many right-hand sides."""

from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.condensation import Condensation
from fecontrol.linalg.direct import Factorization
from fecontrol.linalg.failures import FACTORIZATIONS, LinearSolveError
from fecontrol.linalg.iterative import Iteration
from fecontrol.linalg.ksp import Preparation
from fecontrol.linalg.matrices import as_vec, diagonal_matrix, without_zeros
from fecontrol.linalg.operators import Operator
from fecontrol.linalg.options import PREFIX, PetscOptions, chosen
from fecontrol.linalg.plans import MULTIGRID_SIZE_IN_TIME, Plan, Structure, direct_options
from fecontrol.linalg.scaling import Scaling, or_one
from fecontrol.parallel import Array, anywhere, largest

FACTORIZATION_LIMIT = 500_000
"""Up to this size, a 3D system that multigrid fails on is factorised instead."""
KRYLOV_TOLERANCE = 1e-11
"""The relative residual at which a Krylov method stops, unless the caller allows more."""
MOST_ITERATIONS = 2000
"""After this many steps, a Krylov method has failed."""
ITERATIONS_BEFORE_FACTORIZING = 300
"""A Krylov method gives up sooner where a factorisation can take over."""
SOLVES_BEFORE_FACTORIZING = 40
"""Multigrid that is used this often has become a time loop in all but name, and gives way to factors as in one."""
REMEMBERED_SOLUTIONS = 8
"""In a time loop, a solve starts from the best combination of up to this many earlier solutions."""
REPORTING_OPTIONS = ("ksp_monitor", "ksp_view", "ksp_converged_reason")
"""Options that begin like this only watch a solver, so they do not keep it from being replaced."""


class Solver(Protocol):
    """Solves with one matrix or with its transpose."""

    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """An iterative solver may stop at the relative residual `accuracy`."""


class SparseSolver:
    """Solves under the options prefix `fecontrol_<structure.name>_`. It takes `matrix` over, and may scale it."""

    def __init__(self, matrix: PETSc.Mat, symmetric: bool, structure: Structure) -> None:
        if not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
            raise LinearSolveError("the matrix of the state equation is not finite")
        self._symmetric = symmetric
        self._comm = matrix.comm.tompi4py()
        # The callables would keep the forms alive.
        self._structure = replace(structure, patches=None, interpolation=None, layout=None)
        self._condensation: Condensation | None = None
        self._method: Factorization | Iteration
        self._may_factorize = False
        self._solves = 0
        self._load_factor: float | None = None
        self._scaling: Scaling | None = None

        wishes = chosen(f"{PREFIX}{structure.name}_")
        plain = any(name.startswith(("pc_", "mg_")) for name in wishes)
        plan = Plan.choose(matrix, symmetric, structure, plain)
        options = self._default_options(plan, wishes)
        if (options | wishes)["pc_type"] in FACTORIZATIONS:
            self._method = self._factorization(matrix, structure, plan, options)
        else:
            steered = any(not name.startswith(REPORTING_OPTIONS) for name in wishes)
            # A user's equation may be anything, so it never depends on multigrid alone.
            affordable = matrix.getSize()[0] <= FACTORIZATION_LIMIT or not structure.elliptic
            self._may_factorize = not steered and affordable
            self._method = self._iteration(matrix, structure, plan, options | self._krylov_options(plan, wishes))

    @property
    def ksp(self) -> PETSc.KSP:
        return self._method.ksp

    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        if self._scaling is None:
            return self._solve_scaled(load, transpose, accuracy)
        scaling = self._scaling.oriented(transpose)
        return scaling.columns * self._solve_scaled(scaling.rows * load, transpose, accuracy)

    def _solve_scaled(self, load: Array, transpose: bool, accuracy: float = 0.0) -> Array:
        self._solves += 1
        if self._solves == SOLVES_BEFORE_FACTORIZING and self._repays_factors():
            self._turn_to_factorization()
        if self._load_factor is not None:
            load = self._load_factor * load
        try:
            return self._method.solve(load, transpose, accuracy)
        except LinearSolveError:
            if not self._may_factorize or anywhere(self._comm, ~np.isfinite(load)):
                raise
        self._turn_to_factorization()
        self._structure.experience.multigrid_failed = True
        return self._solve_scaled(load, transpose)

    def _repays_factors(self) -> bool:
        return self._may_factorize and self.ksp.getOperators()[0].getSize()[0] <= MULTIGRID_SIZE_IN_TIME

    def _default_options(self, plan: Plan, wishes: dict[str, str]) -> PetscOptions:
        """The options of the `plan`, unless the user's `wishes` name another method."""
        if not wishes.keys() & {"pc_type", "pc_factor_mat_solver_type"}:
            return plan.options(self._symmetric, self._structure.dimension)
        if wishes.get("pc_type", "lu") in FACTORIZATIONS:
            return direct_options(self._symmetric, self._structure.dimension)
        return {}

    def _factorization(
        self, matrix: PETSc.Mat, structure: Structure, plan: Plan, options: PetscOptions
    ) -> Factorization:
        # Stored zeros only cause fill, but PETSc's factors need those on the diagonal.
        if self._symmetric and structure.elliptic and not anywhere(self._comm, matrix.getDiagonal().array == 0):
            matrix = without_zeros(matrix)
        if plan is Plan.CONDENSATION and structure.patches is not None:
            condensation = Condensation(matrix, structure.patches())
            if condensation.skeleton is not None:
                self._condensation = condensation
        return Factorization(matrix, self._symmetric, self._structure, options, self._condensation)

    def _iteration(self, matrix: PETSc.Mat, structure: Structure, plan: Plan, options: PetscOptions) -> Iteration:
        prepare: Preparation | None = None
        if plan is Plan.AUXILIARY_SPACE and structure.interpolation is not None:
            prepare = partial(_add_coarse_space, structure.interpolation())
        layout = None if structure.layout is None else structure.layout()
        if layout is not None and (plan is Plan.FIELD_SPLIT or not layout.split):
            prepare = layout.describe_to
            if layout.split:
                self._scaling = layout.scaling(matrix)
                self._scaling.apply_to(matrix)
        return Iteration(matrix, self._symmetric, self._structure, options, prepare)

    def _turn_to_factorization(self) -> None:
        """Replace the iteration. It has scaled the matrix, so the loads are scaled alike from now on."""
        assert isinstance(self._method, Iteration)
        matrix = self.ksp.getOperators()[0]
        factorization = Factorization(matrix, self._symmetric, self._structure, direct_options(self._symmetric, 3))
        self.ksp.destroy()
        self._load_factor = self._method.factor
        self._method = factorization
        self._may_factorize = False

    def _krylov_options(self, plan: Plan, wishes: dict[str, str]) -> PetscOptions:
        definite = self._symmetric and (self._structure.elliptic or plan is Plan.MULTIGRID)
        options: PetscOptions = {
            "ksp_type": "cg" if definite else "gmres",
            "ksp_rtol": KRYLOV_TOLERANCE,
            "ksp_max_it": ITERATIONS_BEFORE_FACTORIZING if self._may_factorize else MOST_ITERATIONS,
            "ksp_norm_type": "unpreconditioned",
        }
        if definite and self._structure.timed and "ksp_type" not in wishes:
            options |= {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": f"1,{REMEMBERED_SOLUTIONS}"}
        return options


class ConstrainedSolver:
    """Solves for the coefficients that are not `fixed`; those come out as zero."""

    def __init__(self, operator: Operator, fixed: Array, structure: Structure) -> None:
        self._free = (~fixed).astype(float)
        self._solver = SparseSolver(decoupled(operator.matrix, fixed), operator.symmetric, structure)

    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        return self._solver.solve(load * self._free, transpose, accuracy) * self._free


def _add_coarse_space(interpolation: PETSc.Mat, pc: PETSc.PC) -> None:
    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, interpolation)


def decoupled(matrix: PETSc.Mat, fixed: Array) -> PETSc.Mat:
    """A copy whose `fixed` rows and columns hold only a diagonal entry, as large as the largest of the others."""
    comm = matrix.comm.tompi4py()
    free = as_vec(~fixed, comm)
    result = matrix.copy()
    result.diagonalScale(free, free)
    size = float(or_one(largest(comm, abs(result.getDiagonal().array))))
    result.axpy(size, diagonal_matrix(fixed, comm))
    return result
