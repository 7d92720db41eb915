"""Preconditioned conjugate gradients on a reduced Newton system.

The states and adjoints of the directions are summed along with them. Solving for these afresh would add a rounding
that the barrier's stiffness magnifies.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fecontrol.linalg.failures import BudgetError
from fecontrol.optimization.interior_point.reduced import ReducedSystem, Response
from fecontrol.optimization.steps.newton_system import Border, Stiffnesses
from fecontrol.parallel import Array, total

FINEST_ACCURACY = 1e-11
"""The sweeps leave an error of this size."""
MOST_ITERATIONS = 1000
"""After so many in one solve, CG has failed."""
KEPT_PER_ITERATION = 25
"""The work on so many kept directions weighs as much as the rest of an iteration."""
ROUGHEST_ACCURACY = 0.03
"""The kept directions alone would often meet a rougher one, with a step that the barrier cuts short."""


class Correction(NamedTuple):
    """What a preconditioner makes of a residual.

    Attributes:
        square: The product of the two.
        complete: Returns the vector and its states. The last correction of a solve is spared this.
    """

    square: float
    complete: Callable[[], tuple[Array, Array]]


class Direction(NamedTuple):
    """A `response`, and the product of its vector with its image."""

    response: Response
    curvature: float


class ConjugateSystem(ReducedSystem):
    """A subclass gives the preconditioner, which must hold the dense rows exactly.

    Attributes:
        memory: So many of the first directions serve all loads of one matrix. They hold its outlying eigenvectors.
        kept: These directions, which are conjugate to one another.
    """

    memory: int

    @abstractmethod
    def precondition(self, residual: Array) -> Correction: ...

    def factorize(self, l2: float, stiffnesses: Stiffnesses, borders: Sequence[Border] = ()) -> None:
        super().factorize(l2, stiffnesses, borders)
        self._convex = True
        self.kept: list[Direction] = []

    def convex(self) -> bool:
        return self._convex

    def close(self) -> None:
        self.kept = []

    def improve(self, solution: Response, load: Array, accuracy: float) -> None:
        """The `accuracy` is that of the change in the norm of the matrix, or else that of the residual.

        The first is met sooner as a rule. But under a tiny cost, rounding alone has a large share of that norm.
        """
        accuracy = float(np.clip(accuracy, FINEST_ACCURACY, ROUGHEST_ACCURACY))
        small_residual = accuracy * self._norms(load - solution.image)
        energy = self._meet_dense_rows(solution, load) if self.borders else 0.0
        for direction in self.kept:
            energy += self._descend(solution, load, direction)
        latest: list[Direction] = []
        first = self.iterations
        while True:
            residual = load - solution.image
            correction = self.precondition(residual)
            allowed = ROUGHEST_ACCURACY if np.all(self._norms(residual) <= small_residual) else accuracy
            if not correction.square > allowed**2 * energy:
                return
            taken = self.iterations - first
            if taken >= MOST_ITERATIONS or taken * (1 + len(self.kept) / KEPT_PER_ITERATION) >= self.budget:
                raise BudgetError("the Newton step needs too many conjugate gradient iterations")
            self.iterations += 1
            direction = self._conjugate(correction, [*self.kept, *latest])
            if not direction.curvature > 0:
                self._convex = False
                if not energy:
                    solution.add(1.0, direction.response)
                return
            energy += self._descend(solution, load, direction)
            if len(self.kept) < self.memory:
                self.kept.append(direction)
            else:
                latest = [direction]

    def _norms(self, residual: Array) -> Array:
        """That of each control's rows."""
        return self.system.control_norms(self.coordinates.spread(residual) / self.row_weights)

    def _meet_dense_rows(self, solution: Response, load: Array) -> float:
        """Once these hold, the matrix is definite on what is left. Returns the energy of the change."""
        residual = load - solution.image
        change = self.respond(*self.precondition(residual).complete())
        solution.add(1.0, change)
        count = len(self.coordinates.rows)
        return abs(total(self.comm, change.vector @ change.image - 2 * change.vector[count:] @ residual[count:]))

    def _conjugate(self, correction: Correction, earlier: Sequence[Direction]) -> Direction:
        vector, states = correction.complete()
        for other, curvature in earlier:
            share = total(self.comm, vector @ other.image) / curvature
            vector -= share * other.vector
            states -= share * other.states
        response = self.respond(vector, states)
        return Direction(response, total(self.comm, vector @ response.image))

    def _descend(self, solution: Response, load: Array, direction: Direction) -> float:
        """Move to the minimum along a `direction`, and return the energy of that change."""
        slope = total(self.comm, direction.response.vector @ (load - solution.image))
        solution.add(slope / direction.curvature, direction.response)
        return slope**2 / direction.curvature
