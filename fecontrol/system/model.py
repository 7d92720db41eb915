"""The linear-quadratic model of a problem at a point.

With the Lagrangian J - <z, e>, K = de/dy and B = -de/du, an optimum satisfies
    e(y, u) = 0,    K' z = dJ/dy,    u = P(-(dJ/du + B' z) / l2).
"""

import copy
from enum import Enum, auto
from functools import cached_property, partial

import numpy as np

from fecontrol.controls.base import Projected
from fecontrol.linalg.components import ROUNDING, TermSizes, scrambled
from fecontrol.objectives.term import Hessian, HessianSum
from fecontrol.parallel import Array
from fecontrol.system.system import System
from fecontrol.time.scheme import Evolution

CANCELLATION = 1e4
"""The factor by which a model's base may exceed the state, at the price of as many roundings."""


class Curvature(Enum):
    """Which second derivatives a model has."""

    EXACT = auto()
    LINEAR_IN_CONTROL = auto()
    """All but the equation's by the control alone. That is the concave part where a power law penalises grey."""
    GAUSS_NEWTON = auto()
    """The objective's, without the equation's."""


class Model:
    """First and second derivatives at the base point (`states`, `controls`, `adjoints`).

    The model's own unknown is the change of the state from the base. An offset, such as 293 K, then costs no digit
    and enters no norm. Without `adjoints`, they are solved for when first needed.

    Attributes:
        control: The system's, unless the model is `regularized`.
        reference: The state from which the size of a state is measured, or None for the base itself.
        free: Is one for the state's coefficients that are not fixed, and zero for those that are.
        components: Tells them apart in norms.
        jacobian: The operator K.
        coupling: The operator -B, or None if the control is a load.
        state_terms: The size of the terms in K y.
        adjoint_terms: The size of the terms in K' z.
    """

    def __init__(
        self,
        system: System,
        states: Array,
        controls: Array,
        adjoints: Array | None = None,
        reference: Array | None = None,
    ) -> None:
        equation = system.equation
        self.system = system
        self.control = system.control
        self.states = states
        self.controls = controls
        self.reference = reference
        self.free = equation.free
        self.components = equation.components
        self.jacobian = equation.jacobian(states, controls)
        self.coupling = system.coupling(states, controls)
        state_gradient = system.objective.state_gradient(states, controls)
        control_gradient = system.objective.control_gradient(states, controls)
        self.state_gradient = system.zero_states() if state_gradient is None else state_gradient
        self.control_gradient = (
            system.control.zeros() if control_gradient is None else system.averaged(control_gradient)
        )
        # These hold the Jacobian and not the model, so that dropping a model frees it at once.
        self.state_terms = TermSizes(partial(_free_rows, self.jacobian, equation.free, False), equation.components)
        self.adjoint_terms = TermSizes(partial(_free_rows, self.jacobian, equation.free, True), equation.components)
        self._adjoints = adjoints
        self._curvature = Curvature.EXACT
        self._hessians: dict[Curvature, Hessian] = {}

    @cached_property
    def residual(self) -> Array:
        return self.system.equation.residual(self.states, self.controls)

    @property
    def adjoints(self) -> Array:
        if self._adjoints is None:
            self._adjoints = self.jacobian.solve(self.state_gradient, transpose=True)
        return self._adjoints

    @property
    def reduced_gradient(self) -> Array:
        """dJ/du + B' z at the base."""
        return self.gradient(None, self.controls, self.adjoints)

    @property
    def hessian(self) -> Hessian:
        """That of the Lagrangian, as far as the model's curvature goes."""
        return self._hessian(self._curvature)

    @property
    def objective_hessian(self) -> Hessian:
        return self._hessian(Curvature.GAUSS_NEWTON)

    @property
    def inexact_curvature(self) -> Curvature | None:
        """What to take where the exact Hessian is not convex, or None if the equation adds nothing to it."""
        if self.system.equation.linear:
            return None
        return Curvature.LINEAR_IN_CONTROL if self.system.penalized_design else Curvature.GAUSS_NEWTON

    def zero_states(self) -> Array:
        return self.system.assembler.steady(np.zeros(len(self.free)))

    def with_curvature(self, curvature: Curvature) -> "Model":
        """The same model with other second derivatives. It shares all that has been assembled."""
        model = copy.copy(self)
        model._curvature = curvature
        return model

    def regularized(self, weight: float, centre: Projected | None = None) -> "Model":
        """The same model with  `weight` / 2 |u - `centre`|^2  added to its objective. The default centre is zero."""
        if not weight:
            return self
        model = copy.copy(self)
        model.control = self.control.with_cost(self.control.l2 + weight)
        if centre is not None:
            model.control_gradient = self.control_gradient - weight * self.control.anchor(centre)
        return model

    def with_remainder(self, remainder: Array) -> "Model":
        """The same model with this `remainder` added to its linearised equation."""
        model = copy.copy(self)
        model.residual = self.residual + remainder
        return model

    def moved_to(self, controls: Array) -> "Model":
        """A quadratic problem's model at the state that `controls` produce. Nothing is assembled again."""
        equation = self.system.equation
        norms = equation.components.norms
        residual = self.residual
        if controls is not self.controls:
            residual = residual - self.load(controls - self.controls)
        model = copy.copy(self)
        model.controls = controls
        model.residual = residual
        if not norms(residual).any() and controls is self.controls:
            return model
        change = -self.jacobian.solve(residual)
        model.states = self.states + change
        control_change = None if self.hessian.separable else controls - self.controls
        model.state_gradient = self.state_gradient + self.state_curvature(change, control_change)
        curvature = self.control_curvature(change, control_change)
        if curvature is not None:
            model.control_gradient = self.control_gradient + curvature
        model.residual = (residual + self.jacobian.apply(change)) * equation.free
        rounding = model.state_rounding()
        if equation.stationary.mixed:
            # Hybridisation gets the flux from differences of the state, so the balance inherits their rounding.
            rounding[-1] += model.flux_in_balance * rounding[0]
        if np.all(norms(model.residual) <= rounding):
            model.residual = self.system.zero_states()
        return model

    def dwarfs(self, states: Array) -> bool:
        """Whether `states` lost digits as a change from the base, as where the control tames an unstable equation."""
        norms = self.system.equation.components.norms
        return not np.all(norms(self.states) <= CANCELLATION * norms(states))

    def load(self, controls: Array) -> Array:
        """B u"""
        if self.coupling is None:
            return controls * self.free
        result = self.coupling.apply(controls)
        result *= -self.free
        return result

    def load_transpose(self, adjoints: Array) -> Array:
        """B' z"""
        if self.coupling is None:
            return adjoints
        result = self.coupling.apply(adjoints, transpose=True)
        return self.system.averaged(np.negative(result, out=result))

    def state_curvature(self, states: Array, controls: Array | None = None) -> Array:
        """The state's row of the Hessian, applied to these changes of state and control."""
        result = self.hessian.state_row(states, controls)
        return np.zeros(states.shape) if result is None else result

    def control_curvature(self, states: Array, controls: Array | None) -> Array | None:
        """The control's row of it, or None for zero."""
        result = self.hessian.control_row(states, controls)
        return None if result is None else self.system.averaged(result)

    def respond(self, controls: Array, accuracy: float = 0.0) -> tuple[Array, Array, Array]:
        """The changes of state, adjoint and gradient for a change of control. The last is the reduced Hessian's action.

        Iterative solvers may stop at the relative residual `accuracy`.
        """
        states = self.jacobian.solve(self.load(controls), accuracy=accuracy)
        adjoints = self.jacobian.solve(self.state_curvature(states, controls), transpose=True, accuracy=accuracy)
        gradient = self.load_transpose(adjoints)
        curvature = self.control_curvature(states, controls)
        return states, adjoints, gradient if curvature is None else gradient + curvature

    def gradient(self, change: Array | None, controls: Array, adjoints: Array) -> Array:
        """The model's dJ/du + B' z. The `change` of the state is None at the base."""
        result = self.control_gradient + self.load_transpose(adjoints)
        if change is None or self.hessian.separable:
            return result
        curvature = self.control_curvature(change, controls - self.controls)
        return result if curvature is None else result + curvature

    def gradient_terms(self, change: Array | None, controls: Array, adjoints: Array) -> Array:
        """What `gradient` would be if its terms did not cancel."""
        terms = scrambled(self.control_gradient, seed=1) + self.load_transpose(scrambled(adjoints))
        if self.hessian.separable:
            return terms
        states = self.states if change is None else change
        curvature = self.control_curvature(scrambled(states), scrambled(controls))
        return terms if curvature is None else terms + curvature

    def state_rounding(self) -> Array:
        """The error of each component of the residual at the base, which sees the state with its offset."""
        equation = self.system.equation
        terms = self.jacobian.apply(scrambled(self.states)) * equation.free
        return ROUNDING * equation.components.norms(terms)

    def gradient_rounding(self) -> Array:
        """The same for dJ/dy."""
        equation = self.system.equation
        return ROUNDING * equation.components.norms(self.state_curvature(self.states) * equation.free)

    @cached_property
    def flux_in_balance(self) -> float:
        """The factor that gives the rows of a mixed method's flux equation the units of its balance."""
        equation = self.system.equation
        flux = scrambled((equation.components.labels == 0) * equation.free)
        flux_rows, balance_rows = equation.components.norms(self.jacobian.stiffness[0].apply(flux))
        return float(balance_rows / flux_rows) if flux_rows else 1.0

    def _hessian(self, curvature: Curvature) -> Hessian:
        system = self.system
        if curvature is Curvature.EXACT and system.equation.linear:
            curvature = Curvature.GAUSS_NEWTON
        if curvature not in self._hessians:
            if curvature is Curvature.GAUSS_NEWTON:
                hessian = system.objective.hessian(self.states, self.controls)
            else:
                exact = curvature is Curvature.EXACT
                of_equation = system.equation_curvature(self.states, self.controls, self.adjoints, by_control=exact)
                hessian = HessianSum([self._hessian(Curvature.GAUSS_NEWTON), of_equation])
            self._hessians[curvature] = hessian
        return self._hessians[curvature]


def _free_rows(jacobian: Evolution, free: Array, transpose: bool, trajectory: Array) -> Array:
    return jacobian.apply(trajectory, transpose) * free
