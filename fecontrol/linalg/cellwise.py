"""Operators kept as their cells' matrices, which hybridisation needs and a sparse sum would lose.

The cell is the last index of every array here, so that NumPy's inner loops are long.
"""

from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.matrices import from_entries, from_rows, offset
from fecontrol.linalg.operators import Operator, SparseOperator
from fecontrol.linalg.scaling import or_one
from fecontrol.parallel import Array

BATCH_ENTRIES = 100_000
"""How many entries of the cells' matrices are worked on together, so that they stay in the cache."""
LEAST_BATCH = 16
"""The fewest cells in a batch, so that NumPy's inner loops do not vanish for large elements."""


class Cells:
    """Copies a distributed vector, of which this rank owns `size` entries, to the cells, and sums such copies back.

    `dofs[i, cell]` are global indices. A negative one stands for an entry that is always zero.
    """

    def __init__(self, dofs: Array, size: int, comm: MPI.Comm) -> None:
        self.dofs = dofs
        self.size = size
        self.comm = comm
        self.width, self.count = dofs.shape
        self._repeated: dict[int, Cells] = {}
        # The places refer to a local vector of the owned entries, then one zero, then the entries of other ranks.
        self._places = np.subtract(dofs, offset(size, comm), dtype=np.intp, order="C")
        foreign = (self._places < 0) | (self._places >= size)
        ghosts, numbers = np.unique(np.append(dofs[foreign], -1), return_inverse=True)
        self._places[foreign] = size + numbers[:-1]
        self._has_zeros = len(numbers) > 1
        self._local_size = size + len(ghosts)
        # The first row of this matrix is empty, and gives the zero. Each other row fetches one entry.
        pointers = np.append(0, np.arange(len(ghosts)))
        self._ghosts = SparseOperator(from_rows(pointers, ghosts[1:], np.ones(len(ghosts) - 1), size, comm))

    def repeated(self, stages: int) -> "Cells":
        """Those of a vector that has so many copies of each entry side by side."""
        if stages not in self._repeated:
            copies = stages * self.dofs[:, None] + np.arange(stages, dtype=self.dofs.dtype)[:, None]
            self._repeated[stages] = Cells(
                copies.reshape(stages * self.width, self.count), stages * self.size, self.comm
            )
        return self._repeated[stages]

    def gather(self, values: Array, start: int = 0) -> Array:
        """The copies of each cell's coefficients from `start` on."""
        if self.comm.size > 1:
            values = np.concatenate([values, self._ghosts.apply(values)])
        elif self._has_zeros:
            values = np.append(values, 0.0)
        return values.take(self._places[start:], mode="clip")

    def scatter(self, copies: Array, start: int = 0) -> Array:
        """For each entry, the sum of its `copies`, which cover each cell's coefficients from `start` on."""
        sums = np.bincount(self._places[start:].ravel(), copies.ravel(), self._local_size)
        sums = sums.astype(float, copy=False)  # A rank without cells gets integers.
        result = sums[: self.size]
        if self.comm.size > 1:
            result += self._ghosts.apply(sums[self.size :], transpose=True)
        return result

    def least(self, labels: Array) -> Array:
        """For each entry, the least of the `labels` of this rank's cells that hold it."""
        result = np.full(self._local_size, labels.max(initial=0))
        for places in self._places:
            np.minimum.at(result, places, labels)
        return result[: self.size]


class CellwiseOperator(Operator):
    """`blocks[i, j, cell]` covers a cell's last coefficients; the rest of its matrix is zero."""

    def __init__(self, blocks: Array, cells: Cells) -> None:
        self.blocks = blocks
        self.cells = cells
        self.start = cells.width - len(blocks)
        self.comm = cells.comm
        self.shape = (cells.size, cells.size)

    @property
    def entries(self) -> Array:
        return self.blocks

    @cached_property
    def matrix(self) -> PETSc.Mat:
        dofs = self.cells.dofs[self.start :]
        rows = np.where(self.blocks != 0, dofs[:, None], -1)
        return from_entries(rows, dofs, self.blocks, self.shape, self.comm)

    def apply(self, values: Array, transpose: bool = False) -> Array:
        if values.ndim == 1:
            images = multiply_blocks(self.blocks, self.cells.gather(values, self.start), transpose)
            return self.cells.scatter(images, self.start)
        if len(values) == 1:
            return self.apply(values[0], transpose)[None]
        return np.array([self.apply(row, transpose) for row in values])

    def plus(self, factor: float, other: Operator) -> Operator:
        if not isinstance(other, CellwiseOperator) or other.start < self.start:
            return SparseOperator(self.matrix).plus(factor, other)
        blocks = self.blocks.copy()
        start = other.start - self.start
        blocks[start:, start:] += factor * other.blocks
        return CellwiseOperator(blocks, self.cells)

    def diagonal(self) -> Array:
        return self.cells.scatter(np.einsum("iic->ic", self.blocks), self.start)


def batches(blocks: Array) -> Iterator[tuple[slice, slice, slice]]:
    """Indices that cut `blocks` into pieces that fit the cache."""
    count = max(LEAST_BATCH, BATCH_ENTRIES // len(blocks) ** 2)
    for first in range(0, blocks.shape[2], count):
        yield np.s_[:, :, first : first + count]


def unit_sizes(blocks: Array, alike: int) -> Array:
    """Sizes s[i, cell] such that blocks[i, j] / (s[i] s[j]) does not depend on the units of flux and state.

    The first `alike` coefficients share a unit. Each later one takes the root of an estimate of its pivot.
    """
    pivots = np.empty(blocks.shape[1:])
    pivots[:alike] = or_one(abs(blocks[:alike, :alike]).max(axis=(0, 1)))
    for i in range(alike, len(blocks)):
        fill = abs(blocks[i, :i] * blocks[:i, i]) / pivots[:i]
        pivots[i] = or_one(abs(blocks[i, i]) + fill.max(axis=0))
    return np.sqrt(pivots)


def multiply_blocks(blocks: Array, vectors: Array, transpose: bool) -> Array:
    """Each cell's matrix, or its transpose, times that cell's column of `vectors`."""
    if transpose:
        return np.einsum("jic,jc->ic", blocks, vectors)
    return np.einsum("ijc,jc->ic", blocks, vectors)
