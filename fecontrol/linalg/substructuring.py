"""A parallel direct solver for time loops, whose back-substitutions are several times faster than MUMPS's.

Each rank factorises its own diagonal block as L L', with the unknowns that touch another rank last.
The trailing block T of L then gives that rank's Schur complement T T', and only the small system
on the interfaces is solved across ranks.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

from fecontrol.linalg.operators import SparseOperator, Transfer, from_entries, from_rows, offset
from fecontrol.parallel import Array, anywhere


class Substructure:
    """`interface_matrix` is None unless every rank's block is positive definite and its interface small."""

    LARGEST_INTERFACE = 3000

    def __init__(self, matrix: PETSc.Mat) -> None:
        comm, (first, end) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
        rows = scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(end - first, matrix.getSize()[1]))
        block, entries = rows[:, first:end], rows.tocoo()
        foreign = (entries.col < first) | (entries.col >= end)
        touching = np.isin(np.arange(end - first), entries.row[foreign])
        inner, interface = np.flatnonzero(~touching), np.flatnonzero(touching)
        self.interface_matrix, self._inner = None, len(inner)
        if anywhere(comm, not (len(inner) and 0 < len(interface) <= self.LARGEST_INTERFACE)):
            return
        self._order = np.concatenate(
            [inner[_sequential(block[inner][:, inner]).getOrdering("nd")[0].indices], interface]
        )
        self._factorize(_sequential(block[self._order][:, self._order]))
        unit, inverse = np.zeros(end - first), np.empty((len(interface),) * 2)
        try:
            for index, row in enumerate(range(len(inner), end - first)):
                unit[row - 1 : row + 1] = 0, 1
                inverse[:, index] = self._forward(unit)[len(inner) :]
        except PETSc.Error:
            inverse[:] = np.nan
        if anywhere(comm, ~np.isfinite(inverse)):
            return
        self._trailing = scipy.linalg.solve_triangular(inverse, np.eye(len(interface)), lower=True)
        numbers = np.cumsum(touching) - 1 + offset(len(interface), comm)
        count = int(foreign.sum())
        neighbours = SparseOperator(
            from_rows(np.arange(count + 1), entries.col[foreign], np.ones(count), end - first, comm)
        )
        own = np.broadcast_arrays(numbers[interface, None], numbers[interface], self._trailing @ self._trailing.T)
        across = numbers[entries.row[foreign]], neighbours.apply(numbers).astype(int), entries.data[foreign]
        lines, columns, values = map(np.append, own, across)
        self.interface_matrix = from_entries(lines, columns, values, (len(interface), len(interface)), comm)

    def solve(self, load: Array, solve_interface: Callable[[Array], Array]) -> Array:
        halfway, result = self._forward(load.take(self._order)), np.empty(len(load))
        halfway[self._inner :] = solve_interface(self._trailing @ halfway[self._inner :]) @ self._trailing
        result[self._order] = self._backward(halfway)
        return result

    def _factorize(self, block: PETSc.Mat) -> None:
        self._pc = PETSc.PC().create(MPI.COMM_SELF)
        self._pc.setOperators(block)
        self._pc.setType("cholesky")
        self._pc.setFactorOrdering("natural")
        self._pc.setUp()
        factor = self._pc.getFactorMatrix()
        self._forward, self._backward = (
            Transfer(half, block.getSize(), MPI.COMM_SELF) for half in (factor.solveForward, factor.solveBackward)
        )


def _sequential(block: scipy.sparse.csr_array) -> PETSc.Mat:
    block.sort_indices()
    return from_rows(block.indptr, block.indices, block.data, block.shape[1], MPI.COMM_SELF)
