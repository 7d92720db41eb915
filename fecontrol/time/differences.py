"""The derivative D of a marching scheme, and the system that it makes of the rows of each step."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from fecontrol.linalg.operators import Operator
from fecontrol.linalg.stages import coupled, interleaved, separated
from fecontrol.parallel import Array
from fecontrol.time.scheme import Masses

type Entries = list[tuple[int, float]]
"""Columns of a row, each with its entry."""


class Differences:
    """A `derivative` that couples the rows of each step to each other and to earlier ones, but to no later ones.

    The system of a step has each row multiplied by its share of the step's weight. Its plain transpose is then the
    transpose in the weighted inner product.

    Args:
        derivative: The matrix D.
        weights: Those of the rows.
        stages: The rows of a step.

    Attributes:
        shifts: The diagonal of D.
        shares: Those of a step's rows in its weight.
    """

    def __init__(self, derivative: scipy.sparse.csr_array, weights: Array, stages: int) -> None:
        self.weights = weights
        self.stages = stages
        self.shifts = derivative.diagonal()
        self.shares = weights[:stages] / weights[:stages].sum()
        adjoint = scipy.sparse.diags_array(1 / weights) @ derivative.T @ scipy.sparse.diags_array(weights)
        self._matrices = {False: derivative, True: adjoint.tocsr()}

    def matrix(self, transpose: bool = False) -> scipy.sparse.csr_array:
        return self._matrices[transpose]

    def rows_of(self, step: int) -> range:
        return range(step * self.stages, (step + 1) * self.stages)

    def entries(self, row: int, transpose: bool = False) -> Entries:
        matrix = self._matrices[transpose]
        places = slice(matrix.indptr[row], matrix.indptr[row + 1])
        return list(zip(matrix.indices[places].tolist(), matrix.data[places].tolist(), strict=True))

    def passed(self, row: int, transpose: bool = False) -> Entries:
        """Those of the `entries` whose rows a sweep has passed when it comes to this one."""
        own = self.rows_of(row // self.stages)
        return [(other, factor) for other, factor in self.entries(row, transpose) if other not in own]

    def block(self, step: int, stiffness: Callable[[int], Operator], masses: Masses | None) -> Operator:
        """The matrix of a `step`, for the `stiffness` of each row."""
        rows = self.rows_of(step)
        if masses is None:
            return stiffness(rows[0])
        diagonal = {row: stiffness(row).plus(self.shifts[row], masses.own[row]) for row in rows}
        if self.stages == 1:
            return diagonal[step]
        tiles = []
        for row, share in zip(rows, self.shares, strict=True):
            factors = dict(self.entries(row))
            own = share, diagonal[row]
            tiles.append([own if other == row else (share * factors[other], masses.partner[row]) for other in rows])
        return coupled(tiles)

    def weighted(self, loads: Array) -> Array:
        """The right-hand side for a step's `block`, from a row of `loads` for each of its own."""
        return loads[0] if self.stages == 1 else interleaved(loads * self.shares[:, None])

    def packed(self, states: Array) -> Array:
        """The unknowns of a step's `block`, from its rows."""
        return np.array(interleaved(states))

    def unpacked(self, unknowns: Array) -> Array:
        """The inverse of `packed`."""
        return separated(unknowns, self.stages)
