"""Solve a mixed system through the smaller, definite system that cell-by-cell elimination leaves on the facets.

With A the cells' matrices and C the jump of the flux coefficients across facets,
    A x + C' m = b,  C x = 0    becomes    S m = -C inv(A) b,  S = -C inv(A) C'.
The solution is that of the assembled system.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.operators import (
    Cells,
    CellwiseOperator,
    SparseOperator,
    as_vec,
    from_entries,
    from_rows,
    multiply_blocks,
    offset,
)
from fecontrol.linalg.solvers import LinearSolveError, SparseSolver, Structure
from fecontrol.parallel import Array, anywhere


class Facets:
    """Numbers a multiplier for each flux coefficient that two cells share or a boundary condition fixes.

    `outflow` holds each local basis function's flux out of its cell. A cell's first
    `facets * per_facet` coefficients lie on its facets.
    """

    def __init__(self, cells: Cells, outflow: Array, facets: int, per_facet: int, fixed: Array) -> None:
        self.cells, self.width, self.per_facet = cells, facets * per_facet, per_facet
        copies = cells.scatter(np.ones((cells.count, cells.width)))
        self.share, self.free = 1 / copies, (~fixed).astype(float)
        constrained = (copies > 1.5) | fixed
        self.size = int(constrained.sum())
        numbers = np.where(constrained, np.cumsum(constrained) - 1 + offset(self.size, cells.comm), -1)
        self.numbers = cells.gather(numbers)[:, : self.width].astype(PETSc.IntType)
        # The two cells at a facet see opposite outflows, which orients the jump without a message.
        flux = outflow[:, : self.width].reshape(cells.count, facets, per_facet)
        self.signs = np.repeat(np.sign(flux.sum(axis=2)), per_facet, axis=1)
        present = self.numbers.ravel() >= 0
        pointers = np.concatenate([[0], np.cumsum(present)])
        jump = from_rows(pointers, self.numbers.ravel()[present], self.signs.ravel()[present], self.size, cells.comm)
        self.spread = SparseOperator(jump)
        self.constant = (cells.scatter(np.abs(outflow)) * self.share)[constrained]


class HybridSolver:
    def __init__(self, operator: CellwiseOperator, facets: Facets, structure: Structure) -> None:
        self._facets, width, comm = facets, facets.width, operator.comm
        self._inverse = _invert(operator.blocks, comm)
        self._solver = None
        if anywhere(comm, facets.size):
            blocks = -facets.signs[:, :, None] * self._inverse[:, :width, :width] * facets.signs[:, None, :]
            rows, columns = facets.numbers[:, :, None], facets.numbers[:, None, :]
            matrix = from_entries(rows, columns, blocks, (facets.size, facets.size), comm)
            # Multigrid must know the multipliers of a constant state.
            constant = as_vec(facets.constant, comm)
            constant.normalize()
            matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=[constant], comm=comm))
            self._solver = SparseSolver(matrix, operator.symmetric, structure)

    def solve(self, load: Array, transpose: bool = False) -> Array:
        facets, cells = self._facets, self._facets.cells
        local_load = cells.gather(load * facets.share * facets.free)
        if self._solver is not None:
            rows = self._inverse[:, :, : facets.width] if transpose else self._inverse[:, : facets.width]
            jumps = facets.spread.apply(multiply_blocks(rows, local_load, transpose).ravel(), transpose=True)
            multipliers = self._solver.solve(jumps, transpose)
            local_load[:, : facets.width] += facets.spread.apply(multipliers).reshape(cells.count, facets.width)
        return cells.scatter(multiply_blocks(self._inverse, local_load, transpose)) * facets.share * facets.free


def _invert(blocks: Array, comm: MPI.Comm) -> Array:
    try:
        inverse, singular = np.linalg.inv(blocks), False
    except np.linalg.LinAlgError:
        singular = True
    if anywhere(comm, singular):
        raise LinearSolveError("the mixed system of a cell is singular")
    return inverse
