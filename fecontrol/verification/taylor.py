"""Check the gradient and the Hessian against the values of the reduced objective."""

from dataclasses import dataclass

import numpy as np

from fecontrol.errors import ConvergenceError
from fecontrol.parallel import Array, total
from fecontrol.problem import Problem
from fecontrol.reduced import ReducedFunctional


@dataclass(frozen=True)
class TaylorTest:
    """The remainders after the linear and the quadratic term, and their orders: 2 and 3 if the derivatives are right.

    An order is infinite if its remainder is only rounding, as the second one is for a quadratic problem.
    """

    steps: Array
    gradient_remainders: Array
    hessian_remainders: Array
    gradient_order: float
    hessian_order: float

    @property
    def passed(self) -> bool:
        return self.gradient_order > 1.8 and self.hessian_order > 2.7


def taylor_test(problem: Problem, *, seed: int = 0) -> TaylorTest:
    """Test the smooth part of the objective, at a random admissible control and in a random direction."""
    setup = problem._discretize()
    system = setup.system()
    reduced, comm = ReducedFunctional(system, setup.origin(system)), system.assembler.comm
    random = np.random.default_rng([seed, comm.rank])
    # Both have a mean, since a PDE all but ignores pure noise.
    share, direction = random.uniform(0.25, 0.75, (2, reduced.lower.size))
    room = np.minimum(reduced.upper - reduced.lower, 1.0)
    point, direction = np.clip(0.0, reduced.lower, reduced.upper - room) + share * room, direction * room
    value, slope = reduced.value(point), total(comm, reduced.gradient(point) @ direction)
    curvature = total(comm, reduced.hessian(point, direction) @ direction)
    step = max(1.0, np.sqrt(abs(value / curvature))) if curvature else 1.0
    rows: list[tuple[float, ...]] = []
    for _ in range(40):
        step /= 2
        try:
            change = reduced.value(point + step * direction) - value - step * slope
        except ConvergenceError:
            rows.clear()
            continue
        rows.append(
            (
                step,
                abs(change),
                abs(change - step**2 / 2 * curvature),
                1e-11 * (abs(value) + abs(step * slope) + abs(change)),
            )
        )
        if len(rows) >= 4 and rows[-1][1] < 100 * rows[-1][3]:
            break
    if len(rows) < 2:
        raise ConvergenceError("the state equation cannot be solved near the control that the Taylor test chose")
    steps, first, second, noise = np.transpose(rows)
    return TaylorTest(steps, first, second, _order(first, noise), _order(second, noise))


def _order(remainders: Array, noise: Array) -> float:
    """From the smallest steps whose remainders stand clear of rounding."""
    clear = remainders[~(remainders <= 10 * noise)]
    return float(np.log2(clear[-2] / clear[-1])) if len(clear) > 1 else np.inf
