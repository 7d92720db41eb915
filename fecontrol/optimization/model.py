"""The discrete problem, and its linear-quadratic model at a point.

With the Lagrangian J - <z, e>, K = de/dy and B = -de/du, an optimum satisfies
    e(y, u) = 0,    K' z = dJ/dy,    u = P(-(dJ/du + B' z) / l2).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import dolfinx
import numpy as np

from fecontrol.controls.projection import DiscreteControl, Projected
from fecontrol.equations.discrete import StateEquation
from fecontrol.fem import forms, spaces
from fecontrol.fem.assembly import Assembler
from fecontrol.fem.forms import Form
from fecontrol.linalg.blocks import Blocks
from fecontrol.linalg.operators import Operator
from fecontrol.objectives.base import DiscreteObjective
from fecontrol.parallel import Array

type Curvature = Literal["exact", "gauss-newton", "none"]

ROUNDING = 30 * np.finfo(float).eps


class System:
    def __init__(self, equation: StateEquation, objective: DiscreteObjective, control: DiscreteControl) -> None:
        self.equation, self.objective, self.control = equation, objective, control
        self.assembler: Assembler = equation.assembler
        self.adjoint = dolfinx.fem.Function(equation.space)
        self.convex_quadratic = equation.linear and objective.integrals.convex_quadratic
        self._second_derivatives: dict[Curvature, list[Form]] = {"none": [None] * 3}

    def value(self, states: Array, controls: Array) -> float:
        """The objective without the control's costs."""
        return self.objective.value(self.equation.values(states, controls))

    def unknowns(self, control: DiscreteControl) -> int:
        return self.assembler.clock.steps * (2 * spaces.global_size(self.equation.space) + control.unknowns)

    def norm(self, trajectory: Array) -> float:
        return self.assembler.inner(trajectory, trajectory) ** 0.5

    def second_derivatives(self, curvature: Curvature) -> list[Form]:
        """The Lagrangian's blocks yy, yu and uu. Gauss-Newton leaves out the equation's curvature."""
        if curvature not in self._second_derivatives:
            state, control = self.equation.function, self.equation.control
            by_state, by_control = map(self.objective.gradient_form, (state, control))
            if curvature == "exact" and not self.equation.linear:
                tested = forms.action(-self.equation.form.residual, self.adjoint)
                by_state = forms.add([by_state, forms.derivative(tested, state)])
                by_control = forms.add([by_control, forms.derivative(tested, control)])
            pairs = (by_state, state), (by_state, control), (by_control, control)
            self._second_derivatives[curvature] = [forms.derivative(*pair) for pair in pairs]
        return self._second_derivatives[curvature]

    @cached_property
    def constant_coupling(self) -> Blocks | None:
        zero = self.equation.values(self.equation.lifting, self.control.zeros())
        return self.assembler.operators(self.equation.coupling_form, zero)


@dataclass(frozen=True)
class Residuals:
    """Those of the three optimality conditions at (y, P(g), z), with the sizes they are measured against."""

    state: Array
    adjoint: Array
    gradient: Array
    """dJ/du + B' z, which is -l2 g at an optimum."""
    state_scale: float
    adjoint_scale: float
    optimality: float
    adjoint_error: float
    """The adjoint equation's part in `optimality`."""
    distance: float
    """`optimality` without the allowance for rounding, which grows as the mesh is refined."""


