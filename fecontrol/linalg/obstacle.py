"""The obstacle problem: minimise  x' G x / 2 - q' x + sum of t |x|  between bounds, for a sparse definite G.

The primal-dual active set method solves it exactly. Each unknown is held at a kink, or is free between two.
That method frees one layer of nodes in a step, so a start that is far off first follows a path on which springs of
rising stiffness hold the unknowns. A soft spring lets the active set move by many layers at once.
"""

import zlib
from dataclasses import dataclass

import numpy as np

from fecontrol.errors import ConvergenceError
from fecontrol.linalg.components import ROUNDING
from fecontrol.linalg.matrices import diagonal_matrix
from fecontrol.linalg.operators import Operator, SparseOperator
from fecontrol.linalg.plans import Structure
from fecontrol.linalg.solvers import ConstrainedSolver, Solver
from fecontrol.parallel import Array, anywhere, largest, total

PATIENCE = 5
"""After this many steps, the start is taken to be far off."""
STIFFENING = 10
"""The factor between the springs along the path."""
STEPS_PER_SPRING = 2
MOST_STEPS = 1000
"""Far more than follow the path."""
OVERSTEP = 1e-13
"""A free unknown may leave its piece by this share of the largest, which is rounding."""


@dataclass(frozen=True)
class Kinks:
    """The bounds of each unknown, and the factor t on its absolute value."""

    lower: Array
    upper: Array
    thresholds: Array

    def piece(self, values: Array, rising: Array) -> tuple[Array, Array]:
        """The ends of the piece that holds each value. From zero, it is the upper one where a value is `rising`."""
        positive = (values > 0) | ((values == 0) & rising)
        split = self.thresholds > 0
        floor = np.where(split & positive, np.maximum(self.lower, 0), self.lower)
        ceiling = np.where(split & ~positive, np.minimum(self.upper, 0), self.upper)
        return floor, ceiling


class Obstacle:
    """Problems with one `operator` G of this `structure`. It keeps the factors for the last set of held unknowns."""

    def __init__(self, operator: Operator, structure: Structure) -> None:
        self._operator = operator
        self._structure = structure
        self._comm = operator.comm
        self._diagonal = operator.diagonal()
        self._factors: tuple[Array, Solver] | None = None

    def solver(self, held: Array) -> Solver:
        """The inverse of G on the unknowns that are not `held`."""
        if self._factors is None or anywhere(self._comm, held != self._factors[0]):
            self._factors = None
            self._factors = held, ConstrainedSolver(self._operator, held, self._structure)
        return self._factors[1]

    def minimizer(self, load: Array, kinks: Kinks, start: Array) -> Array:
        values = np.clip(start, kinks.lower, kinks.upper)
        floor, ceiling = kinks.piece(values, np.ones(len(values), dtype=bool))
        held = (values == floor) | (values == ceiling)
        pieces = np.where(held, values, (floor, ceiling))
        softness = [0.0] * PATIENCE + self._path()
        seen = set()
        random = np.random.default_rng(self._comm.rank)
        for step in range(MOST_STEPS):
            compliance = softness[step] if step < len(softness) else 0.0
            values = self._solve(load, kinks, pieces, values, compliance)
            following = self._following(load, kinks, pieces, values)
            if not compliance and not anywhere(self._comm, following != pieces):
                return np.clip(values, *pieces)
            fingerprint = (compliance, *self._comm.allgather(zlib.crc32(following)))
            if fingerprint in seen:
                # Changing all unknowns at once can cycle, which changing a random half of them ends.
                following = np.where(random.random(len(values)) < 0.5, following, pieces)
            seen.add(fingerprint)
            pieces = following
        raise ConvergenceError("the projection of the control does not converge")

    def _path(self) -> list[float]:
        """The springs' compliance over that of the diagonal. The first lets the active set cross the whole mesh."""
        softest = total(self._comm, self._diagonal > 0) ** (2 / self._structure.dimension)
        levels = int(np.log(softest) / np.log(STIFFENING))
        return [float(STIFFENING**level) for level in range(levels, -1, -1) for _ in range(STEPS_PER_SPRING)]

    def _solve(self, load: Array, kinks: Kinks, pieces: Array, values: Array, compliance: float) -> Array:
        floor, ceiling = pieces
        held = floor == ceiling
        values = np.where(held, floor, values)
        force = load - self._operator.apply(values)
        force -= kinks.thresholds * np.where(held, np.sign(floor), np.where(floor >= 0, 1, -1))
        if not compliance:
            return values + self.solver(held).solve(force)
        springs = SparseOperator(diagonal_matrix(held * self._diagonal, self._comm))
        softened = self._operator.plus(1 / compliance, springs)
        return values + ConstrainedSolver(softened, kinks.lower == kinks.upper, self._structure).solve(force)

    def _following(self, load: Array, kinks: Kinks, pieces: Array, values: Array) -> Array:
        """An unknown that has left its piece is held at the end, and a held one goes where its force points."""
        floor, ceiling = pieces
        held = floor == ceiling
        size = largest(self._comm, abs(values))
        force = load - self._operator.apply(values)
        rounding = ROUNDING * (abs(load) + self._diagonal * size)
        rising = (floor < kinks.upper) & (force - np.where(floor >= 0, 1, -1) * kinks.thresholds > rounding)
        falling = (floor > kinks.lower) & (force - np.where(floor > 0, 1, -1) * kinks.thresholds < -rounding)
        inside = np.clip(values, floor, ceiling)
        stopped = ~held & (abs(values - inside) > OVERSTEP * size)
        freed = held & (rising | falling)
        return np.where(freed, kinks.piece(floor, rising), np.where(stopped, inside, pieces))
