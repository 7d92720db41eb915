"""Limit a barrier's stiffness by springs in series, once it drowns the objective's curvature in rounding.

The sign is that the gap closes while the dual equations lag behind. A spring's stretch is taken up by the next step, so
the optimum stays the same. But a soft one slows the method down, so none is added without that sign.
"""

import numpy as np

from fecontrol.constraints.terms import Kind
from fecontrol.optimization.curvature import typical_curvature
from fecontrol.optimization.interior_point.conditions import Assessment, BarrierProblem
from fecontrol.optimization.interior_point.cones import AbsoluteValue

STIFFEST_PLATEAU = 1e11
"""A plateau may be this much stiffer than the objective, which leaves five digits for the latter."""
STIFFEST_BOUND = 1e8
"""The same for a bound on the state in a reduced matrix."""
STIFFNESS_STEP = 10
"""That limit moves by this factor, away from whichever of rounding and the spring holds up the method."""
LATE_GAP = 1e-4
"""Above this relative gap, dual equations that lag behind it are no sign of rounding."""
LAG = 3
"""Nor are they, until the gap meets the tolerance, unless their error exceeds it by this factor."""
SLOW_PROGRESS = 0.5
"""A step that leaves more than this share of the residual is held up."""


class Softening:
    """Sets the springs of a `problem` before each step."""

    def __init__(self, problem: BarrierProblem) -> None:
        self._problem = problem
        self._bound_stiffness = np.inf
        self._last_optimality = np.inf

    def adapt(self, status: Assessment, squared: bool) -> None:
        """Bounds need springs only where the solver of the steps has `squared` their stiffness."""
        lagging = self._lagging(status)
        if lagging:
            self._soften_plateaus()
        if lagging and squared:
            self._limit_bounds(min(self._bound_stiffness / STIFFNESS_STEP, STIFFEST_BOUND))
        elif status.optimality > SLOW_PROGRESS * self._last_optimality and np.isfinite(self._bound_stiffness):
            self._limit_bounds(self._bound_stiffness * STIFFNESS_STEP)
        self._last_optimality = status.optimality

    def _lagging(self, status: Assessment) -> bool:
        tolerance = self._problem.tolerance
        ahead = status.complementarity <= tolerance or LAG * status.complementarity < status.dual_error
        return ahead and status.complementarity < max(LATE_GAP, tolerance) and status.dual_error > tolerance

    def _soften_plateaus(self) -> None:
        problem = self._problem
        for entry in problem.terms:
            if entry.term.kind is Kind.VARIATION and isinstance(entry.barrier, AbsoluteValue) and not problem.singular:
                volume = problem.control.extent * problem.system.assembler.scheme.weights.sum()
                curvature = problem.control.l2 + typical_curvature(problem.model)
                entry.barrier.limit_stiffness(STIFFEST_PLATEAU * curvature * volume)

    def _limit_bounds(self, stiffness: float) -> None:
        problem = self._problem
        self._bound_stiffness = stiffness
        for entry, cone in problem.cones:
            if entry.term.variable == "state" and entry.term.width == 1 and not entry.term.dense:
                cone.limit_stiffness(stiffness * problem.objective_scale / entry.scale**2)
