"""Check the gradient and the Hessian against the values of the reduced objective.

For a control u and a direction d, the remainder j(u + s d) - j(u) - s j'(u) d falls like s^2 if the gradient is right.
Less s^2 / 2 j''(u)(d, d), it falls like s^3 if the Hessian is right too. Halving the step s shows these orders, until
the remainders drown in rounding.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fecontrol.arguments import integer
from fecontrol.errors import ConvergenceError, InputError
from fecontrol.optimization.descent.points import SUMMATION_ERROR
from fecontrol.parallel import Array, largest, total
from fecontrol.problem import Problem
from fecontrol.system.reduced import ReducedFunctional
from fecontrol.system.rest import first_controls
from fecontrol.system.system import System

LEAST_GRADIENT_ORDER = 1.8
"""Nine tenths of the order 2 of a right gradient. A wrong one shows 1."""
LEAST_HESSIAN_ORDER = 2.7
"""Nine tenths of the order 3 of a right Hessian. A wrong one shows 2."""
MAX_SEED = 2**63 - 1
MOST_HALVINGS = 60
"""More than the 53 bits of a float, so the remainders reach rounding first."""
LEAST_STEPS = 4
"""So many steps are reported even if the remainders are rounding from the start."""
STOP_ABOVE_NOISE = 100
"""The halving ends once the first remainder is within this factor of its rounding."""
CLEAR_OF_NOISE = 10
"""A remainder counts for the order if it exceeds its rounding by this factor."""
NOISE_STEPS = (1e-9, 2e-9, 3e-9)
"""Steps so short that their remainders are all rounding."""
RANDOM_SHARES = (0.25, 0.75)
"""The range of the random numbers. They have a mean, since a PDE all but ignores pure noise."""
SHRINKING = 10
"""A control for which the state equation cannot be solved is made this many times smaller."""
MOST_SHRINKINGS = 8
LEAST_SHARE = 1e-3
"""The control is tested at no less than this share of the size that would double the objective."""
START_SHARE = 0.25
"""A control that has a start is tested within this share of it."""
UNSOLVABLE = "the state equation cannot be solved near the control that the Taylor test chose"


@dataclass(frozen=True)
class TaylorTest:
    """The remainders of a Taylor expansion of the objective, from `taylor_test`.

    An order is infinite if its remainder is only rounding, as the Hessian's is for a quadratic problem.

    Attributes:
        steps: The lengths of the steps, each half the one before.
        gradient_remainders: For each step, the size of what is left after the linear term.
        hessian_remainders: Likewise after the quadratic term.
        gradient_order: The order at which the first remainders fall, which is 2 if the gradient is right.
        hessian_order: That of the second, which is 3 if the Hessian is right.

    Example:
        >>> test = fc.taylor_test(fc.Problem(fc.Elliptic(rod), fc.Tracking(state=1), fc.Control(l2=1e-3)))
        >>> round(test.gradient_order, 1), test.hessian_order
        (2.0, inf)
    """

    steps: Array
    gradient_remainders: Array
    hessian_remainders: Array
    gradient_order: float
    hessian_order: float

    @property
    def passed(self) -> bool:
        """Whether both orders are those of right derivatives."""
        return self.gradient_order > LEAST_GRADIENT_ORDER and self.hessian_order > LEAST_HESSIAN_ORDER


def taylor_test(problem: Problem, *, seed: int = 0) -> TaylorTest:
    """Test the smooth part of the objective, at a random admissible control and in a random direction.

    Args:
        problem: The problem whose derivatives are tested.
        seed: Picks the control and the direction.

    Example:
        >>> equation = fc.Elliptic(rod, reaction=lambda y: y**3)
        >>> fc.taylor_test(fc.Problem(equation, fc.Tracking(state=1), fc.Control(l2=1e-3))).passed
        True
    """
    if not isinstance(problem, Problem):
        raise InputError(f"taylor_test: expected a Problem, not {type(problem).__name__}")
    seed = integer(seed, "seed", 0, MAX_SEED)
    setup = problem._discretize()
    system = setup.system()
    reduced = ReducedFunctional(setup.origin(system))
    comm = system.assembler.comm
    starts = setup.starts(system, {})
    point, direction = _sample(
        reduced, _Controls.of(reduced, system, starts), np.random.default_rng([seed, comm.rank]), comm
    )
    steps, firsts, seconds, noise = _remainders(_Line(reduced, point, direction, comm))
    return TaylorTest(steps, firsts, seconds, _order(firsts, noise), _order(seconds, noise))


class _Line:
    """The objective along a line, with its `value`, `slope` and `curvature` at the `point` where that starts."""

    def __init__(self, reduced: ReducedFunctional, point: Array, direction: Array, comm: MPI.Comm) -> None:
        self._reduced = reduced
        self._point = point
        self._direction = direction
        self.value = reduced.value(point)
        self.slope = total(comm, reduced.gradient(point) @ direction)
        self.curvature = total(comm, reduced.hessian(point, direction) @ direction)

    def remainder(self, step: float) -> float:
        """What is left after the linear term."""
        return self._reduced.value(self._point + step * self._direction) - self.value - step * self.slope


def _remainders(line: _Line) -> Array:
    """Four rows: the steps, the remainders after the linear and the quadratic term, and the rounding in them."""
    # An offset in the state makes the values noisier than their size suggests.
    scatter = max(abs(line.remainder(step)) for step in NOISE_STEPS)
    step = 1.0
    if line.curvature != 0:  # The first steps are long enough for the quadratic term to rival the value.
        step = max(step, np.sqrt(abs(line.value / line.curvature)))
    figures: list[tuple[float, ...]] = []
    for _ in range(MOST_HALVINGS):
        step /= 2
        try:
            first = line.remainder(step)
        except ConvergenceError:
            figures.clear()  # Orders need steps that follow each other.
            continue
        second = first - step**2 / 2 * line.curvature
        noise = SUMMATION_ERROR * (abs(line.value) + abs(step * line.slope) + abs(first)) + scatter
        figures.append((step, abs(first), abs(second), noise))
        if len(figures) >= LEAST_STEPS and abs(first) < STOP_ABOVE_NOISE * noise:
            break
    if len(figures) < 2:
        raise ConvergenceError(UNSOLVABLE)
    return np.transpose(figures)


@dataclass(frozen=True)
class _Controls:
    """How the entries of the reduced objective's argument belong to the controls.

    Attributes:
        rest: The point from which a solve would start.
        members: For each control, a mark on its entries.
        started: For each control, whether the user has given a start.
    """

    rest: Array
    members: list[Array]
    started: list[bool]

    @classmethod
    def of(cls, reduced: ReducedFunctional, system: System, starts: Sequence[Array | None]) -> "_Controls":
        factors = system.factors
        # The unknowns of a variational control are not the loads that stand for its start.
        usable = [start if factor.has_coefficients else None for factor, start in zip(factors, starts, strict=True)]
        owners = reduced._flattened(range(len(factors)))
        rest = first_controls(system, usable)[reduced._distinct]
        return cls(rest, [owners == index for index in range(len(factors))], [start is not None for start in usable])


def _sample(
    reduced: ReducedFunctional, controls: _Controls, random: np.random.Generator, comm: MPI.Comm
) -> tuple[Array, Array]:
    """An admissible control for which the state exists, and a direction, both of each control's own size."""
    share = random.uniform(*RANDOM_SHARES, size=reduced.lower.size)
    direction = random.uniform(*RANDOM_SHARES, size=reduced.lower.size)
    room = reduced.upper - reduced.lower
    for members, started in zip(controls.members, controls.started, strict=True):
        size = started * START_SHARE * largest(comm, abs(controls.rest[members]))
        room[members] = np.minimum(room[members], size or _natural_size(reduced, controls.rest, members, comm))
    for _ in range(MOST_SHRINKINGS):
        point = np.minimum(controls.rest, reduced.upper - room) + share * room
        try:
            reduced.value(point)
        except ConvergenceError:
            room /= SHRINKING
            continue
        return point, direction * room
    raise ConvergenceError(UNSOLVABLE)


