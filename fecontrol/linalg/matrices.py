"""Make PETSc's sparse matrices from arrays, and from one another."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fecontrol.parallel import Array, anywhere, largest

type Comm = MPI.Comm | PETSc.Comm


class RowPattern:
    """The places of this rank's compressed rows. Columns are global and sorted, and it owns `width` of them."""

    def __init__(self, pointers: Array, columns: Array, width: int, comm: MPI.Comm) -> None:
        pointers = np.ascontiguousarray(pointers, PETSc.IntType)
        columns = np.ascontiguousarray(columns, PETSc.IntType)
        self._comm = comm
        self._sizes = ((len(pointers) - 1, None), (width, None))
        self._own = pointers, columns
        if comm.size > 1:
            # PETSc would split the entries in this rank's own columns from the others several times slower.
            first = offset(width, comm)
            self._is_own = (columns >= first) & (columns < first + width)
            self._others = np.flatnonzero(~self._is_own)
            foreign_pointers = np.searchsorted(self._others, pointers).astype(PETSc.IntType)
            self._own = pointers - foreign_pointers, columns[self._is_own] - first
            self._foreign = foreign_pointers, columns[self._others]

    def matrix(self, values: Array) -> PETSc.Mat:
        """One that takes these `values` over."""
        if self._comm.size == 1:
            return PETSc.Mat().createAIJWithArrays(self._sizes, (*self._own, values), comm=self._comm)
        pointers, columns = self._foreign
        # PETSc renumbers these columns in place.
        parts = (*self._own, values[self._is_own]), (pointers, columns.copy(), values[self._others])
        return PETSc.Mat().createAIJWithArrays(self._sizes, parts, comm=self._comm)


def from_rows(pointers: Array, columns: Array, values: Array, width: int, comm: MPI.Comm) -> PETSc.Mat:
    """A matrix that takes over this rank's compressed rows, as `RowPattern` describes them."""
    return RowPattern(pointers, columns, width, comm).matrix(values)


def from_scipy(rows: scipy.sparse.csr_array, width: int, comm: MPI.Comm) -> PETSc.Mat:
    rows.sort_indices()
    return from_rows(rows.indptr, rows.indices, rows.data, width, comm)


