"""A sparsity pattern that serves any number of matrices."""

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fecontrol.fem import spaces
from fecontrol.linalg.matrices import RowPattern


class Pattern:
    """That of a compiled bilinear `form` whose spaces have no blocks. Its matrices live on `comm`.

    DOLFINx fills its own matrix in a quarter of the time that PETSc's insertion takes. PETSc gets a copy of the
    values, and the indices that all matrices of this pattern share.
    """

    def __init__(self, form: dolfinx.fem.Form, comm: MPI.Comm) -> None:
        sparsity = dolfinx.fem.create_sparsity_pattern(form)
        sparsity.finalize()
        self._matrix = dolfinx.la.matrix_csr(sparsity)
        del sparsity
        column_map = self._matrix.index_map(1)
        pointers = self._matrix.indptr[: self._matrix.index_map(0).size_local + 1].astype(PETSc.IntType)
        columns = self._matrix.indices[: pointers[-1]]
        self._order: slice | np.ndarray = slice(len(columns))
        if comm.size > 1:
            # Ghosts come last in a row, and PETSc wants the order of the global numbers.
            places = np.arange(len(columns), dtype=PETSc.IntType)
            shape = (len(pointers) - 1, column_map.size_global)
            rows = scipy.sparse.csr_array((places, spaces.global_numbers(column_map)[columns], pointers), shape)
            rows.sort_indices()
            columns = rows.indices
            self._order = rows.data
        self._rows = RowPattern(pointers, columns, column_map.size_local, comm)
        self._filled = False

    def assemble(self, form: dolfinx.fem.Form) -> PETSc.Mat:
        """The matrix of a `form` that has no entry outside this pattern."""
        if self._filled:
            self._matrix.data[:] = 0
        self._filled = True
        dolfinx.fem.assemble_matrix(self._matrix, form)
        self._matrix.scatter_reverse()
        return self._rows.matrix(np.require(self._matrix.data[self._order], requirements="O"))
