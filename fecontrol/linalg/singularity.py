"""Tell a singular matrix from one that is only ill-conditioned, and solve what can be solved with it.

Rounding turns a zero pivot into a tiny one, so a factorisation of a singular matrix mostly succeeds.
Inverse iteration then finds vectors x and y with  y' A x  at the level of rounding, in the scaling that
gives A rows of size one. No regular matrix whose solutions have a correct digit gets there.

A load that is orthogonal to y has solutions, which differ by multiples of x. An enclosed flow is like
that: neither its loads nor its objective see the constant in the pressure. Any other load is refused.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.failures import LinearSolveError
from fecontrol.linalg.operators import SparseOperator
from fecontrol.linalg.scaling import Scaling, equilibration, magnitudes, or_one
from fecontrol.parallel import Array, largest, smallest, summed, total

type Solve = Callable[[Array, bool], Array]
"""Of a load, and of whether to transpose."""

EPSILON = float(np.finfo(float).eps)
ROUNDED_ZERO = 4 * EPSILON
"""A smallest singular value below this is what the rounding of the entries makes of zero."""
CONTRAST = 1e6
"""A diagonal that spreads further than this explains a small singular value, so only EPSILON counts as zero."""
RESONANCE = 200 * EPSILON
"""How far a computed eigenvalue may miss. Only a mode that waves gets that allowance."""
CLEARANCE = 10 * RESONANCE
"""A Rayleigh quotient above this is too far from zero to come from a singular matrix."""
INVERSE_ITERATIONS = 2
"""How many solves with the matrix, and with its transpose, are spent on each mode."""
WAVINESS = 1e-10
"""The energy of a mode's differences beyond which a singular value near zero must come from cancellation."""
SUSPICIOUS_GROWTH = 1e10
"""A random load with entries of size one has a shorter solution, unless the matrix deserves a closer look."""
MOST_FREE_MODES = 8
"""A body has six rigid motions. Many more free modes than that are a mistake in any case."""
CONSISTENCY = 1e-13
"""The part of a load that no solution balances counts as rounding up to this, relative to the solutions."""

GREATEST_GAIN = 1e4 / EPSILON
"""A pivot that rounding has left smaller than the inverse of this lets a load's rounding swamp the solution."""

NEARLY_SINGULAR = 100 * EPSILON
"""Below this singular value, rounding may change a solution by a per cent or more."""

_ARBITRARY = (
    "the state equation is singular, so a part of its solution, such as the constant in a pressure, is arbitrary"
)
_CAUSES = (
    "a constant, a pressure or a rigid motion that no boundary condition fixes, "
    "a reaction at an eigenvalue, a nonlinear term without a slope at the guess, "
    "or a contrast of coefficients that double precision cannot resolve"
)


def singular(finding: str = "its solution is not unique", causes: str = _CAUSES) -> LinearSolveError:
    return LinearSolveError(f"the state equation is singular: {finding}. Look for {causes}")


@dataclass
class Experience:
    """What the solves with the singular or nearly singular matrices of one equation have shown.

    Near convergence a load is a residual, all rounding, so only earlier solutions can say how large rounding is.
    """

    longest: dict[bool, float] = field(default_factory=lambda: {False: 0.0, True: 0.0})
    """The norms of the longest solutions, by whether they are of the transpose."""
    warnings: set[str] = field(default_factory=set)
    multigrid_failed: bool = False
    """A factorisation had to take over, and so will for the next matrix of a user's equation."""

    @property
    def has_free_mode(self) -> bool:
        """Whether a load has been solved for in spite of a free mode."""
        return _ARBITRARY in self.warnings

    def warn_once(self, message: str, comm: MPI.Comm) -> None:
        if message not in self.warnings and comm.rank == 0:
            logging.getLogger("fecontrol").warning(message)
        self.warnings.add(message)


@dataclass(frozen=True)
class Probe:
    """What one solve with a random load shows of a factorisation.

    Attributes:
        suspicious: The matrix may be singular, so the search for its null spaces is worth some more solves.
        backward_error: The residual over the solution, where the rows have size one.
    """

    suspicious: bool
    backward_error: float

    @classmethod
    def of(cls, matrix: PETSc.Mat, symmetric: bool, solve: Solve) -> "Probe":
        operator = SparseOperator(matrix)
        load = np.random.default_rng(operator.comm.rank).uniform(-1, 1, operator.shape[0])
        weights = np.sqrt(or_one(abs(operator.diagonal()) + abs(operator.apply(load))))
        result = solve(weights * load, False)
        with np.errstate(all="ignore"):
            residual = operator.apply(result) / weights - load
            result *= weights
            square, energy, miss = summed(operator.comm, [result @ result, result @ load, residual @ residual])
            short = square < SUSPICIOUS_GROWTH**2
            # Rayleigh's quotient clears the long solutions of a fine mesh.
            cleared = symmetric and abs(energy) > CLEARANCE * square
            return cls(suspicious=not (short or cleared), backward_error=float(np.sqrt(miss / or_one(square))))


