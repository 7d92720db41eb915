"""Minimise a model as accurately as its step needs, and no better."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fecontrol.controls.base import with_coefficients
from fecontrol.optimization.descent.points import Feasible, Proposal
from fecontrol.optimization.semismooth.method import SemismoothNewton
from fecontrol.optimization.steps.choice import Steps
from fecontrol.optimization.steps.step import Iterate
from fecontrol.system.model import Model

LOOSEST_FORCING = 0.03
"""The greatest share of a step that may be its error."""
MOST_CORRECTING_STEPS = 5
"""A correction whose active set takes longer to settle is no small one."""
LONG_STEP = 0.3
"""After a step of this share of the control, the next model's active set may be quite another."""


class Proposals:
    """Solves the models of one run with these `steps`, within the `tolerance` of that run.

    Semismooth Newton leaves an error e in the control, and it lies where the Hessian H is largest. It thus changes the
    objective by H e^2, while a step d need gain no more than l2 d^2. So e must stay below d / sqrt(H / l2).
    """

    def __init__(self, steps: Steps, tolerance: float) -> None:
        self.steps = steps
        self._tolerance = tolerance
        self._last_step = 1.0

    def find(self, model: Model, current: Feasible, weight: float, most_steps: int) -> Proposal | None:
        """The minimiser of the `model` plus `weight` / 2 times the squared distance from the `current` control.

        None if that is not convex, or if `most_steps` do not find its minimiser.
        """
        system = model.system
        held = model.regularized(weight, current.point)
        control = held.control
        point = current.point
        if control.has_coefficients:
            point = with_coefficients(control).held(point.coefficients, -held.reduced_gradient / control.l2)
        start = Iterate(system.zero_states(), model.adjoints, point)
        cold = not weight and self._last_step > LONG_STEP
        newton = SemismoothNewton(held, start, self.steps, self._tolerance, cold=cold)

        relative_step = self._solve(newton, current, min(self._last_step, newton.optimality), most_steps)
        if relative_step is None:
            return None
        self._last_step = relative_step
        proposal = self._proposal(model, current, newton, model.control.distance(current.point, newton.iterate.point))
        return replace(proposal, corrections=self._corrections(held, current, newton.iterate, proposal))

    def _solve(self, newton: SemismoothNewton, current: Feasible, expected: float, most_steps: int) -> float | None:
        """The length of the step over the control's size, which is `expected` to be about this. None on failure."""
        control = newton.control
        relative_step = expected
        for _ in range(most_steps):
            newton.step(self._accuracy(relative_step, newton.stiffness))
            if newton.negative_curvature or np.isnan(newton.optimality):
                return None
            end = newton.iterate.point
            size = max(control.square(current.point), control.square(end)) ** 0.5
            relative_step = min(control.distance(current.point, end) / size, 1.0) if size else 1.0
            if newton.optimality <= self._accuracy(relative_step, newton.stiffness) or newton.stalled:
                return relative_step
        return None

    def _corrections(self, model: Model, current: Feasible, end: Iterate, proposal: Proposal) -> Iterator[Proposal]:
        """Second-order corrections: the model's minimisers once it knows what the equation leaves at the last one.

        Where the data can be met, a tiny cost makes a narrow curved valley, which a straight step soon leaves.
        """
        system = model.system
        while not system.equation.linear:
            remainder = system.equation.residual(model.states + end.change, end.point.coefficients)
            if not np.isfinite(system.norm(remainder)):
                return
            model = model.with_remainder(remainder)
            start = Iterate(end.change, end.adjoints, end.point)
            newton = SemismoothNewton(model, start, self.steps, self._tolerance, cold=False)
            if self._solve(newton, current, self._last_step, MOST_CORRECTING_STEPS) is None:
                return
            end = newton.iterate
            cost = system.control.cost(end.point)
            yield replace(proposal, states=model.states + end.change, point=end.point, cost=cost)

    def _accuracy(self, relative_step: float, stiffness: float) -> float:
        """The square of the step gives quadratic convergence, and half the tolerance is enough for the last one."""
        error = relative_step * min(LOOSEST_FORCING, relative_step / 10)
        return max(error / np.sqrt(max(stiffness, 1.0)), self._tolerance / 2)

    def _proposal(self, model: Model, current: Feasible, newton: SemismoothNewton, distance: float) -> Proposal:
        inner = model.system.assembler.inner
        end = newton.iterate
        gradient = model.reduced_gradient
        step = end.point.coefficients - model.controls
        cost = model.control.cost(end.point)
        slope = inner(gradient, step) + cost - current.cost
        curvature = inner(model.gradient(end.change, end.point.coefficients, end.adjoints) - gradient, step)
        if model.control.has_coefficients:
            # The quadratic cost is no straight line, which matters where it alone makes the model convex.
            slope -= model.control.l2 * distance**2 / 2
            curvature += model.control.l2 * distance**2
        return Proposal(
            states=model.states + end.change,
            adjoints=end.adjoints,
            point=end.point,
            accurate=newton.optimality <= self._tolerance,
            cost=cost,
            slope=slope,
            curvature=curvature,
            distance=distance,
        )
