"""How far a point is from meeting a model's optimality conditions, in a measure that has no units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fecontrol.controls.base import Projected
from fecontrol.linalg.components import ROUNDING, borrowed_scales, relative, spread_scales
from fecontrol.parallel import Array
from fecontrol.system.model import Model

CURVATURE_SHARE = 1e-2
"""Where the target is met, the adjoint has no load left, and is measured against this share of what cancelled it."""
SATURATED = 0.1
"""Beyond this relative distance from its projection, a control's error may be as large as the bounds allow."""


class Defects(NamedTuple):
    """What is left of the `state` and the `adjoint` equation, and the `gradient` dJ/du + B' z."""

    state: Array
    adjoint: Array
    gradient: Array


@dataclass
class Residuals:
    """Those of the three optimality conditions at (y, P(g), z).

    Attributes:
        kept: Their trajectories. Set it to None to free them, and they are computed again if they are needed.
        compute: Does that.
        state_scales: What each component of the state's defect is measured against.
        adjoint_scales: The same for the adjoint's.
        optimality: The largest relative error. An error at the level of rounding meets the tolerance.
        adjoint_error: The adjoint equation's part in `optimality`.
        rise: By how much the model's objective, without the control's costs, exceeds its value at the base.
        distance: `optimality` without the allowance for rounding, which grows as the mesh is refined.
    """

    kept: Defects | None
    compute: Callable[[], Defects]
    state_scales: Array
    adjoint_scales: Array
    optimality: float
    adjoint_error: float
    rise: float
    distance: float

    @property
    def defects(self) -> Defects:
        if self.kept is None:
            self.kept = self.compute()
        return self.kept


