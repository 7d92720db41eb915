"""Distributed linear maps that act on arrays of owned coefficients, a vector or a row for each step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.matrices import Comm
from fecontrol.parallel import Array, anywhere

BATCH = 64
"""How many steps are worked on together, so that they stay in the cache."""
SKEW = 1e-12
"""Up to this relative difference from its transpose, a matrix is symmetric but for rounding."""
BATCHED_SIZE = 5000
"""From this many rows or columns on a rank, PETSc's product with a batch of steps copies too much."""


class Transfer:
    """Runs a PETSc method of (input, output) vectors on NumPy arrays, which are of these local `sizes`."""

    def __init__(self, method: Callable[[PETSc.Vec, PETSc.Vec], None], sizes: tuple[int, int], comm: Comm) -> None:
        source_size, image_size = sizes
        self._method = method
        self._image_size = image_size
        # These arrays are never touched, so they take no memory.
        self._source = PETSc.Vec().createWithArray(np.empty(source_size), comm=comm)
        self._image = PETSc.Vec().createWithArray(np.empty(image_size), comm=comm)

    def __call__(self, values: Array, result: Array | None = None) -> Array:
        if result is None:
            result = np.empty(self._image_size)
        if not values.flags.carray or values.dtype != float:
            values = np.array(values, float)
        self._source.placeArray(values)
        self._image.placeArray(result)
        try:
            self._method(self._source, self._image)
        finally:
            self._source.resetArray()
            self._image.resetArray()
        return result


class Operator(ABC):
    """A linear map whose rows and columns are spread over the ranks of `comm`."""

    comm: MPI.Comm
    matrix: PETSc.Mat
    """The operator as a sparse matrix."""
    shape: tuple[int, int]
    """The numbers of rows and columns this rank owns."""

    @property
    @abstractmethod
    def entries(self) -> Array:
        """The numbers this rank stores."""

    @property
    def count(self) -> float:
        """How many they are."""
        return self.entries.size

    @abstractmethod
    def apply(self, values: Array, transpose: bool = False) -> Array:
        """The image of a vector, or of each row of `values`."""

    @abstractmethod
    def plus(self, factor: float, other: "Operator") -> "Operator":
        """A new operator: this one plus `factor` times the `other`."""

    @abstractmethod
    def diagonal(self) -> Array:
        """The diagonal entries in this rank's rows."""

    @cached_property
    def symmetric(self) -> bool:
        """Whether the operator and its transpose agree on a random vector.

        Each unknown is measured in its own unit, or large rows and blocks would hide the others.
        """
        probe = np.random.default_rng(self.comm.rank).uniform(-1, 1, self.shape[1])
        sizes = np.sqrt(abs(self.diagonal()))
        if anywhere(self.comm, sizes == 0):
            # An unknown without a diagonal entry takes its size from those that it is coupled to.
            inverse = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
            coupled = abs(self.apply(probe * inverse)) + abs(self.apply(probe[::-1] * inverse))
            sizes = np.where(sizes > 0, sizes, coupled)
        probe /= np.where(sizes > 0, sizes, 1)
        image = self.apply(probe)
        rounding = SKEW * (sizes + abs(image))
        return not anywhere(self.comm, ~(abs(image - self.apply(probe, True)) <= rounding))


class SparseOperator(Operator):
    """An operator that is kept as a PETSc matrix."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self.comm = matrix.comm.tompi4py()
        self.shape = matrix.getLocalSize()
        self._product = Transfer(matrix.mult, self.shape[::-1], self.comm)
        self._transposed_product = Transfer(matrix.multTranspose, self.shape, self.comm)

    @property
    def entries(self) -> Array:
        return self.matrix.getValuesCSR()[2]

    @property
    def count(self) -> float:
        return self.matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]

    def apply(self, values: Array, transpose: bool = False) -> Array:
        product = self._transposed_product if transpose else self._product
        if values.ndim == 1:
            return product(values)
        if len(values) == 1:
            return product(values[0])[None]
        height, width = self.shape
        result = np.empty((len(values), width if transpose else height))
        if self._row_by_row:
            for row, image in zip(values, result, strict=True):
                product(row, image)
        elif transpose:
            _multiply_in_batches(self._transpose, values, result, self.comm)
        else:
            _multiply_in_batches(self.matrix, values, result, self.comm)
        return result

    def plus(self, factor: float, other: Operator) -> Operator:
        result = self.matrix.copy()
        result.axpy(factor, other.matrix)
        return SparseOperator(result)

    def diagonal(self) -> Array:
        return self.matrix.getDiagonal().array.copy()

    @cached_property
    def _row_by_row(self) -> bool:
        """PETSc's dense product crashes on a rank without entries, and copies too much when there are many."""
        return anywhere(self.comm, not all(0 < size < BATCHED_SIZE for size in self.shape))

    @cached_property
    def _transpose(self) -> PETSc.Mat:
        return self.matrix.transpose(PETSc.Mat())


class Transposed(Operator):
    """The transpose of an `operator`. It makes a matrix of its own only if one is asked for."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.comm = operator.comm
        self.shape = (operator.shape[1], operator.shape[0])

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return self.operator.matrix.transpose(PETSc.Mat())

    @property
    def entries(self) -> Array:
        return self.operator.entries

    @property
    def count(self) -> float:
        return self.operator.count

    def apply(self, values: Array, transpose: bool = False) -> Array:
        return self.operator.apply(values, not transpose)

    def plus(self, factor: float, other: Operator) -> Operator:
        return SparseOperator(self.matrix).plus(factor, other)

    def diagonal(self) -> Array:
        return self.operator.diagonal()


def transposed_matrix(operator: Operator) -> PETSc.Mat:
    return operator.operator.matrix if isinstance(operator, Transposed) else operator.matrix.transpose(PETSc.Mat())


def _multiply_in_batches(matrix: PETSc.Mat, values: Array, result: Array, comm: MPI.Comm) -> None:
    """Fill `result` with one product for each batch of steps, and so with one message to each neighbour."""
    for first in range(0, len(values), BATCH):
        batch = np.require(values[first : first + BATCH], float, ["C", "W"])
        sizes = (matrix.getSizes()[1], (None, len(batch)))
        columns = PETSc.Mat().createDense(sizes, array=batch.ravel(), comm=comm)
        product = matrix.matMult(columns)
        result[first : first + BATCH] = product.getDenseArray(readonly=True).T
        product.destroy()
        columns.destroy()
