"""Operators on whole trajectories that act on each row by itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.matrices import as_vec, from_entries, from_rows, matrix_sum, offset
from fecontrol.linalg.operators import Operator
from fecontrol.parallel import Array, anywhere, largest

KEPT_ENTRIES = 8_000_000
"""Matrix entries per rank up to which the operators of different rows, and their factors, are kept."""
KEPT_AT_LEAST = 4
"""This many are kept however large they are."""
KEPT_IN_PARALLEL = 200
"""Each parallel factorisation holds MPI communicators, of which there are few."""
SAMPLE_STRIDE = 64
"""One in this many entries of the last row shows nearly every trajectory to be nonzero."""


class RowwiseOperator(ABC):
    """A linear map of trajectories that does not couple different times."""

    @abstractmethod
    def apply(self, trajectory: Array, transpose: bool = False) -> Array:
        """The image, as a new array."""

    @abstractmethod
    def matrix(self, weights: Array) -> PETSc.Mat:
        """The sparse matrix on flattened trajectories, with the block of each row multiplied by its weight."""


class Blocks(RowwiseOperator):
    """An operator for each row, which `build` makes on demand. If they are `constant`, the first serves for all."""

    def __init__(self, build: Callable[[int], Operator], constant: bool) -> None:
        self.constant = constant
        self._build = build
        self._kept: dict[int, Operator] = {}
        self._capacity = 1

    @classmethod
    def repeating(cls, operator: Operator) -> "Blocks":
        return cls(lambda row: operator, constant=True)

    def __getitem__(self, row: int) -> Operator:
        if self.constant:
            row = 0
        if row in self._kept:
            return self._kept[row]
        operator = self._build(row)
        if not self._kept and not self.constant:
            self._capacity = capacity(operator)
        if len(self._kept) < self._capacity:
            self._kept[row] = operator
        return operator

    def apply(self, trajectory: Array, transpose: bool = False) -> Array:
        if is_zero(trajectory, self[0].comm):
            return np.zeros((len(trajectory), self[0].shape[transpose]))
        if self.constant:
            return self[0].apply(trajectory, transpose)
        return np.array([self[row].apply(vector, transpose) for row, vector in enumerate(trajectory)])

    def matrix(self, weights: Array) -> PETSc.Mat:
        terms = [(row, row, weight, self[row]) for row, weight in enumerate(weights) if weight]
        return space_time(terms, len(weights))


class Weighted(RowwiseOperator):
    """`blocks` with each row multiplied by its entry of `factors`. Those with a factor of zero are never built."""

    def __init__(self, blocks: Blocks, factors: Array) -> None:
        self._blocks = blocks
        self._factors = factors
        self._rows: list[int] = np.flatnonzero(factors).tolist()

    def apply(self, trajectory: Array, transpose: bool = False) -> Array:
        result = np.zeros((len(trajectory), self._blocks[self._rows[0]].shape[transpose]))
        for row in self._rows:
            result[row] = self._factors[row] * self._blocks[row].apply(trajectory[row], transpose)
        return result

    def matrix(self, weights: Array) -> PETSc.Mat:
        return self._blocks.matrix(weights * self._factors)


class Scaled(RowwiseOperator):
    """An `operator` whose image is multiplied by a factor for each column, the `scale`."""

    def __init__(self, operator: RowwiseOperator, scale: Array) -> None:
        self._operator = operator
        self._scale = scale

    def apply(self, trajectory: Array, transpose: bool = False) -> Array:
        if transpose:
            return self._operator.apply(trajectory * self._scale, transpose)
        return self._operator.apply(trajectory) * self._scale

    def matrix(self, weights: Array) -> PETSc.Mat:
        matrix = self._operator.matrix(weights)
        matrix.diagonalScale(as_vec(np.tile(self._scale, len(weights)), matrix.comm))
        return matrix


class Sum(RowwiseOperator):
    def __init__(self, terms: Sequence[RowwiseOperator]) -> None:
        self._terms = terms

    @classmethod
    def of(cls, terms: Sequence[RowwiseOperator | None]) -> RowwiseOperator | None:
        """None stands for zero, and a single term for itself."""
        present = [term for term in terms if term is not None]
        return cls(present) if len(present) > 1 else next(iter(present), None)

    def apply(self, trajectory: Array, transpose: bool = False) -> Array:
        result = self._terms[0].apply(trajectory, transpose)
        for term in self._terms[1:]:
            result += term.apply(trajectory, transpose)
        return result

    def matrix(self, weights: Array) -> PETSc.Mat:
        return matrix_sum([term.matrix(weights) for term in self._terms])


class Tiles(RowwiseOperator):
    """`tiles[i][j]` maps the columns `sources[j]` of a trajectory to the columns `images[i]`. None stands for zero."""

    def __init__(
        self, tiles: Sequence[Sequence[RowwiseOperator | None]], images: Sequence[slice], sources: Sequence[slice]
    ) -> None:
        self._height = images[-1].stop
        self._width = sources[-1].stop
        self._tiles = [
            (tile, image, source)
            for row, image in zip(tiles, images, strict=True)
            for tile, source in zip(row, sources, strict=True)
            if tile is not None
        ]

    def apply(self, trajectory: Array, transpose: bool = False) -> Array:
        result = np.zeros((len(trajectory), self._width if transpose else self._height))
        for tile, image, source in self._tiles:
            if transpose:
                result[:, source] += tile.apply(trajectory[:, image], transpose)
            else:
                result[:, image] += tile.apply(trajectory[:, source])
        return result

    def matrix(self, weights: Array) -> PETSc.Mat:
        placed = []
        for tile, image, source in self._tiles:
            matrix = tile.matrix(weights)
            comm = matrix.comm.tompi4py()
            widened = matrix.matMult(selection(source, self._width, len(weights), comm))
            placed.append(selection(image, self._height, len(weights), comm).transposeMatMult(widened))
        return matrix_sum(placed)


def capacity(operator: Operator) -> int:
    """How many rows' worth of such an operator to keep. Later ones are rebuilt in each sweep."""
    entries = max(1.0, largest(operator.comm, operator.count))
    count = max(KEPT_AT_LEAST, int(KEPT_ENTRIES // entries))
    return count if operator.comm.size == 1 else min(count, KEPT_IN_PARALLEL)


def is_zero(trajectory: Array, comm: MPI.Comm) -> bool:
    """Whether a trajectory is zero on all ranks, as starting points are, so that a product with it can be skipped."""
    return not anywhere(comm, trajectory[-1, ::SAMPLE_STRIDE].any() or trajectory.any())


def selection(columns: slice, width: int, rows: int, comm: MPI.Comm, first: int | None = None) -> PETSc.Mat:
    """The matrix that picks these `columns` from a flattened trajectory, of which this rank has `rows` by `width`.

    It takes all rows, or the `first` so many.
    """
    picked = np.arange(rows * width).reshape(rows, width)[:first, columns].ravel() + offset(rows * width, comm)
    return from_rows(np.arange(len(picked) + 1), picked, np.ones(len(picked)), rows * width, comm)


def flattened(columns: Array, row: Array | int, starts: Array, rows: int) -> Array:
    """The places of global `columns` of a `row` in a flattened trajectory, whose ranks' columns have these `starts`.

    Each rank's share is contiguous, so a column's place depends on the rank that owns it.
    """
    owners = np.searchsorted(starts, columns, side="right") - 1
    return columns + starts[owners] * (rows - 1) + row * np.diff(starts)[owners]


def unflattened(places: Array, starts: Array, rows: int) -> tuple[Array, Array]:
    """The inverse of `flattened`: the rows and the global columns of these `places`."""
    owners = np.searchsorted(starts * rows, places, side="right") - 1
    row, column = np.divmod(places - starts[owners] * rows, np.diff(starts)[owners])
    return row, starts[owners] + column


def space_time(terms: list[tuple[int, int, float, Operator]], rows: int) -> PETSc.Mat:
    """The matrix on flattened trajectories that sums the `terms`.

    Each holds the row of the image, the row of the source, a factor and an operator.
    """
    _, _, first_factor, first = terms[0]
    if rows == len(terms) == 1:
        matrix = first.matrix.copy()
        matrix.scale(first_factor)
        return matrix
    height, width = first.shape
    top = offset(height * rows, first.comm)
    starts = first.matrix.getOwnershipRangesColumn()
    row_indices = []
    column_indices = []
    values = []
    for image_row, source_row, factor, operator in terms:
        pointers, columns, entries = operator.matrix.getValuesCSR()
        row_indices.append(top + image_row * height + np.repeat(np.arange(height), np.diff(pointers)))
        column_indices.append(flattened(columns, source_row, starts, rows))
        values.append(factor * entries)
    shape = (height * rows, width * rows)
    return from_entries(
        np.concatenate(row_indices), np.concatenate(column_indices), np.concatenate(values), shape, first.comm
    )
