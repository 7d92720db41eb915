"""Several copies of a system's unknowns as one system, such as the two rows of a step of dG(1).

The copies of each unknown lie side by side. The whole then has the pattern, the patches and the levels of the single
system, in small blocks, and the same solvers serve it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fecontrol.linalg.cellwise import CellwiseOperator
from fecontrol.linalg.matrices import from_scipy, matrix_sum, to_scipy
from fecontrol.linalg.multigrid import Levels
from fecontrol.linalg.operators import Operator, SparseOperator
from fecontrol.linalg.scaling import Scaling
from fecontrol.parallel import Array, anywhere, total

type Tile = tuple[float, Operator]
"""An operator with its factor."""


def interleaved(rows: Array) -> Array:
    """The vector of the whole system, from a row for each copy."""
    return rows.T.ravel()


def separated(vector: Array, stages: int) -> Array:
    """The inverse of `interleaved`."""
    return vector.reshape(-1, stages).T


def coupled(tiles: Sequence[Sequence[Tile]]) -> Operator:
    """The operator of the whole system, in which `tiles[i][j]` takes copy j to copy i."""
    flat = [tile for row in tiles for tile in row]
    cellwise = [(factor, operator) for factor, operator in flat if isinstance(operator, CellwiseOperator)]
    if len(cellwise) == len(flat):
        return _by_cells(cellwise, len(tiles))
    return _sparse(flat, len(tiles))


def symmetrizing(matrix: PETSc.Mat) -> Scaling | None:
    """Factors on the rows of the second of two copies that make a `matrix` symmetric, if there are any.

    They are negative. The result is quasi-definite, and so has an LDL' factorisation in any order without pivoting.
    """
    operator = SparseOperator(matrix)
    probe = np.random.default_rng(operator.comm.rank).uniform(size=operator.shape[0] // 2)
    first, second = (np.kron(probe, copy) for copy in np.eye(2))
    upper = total(operator.comm, first @ operator.apply(second))
    lower = total(operator.comm, second @ operator.apply(first))
    if not upper * lower < 0:
        return None
    scaling = Scaling(np.tile([1, upper / lower], len(probe)), np.ones(operator.shape[1]))
    scaled = matrix.copy()
    scaling.apply_to(scaled)
    return scaling if SparseOperator(scaled).symmetric else None


def in_blocks(rows: scipy.sparse.csr_array, stages: int, ordering: str) -> tuple[PETSc.Mat, Array]:
    """A symmetric matrix on one rank in PETSc's format for small blocks, and the order that its unknowns have there.

    Its factors are computed several times faster, and read faster. That format takes no `ordering` but the given one.
    """
    single = rows[::stages, ::stages]
    order, _ = from_scipy(single, single.shape[1], MPI.COMM_SELF).getOrdering(ordering)
    unknowns = (stages * order.array[:, None] + np.arange(stages)).ravel()
    matrix = from_scipy(rows[unknowns][:, unknowns].sorted_indices(), len(unknowns), MPI.COMM_SELF)
    matrix.setBlockSize(stages)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix.convert("sbaij", PETSc.Mat()), unknowns


@dataclass(frozen=True)
class RepeatedLevels:
    """The `levels` of a single system, for so many copies of it."""

    levels: Levels
    stages: int

    @property
    def coarsest(self) -> int | None:
        coarsest = self.levels.coarsest
        return None if coarsest is None else self.stages * coarsest

    @cached_property
    def interpolations(self) -> list[PETSc.Mat]:
        result = []
        for single in self.levels.interpolations:
            rows = scipy.sparse.kron(to_scipy(single), scipy.sparse.eye_array(self.stages), format="csr")
            rows.eliminate_zeros()
            result.append(from_scipy(rows, self.stages * single.getLocalSize()[1], single.comm.tompi4py()))
        return result


def _by_cells(tiles: Sequence[tuple[float, CellwiseOperator]], stages: int) -> Operator:
    cells = tiles[0][1].cells
    blocks = np.zeros((cells.width, stages, cells.width, stages, cells.count))
    for (row, column), (factor, operator) in zip(np.ndindex(stages, stages), tiles, strict=True):
        np.multiply(factor, operator.blocks, out=blocks[operator.start :, row, operator.start :, column])
    width = stages * cells.width
    return CellwiseOperator(blocks.reshape(width, width, cells.count), cells.repeated(stages))


def _sparse(tiles: Sequence[Tile], stages: int) -> Operator:
    """All copies of an unknown get the same pattern, which lets PETSc work on their rows together."""
    first = tiles[0][1]
    matrices = [operator.matrix for _, operator in tiles]
    parts = [to_scipy(matrix) for matrix in matrices]
    if anywhere(first.comm, not all(_same_pattern(parts[0], part) for part in parts)):
        pattern = matrix_sum(matrices)
        assert pattern is not None
        pattern.zeroEntries()
        parts = [to_scipy(matrix_sum([pattern, matrix])) for matrix in matrices]
    values = np.column_stack([factor * part.data for (factor, _), part in zip(tiles, parts, strict=True)])
    height, width = parts[0].shape
    entries = values.reshape(-1, stages, stages), parts[0].indices, parts[0].indptr
    rows = scipy.sparse.bsr_array(entries, (stages * height, stages * width)).tocsr()
    return SparseOperator(from_scipy(rows, stages * first.shape[1], first.comm))


def _same_pattern(first: scipy.sparse.csr_array, second: scipy.sparse.csr_array) -> bool:
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)
