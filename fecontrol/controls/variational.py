"""The variational control: the projection of the adjoint, evaluated wherever a form needs it and never stored.

The equation takes the control as the load  integral of u . trace(v),  so  u = clip(reference + trace(g) + shift)
with g = -z / l2 in the state's space. Its coefficients are that load vector.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import dolfinx
import numpy as np
import ufl

from fecontrol.controls.base import Projected
from fecontrol.controls.costs import Distance
from fecontrol.controls.limits import UNBOUNDED, IntegralBounds, require_ordered
from fecontrol.controls.port import Port
from fecontrol.controls.projection import Definition, Earlier, SingleControl
from fecontrol.data.bounds import Bound, where_finite
from fecontrol.data.conversion import Data, read_data
from fecontrol.data.fields import KINK_DEGREE, Field
from fecontrol.data.transfer import carried, nearest_values
from fecontrol.fem import forms, spaces
from fecontrol.fem.quadrature import CEILING
from fecontrol.fem.symbolic import Expression, is_number, terminals
from fecontrol.linalg import krylov
from fecontrol.linalg.blocks import Blocks
from fecontrol.parallel import Array, largest, summed
from fecontrol.time.assembly import Assembler, Values

FIT_ACCURACY = 1e-6
"""A trace that is fitted to given loads serves as a start alone."""
MOST_FIT_STEPS = 100
"""A mass matrix needs a fifth of these."""
LEAST_TRACE = 1e-24
"""A basis function whose squared trace is this small beside the largest has one by rounding alone."""


class Norms(NamedTuple):
    """The integrals over space and time of u^2, of |u| and of (u - reference)^2. One pass over the mesh gives all."""

    square: float
    absolute: float
    misfit: float


def projection_of(ingredients: Mapping[str, Expression]) -> tuple[Expression, Expression]:
    """The "value", shrunk by a "threshold" and clipped to "lower" and "upper" where these are given; and its slope."""
    shape = ingredients["value"].ufl_shape
    if shape:
        components = [projection_of({name: value[i] for name, value in ingredients.items()}) for i in range(shape[0])]
        return ufl.as_vector([value for value, _ in components]), ufl.as_vector([slope for _, slope in components])
    value = ingredients["value"]
    slope = ufl.as_ufl(1.0)
    if "threshold" in ingredients:
        threshold = ingredients["threshold"]
        slope = ufl.conditional(abs(value) >= threshold, slope, 0.0)
        value -= ufl.max_value(-threshold, ufl.min_value(value, threshold))
    for name, within, nearest in ("lower", ufl.ge, ufl.max_value), ("upper", ufl.le, ufl.min_value):
        if name in ingredients:
            bound = ingredients[name]
            slope = ufl.conditional(within(value, bound), slope, 0.0)
            value = nearest(value, bound)
    return value, slope


def _spread(scalar: Expression, shape: tuple[int, ...]) -> Expression:
    return ufl.as_vector([scalar] * shape[0]) if shape else scalar


def _components(value: Expression) -> list[Expression]:
    return [value[index] for index in np.ndindex(value.ufl_shape)]


class VariationalControl(SingleControl):
    """A control without unknowns. Its preimage lies in the state's space, and its coefficients are load vectors."""

    function = None

    def __init__(
        self,
        definition: Definition,
        bounds: Mapping[str, Bound],
        port: Port,
        assembler: Assembler,
        degree: int,
        quadrature_degree: int,
    ) -> None:
        super().__init__(definition, port.part, assembler)
        settings = definition.settings
        mesh = assembler.mesh
        clock = assembler.clock
        shape = settings.shape
        self.size = spaces.owned_size(assembler.space)
        self.unknowns = 0
        self._degree = degree
        self._known_norms: WeakKeyDictionary[Projected, Norms] = WeakKeyDictionary()
        self._preimage = dolfinx.fem.Function(assembler.space)
        self._direction = dolfinx.fem.Function(assembler.space)
        self._shift_value = dolfinx.fem.Constant(mesh, 0.0)
        self._trace = clock.mean(port.trace)
        # All its forms share one rule, or the load would not be the gradient of the cost.
        square = ufl.inner(self._traced(self._preimage), self._trace) * port.part.measure
        ceiling = max(map(assembler.quadrature.ceiling, square.integrals()))
        self._smooth_measure = port.part.measure(metadata={CEILING: ceiling})
        self._measure = port.part.measure(degree=quadrature_degree) if self.kinked else self._smooth_measure
        # Without kinks and reference, the mass matrix does what the forms would.
        self._by_forms = self.kinked or self.reference is not None
        self.bounds = {name: clock.mean(bound.expression) for name, bound in bounds.items()}
        self._given_bounds = bounds
        self._ingredients = {"value": self._traced(self._preimage) + _spread(self._shift_value, shape), **self.bounds}
        self._reference = None if self.reference is None else clock.mean(self.reference)
        if self._reference is not None:
            self._ingredients["value"] += self._reference
        if self.l1:
            self._ingredients["threshold"] = _spread(dolfinx.fem.Constant(mesh, self.threshold), shape)
        self._value, self._free = projection_of(self._ingredients)
        self._load = ufl.inner(self._value, self._trace) * self._measure
        self._free_trace = ufl.elem_mult(self._free, self._trace) if shape else self._free * self._trace
        self._derivative = ufl.inner(self._traced(ufl.TrialFunction(assembler.space)), self._free_trace) * self._measure
        self._derivative_action = forms.action(self._derivative, self._direction)
        self._check_bounds(definition.integrals)

    def gram(self, preimage: Array) -> Array:
        return self._gram.apply(preimage)

    def preimage_change(self, change: Array) -> Array:
        """None is needed: the control enters as a load alone, so it has no curvature to correct for."""
        return np.zeros(change.shape)

    def steepest(self, moments: Array) -> Array:
        return self.gram(moments)

    def nearest(self, coefficients: Array) -> Projected:
        """The projection of the trace that has about these loads."""
        diagonal = abs(self._gram[0].diagonal())
        scale = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=self.support)
        defaults = {"ksp_type": "cg", "ksp_rtol": FIT_ACCURACY, "ksp_max_it": MOST_FIT_STEPS}
        comm = self.assembler.comm
        with krylov.krylov(self.gram, lambda loads: scale * loads, coefficients, "mass", defaults, comm) as ksp:
            trace = krylov.solve(ksp, coefficients + self._norm.gradient(self.zeros()))
        return self.project(trace + self.threshold * np.sign(trace))

    def anchor(self, point: Projected) -> Array:
        """No trace has the control's kinks, so its preimage stands in. The term is then a Bregman distance."""
        return point.preimage

    def distance(self, first: Projected, second: Projected) -> float:
        """The projection is firmly nonexpansive, which gives this bound."""
        pairing = self.assembler.inner(second.coefficients - first.coefficients, second.preimage - first.preimage)
        return abs(pairing) ** 0.5

    @cached_property
    def support(self) -> Array:  # type: ignore[override]
        rows = range(1 if self._gram.constant else self.assembler.scheme.rows)
        diagonal = np.max([self._gram[row].diagonal() for row in rows], axis=0)
        return diagonal > LEAST_TRACE * largest(self.assembler.comm, diagonal)

    def coefficients_of(self, data: Data, key: str) -> Array:
        value = read_data(data, self.assembler.clock, key, self._degree + 1, self.settings.shape)
        return self._loads_of(value, {})

    def carried_over(self, earlier: Earlier, times: Array) -> Array | None:
        field = earlier.field
        if not self.resembles(field):
            return None
        if not self.part.on_boundary:
            return self._loads_of(*carried(field, self.assembler.mesh, times))
        space = dolfinx.fem.functionspace(self.assembler.mesh, ("Lagrange", 1, self.settings.shape or None))
        function = dolfinx.fem.Function(space)
        nodes = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
        return self._loads_of(function, {function: nearest_values(field, nodes, times)})

    def _loads_of(self, value: Expression, values: Values) -> Array:
        return np.array(self.assembler.vectors(ufl.inner(value, self._trace) * self._measure, values))

    @cached_property
    def _gram(self) -> Blocks:
        """The derivative of a projection without kinks: a mass matrix on the state's space."""
        form = ufl.inner(self._traced(ufl.TrialFunction(self.assembler.space)), self._trace) * self._smooth_measure
        blocks = self.assembler.operators(form, {})
        assert blocks is not None
        return blocks

    def pointwise(self, preimage: Array, shift: Array) -> Array:
        if self._by_forms:
            return self.assembler.vectors(self._load, self._values(preimage, shift))
        loads = self.gram(preimage)
        return loads + shift[:, None] * self._unit_load if shift.any() else loads

    def totals(self, preimage: Array, shift: Array) -> Array:
        if self._by_forms:
            return self._integrate(preimage, shift)[:3]
        terms = (
            np.einsum("mi,mi->m", self._unit_load, preimage),
            np.einsum("mi,mi->m", abs(self._unit_load), abs(preimage)),
        )
        integral, magnitude = summed(self.assembler.comm, terms)
        return np.array([integral + shift * self.extent, np.full_like(shift, self.extent), magnitude])

    def pointwise_derivative(self, point: Projected) -> Callable[[Array], Array]:
        if not self.kinked or self.assembler.scheme.rows == 1:
            return self.derivative_blocks(point).apply
        # Without a matrix, since one for each step would outweigh all else that is kept.
        values = self._values(point.preimage, point.shift)
        return lambda direction: np.array(
            self.assembler.vectors(self._derivative_action, {**values, self._direction: direction})
        )

    def derivative_blocks(self, point: Projected) -> Blocks:
        if not self.kinked:
            return self._gram
        return self.assembler.operators(self._derivative, self._values(point.preimage, point.shift)) or self._gram

    def shift_derivative(self, point: Projected) -> Array:
        if not self.kinked:
            return self._unit_load
        return self.assembler.vectors(self._free_trace * self._measure, self._values(point.preimage, point.shift))

    def square(self, point: Projected) -> float:
        return self._norms(point).square

    def costs(self, point: Projected) -> dict[str, float]:
        norms = self._norms(point)
        costs = {"l2": self.l2 / 2 * norms.misfit}
        if self.l1:
            costs["l1"] = self.l1 * norms.absolute
        return costs

    def smooth_cost(self, values: Array) -> float:
        return self.l2 * self._norm.value(values)

    def cost_gradient(self, values: Array) -> Array:
        return self.l2 * self._norm.gradient(values)

    def cost_curvature(self, change: Array) -> Array:
        return self.l2 * self.gram(change)

    @property
    def _norm(self) -> Distance:
        """That of a trace from the reference."""
        slope, rest = self._at_zero
        return Distance(self.gram, self.assembler, slope=slope, rest=rest)

    @cached_property
    def _at_zero(self) -> tuple[Array | None, float]:
        """The gradient and the value of that at the trace zero."""
        reference = self._reference
        if reference is None:
            return None, 0.0
        squares = self.assembler.scalars(ufl.inner(reference, reference) * self._measure, {})
        return -self._loads_of(reference, {}), float(self.assembler.scheme.weights @ squares) / 2

    def _norms(self, point: Projected) -> Norms:
        weights = self.assembler.scheme.weights
        if self._by_forms:
            if point not in self._known_norms:
                integrals = self._integrate(point.preimage, point.shift) @ weights
                self._known_norms[point] = Norms(square=integrals[3], absolute=integrals[2], misfit=integrals[-1])
            return self._known_norms[point]
        square = self.assembler.inner(point.preimage, point.coefficients)
        if point.shift.any():
            square += weights @ (point.shift * self.integrals(point))
        # Without kinks there is no L1 cost to charge for.
        return Norms(max(square, 0.0), absolute=0.0, misfit=max(square, 0.0))

    def inactive(self, point: Projected) -> tuple[Expression, Values]:
        return self._free, self._values(point.preimage, point.shift)

    def field(self, point: Projected) -> Field:
        inside = 1 if self.part.whole or self.part.on_boundary else self.part.indicator()
        data = [*self.bounds.values(), *([] if self.reference is None else [self.reference])]
        plain = all(map(is_number, data)) and self._has_uniform_weight
        degree = self._degree
        if self.part.on_boundary or not plain:
            degree += 1
        if self.kinked:
            degree += KINK_DEGREE
        values = self._values(point.preimage, point.shift)
        result = Field(self.assembler, inside * self._value, values, self.part, degree)
        if not self.kinked:
            return result
        ingredients = dict(self._ingredients)
        for name, bound in self._given_bounds.items():
            if bound.partial:
                # A stored bound is interpolated, so an infinite one gives way to a number beyond the control.
                reach = np.sign(bound.unbounded) * 2 * np.abs(result.extremes()).max()
                beyond = dolfinx.fem.Constant(self.assembler.mesh, reach)
                ingredients[name] = where_finite(ingredients[name], ingredients[name], beyond)
        return replace(result, ingredients={name: inside * value for name, value in ingredients.items()})

    @cached_property
    def extent(self) -> float:  # type: ignore[override]
        return float(self.assembler.scalars(1 * self.part.measure, {})[0])

    @cached_property
    def _unit_load(self) -> Array:
        """The load of a control that is one in each component."""
        return self.assembler.vectors(sum(_components(self._trace)) * self._measure, {})

    @cached_property
    def _integrals(self) -> ufl.Form:
        value = _components(self._value)
        free = _components(self._free)
        integrands = [sum(value), sum(free), sum(map(abs, value)), sum(component**2 for component in value)]
        if self.reference is not None:
            integrands.append(ufl.inner(self._value - self.reference, self._value - self.reference))
        return self.assembler.bundle(integrands, self._measure)

    def _integrate(self, preimage: Array, shift: Array) -> Array:
        """Rows of each step's integral of u, of the inactive set, of |u|, of u^2 and of any misfit's square."""
        assembler = self.assembler
        values = self._values(preimage, shift)
        rows = [assembler.integrals(self._integrals, values, step) for step in range(len(shift))]
        return summed(assembler.comm, rows).T

    @property
    def _has_uniform_weight(self) -> bool:
        """Whether the trace is the test function's, times a number."""
        if ufl.algorithms.extract_type(self._trace, ufl.classes.SpatialCoordinate):
            return False
        return not any(isinstance(terminal, dolfinx.fem.Function) for terminal in terminals(self._trace))

    def _values(self, preimage: Array, shift: Array) -> Values:
        return {self._preimage: preimage, self._shift_value: shift}

    def _traced(self, function: Any) -> Expression:
        return ufl.replace(self._trace, {ufl.TestFunction(self.assembler.space): function})

    def _check_bounds(self, integrals: IntegralBounds) -> None:
        assembler = self.assembler
        reach = {name: np.full(assembler.scheme.rows, unbounded) for name, unbounded in UNBOUNDED.items()}
        for name, value in self.bounds.items():
            if not is_number(value):
                integral = assembler.scalars(sum(_components(value)) * self._measure, {})
                reach[name] = self._given_bounds[name].restored(integral, assembler.comm)
            elif self.integral_bounded:
                reach[name] = np.full(assembler.scheme.rows, float(value) * self.extent)
        if len(self.bounds) == 2:
            if all(map(is_number, self.bounds.values())):
                samples: Iterable[Array] = [np.array([[float(value) for value in self.bounds.values()]])]
            else:
                pair = ufl.as_tensor(list(self.bounds.values()))
                samples = (rows.reshape(-1, *pair.ufl_shape) for rows in assembler.samples(pair, self.part))
            require_ordered(((rows[:, 0], rows[:, 1]) for rows in samples), assembler)
        integrals.require_reachable(reach["lower"], reach["upper"])
