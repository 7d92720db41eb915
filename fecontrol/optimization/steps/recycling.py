"""What conjugate gradients keep of their products, where the Hessian dwarfs the control's cost.

Such a Hessian has a few large eigenvalues, which CG finds again and again: within a step because rounding brings them
back, and in each new step because it starts afresh. Both kinds of memory are bounded, and keep what came first.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fecontrol.controls.base import LinearMap
from fecontrol.parallel import Array, summed, total
from fecontrol.system.system import System

KEPT_TRAJECTORIES = 2
"""Each kind of memory may be as large as so many trajectories of the state."""
KEPT_NUMBERS = 4_000_000
"""It may hold so many numbers on each rank in any case."""
MOST_VECTORS = 600
"""With more, their own algebra would outweigh the solves that they save."""
LEAST_PIVOT = 1e-8
"""A product whose curvature the earlier ones explain up to this share would add only rounding."""
LEAST_COST = 1e-13
"""The preconditioner subtracts, and so cannot resolve a cost below this share of the largest curvature."""


class Columns:
    """Packs the control's trajectories into vectors of the entries that can change, which on a boundary are few.

    Attributes:
        count: The number of those entries on all ranks.
        own_count: That on this rank.
        capacity: How many vectors may be kept.
    """

    def __init__(self, system: System) -> None:
        scheme = system.assembler.scheme
        self.comm = system.assembler.comm
        self._variable = system.control.variable
        self._entries = self._variable.distinct(scheme.rows) & system.control.support
        self._row_weights = scheme.weights
        self.own_count = int(np.count_nonzero(self._entries))
        self.count = int(total(self.comm, self.own_count))
        state = scheme.rows * total(self.comm, system.equation.size)
        room = max(KEPT_TRAJECTORIES * state, KEPT_NUMBERS * self.comm.size)
        self.capacity = int(min(room // max(2 * self.count, 1), self.count, MOST_VECTORS))

    @cached_property
    def weights(self) -> Array:
        """Those in time, for each entry on this rank."""
        return np.where(self._variable.steady, self._row_weights.sum(), self._row_weights[:, None])[self._entries]

    def pack(self, trajectory: Array) -> Array:
        return trajectory[self._entries]

    def unpack(self, vector: Array) -> Array:
        trajectory = np.zeros(self._entries.shape)
        trajectory[self._entries] = vector
        return self._variable.completed(trajectory)


class Vectors:
    """A list of packed vectors as the rows of one array, up to the capacity of the `columns`."""

    def __init__(self, columns: Columns) -> None:
        # Rows that are never written take no memory.
        self._storage = np.empty((columns.capacity, columns.own_count))
        self.rows = self._storage[:0]

    @property
    def full(self) -> bool:
        return len(self.rows) == len(self._storage)

    def append(self, vector: Array) -> None:
        self.rows = self._storage[: len(self.rows) + 1]
        self.rows[-1] = vector


class LowRankHessian:
    """The Nystrom approximation L L' of a reduced Hessian H, from the products that were made with it.

    It holds for any active set and any cost. Once its rank is that of H, it is the dense reduced Hessian.
    """

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self._factor = Vectors(columns)

    def learn(self, direction: Array, image: Array) -> None:
        """Take note that H maps this `direction` to this `image`: a step of Cholesky's factorisation."""
        if self._factor.full:
            return
        columns = self._columns
        weighted = columns.pack(direction) * columns.weights
        packed = columns.pack(image)
        remainder = packed - summed(columns.comm, self._factor.rows @ weighted) @ self._factor.rows
        curvature, pivot = summed(columns.comm, [weighted @ packed, weighted @ remainder])
        if pivot > LEAST_PIVOT * abs(curvature):
            self._factor.append(remainder / np.sqrt(pivot))

    def inverse(self, derivative: LinearMap, l2: float) -> Callable[[Array], Array] | None:
        """Applies l2 inv(l2 + L L' P') by Woodbury's identity, to packed pairs (P' r, r). None while L is empty."""
        columns = self._columns
        factor = self._factor.rows
        if not len(factor):
            return None
        images = np.array([columns.pack(derivative(columns.unpack(row))) for row in factor]) * columns.weights
        gram = summed(columns.comm, images @ factor.T)
        # One rank's rounding must decide for all.
        curvatures, modes = columns.comm.bcast(np.linalg.eigh((gram + gram.T) / 2))
        shifted = np.maximum(curvatures, 0) + max(l2, LEAST_COST * curvatures[-1])

        def apply(pair: Array) -> Array:
            amounts = modes @ (summed(columns.comm, factor @ pair[0]) @ modes / shifted)
            return pair - [amounts @ images, amounts @ factor]

        return apply


class Orthogonalizer:
    """Keeps each preconditioned residual of one CG run orthogonal to the earlier residuals, as theory has it."""

    def __init__(self, columns: Columns) -> None:
        self._comm = columns.comm
        self._images = Vectors(columns)
        self._vectors = Vectors(columns)

    def corrected(self, preconditioned: Array, residual: Array) -> Array:
        """Both arguments and the result are packed pairs (P' r, r)."""
        shares = summed(self._comm, self._vectors.rows @ residual[0])
        result = preconditioned - [shares @ self._images.rows, shares @ self._vectors.rows]
        square = total(self._comm, result[1] @ residual[0])
        if square > 0 and not self._vectors.full:
            self._images.append(result[0] / np.sqrt(square))
            self._vectors.append(result[1] / np.sqrt(square))
        return result