class NullSpaces:
    """Orthonormal bases of what a factorised `matrix` and its transpose send to zero. Mostly they are empty.

    `applied` is the scaling that `matrix` has had since it was assembled, if any.
    `least_value` estimates the least singular value of the scaled matrix that does not count as zero.
    `gain` is the greatest factor by which the factors have magnified a mode.
    """

    def __init__(
        self, matrix: PETSc.Mat, symmetric: bool, solve: Solve, experience: Experience, applied: Scaling | None = None
    ) -> None:
        self._comm: MPI.Comm = matrix.comm.tompi4py()
        self._scaling = equilibration(matrix, symmetric)
        self._experience = experience
        empty = np.empty((0, matrix.getLocalSize()[0]))
        # The key says whether the basis belongs to the transpose.
        self._bases = {False: empty, True: empty}
        if applied is None:
            ones = np.ones(empty.shape[1])
            applied = Scaling(ones, ones)
        self._applied = applied
        self.gain = 0.0
        self._search(SparseOperator(matrix), solve)

    @property
    def dimension(self) -> int:
        return len(self._bases[False])

    def solve(self, solve: Solve, load: Array, transpose: bool) -> Array:
        """The shortest solution for a load that has any."""
        scaling = self._scaling.oriented(transpose)
        load = scaling.rows * load
        result = self._deflated(solve, load, transpose)
        longest = max(self._experience.longest[transpose], self._norm(result))
        if np.linalg.norm(summed(self._comm, self._bases[not transpose] @ load)) > CONSISTENCY * longest:
            if transpose:
                raise singular("its solution is not unique, and the objective depends on the part that is free")
            raise singular("it has no solution for these data and this control")
        self._experience.longest[transpose] = longest
        if longest:
            self._experience.warn_once(_ARBITRARY, self._comm)
        return scaling.columns * result

    def _search(self, operator: SparseOperator, solve: Solve) -> None:
        """Add a pair of modes to the bases for as long as inverse iteration finds one."""
        random = np.random.default_rng(self._comm.rank)
        while True:
            right = random.standard_normal(operator.shape[0])
            for _ in range(INVERSE_ITERATIONS):
                left = self._normalized(self._deflated(solve, right, transpose=True))
                response = self._deflated(solve, left, transpose=False)
                right = self._normalized(response)
            self.gain = max(self.gain, self._norm(response))
            image = self._scaling.rows * operator.apply(self._scaling.columns * right)
            self.least_value = abs(total(self._comm, left @ image))
            if not self.least_value <= self._threshold(operator, right):
                return
            if self.dimension == MOST_FREE_MODES:
                raise singular(f"it leaves more than {MOST_FREE_MODES} modes free, as unstable pairs of elements do")
            self._bases = {False: np.vstack([self._bases[False], right]), True: np.vstack([self._bases[True], left])}

    def _threshold(self, operator: SparseOperator, mode: Array) -> float:
        """Up to which size the singular value that belongs to `mode` counts as zero."""
        rows = self._applied.rows
        columns = self._applied.columns
        diagonal = abs(operator.diagonal()) / (rows * columns)
        if largest(self._comm, diagonal) > CONTRAST * smallest(self._comm, diagonal):
            return EPSILON
        # The sum of abs(a_ij) (u_i - u_j)^2 over that of abs(a_ij) u_i^2, in the units of the assembly.
        sizes = magnitudes(operator.matrix)
        values = mode * self._scaling.columns * columns
        whole = total(self._comm, values**2 * sizes.apply(1 / columns) / rows)
        level = total(self._comm, values * sizes.apply(values / columns) / rows)
        if whole - level > WAVINESS * whole:
            return RESONANCE
        return ROUNDED_ZERO

    def _deflated(self, solve: Solve, load: Array, transpose: bool) -> Array:
        """The scaled system's solution apart from the modes that are known."""
        scaling = self._scaling.oriented(transpose)
        load = self._without(self._bases[not transpose], load)
        return self._without(self._bases[transpose], solve(load / scaling.rows, transpose) / scaling.columns)

    def _without(self, basis: Array, vector: Array) -> Array:
        for _ in range(2):  # The second pass removes the rounding of the first, which may exceed the result.
            vector = vector - summed(self._comm, basis @ vector) @ basis
        return vector

    def _normalized(self, vector: Array) -> Array:
        size = self._norm(vector)
        if not 0 < size < np.inf:
            raise singular()
        return vector / size

    def _norm(self, vector: Array) -> float:
        with np.errstate(over="ignore"):
            return total(self._comm, vector @ vector) ** 0.5
