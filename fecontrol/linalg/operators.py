"""Distributed linear maps that act on arrays of owned coefficients, a vector or a row for each step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fecontrol.parallel import Array, largest


def from_rows(pointers: Array, columns: Array, values: Array, width: int, comm: MPI.Comm) -> PETSc.Mat:
    """A matrix from this rank's compressed rows, with global columns of which it owns `width`."""
    csr = pointers.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False), values
    return PETSc.Mat().createAIJ(((len(pointers) - 1, None), (width, None)), csr=csr, comm=comm)


def from_entries(rows: Array, columns: Array, values: Array, shape: tuple[int, int], comm: MPI.Comm) -> PETSc.Mat:
    """The sum of entries given by global indices on any rank; negative indices are dropped. `shape` is local."""
    rows, columns, values = (array.ravel() for array in np.broadcast_arrays(rows, columns, values))
    draft = PETSc.Mat().create(comm)
    draft.setSizes(((shape[0], None), (shape[1], None)))
    draft.setType("aij")
    draft.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    draft.setValuesCOO(np.ascontiguousarray(values, dtype=float))
    matrix = from_rows(*draft.getValuesCSR(), shape[1], comm)  # without the draft's index of the entries
    draft.destroy()
    return matrix


def diagonal_matrix(values: Array, comm: MPI.Comm) -> PETSc.Mat:
    indices = np.arange(len(values) + 1)
    return from_rows(indices, indices[:-1] + offset(len(values), comm), np.array(values, float), len(values), comm)


def offset(size: int, comm: MPI.Comm) -> int:
    """The global index of the first of this rank's `size` entries."""
    return comm.exscan(size) or 0


def as_vec(values: Array, comm: Any) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(np.array(values, dtype=float).ravel(), comm=comm)


class Transfer:
    """Runs a PETSc method of (input, output) vectors on NumPy arrays."""

    def __init__(self, method: Callable[[PETSc.Vec, PETSc.Vec], None], source: PETSc.Vec, image: PETSc.Vec) -> None:
        self._method, self._source, self._image = method, source, image
        self._size = image.getLocalSize()

    def __call__(self, values: Array) -> Array:
        result = np.empty(self._size)
        self._source.placeArray(np.require(values, float, "CW"))
        self._image.placeArray(result)
        try:
            self._method(self._source, self._image)
        finally:
            self._source.resetArray()
            self._image.resetArray()
        return result


class Operator(ABC):
    comm: MPI.Comm
    matrix: PETSc.Mat
    """The operator as a sparse matrix."""
    shape: tuple[int, int]
    """The numbers of rows and columns this rank owns."""

    @property
    @abstractmethod
    def entries(self) -> Array:
        """The numbers this rank stores."""

    @abstractmethod
    def apply(self, values: Array, transpose: bool = False) -> Array: ...

    @abstractmethod
    def plus(self, factor: float, other: "Operator") -> "Operator": ...

    @abstractmethod
    def diagonal(self) -> Array: ...

    @cached_property
    def symmetric(self) -> bool:
        probe = np.random.default_rng(self.comm.rank).standard_normal(self.shape[1])
        image = self.apply(probe)
        # Row by row, or the large rows of a graded mesh would hide the others.
        scale = np.abs(image) + np.abs(self.apply(probe[::-1])) + np.abs(self.apply(probe**2))
        return largest(self.comm, np.abs(image - self.apply(probe, True)) - 1e-10 * scale) <= 0


