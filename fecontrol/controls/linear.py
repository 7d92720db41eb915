"""A linear control, whose mass matrix is not diagonal."""

from collections.abc import Callable

import dolfinx
import numpy as np

from fecontrol.controls.consistent import ConsistentControl
from fecontrol.controls.projection import Definition
from fecontrol.errors import ConvergenceError
from fecontrol.linalg.operators import BATCH
from fecontrol.mesh.parts import Part
from fecontrol.parallel import Array, largest
from fecontrol.time.assembly import Assembler

STEPS_PER_CHECK = 6
"""The projection's iteration takes this many steps between two reductions over the ranks."""
MOST_CHECKS = 400
"""Far more than the iteration needs on any cell shape."""
SETTLED = 3e-14
"""The relative change, some hundred roundings, at which that iteration ends."""
THRESHOLD_SHARE = 0.1
"""A control that an L1 cost makes zero has no size of its own, and takes this share of the cost's threshold."""


class LinearControl(ConsistentControl):
    """A linear control under the consistent mass matrix. Bounds hold at the nodes, and |u| is integrated by nodes.

    The projection is then a small quadratic programme. The lumped mass matrix preconditions it
    with a condition number that depends on the cell's shape alone, so a fixed accelerated iteration
    solves it to rounding, for a batch of steps at once and without inner products.
    """

    def __init__(
        self,
        definition: Definition,
        part: Part,
        assembler: Assembler,
        space: dolfinx.fem.FunctionSpace,
    ) -> None:
        super().__init__(definition, part, assembler, space)
        # This is the condition number of one cell's mass matrix under its lumped one.
        condition = part.dimension + 2 if assembler.mesh.ufl_cell().is_simplex else 3**part.dimension
        self._root = np.sqrt(condition)
        self._latest: Array = self.zeros()

    def pointwise(self, preimage: Array, shift: Array) -> Array:
        moments = self._moments(preimage) + shift[:, None] * self.weights
        if not self.kinked:
            return self._free_solve(moments, self.present)
        momentum = (self._root - 1) / (self._root + 1)

        def advance(steps: slice, current: Array, previous: Array) -> Array:
            """A step of Nesterov's accelerated projected gradient method."""
            ahead = current + momentum * (current - previous)
            return self._clip(ahead + (moments[steps] - self.gram(ahead)) * self.inverse, steps)

        # A result of zero has no size to settle against, so the start lends a rounding of its own.
        rounding = np.finfo(float).eps * largest(self.assembler.comm, abs(self._latest))
        self._latest = self._fixed_point(advance, self._latest, THRESHOLD_SHARE * self.threshold + rounding)
        return self._latest

    def _free_solve(self, moments: Array, free: Array) -> Array:
        scale = np.broadcast_to((2 * self._root / (self._root + 1)) ** 2 * self.inverse * free, moments.shape)
        momentum = ((self._root - 1) / (self._root + 1)) ** 2

        def advance(steps: slice, current: Array, previous: Array) -> Array:
            """A step of Chebyshev's method, with the coefficients that it tends to."""
            return current + momentum * (current - previous) + (moments[steps] - self.gram(current)) * scale[steps]

        return self._fixed_point(advance, moments * self.inverse * free)

    def _fixed_point(self, advance: Callable[[slice, Array, Array], Array], start: Array, floor: float = 0.0) -> Array:
        """Iterate from `start` until the change is small beside the values plus a `floor`."""
        comm = self.assembler.comm
        result = np.empty(start.shape)
        for first in range(0, len(start), BATCH):
            steps = slice(first, first + BATCH)
            current = start[steps]
            previous = current
            for _ in range(MOST_CHECKS):
                for _ in range(STEPS_PER_CHECK):
                    following = advance(steps, current, previous)
                    previous = current
                    current = following
                if not largest(comm, abs(current - previous)) > SETTLED * (largest(comm, abs(current)) + floor):
                    break
            else:
                raise ConvergenceError("the projection of the linear control does not converge")
            result[steps] = current
        return result