class Conditions:
    """The optimality conditions of a `model` whose control is a projection, to be met within a `tolerance`.

    A control that is smaller than the `least_size` has its error measured against that.
    """

    def __init__(self, model: Model, tolerance: float, least_size: float = 0.0) -> None:
        self._least_size = least_size
        self._model = model
        self._system = model.system
        self._tolerance = tolerance
        self._free = model.free
        self._norms = model.components.norms

    def at_base(self, point: Projected) -> Residuals:
        """The residuals at the model's base, where they are those of the problem itself."""
        return self.residuals(None, self._model.adjoints, point)

    def residuals(
        self, change: Array | None, adjoints: Array, point: Projected, gradient: Array | None = None
    ) -> Residuals:
        """The residuals for a `change` of the state from the base, or for the base itself.

        A caller that knows the model's `gradient` there gives it.
        """
        model = self._model
        controls = point.coefficients
        force = self._force(change, controls)
        force_sizes = self._norms(force)
        rise = 0.0 if change is None else self._rise(change, controls, force)
        load = model.load(controls)
        loads = self._norms(load)
        if not loads.any():
            loads = self._norms(model.residual)
        displacement = self._displacement(change)
        state_terms = model.state_terms.of(displacement)
        state_scales = self._scales(loads, state_terms, adjoints)
        state_rounding = ROUNDING * state_terms + self._control_rounding(point) * state_scales
        adjoint_terms = model.adjoint_terms.of(adjoints)
        forces = force_sizes + CURVATURE_SHARE * self._cancelled_force
        adjoint_scales = self._scales(forces, adjoint_terms, displacement)
        adjoint_rounding = ROUNDING * (adjoint_terms + self._cancelled_force)
        if change is None:
            state_rounding += model.state_rounding()
            adjoint_rounding += model.gradient_rounding()

        defects = self.defects(change, adjoints, controls, force, load, gradient)
        state_sizes = self._norms(defects.state)
        adjoint_sizes = self._norms(defects.adjoint)
        state_error = relative(state_sizes, state_scales + state_rounding / self._tolerance)
        adjoint_error = relative(adjoint_sizes, adjoint_scales + adjoint_rounding / self._tolerance)
        projection_error = self.projection_error(change, adjoints, point, defects.gradient)
        distance = max(relative(state_sizes, state_scales), relative(adjoint_sizes, adjoint_scales), projection_error)
        optimality = float(np.max([state_error, adjoint_error, projection_error]))
        return Residuals(
            defects,
            partial(self.defects, change, adjoints, controls),
            state_scales,
            adjoint_scales,
            optimality,
            adjoint_error,
            rise,
            min(distance, 1.0),
        )

    def projection_error(self, change: Array | None, adjoints: Array, point: Projected, gradient: Array) -> float:
        """The relative L2 distance of P(g) from P(-gradient / l2), or a bound on it."""
        control = self._model.control
        inner = self._system.assembler.inner
        preimage = -gradient / control.l2
        if not self._system.norm(preimage - point.preimage):
            return 0.0
        other = control.project(preimage)
        error = control.distance(point, other)
        size = max(control.square(point) ** 0.5, self._least_size) or control.square(other) ** 0.5
        if error <= self._tolerance * size:
            return relative(error, size)
        if error > SATURATED * size:
            # Between two bounds the distance cannot grow, so it would hide all progress. This bound on it can.
            error = max(error, abs(inner(other.coefficients - point.coefficients, preimage - point.preimage)) ** 0.5)
        # The division by a tiny l2 magnifies the gradient's rounding.
        terms = self._model.gradient_terms(change, point.coefficients, adjoints) / control.l2
        rounding = ROUNDING * (abs(inner(terms, control.steepest(terms))) ** 0.5 + control.cancelled(other))
        return relative(error, size + rounding / self._tolerance)

    def defects(
        self,
        change: Array | None,
        adjoints: Array,
        controls: Array,
        force: Array | None = None,
        load: Array | None = None,
        gradient: Array | None = None,
    ) -> Defects:
        """What is given is not computed again. The defects take the memory of their loads, `force` and `load`."""
        model = self._model
        if force is None:
            force = self._force(change, controls)
        force -= model.jacobian.apply(adjoints, transpose=True)
        force *= self._free
        state = model.residual
        if change is not None:
            state = self._state_residual(change, model.load(controls) if load is None else load)
        return Defects(state, force, model.gradient(change, controls, adjoints) if gradient is None else gradient)

    def lagrangian_rise(self, change: Array, adjoints: Array, controls: Array) -> float:
        """By how much the model's Lagrangian, without the control's costs, exceeds the objective at the base."""
        defect = self._state_residual(change, self._model.load(controls))
        rise = self._rise(change, controls, self._force(change, controls))
        return rise - self._system.assembler.inner(adjoints, defect)

    def _scales(self, loads: Array, terms: Array, partner: Array) -> Array:
        """What each component of an equation is measured against. Its loads do work on the trajectory `partner`."""
        scales = spread_scales(loads, terms)
        return scales if loads.all() else scales + borrowed_scales(loads, self._norms(partner))

    def _rise(self, change: Array, controls: Array, force: Array) -> float:
        """A quadratic changes by the mean of its gradients at both ends, times the step."""
        model = self._model
        inner = self._system.assembler.inner
        rise = (inner(change, model.state_gradient) + inner(change, force)) / 2
        if model.hessian.separable and not self._system.norm(model.control_gradient):
            return rise
        control_change = controls - model.controls
        rise += inner(control_change, model.control_gradient)
        curvature = model.control_curvature(change, control_change)
        return rise if curvature is None else rise + inner(control_change, curvature) / 2

    def _control_rounding(self, point: Projected) -> float:
        """The relative error that the projection leaves in the control."""
        control = self._model.control
        cancelled = control.cancelled(point)
        if not cancelled or not control.square(point):
            return 0.0
        return ROUNDING * cancelled / control.square(point) ** 0.5

    def _state_residual(self, change: Array, load: Array) -> Array:
        residual = np.subtract(self._model.jacobian.apply(change), load, out=load)
        residual += self._base_load
        residual *= self._free
        return residual

    def _force(self, change: Array | None, controls: Array) -> Array:
        """The model's dJ/dy, which is the adjoint's load."""
        model = self._model
        if change is None:
            return model.state_gradient * self._free
        force = model.state_curvature(change, None if model.hessian.separable else controls - model.controls)
        force += model.state_gradient
        force *= self._free
        return force

    def _displacement(self, change: Array | None) -> Array:
        """The state's distance from the model's reference."""
        model = self._model
        if model.reference is None:
            return model.zero_states() if change is None else change
        displacement = model.states - model.reference
        return displacement if change is None else displacement + change

    @cached_property
    def _cancelled_force(self) -> Array:
        """The size of dJ/dy at the base, and of what the way there from the reference has changed it by."""
        model = self._model
        sizes = self._norms(model.state_gradient * self._free)
        if model.reference is not None:
            sizes += self._norms(model.state_curvature(model.states - model.reference) * self._free)
        return sizes

    @cached_property
    def _base_load(self) -> Array:
        """The residual at the base without its control."""
        model = self._model
        if not self._system.norm(model.controls):
            return model.residual
        return model.residual + model.load(model.controls)
