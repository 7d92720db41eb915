"""Semismooth Newton for a linear-quadratic model: the primal-dual active set method, globalised.

That these two methods are one is the subject of M. Hintermüller, K. Ito and K. Kunisch, The primal-dual active set
strategy as a semismooth Newton method, SIAM Journal on Optimization 13(3), 865-888 (2002).

Each iterate (y, z) solves the model's equations for a control v that need not be admissible, and
g = -gradient / l2. For a convex model the dual objective is smooth and convex in such iterates, and
the Newton step descends on it. Its slope along a step needs projections only, no PDE solve. Such a line search is
analysed in: A globalized inexact semismooth Newton method for strongly convex optimal control problems,
arXiv:2503.21612.

With a tiny cost, the dual objective is nearly kinked, and the steps from a cold start are short. The method then
follows the path of the optima as the cost falls to its true value.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fecontrol.controls.base import Projected, with_coefficients
from fecontrol.optimization.curvature import typical_curvature
from fecontrol.optimization.line_search import between, convex_step_length
from fecontrol.optimization.stall import StallRule
from fecontrol.optimization.steps.choice import Steps
from fecontrol.optimization.steps.step import Iterate, Request, Step
from fecontrol.parallel import Array
from fecontrol.system.model import Model
from fecontrol.system.residuals import Conditions

PATIENCE = 5
"""The steps without progress after which a residual below `STALL_LEVEL` is taken for rounding."""
STALL_LEVEL = 1e-6
"""Above this residual, the active set may need many steps that gain little."""
LONG_PATIENCE = 20
"""The steps without progress after which even those are taken to lead nowhere."""
FIRST_CAUTION = 0.05
"""The largest share of the distance from the optimum that a step may leave as its error."""
MORE_CAUTION = 1e-2
"""That share shrinks by this factor after a step that was too inexact to descend."""
ROUNDING_LEAD = 10
"""Where rounding makes up most of the distance, that counts as no more than this many optimality residuals."""
STEPS_IN_TOLERANCE = 4
"""The tolerance is this many times the error of the most accurate step."""
MAGNIFYING_STIFFNESS = 1e4
"""From this H / l2 on, the rounding of the gradient matters once it is divided by l2."""

PATH_STIFFNESS = 2000
"""From this H / l2 on, a cold start follows the path."""
FIRST_STIFFNESS = 200
"""The path begins at the cost that gives this."""
NEAR_PATH = 0.1
"""The cost falls once the residual is below this."""
LONG_ENOUGH = 0.5
"""It waits after a shorter step than this, which shows that the active set is still far off."""
LEAST_FALL = 3
"""It falls by this factor, or by more if the residual is so small that the active set has hardly changed."""
SEARCH_FACTOR = 2.0
"""The ratio of the costs among which a warm start's place on the path is looked for."""
MOST_SEARCHES = 36
"""They span ten powers of ten."""
PATH_FORCING = 3e-3
"""The error of a step on the path, which must be small enough to tell that."""
LEAST_SHARE = 1e-3
"""A control whose share of the norm is smaller than this is solved for as if it had this one."""