def to_scipy(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """This rank's rows."""
    pointers, columns, values = matrix.getValuesCSR()
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return scipy.sparse.csr_array((values, columns, pointers), shape)


def from_entries(rows: Array, columns: Array, values: Array, shape: tuple[int, int], comm: MPI.Comm) -> PETSc.Mat:
    """The sum of entries given by global indices on any rank; negative indices are dropped. `shape` is local."""
    rows, columns, values = np.broadcast_arrays(rows, columns, values)
    height, width = shape
    present = (rows >= 0) & (columns >= 0)
    entries = [rows[present], columns[present], values[present].astype(float, copy=False)]
    if comm.size > 1:
        _send_to_owners(entries, height, comm)
    rows, columns, values = entries
    # SciPy sums the entries in a fraction of PETSc's time and memory.
    own = scipy.sparse.csr_array((values, (rows, columns)), (height, comm.allreduce(width)))
    del entries, rows, columns, values
    return from_scipy(own, width, comm)


def from_cells(dofs: Array, blocks: Array, size: int, comm: MPI.Comm) -> PETSc.Mat:
    """The sum of the `blocks[cell, i, j]` at the global `dofs[cell, i]`, without its zeros. It spoils the blocks.

    Negative indices are dropped, and this rank owns `size` rows and columns.
    """
    dofs = np.ascontiguousarray(dofs)
    width = dofs.shape[1]
    first = offset(size, comm)
    blocks.swapaxes(1, 2)[dofs < 0] = 0
    # Each row of a block is a row of this matrix. Another one sums those that belong to this rank.
    columns = np.repeat(np.maximum(dofs, 0), width, axis=0).ravel()
    pointers = np.arange(0, blocks.size + 1, width, dtype=np.int32 if blocks.size < 2**31 else np.int64)
    pieces = scipy.sparse.csr_array((blocks.ravel(), columns, pointers), (dofs.size, comm.allreduce(size)))
    rows = dofs.ravel()
    own = (rows >= first) & (rows < first + size)
    mine: Array = np.flatnonzero(own).astype(pointers.dtype)
    result = scipy.sparse.csr_array((np.ones(len(mine)), (rows[mine] - first, mine)), (size, dofs.size)) @ pieces
    result.sort_indices()
    if comm.size > 1:
        others = np.flatnonzero(~own & (rows >= 0))
        foreign = pieces[others].tocoo()
        entries = [rows[others][foreign.row], foreign.col, foreign.data]
        _send_to_owners(entries, size, comm)
        result += scipy.sparse.csr_array((entries[2], (entries[0], entries[1])), result.shape)
    return from_scipy(result, size, comm)


def _send_to_owners(entries: list[Array], height: int, comm: MPI.Comm) -> None:
    """Exchange `entries`, a list of rows, columns and values, for those in this rank's `height` rows.

    The rows then count from this rank's first. The list is changed in place, so that each array is freed in turn.
    """
    starts = np.cumsum([0, *comm.allgather(height)])
    first = int(starts[comm.rank])
    foreign = np.flatnonzero((entries[0] < first) | (entries[0] >= first + height))
    owners = np.searchsorted(starts, entries[0][foreign], side="right") - 1
    outgoing = []
    for rank in range(comm.size):
        places = foreign[owners == rank]
        outgoing.append([part[places] for part in entries])
    incoming = comm.alltoall(outgoing)
    del outgoing
    for index in range(len(entries)):
        received = [parcel[index] for parcel in incoming]
        entries[index] = np.concatenate([np.delete(entries[index], foreign), *received])
    entries[0] -= first


def diagonal_matrix(values: Array, comm: MPI.Comm) -> PETSc.Mat:
    size = len(values)
    pointers = np.arange(size + 1)
    columns = pointers[:-1] + offset(size, comm)
    return from_rows(pointers, columns, np.array(values, float), size, comm)


def offset(size: int, comm: MPI.Comm) -> int:
    """The global index of the first of this rank's `size` entries."""
    return sum(comm.allgather(size)[: comm.rank])


def as_vec(values: Array, comm: Comm) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(np.array(values, dtype=float).ravel(), comm=comm)


def select_rows(matrix: PETSc.Mat, rows: Array, factor: float = 1.0) -> PETSc.Mat:
    """The rows of `matrix` that a mask picks, times `factor`, without the entries that are zero."""
    pointers, columns, values = matrix.getValuesCSR()
    picked = rows.ravel()
    row_of_entry = np.repeat(np.arange(rows.size), np.diff(pointers))
    kept = picked[row_of_entry] & (values != 0)
    counts = np.bincount(row_of_entry[kept], minlength=rows.size)[picked]
    pointers = np.concatenate([[0], np.cumsum(counts)])
    width = matrix.getLocalSize()[1]
    return from_rows(pointers, columns[kept], factor * values[kept], width, matrix.comm.tompi4py())


def block_diagonal(blocks: Array, comm: MPI.Comm) -> PETSc.Mat:
    """The matrix with the square `blocks[block, i, j]` along its diagonal."""
    count, width, _ = blocks.shape
    size = count * width
    block_columns = offset(size, comm) + np.arange(size).reshape(count, 1, width)
    columns = np.broadcast_to(block_columns, blocks.shape).ravel()
    pointers = width * np.arange(size + 1)
    return from_rows(pointers, columns, np.array(blocks).ravel(), size, comm)


def with_symmetric_pattern(matrix: PETSc.Mat, symmetric: bool) -> PETSc.Mat:
    """A copy on which PETSc's orderings do not loop for ever. One that is `symmetric` loses its stored zeros."""
    mirrored = matrix.transpose(PETSc.Mat())
    if not symmetric:
        mirrored.zeroEntries()
    mirrored.axpy(1.0, matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    if not symmetric:
        return mirrored
    rows = to_scipy(mirrored)
    mirrored.destroy()
    rows.eliminate_zeros()
    rows.data /= 2
    return from_scipy(rows, matrix.getLocalSize()[1], matrix.comm.tompi4py())


def decoupled(matrix: PETSc.Mat, fixed: Array) -> PETSc.Mat:
    """A copy whose `fixed` rows and columns hold only a diagonal entry, as large as the largest of the others."""
    comm = matrix.comm.tompi4py()
    free = as_vec(~fixed, comm)
    result = matrix.copy()
    diagonal = abs(result.getDiagonal().array)
    size = largest(comm, diagonal[~fixed])
    size = size if 0 < size < np.inf else 1.0
    result.diagonalScale(free, free)
    # A sum builds a new pattern, which only a diagonal with gaps needs.
    if anywhere(comm, diagonal == 0):
        result.axpy(size, diagonal_matrix(fixed, comm))
    else:
        result.setDiagonal(as_vec(size * fixed, comm), PETSc.InsertMode.ADD_VALUES)
    return result


def matrix_sum(matrices: Sequence[PETSc.Mat | None]) -> PETSc.Mat | None:
    """The sum of matrices with any sparsity patterns. None stands for zero, and a single term is not copied."""
    present = [matrix for matrix in matrices if matrix is not None]
    if len(present) < 2:
        return next(iter(present), None)
    result = present[0].copy()
    for matrix in present[1:]:
        result.axpy(1.0, matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return result