def _natural_size(reduced: ReducedFunctional, rest: Array, members: Array, comm: MPI.Comm) -> float:
    """The length of a Newton step in these `members`, or else the width of their bounds, or else one."""
    widths = (reduced.upper - reduced.lower)[members]
    try:
        length = _newton_length(reduced, rest, members & (reduced.lower < reduced.upper), comm)
    except ConvergenceError:
        length = 0.0
    if length != 0:
        return length
    widest = largest(comm, widths[np.isfinite(widths)])
    if widest > 0:
        return widest
    return 1.0


def _newton_length(reduced: ReducedFunctional, rest: Array, free: Array, comm: MPI.Comm) -> float:
    """How far a Newton step would move the `free` entries from `rest` along the gradient's signs; zero if unknown."""
    gradient = reduced.gradient(rest)
    signs = np.where(gradient < 0, -1.0, 1.0) * free
    curvature = abs(total(comm, reduced.hessian(rest, signs) @ signs))
    slope = total(comm, gradient @ signs)
    if curvature == 0:
        return 0.0
    # At an optimum the slope is only rounding, and the objective's own size must serve.
    least = LEAST_SHARE * np.sqrt(abs(reduced.value(rest)) / curvature)
    return float(max(slope / curvature, least))


def _order(remainders: Array, noise: Array) -> float:
    """The order from the smallest steps whose remainders stand clear of rounding."""
    # A remainder that is NaN is kept, so that the test fails.
    drowned = remainders <= CLEAR_OF_NOISE * noise
    clear = remainders[~drowned]
    if len(clear) < 2:
        return np.inf
    return float(np.log2(clear[-2] / clear[-1]))
