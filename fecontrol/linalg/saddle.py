"""A symmetric indefinite block system, factorised again and again on one sparsity pattern."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.operators import Transfer, as_vec
from fecontrol.linalg.options import PREFIX, petsc_options
from fecontrol.linalg.plans import direct_options
from fecontrol.linalg.solvers import LinearSolveError, configure, reason_of
from fecontrol.parallel import Array, anywhere


class SaddleSolver:
    """Solves under the options prefix `fecontrol_saddle_`. The analysis is kept while the pattern stays."""

    def __init__(self, dimension: int) -> None:
        self._dimension, self.iterations = dimension, 0
        self._ksp: PETSc.KSP | None = None

    def factorize(self, blocks: Sequence[Sequence[PETSc.Mat | None]], fixed: Sequence[Array]) -> None:
        """`fixed` marks the unknowns of each block that stay zero. The diagonal blocks must store their diagonals."""
        self._free, self._cuts = ~np.concatenate(fixed), np.cumsum([len(mask) for mask in fixed])[:-1]
        comm = next(block.comm for block in blocks[0] if block is not None)
        nest = PETSc.Mat().createNest(blocks, comm=comm)
        matrix = nest.convert("aij", PETSc.Mat())
        nest.destroy()
        free = as_vec(self._free, comm)
        matrix.diagonalScale(free, free)
        matrix.setDiagonal(as_vec(~self._free, comm), PETSc.InsertMode.ADD_VALUES)
        self._equilibrate(matrix)
        pattern = matrix.getValuesCSR()[:2]
        if self._ksp is None or anywhere(comm.tompi4py(), not all(map(np.array_equal, pattern, self._pattern))):
            self._create(matrix)
        else:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
        self._pattern: tuple[Array, ...] = pattern
        self._set_up()

    def solve(self, loads: Sequence[Array]) -> list[Array]:
        assert self._ksp is not None
        result = self._solve(np.concatenate(loads) * self._free * self._scale) * self._scale
        self.iterations += self._ksp.getIterationNumber()
        reason = self._ksp.getConvergedReason()
        if reason < 0 and reason not in _STOPPED_EARLY:
            raise LinearSolveError(f"the KKT solver failed with {reason_of(self._ksp)}; is the problem well posed?")
        return np.split(result, self._cuts)

    def negative_eigenvalues(self) -> int | None:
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

    def _equilibrate(self, matrix: PETSc.Mat) -> None:
        """Ruiz's scaling: the barrier's entries range over twenty orders of magnitude."""
        self._scale = np.ones(len(self._free))
        for _ in range(3):
            pointers, _, values = matrix.getValuesCSR()
            rows = np.maximum.reduceat(np.abs(values, out=values), pointers[:-1]) if len(values) else np.ones(0)
            factor = as_vec(np.where(rows > 0, rows, 1) ** -0.5, matrix.comm)
            matrix.diagonalScale(factor, factor)
            self._scale *= factor.array

    def _create(self, matrix: PETSc.Mat) -> None:
        self.close()
        self._matrix, self._ksp, self._room = matrix, PETSc.KSP().create(matrix.comm), 100
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._ksp.setOptionsPrefix(f"{PREFIX}saddle_")
        self._ksp.setOperators(matrix)
        self._solve = Transfer(self._ksp.solve, matrix.getLocalSize(), matrix.comm)

    def _set_up(self) -> None:
        assert self._ksp is not None
        options = direct_options(True, self._dimension) | {
            "ksp_type": "fgmres",  # as iterative refinement
            "ksp_rtol": 1e-10,
            "ksp_max_it": 6,
            "mat_mumps_icntl_13": 1,  # for the inertia
            "mat_mumps_icntl_14": self._room,
            "mat_mumps_icntl_7": 2
            if self._dimension == 1
            else 5,  # nested dissection repays its cost over the iterations
            "mat_mumps_icntl_8": 0,  # already scaled
        }
        with petsc_options(options, f"{PREFIX}saddle_"):
            configure(self._ksp)
            self._ksp.pc.setUp()
        if self._ksp.pc.getFailedReason() and self._room < 2000:
            # Delayed pivots have outgrown MUMPS's estimate, or one has vanished in rounding.
            room = 4 * self._room
            self._create(self._matrix.copy())
            self._room = room
            with petsc_options({"mat_mumps_cntl_4": 1e-14} if room > 400 else {}, f"{PREFIX}saddle_"):
                self._set_up()


_REASONS = PETSc.KSP.ConvergedReason
_STOPPED_EARLY = _REASONS.DIVERGED_MAX_IT, _REASONS.DIVERGED_BREAKDOWN