class SemismoothNewton:
    """Minimises a `model` from an `iterate`, one step at a time.

    Args:
        model: The quadratic problem.
        iterate: The start.
        steps: Solves the linear systems.
        tolerance: That of the whole solve, which tells what counts as rounding.
        cold: Whether the start knows nothing of the active set.

    Attributes:
        control: That of the model.
        iterate: The present one.
        residuals: Its residuals, under the present cost of the path.
        optimality: Its optimality residual under the model's own cost.
        negative_curvature: Whether a step has found the model not to be convex.
    """

    def __init__(self, model: Model, iterate: Iterate, steps: Steps, tolerance: float, *, cold: bool) -> None:
        self.negative_curvature = False
        self.control = model.control
        self._target = model
        self._model = model
        self._steps = steps
        self._tolerance = tolerance
        self._conditions = Conditions(model, tolerance)
        self._may_follow_path = cold and model.control.kinked
        self._caution = FIRST_CAUTION
        self._length = 1.0
        self._arrive(iterate)
        self._watch()

    @property
    def stalled(self) -> bool:
        return np.isnan(self.optimality) or any(rule.stalled for rule in self._rules)

    @property
    def stiffness(self) -> float:
        """H / l2, as far as it is known."""
        return self._steps.curvature / self._target.control.l2

    def find_path(self) -> None:
        """Go on from the cost that the start fits best, as that of an interrupted solve or of another l2 does."""
        if not self._target.control.kinked or self.optimality < NEAR_PATH:
            return
        start = self.iterate
        gradient = self.residuals.defects.gradient
        errors = {self._target.control.l2: self.optimality / 2}
        for l2 in self._target.control.l2 * SEARCH_FACTOR ** np.arange(1, MOST_SEARCHES):
            self._set_cost(l2)
            point = self._model.control.project(-gradient / l2)
            errors[l2] = self._conditions.residuals(start.change, start.adjoints, point).optimality
            if errors[l2] > SEARCH_FACTOR**2 * min(errors.values()):
                break
        self._set_cost(min(errors, key=errors.__getitem__))
        self._arrive(replace(start, point=self._model.control.project(-gradient / self._model.control.l2)))

    def step(self, accuracy: float) -> float:
        """Take a step towards an optimality residual of `accuracy`, and return its length."""
        if self._may_follow_path and self._length < 1:
            self._enter_path(typical_curvature(self._target))
        derivative = self._model.control.derivative(self.iterate.point)
        iterate = self.iterate
        start = iterate.point
        if self._on_path and self.residuals.optimality < NEAR_PATH and self._length >= LONG_ENOUGH:
            iterate = self._lower_cost()
            start = self._model.control.project(-self.residuals.defects.gradient / self._model.control.l2)
        forcing = self._forcing(accuracy, cost_fell=start is not iterate.point)
        # A control with a small cost hardly counts in the norm, but its own error decides its active set.
        forcing *= max(self._model.control.least_share(start), LEAST_SHARE)
        request = Request(self._model, iterate, derivative, self.residuals, forcing)
        step = self._steps.solve(request, PATH_STIFFNESS if self._may_follow_path else np.inf)
        if step is None:
            self._enter_path(self._steps.curvature)
            return self.step(accuracy)
        # While no coefficient of a control is free, no step shows its stiffness.
        self._may_follow_path &= not self._steps.curvature or len(self.control.factors) > 1
        if step.negative_curvature:
            self.negative_curvature = True
            return 0.0

        gradient = self._model.gradient(step.change, step.controls, step.adjoints)
        full = self._full_step(request, step, gradient)
        following, length = self._line_search(replace(iterate, point=start), step, full)
        # Where the objective holds the control, the gradient changes with the projection.
        holds = following.adjoints is step.adjoints and self._model.hessian.separable
        if length is None and start is iterate.point:
            self._caution *= MORE_CAUTION
        del request, step, full, derivative, iterate, start, self.residuals
        self._arrive(following, gradient if holds else None)
        for rule in self._rules:
            rule.record(self.residuals.optimality)
        if self._rules[0].idle_steps or self.residuals.adjoint_error > STEPS_IN_TOLERANCE * forcing:
            # On thin cells, what multigrid leaves on the facets is magnified.
            self._steps.tighten()
        self._length = length or 1.0
        return self._length

    @property
    def _on_path(self) -> bool:
        return self._model is not self._target

    def _arrive(self, iterate: Iterate, gradient: Array | None = None) -> None:
        self.iterate = iterate
        self.residuals = self._conditions.residuals(iterate.change, iterate.adjoints, iterate.point, gradient)
        self.optimality = self.residuals.optimality
        if self._on_path:
            own = Conditions(self._target, self._tolerance)
            error = own.projection_error(
                iterate.change, iterate.adjoints, iterate.point, self.residuals.defects.gradient
            )
            self.optimality = max(self.optimality, error)

    def _watch(self) -> None:
        self._rules = [StallRule(PATIENCE, level=STALL_LEVEL), StallRule(LONG_PATIENCE)]

    def _set_cost(self, l2: float) -> Iterate:
        """Go on with this cost, and return the iterate with the preimage that its control has under it."""
        old = self._model.control
        self._model = self._target.regularized(max(l2 - self._target.control.l2, 0.0))
        self._conditions = Conditions(self._model, self._tolerance)
        self._watch()
        point = self.iterate.point
        if not old.has_coefficients:
            return self.iterate
        # The two differ by the threshold of an L1 cost.
        before = with_coefficients(old).at(point.coefficients).preimage
        after = with_coefficients(self._model.control).at(point.coefficients).preimage
        return replace(self.iterate, point=replace(point, preimage=point.preimage + (after - before)))

    def _enter_path(self, curvature: float) -> None:
        """Raise the cost, if the Hessian's `curvature` dwarfs it."""
        self._may_follow_path = False
        if curvature <= PATH_STIFFNESS * self._target.control.l2:
            return
        iterate = self._set_cost(curvature / FIRST_STIFFNESS)
        if iterate.controls is not None:
            control = self._model.control
            iterate = replace(iterate, point=control.project(-self.residuals.defects.gradient / control.l2))
        self._arrive(iterate)

    def _lower_cost(self) -> Iterate:
        """The next step keeps the active set, and so predicts where the path leads."""
        fall = LEAST_FALL * max(1.0, PATH_FORCING * LEAST_FALL / max(self.residuals.optimality, PATH_FORCING**2))
        l2 = self._model.control.l2 / fall
        # A last fall that is small is taken along.
        return self._set_cost(l2 if l2 > np.sqrt(LEAST_FALL) * self._target.control.l2 else 0.0)

    def _forcing(self, accuracy: float, cost_fell: bool) -> float:
        """The relative error that the next step may leave."""
        least = accuracy / STEPS_IN_TOLERANCE
        # Solving the step exactly pays only where the active set cannot change.
        if not self._model.control.kinked:
            return least
        if self._on_path or cost_fell:
            return min(PATH_FORCING, self._caution)
        distance = min(self.residuals.distance, ROUNDING_LEAD * self.residuals.optimality)
        return max(distance * min(self._caution, distance), least)

    def _full_step(self, request: Request, step: Step, gradient: Array) -> Iterate:
        model = self._model
        control = model.control
        old = request.iterate.point
        preimage = gradient / -control.l2
        magnified = self._steps.curvature > MAGNIFYING_STIFFNESS * control.l2
        if control.has_coefficients and (magnified or not model.hessian.separable):
            # The division by l2 magnifies what the solver left over, so its own control stays on the inactive set.
            left_over = step.controls - old.coefficients - request.derivative(preimage - old.preimage)
            preimage += control.preimage_change(left_over)
        return Iterate(step.change, step.adjoints, control.project(preimage), step.controls)

    def _line_search(self, old: Iterate, step: Step, full: Iterate) -> tuple[Iterate, float | None]:
        """The next iterate and the step length, which is None if the `full` step was taken without descent."""
        control = self._model.control
        start = old.controls
        if start is None or control.affine:
            return full, 1.0
        direction = full.point.preimage - old.point.preimage
        inner = self._model.system.assembler.inner
        advance = inner(step.controls - start, direction)

        def point_at(length: float) -> Projected:
            return control.project(old.point.preimage + length * direction)

        def dual_slope(length: float, point: Projected) -> float:
            return inner(point.coefficients - start, direction) - length * advance

        first = dual_slope(0.0, old.point)
        if not first < 0:
            return full, None
        last = dual_slope(1.0, full.point)
        length = convex_step_length(
            lambda length: dual_slope(length, point_at(length)), first, last, partial(self._slope_noise, full.point)
        )
        if length == 1:
            return full, length
        change = between(old.change, step.change, length)
        adjoints = between(old.adjoints, step.adjoints, length)
        return Iterate(change, adjoints, point_at(length), between(start, step.controls, length)), length

    def _slope_noise(self, point: Projected) -> float:
        """What the error of the most accurate step does to the dual objective's slope."""
        return (self._tolerance / STEPS_IN_TOLERANCE) ** 2 * self._model.control.square(point)
