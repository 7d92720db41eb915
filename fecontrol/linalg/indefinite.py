"""The factors of a scaled symmetric indefinite matrix, made again and again on one sparsity pattern."""

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg import failures
from fecontrol.linalg.operators import Transfer
from fecontrol.linalg.options import PREFIX, PetscOptions, petsc_options
from fecontrol.linalg.plans import MINIMUM_FILL, NESTED_DISSECTION, direct_options
from fecontrol.parallel import Array, anywhere

STATIC_PIVOT = 1e-14
"""What takes the place of a pivot of the scaled matrix that has vanished in rounding."""
REFINEMENT_TOLERANCE = 1e-10
"""The relative residual at which iterative refinement stops."""
MOST_REFINEMENTS = 6
"""After this many steps of refinement, the solution is used as it is."""
EXTRA_WORKSPACE = 100
"""The percentage that is added to MUMPS's estimate of its workspace, since pivoting needs room."""


class IndefiniteFactors:
    """Solves under the options prefix `fecontrol_saddle_`. The analysis is kept while the pattern stays.

    Args:
        dimension: That of the matrix's mesh.
        often: Whether it is factorised many times.
        refined: Whether each solution is refined.

    Attributes:
        iterations: Those of the refinement, in all solves.
    """

    def __init__(self, dimension: int, often: bool, refined: bool = True) -> None:
        self.iterations = 0
        self._dimension = dimension
        self._refined = refined
        # Nested dissection repays its own cost in 3D, and in 2D over many factorisations.
        self._ordering = NESTED_DISSECTION if dimension + often > 2 else MINIMUM_FILL
        self._ksp: PETSc.KSP | None = None
        self._pattern: tuple[Array, ...] = ()

    def factorize(self, matrix: PETSc.Mat) -> None:
        """Take `matrix` over."""
        self._adopt(matrix)
        self._set_up()

    def solve(self, load: Array) -> Array:
        assert self._ksp is not None
        result = self._solve(load)
        self.iterations += self._ksp.getIterationNumber()
        reason = self._ksp.getConvergedReason()
        if reason < 0 and reason not in _STOPPED_EARLY:
            failures.require_memory(self._ksp)
            raise failures.LinearSolveError(
                f"the KKT solver failed with {failures.reason_of(self._ksp)}; is the state equation singular?"
            )
        return result

    def negative_eigenvalues(self) -> int | None:
        """How many the matrix has, or None if the factorisation does not tell."""
        assert self._ksp is not None
        pc = self._ksp.pc
        if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps" or pc.getFailedReason():
            return None
        return int(pc.getFactorMatrix().getMumpsInfog(12))

    def close(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
            self._matrix.destroy()
        self._ksp = None

    def _adopt(self, matrix: PETSc.Mat) -> None:
        """Take `matrix` over. If its pattern is the last one, only its values are needed."""
        pattern = matrix.getValuesCSR()[:2]
        unchanged = all(map(np.array_equal, pattern, self._pattern))
        if self._ksp is None or anywhere(matrix.comm.tompi4py(), not unchanged):
            self._create(matrix, {})
        else:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
        self._pattern = pattern

    def _create(self, matrix: PETSc.Mat, remedies: PetscOptions) -> None:
        """`remedies` are the options that earlier failures on this pattern have called for."""
        self.close()
        self._matrix = matrix
        self._remedies = remedies
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOptionsPrefix(f"{PREFIX}saddle_")
        self._ksp.setOperators(matrix)
        self._solve = Transfer(self._ksp.solve, matrix.getLocalSize(), matrix.comm)

    def _default_options(self) -> PetscOptions:
        return direct_options(True, self._dimension) | {
            "ksp_type": "fgmres" if self._refined else "preonly",  # FGMRES serves as iterative refinement.
            "ksp_rtol": REFINEMENT_TOLERANCE,
            "ksp_atol": 0.0,
            "ksp_max_it": MOST_REFINEMENTS,
            "mat_mumps_icntl_13": 1,  # The count of negative eigenvalues needs this.
            "mat_mumps_icntl_14": EXTRA_WORKSPACE,
            "mat_mumps_icntl_7": self._ordering,
            "mat_mumps_icntl_8": 0,  # The matrix is already scaled.
        }

    def _set_up(self) -> None:
        """Factorise, and start again after a failure for as long as there is a new remedy."""
        assert self._ksp is not None
        with petsc_options(self._default_options() | self._remedies, f"{PREFIX}saddle_"):
            failures.configure(self._ksp)
        if not self._ksp.pc.getFailedReason():
            return
        room = failures.more_room(self._ksp)
        if room is None:
            failures.require_zero_pivot(self._ksp)
            remedies = self._remedies | {"mat_mumps_cntl_4": STATIC_PIVOT}
        else:
            remedies = self._remedies | {"mat_mumps_icntl_14": room}
        if remedies != self._remedies:
            self._create(self._matrix.copy(), remedies)
            self._set_up()


_REASONS = PETSc.KSP.ConvergedReason
_STOPPED_EARLY = _REASONS.DIVERGED_MAX_IT, _REASONS.DIVERGED_BREAKDOWN