class Model:
    """First and second derivatives at the base point (`states`, `controls`, `adjoints`)."""

    def __init__(self, system: System, states: Array, controls: Array, adjoints: Array | None = None) -> None:
        self.system, self.states, self.controls = system, states, controls
        equation, objective = system.equation, system.objective
        self._values = equation.values(states, controls)
        self.jacobian = equation.jacobian(states, controls)
        self.coupling = (
            system.constant_coupling
            if equation.linear
            else system.assembler.operators(equation.coupling_form, self._values)
        )
        self.state_gradient = objective.gradient(equation.function, equation.size, self._values)
        self.control_gradient = objective.gradient(equation.control, system.control.size, self._values)
        self._adjoints = adjoints
        self._gains: dict[bool, float] = {}
        self.curvature: Curvature = "exact"
        self._hessians: dict[str, tuple[list[Blocks | None], Operator | None]] = {}

    @cached_property
    def residual(self) -> Array:
        return self.system.equation.residual(self.states, self.controls)

    @property
    def adjoints(self) -> Array:
        if self._adjoints is None:
            self._adjoints = self.jacobian.solve(self.state_gradient, transpose=True)
        return self._adjoints

    @property
    def second_derivatives(self) -> tuple[list[Blocks | None], Operator | None]:
        """The blocks yy, yu and uu, and the final term's yy."""
        system, curvature = self.system, self.curvature
        if curvature not in self._hessians:
            values = self._values if system.equation.linear else {**self._values, system.adjoint: self.adjoints}
            blocks = [system.assembler.operators(form, values) for form in system.second_derivatives(curvature)]
            self._hessians[curvature] = blocks, None if curvature == "none" else system.objective.final_hessian(values)
        return self._hessians[curvature]

    @property
    def separable(self) -> bool:
        """Whether the control has no second derivatives but its cost's."""
        return self.second_derivatives[0][1:] == [None, None]

    def load(self, controls: Array) -> Array:
        """B u"""
        if self.coupling is None:
            return controls * self.system.equation.free
        result = self.coupling.apply(controls)
        result *= -self.system.equation.free
        return result

    def load_transpose(self, adjoints: Array) -> Array:
        if self.coupling is None:
            return adjoints
        result = self.coupling.apply(adjoints, transpose=True)
        return np.negative(result, out=result)

    def state_curvature(self, states: Array, controls: Array | None = None) -> Array:
        """The state's row of the Lagrangian's Hessian, applied to a direction."""
        (state_state, state_control, _), final = self.second_derivatives
        result = np.zeros(states.shape) if state_state is None else state_state.apply(states)
        if state_control is not None and controls is not None:
            result += state_control.apply(controls)
        if final is not None:
            result[-1] += final.apply(states[-1]) / self.jacobian.lengths[-1]
        return result

    def control_curvature(self, states: Array, controls: Array | None = None) -> Array | float:
        (_, state_control, control_control), _ = self.second_derivatives
        result = 0.0 if state_control is None else state_control.apply(states, transpose=True)
        return result if control_control is None or controls is None else result + control_control.apply(controls)

    def respond(self, controls: Array, accuracy: float = 0.0) -> tuple[Array, Array, Array]:
        """The changes of state, adjoint and gradient (the reduced Hessian's action) for a change of control."""
        states = self.jacobian.solve(self.load(controls), accuracy=accuracy)
        adjoints = self.jacobian.solve(self.state_curvature(states, controls), True, accuracy)
        return states, adjoints, self.load_transpose(adjoints) + self.control_curvature(states, controls)

    def gradient(self, states: Array, controls: Array, adjoints: Array) -> Array:
        """The model's dJ/du + B' z."""
        result = self.control_gradient + self.load_transpose(adjoints)
        if (states is self.states and controls is self.controls) or self.separable:
            return result
        return result + self.control_curvature(states - self.states, controls - self.controls)

    def residuals(self, states: Array, adjoints: Array, point: Projected, tolerance: float) -> Residuals:
        """The model's residuals, which at the base point are those of the problem itself.

        The scales grow so that an error at the level of rounding meets the `tolerance`.
        """
        system, controls, free = self.system, point.coefficients, self.system.equation.free
        load, state, adjoint = self.load(controls), self.jacobian.apply(states), self.jacobian.apply(adjoints, True)
        state *= free
        adjoint *= free
        state_scale = system.norm(load) + 1e-4 * system.norm(state)
        adjoint_scale = system.norm(adjoint) + 1e-2 * self._base_curvature
        # In place, since a trajectory is large.
        np.subtract(self.state_gradient, adjoint, out=adjoint)
        if states is self.states and controls is self.controls:
            state[:] = self.residual
        else:
            state -= load
            state -= self._base_load
            state += self.residual
            curvature = self.state_curvature(states - self.states, None if self.separable else controls - self.controls)
            adjoint += curvature
            adjoint_scale += 1e-2 * system.norm(curvature)
        state *= free
        adjoint *= free
        gradient = self.gradient(states, controls, adjoints)
        state_size, adjoint_size = system.norm(state), system.norm(adjoint)
        errors = [
            relative(state_size, state_scale + self.rounding(states) / tolerance),
            relative(adjoint_size, adjoint_scale + self.rounding(adjoints, True) / tolerance),
            self._projection_error(point, gradient),
        ]
        distance = max(relative(state_size, state_scale), relative(adjoint_size, adjoint_scale), errors[2])
        return Residuals(
            state, adjoint, gradient, state_scale, adjoint_scale, float(np.max(errors)), errors[1], distance
        )

    def rounding(self, trajectory: Array, transpose: bool = False) -> float:
        """The size of the rounding error in K y, from what K made of the first such y with its signs scrambled."""
        norm, free, size = self.system.norm, self.system.equation.free, self.system.norm(trajectory)
        if size and transpose not in self._gains:
            signs = np.random.default_rng(0).integers(0, 2, trajectory.shape, dtype=np.int8) * 2 - 1
            self._gains[transpose] = norm(self.jacobian.apply(trajectory * signs, transpose) * free) / size
        return ROUNDING * (self._gains.get(transpose, 0.0) * size + (self._data_size if transpose else 0.0))

    @cached_property
    def _data_size(self) -> float:
        return self.system.norm(self.state_gradient * self.system.equation.free)

    @cached_property
    def _base_curvature(self) -> float:
        return self.system.norm(self.state_curvature(self.states))

    @cached_property
    def _base_load(self) -> Array:
        if not (self.system.norm(self.states) or self.system.norm(self.controls)):
            return np.zeros(1)
        return self.jacobian.apply(self.states) - self.load(self.controls)

    def _projection_error(self, point: Projected, gradient: Array) -> float:
        """Bounds the relative L2 distance of P(g) from P(-gradient / l2), since P is firmly nonexpansive."""
        control, preimage = self.system.control, -gradient / self.system.control.l2
        if not self.system.norm(preimage - point.preimage):
            return 0.0
        other = control.project(preimage)
        distance = abs(self.system.assembler.inner(other.coefficients - point.coefficients, preimage - point.preimage))
        return relative(distance, max(control.norms(point)[0], control.norms(other)[0])) ** 0.5


def relative(error: float, scale: float) -> float:
    """error / scale, held between zero and one. NaN stays NaN."""
    return 0.0 if error <= 0 else error / max(scale, error)
