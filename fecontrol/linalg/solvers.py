"""A sparse system, factorised or given a multigrid hierarchy once, then solved for many right-hand sides."""

from dataclasses import dataclass
from typing import Any, Protocol

from petsc4py import PETSc

from fecontrol.errors import ConvergenceError, InputError
from fecontrol.linalg.operators import Operator, Transfer, as_vec, diagonal_matrix, without_zeros
from fecontrol.linalg.options import PREFIX, chosen, petsc_options
from fecontrol.linalg.substructuring import Substructure
from fecontrol.parallel import Array


class LinearSolveError(ConvergenceError):
    """A matrix is singular, or a Krylov method gave up."""


class Solver(Protocol):
    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """An iterative solver may stop at the relative residual `accuracy`."""


@dataclass(frozen=True)
class Structure:
    """What is known of a matrix. `elliptic` ones need no pivoting and suit multigrid."""

    dimension: int
    elliptic: bool
    timed: bool = False
    name: str = "pde"


def direct_options(symmetric: bool, dimension: int) -> dict[str, Any]:
    options = {"pc_type": "cholesky" if symmetric else "lu", "pc_factor_mat_solver_type": "mumps"}
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": "lu"}
    # Approximate minimum fill beats nested dissection below three dimensions. Pivoting needs room.
    return options | {"mat_mumps_icntl_7": 2 if dimension < 3 else 7, "mat_mumps_icntl_14": 60}


def default_options(matrix: PETSc.Mat, symmetric: bool, structure: Structure) -> dict[str, Any]:
    size, dimension = matrix.getSize()[0], structure.dimension
    # A time loop repays a factorisation many times over, so it turns to multigrid later.
    if structure.elliptic and dimension == 3 and size > (60_000 if structure.timed else 15_000):
        return {"pc_type": "gamg", "pc_gamg_threshold": -1, "mg_levels_ksp_max_it": 2, "mg_levels_pc_type": "jacobi"}
    # PETSc's own factors are slower to compute than MUMPS's, but five times faster to apply.
    if (
        structure.elliptic
        and symmetric
        and matrix.comm.size == 1
        and size <= {1: size, 2: 600_000 if structure.timed else 120_000, 3: 3000}[dimension]
    ):
        return {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "rcm" if dimension == 1 else "nd"}
    return direct_options(symmetric, dimension)


def _suits_substructuring(matrix: PETSc.Mat, structure: Structure) -> bool:
    ranks = matrix.comm.size
    return (
        structure.elliptic
        and structure.timed
        and ranks > 1
        and structure.dimension == 2
        and 1000 < matrix.getSize()[0] / ranks <= 600_000
    )


class SparseSolver:
    """Solves with `matrix` under the options prefix `fecontrol_<structure.name>_`."""

    def __init__(self, matrix: PETSc.Mat, symmetric: bool, structure: Structure) -> None:
        self._symmetric, self._name = symmetric, structure.name
        prefix = f"{PREFIX}{structure.name}_"
        options, wishes = default_options(matrix, symmetric, structure), chosen(prefix)
        if wishes.keys() & {"pc_type", "pc_factor_mat_solver_type"}:
            options = direct_options(symmetric, structure.dimension) if wishes.get("pc_type", "lu") in _DIRECT else {}
        direct = (options | wishes)["pc_type"] in _DIRECT
        krylov = "preonly" if direct else "cg" if symmetric and structure.elliptic else "gmres"
        options |= (
            {"ksp_type": krylov}
            if direct
            else {"ksp_type": krylov, "ksp_rtol": 1e-11, "ksp_max_it": 2000, "ksp_norm_type": "unpreconditioned"}
        )
        if direct and symmetric and structure.elliptic:
            matrix = without_zeros(matrix)  # they would only cause fill
        self._substructure = None
        if direct and symmetric and not wishes and _suits_substructuring(matrix, structure):
            substructure = Substructure(matrix)
            if substructure.interface_matrix is not None:
                self._substructure, matrix = substructure, substructure.interface_matrix
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix)
        with petsc_options(options, prefix):
            configure(self.ksp)
        self._tolerance = self.ksp.rtol
        self._solves = [
            Transfer(method, matrix.getLocalSize(), matrix.comm) for method in (self.ksp.solve, self.ksp.solveTranspose)
        ]

    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        self.ksp.setTolerances(rtol=max(min(accuracy, 1e-2), self._tolerance))
        solve = self._solves[transpose and not self._symmetric]
        result = solve(load) if self._substructure is None else self._substructure.solve(load, solve)
        if self.ksp.getConvergedReason() < 0:
            raise LinearSolveError(
                f"the {self._name} solver failed with {reason_of(self.ksp)}; is the matrix singular?"
            )
        return result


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