class SparseOperator(Operator):
    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix, self.comm, self.shape = matrix, matrix.comm.tompi4py(), matrix.getLocalSize()
        source, image = matrix.createVecs()
        self._products = Transfer(matrix.mult, source, image), Transfer(matrix.multTranspose, image, source)

    @property
    def entries(self) -> Array:
        return self.matrix.getValuesCSR()[2]

    def apply(self, values: Array, transpose: bool = False) -> Array:
        if values.ndim == 1:
            return self._products[transpose](values)
        if len(values) == 1:
            return self._products[transpose](values[0])[None]
        # All steps in one product, and so in one message to each neighbour.
        matrix = self._transpose if transpose else self.matrix
        sizes = matrix.getSizes()[1], (None, len(values))
        columns = PETSc.Mat().createDense(sizes, array=np.require(values, float, "CW").ravel(), comm=self.comm)
        product = matrix.matMult(columns)
        result = product.getDenseArray(readonly=True).T.copy() if self.shape[transpose] else np.zeros((len(values), 0))
        product.destroy()
        columns.destroy()
        return result

    def plus(self, factor: float, other: Operator) -> Operator:
        result = self.matrix.copy()
        result.axpy(factor, other.matrix)
        return SparseOperator(result)

    def diagonal(self) -> Array:
        return self.matrix.getDiagonal().array.copy()

    @cached_property
    def _transpose(self) -> PETSc.Mat:
        return self.matrix.transpose(PETSc.Mat())


class Cells:
    """Copies coefficients to the cells that share them, and sums the copies back."""

    def __init__(self, dofs: Array, size: int, comm: MPI.Comm) -> None:
        self.dofs, self.size, self.comm = dofs, size, comm
        self.count, self.width = dofs.shape
        self._copy = SparseOperator(from_rows(np.arange(dofs.size + 1), dofs.ravel(), np.ones(dofs.size), size, comm))

    def gather(self, values: Array) -> Array:
        return self._copy.apply(values).reshape(self.count, self.width)

    def scatter(self, values: Array) -> Array:
        return self._copy.apply(values.ravel(), transpose=True)


class CellwiseOperator(Operator):
    """A square operator kept as its cells' matrices, which hybridisation needs and a sparse sum would lose."""

    def __init__(self, blocks: Array, cells: Cells) -> None:
        self.blocks, self.cells, self.comm, self.shape = blocks, cells, cells.comm, (cells.size, cells.size)

    @property
    def entries(self) -> Array:
        return self.blocks

    @cached_property
    def matrix(self) -> PETSc.Mat:
        cell, row, column = np.nonzero(self.blocks)
        dofs = self.cells.dofs
        return from_entries(dofs[cell, row], dofs[cell, column], self.blocks[cell, row, column], self.shape, self.comm)

    def apply(self, values: Array, transpose: bool = False) -> Array:
        if values.ndim == 2:
            return np.array([self.apply(row, transpose) for row in values])
        return self.cells.scatter(multiply_blocks(self.blocks, self.cells.gather(values), transpose))

    def plus(self, factor: float, other: Operator) -> Operator:
        if isinstance(other, CellwiseOperator):
            return CellwiseOperator(self.blocks + factor * other.blocks, self.cells)
        return SparseOperator(self.matrix).plus(factor, other)

    def diagonal(self) -> Array:
        return self.cells.scatter(np.einsum("cii->ci", self.blocks))


def multiply_blocks(blocks: Array, vectors: Array, transpose: bool) -> Array:
    return np.einsum("cji,cj->ci" if transpose else "cij,cj->ci", blocks, vectors)


def select_rows(matrix: PETSc.Mat, rows: Array, factor: float = 1.0) -> SparseOperator:
    """The rows of `matrix` that a mask picks, times `factor`, without the entries that are zero."""
    pointers, columns, values = matrix.getValuesCSR()
    row = np.repeat(np.arange(rows.size), np.diff(pointers))
    kept = rows.ravel()[row] & (values != 0)
    counts = np.bincount(row[kept], minlength=rows.size)[rows.ravel()]
    pointers = np.concatenate([[0], np.cumsum(counts)])
    return SparseOperator(from_rows(pointers, columns[kept], factor * values[kept], matrix.getLocalSize()[1], matrix.comm.tompi4py()))


def block_diagonal(blocks: Array, comm: MPI.Comm) -> PETSc.Mat:
    count, width, _ = blocks.shape
    columns = offset(count * width, comm) + np.arange(count * width).reshape(count, 1, width)
    pointers = width * np.arange(count * width + 1)
    return from_rows(pointers, np.broadcast_to(columns, blocks.shape).ravel(), np.array(blocks).ravel(), count * width, comm)
