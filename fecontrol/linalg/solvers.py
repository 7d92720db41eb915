"""A sparse system, factorised or given a multigrid hierarchy once, then solved for many right-hand sides."""

from dataclasses import replace
from typing import Any, Protocol

from petsc4py import PETSc

from fecontrol.errors import ConvergenceError, InputError
from fecontrol.linalg.condensation import Condensation
from fecontrol.linalg.operators import Operator, Transfer, as_vec, diagonal_matrix, without_zeros
from fecontrol.linalg.options import PREFIX, chosen, petsc_options
from fecontrol.linalg.plans import Plan, Structure, direct_options
from fecontrol.parallel import Array

FACTORIZATION_LIMIT = 500_000
"""Up to this size, a 3D system that multigrid fails on is factorised instead."""


class LinearSolveError(ConvergenceError):
    """A matrix is singular, or a Krylov method gave up."""


class Solver(Protocol):
    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """An iterative solver may stop at the relative residual `accuracy`."""


class SparseSolver:
    """Solves with `matrix` under the options prefix `fecontrol_<structure.name>_`."""

    def __init__(self, matrix: PETSc.Mat, symmetric: bool, structure: Structure) -> None:
        self._symmetric, self._prefix = symmetric, f"{PREFIX}{structure.name}_"
        self._structure = replace(structure, patches=None, interpolation=None)  # which would keep the forms alive
        wishes = chosen(self._prefix)
        plan = Plan.choose(matrix, symmetric, structure, any(name.startswith(("pc_", "mg_")) for name in wishes))
        options = plan.options(symmetric, structure.dimension)
        if wishes.keys() & {"pc_type", "pc_factor_mat_solver_type"}:
            options = direct_options(symmetric, structure.dimension) if wishes.get("pc_type", "lu") in _DIRECT else {}
        direct = (options | wishes)["pc_type"] in _DIRECT
        steered = any(not name.startswith(("ksp_monitor", "ksp_view", "ksp_converged_reason")) for name in wishes)
        self._may_factorize = not (direct or steered) and matrix.getSize()[0] <= FACTORIZATION_LIMIT
        if direct and symmetric and structure.elliptic:
            matrix = without_zeros(matrix)  # they would only cause fill
        self._condensation = None
        if plan is Plan.CONDENSATION and structure.patches:
            condensation = Condensation(matrix, structure.patches())
            if condensation.skeleton is not None:
                self._condensation, matrix = condensation, condensation.skeleton
        interpolation = structure.interpolation() if plan is Plan.AUXILIARY_SPACE and structure.interpolation else None
        self._set_up(matrix, options | ({"ksp_type": "preonly"} if direct else self._krylov_options()), interpolation)

    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        self.ksp.setTolerances(rtol=max(min(accuracy, 1e-2), self._tolerance))
        solve = self._solves[transpose and not self._symmetric]
        result = solve(load) if self._condensation is None else self._condensation.solve(load, solve)
        if self.ksp.getConvergedReason() >= 0:
            return result
        if self._may_factorize and self.ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            self._may_factorize, failed = False, self.ksp
            self._set_up(failed.getOperators()[0], direct_options(self._symmetric, 3) | {"ksp_type": "preonly"})
            failed.destroy()
            return self.solve(load, transpose)
        advice = "is the matrix singular?"
        if self.ksp.getType() != "preonly":
            advice = f"unless the matrix is singular, the PETSc option {self._prefix}pc_type lu will solve it"
        raise LinearSolveError(f"the {self._structure.name} solver failed with {reason_of(self.ksp)}; {advice}")

    def _krylov_options(self) -> dict[str, Any]:
        definite = self._symmetric and self._structure.elliptic
        options = {
            "ksp_type": "cg" if definite else "gmres",
            "ksp_rtol": 1e-11,
            "ksp_max_it": 300 if self._may_factorize else 2000,
            "ksp_norm_type": "unpreconditioned",
        }
        # Start from the best combination of the last steps' solutions.
        if definite and self._structure.timed and "ksp_type" not in chosen(self._prefix):
            options |= {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,8"}
        return options

    def _set_up(self, matrix: PETSc.Mat, options: dict[str, Any], interpolation: PETSc.Mat | None = None) -> None:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._symmetric)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(self._prefix)
        self.ksp.setOperators(matrix)
        if interpolation is not None:
            self.ksp.pc.setType("mg")
            self.ksp.pc.setMGLevels(2)
            self.ksp.pc.setMGInterpolation(1, interpolation)
        with petsc_options(options, self._prefix):
            configure(self.ksp)
        self._tolerance = self.ksp.rtol
        self._solves = [
            Transfer(method, matrix.getLocalSize(), matrix.comm) for method in (self.ksp.solve, self.ksp.solveTranspose)
        ]


class ConstrainedSolver:
    """Solves for the coefficients that are not `fixed`; those come out as zero."""

    def __init__(self, operator: Operator, fixed: Array, structure: Structure) -> None:
        self._free = (~fixed).astype(float)
        matrix = with_identity_rows(operator.matrix, fixed)
        self._solver = SparseSolver(matrix, operator.symmetric, structure)

    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        return self._solver.solve(load * self._free, transpose, accuracy) * self._free


def with_identity_rows(matrix: PETSc.Mat, fixed: Array) -> PETSc.Mat:
    """A copy whose `fixed` rows and columns are those of the identity."""
    result, free = matrix.copy(), as_vec(~fixed, matrix.comm)
    result.diagonalScale(free, free)
    result.axpy(1.0, diagonal_matrix(fixed, matrix.comm.tompi4py()))
    return result


def configure(ksp: PETSc.KSP) -> None:
    """Read the options and set up."""
    try:
        ksp.setFromOptions()
        ksp.setUp()
    except PETSc.Error as error:
        if chosen(ksp.getOptionsPrefix()) and error.ierr in _OPTION_ERRORS:
            cause = str(error).strip().splitlines()[-1]
            raise InputError(f"PETSc refuses the options under '{ksp.getOptionsPrefix()}': {cause}") from error
        raise LinearSolveError(f"PETSc could not set up a solver: {error}") from error


def reason_of(ksp: PETSc.KSP) -> str:
    names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)}
    return names.get(ksp.getConvergedReason(), "an unknown reason")


_DIRECT = ("lu", "cholesky")
_OPTION_ERRORS = (56, 62, 63, 83, 86, 92)  # unsupported, wrong argument, out of range, user, unknown type, no factor
