"""Controls with coefficients of their own: cellwise constant ones, and the base of all others."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import dolfinx
import numpy as np
from petsc4py import PETSc

from fecontrol.controls.base import CoefficientControl, DiscreteControl, Projected
from fecontrol.controls.control import CROSSING
from fecontrol.controls.costs import Distance, QuadraticCosts, Rates
from fecontrol.controls.limits import UNBOUNDED, require_ordered
from fecontrol.controls.projection import Definition, Earlier, SingleControl
from fecontrol.data.averages import Averages
from fecontrol.data.bounds import read_bound
from fecontrol.data.conversion import Data, read_data
from fecontrol.data.fields import Field
from fecontrol.data.transfer import carried, nearest_values
from fecontrol.errors import InputError
from fecontrol.fem import spaces
from fecontrol.fem.symbolic import Expression, terminals
from fecontrol.linalg.blocks import Blocks
from fecontrol.linalg.chains import Chains
from fecontrol.linalg.matrices import diagonal_matrix
from fecontrol.linalg.operators import Operator, SparseOperator
from fecontrol.mesh.parts import Part, same_place
from fecontrol.parallel import Array, largest, smallest, summed, total
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.trajectory import Trajectory

NEAR_KINK = 1e-9
"""A coefficient this close to a kink, relative to the largest, lies on it. It may come from another mesh."""
OFFSET_DEGREE = 4
"""The degree that shows a control of which the data fix a part."""


class NodalControl(SingleControl, CoefficientControl):
    """A control whose mass matrix is diagonal, so that the projection treats each coefficient by itself.

    Coefficients outside the control's part have no weight, and both their bounds are zero.

    Attributes:
        weights: The positive share of the part that each coefficient stands for, by which |u| is integrated.
        volumes: The integrals of the basis functions. They differ from the weights for a quadratic control.
        mass: The mass matrix, unless it is the diagonal of the weights.
        rate: The trajectory of the bound on the rate at which the control arrives at each row, or None.
    """

    function: dolfinx.fem.Function
    separate = True

    def __init__(
        self,
        definition: Definition,
        part: Part,
        assembler: Assembler,
        space: dolfinx.fem.FunctionSpace,
    ) -> None:
        super().__init__(definition, part, assembler)
        self.space = space
        self.function = dolfinx.fem.Function(space, name="control")
        self.size = spaces.owned_size(space)
        self._data_degree = 2 if self.settings.space == "quadratic" else 1
        self.weights = self._weights()
        self.volumes = self._volumes()
        self.mass = self._mass_matrix()
        # The costs keep this function, and would make a cycle of references with a method.
        self._gram = partial(np.multiply, self.weights) if self.mass is None else self.mass.apply
        self.present = self.weights > 0
        self.inverse = np.divide(1, self.weights, out=np.zeros(self.size), where=self.present)
        self.extent = total(assembler.comm, self.weights)
        # A variational control counts none, however it is solved for.
        counted = not space.ufl_element().has_custom_quadrature
        self.unknowns = counted * assembler.scheme.rows * int(total(assembler.comm, self.present))

        lower, self.upper = (self._bound(name, unbounded) for name, unbounded in UNBOUNDED.items())
        self.lower = self._ordered(lower, self.upper)
        lowest = summed(assembler.comm, self.lower @ self.weights)
        highest = summed(assembler.comm, self.upper @ self.weights)
        definition.integrals.require_reachable(lowest, highest)

        self.rates = Rates(assembler.scheme)
        self.rate = None if self.settings.rate is None else self._checked_rate()
        self.separate = self.separate and not self.settings.couples_steps
        self.quadratic_costs = QuadraticCosts(self.settings, self._norm(), self._seminorm(), self.rates)

    @property
    def expression(self) -> Expression:
        """The control as the forms see it."""
        return self.function

    def coefficients_of(self, data: Data, key: str) -> Array:
        return self.averages.of(read_data(data, self.assembler.clock, key, self._data_degree, self.settings.shape))

    def carried_over(self, earlier: Earlier, times: Array) -> Array | None:
        field = earlier.field
        if not self.resembles(field):
            return None
        if self._can_read(field):
            return np.array(self.averages.of(field.expression, field.values))
        if self.part.on_boundary:
            nodes = self.space.tabulate_dof_coordinates()[: self.space.dofmap.index_map.size_local]
            return nearest_values(field, nodes, times) * self.present
        return np.array(self.averages.of(*carried(field, self.assembler.mesh, times)))

    def gram(self, coefficients: Array) -> Array:
        """The mass matrix times `coefficients`."""
        return self._gram(coefficients)

    def gram_matrix(self) -> PETSc.Mat:
        weights = self.assembler.scheme.weights
        if self.mass is None:
            return diagonal_matrix(np.outer(weights, self.weights).ravel(), self.assembler.comm)
        return Blocks.repeating(self.mass).matrix(weights)

    def riesz(self, moments: Array) -> Array:
        """The inverse of `gram`."""
        return self.with_cost(np.inf)._free_solve(moments, self.present)

    def steepest(self, moments: Array) -> Array:
        return moments * self.inverse

    def nearest(self, coefficients: Array) -> Projected:
        # Beside an infinite cost, the others count for nothing.
        admissible = self.with_cost(np.inf).project(self._anchor(coefficients))
        return self.at(admissible.coefficients)

    def with_cost(self, l2: float) -> Self:
        control = super().with_cost(l2)
        control.threshold = self.l1 / l2
        return control

    def anchor(self, point: Projected) -> Array:
        return self._anchor(point.coefficients)

    def square(self, point: Projected) -> float:
        return self.assembler.inner(point.coefficients, self.gram(point.coefficients))

    def distance(self, first: Projected, second: Projected) -> float:
        difference = second.coefficients - first.coefficients
        return abs(self.assembler.inner(difference, self.gram(difference))) ** 0.5

    def costs(self, point: Projected) -> dict[str, float]:
        costs = self.quadratic_costs.values(point.coefficients, self.l2)
        if self.l1:
            costs["l1"] = self.l1 * self.assembler.inner(abs(point.coefficients), self.assembler.steady(self.weights))
        return costs

    def smooth_cost(self, values: Array) -> float:
        return sum(self.quadratic_costs.values(values, self.l2).values())

    def cost_gradient(self, values: Array) -> Array:
        return self.l2 * self._anchor(values) + self.quadratic_costs.further_gradient(values)

    def cost_curvature(self, change: Array) -> Array:
        return self.l2 * self.gram(change) + self.quadratic_costs.further_curvature(change)

    def further_cost_matrix(self) -> PETSc.Mat | None:
        mass = self.mass or SparseOperator(diagonal_matrix(self.weights, self.assembler.comm))
        return self.quadratic_costs.further_matrix(mass)

    def preimage_change(self, change: Array) -> Array:
        return self.gram(change) + self._over_cost(self.quadratic_costs.further_curvature(change))

    @property
    def support(self) -> Array:
        return self.present

    def at(self, coefficients: Array) -> Projected:
        """Admissible `coefficients` as a point, with a preimage that projects to them."""
        preimage = self._smooth_preimage(coefficients) + self.threshold * np.sign(coefficients) * self.weights
        return Projected(preimage, np.zeros(len(coefficients)), coefficients)

    def held(self, coefficients: Array, preimage: Array) -> Projected:
        """A point at `coefficients` whose active set is that part of their kinks which `preimage` presses on."""
        if self.rate is not None:
            # The active set of a chain is read off its values.
            return self.at(coefficients)
        shift = self.project(preimage).shift[:, None] * self.volumes if self.integral_bounded else 0.0
        base = self.at(coefficients).preimage
        near = NEAR_KINK * largest(self.assembler.comm, abs(coefficients))
        slack = self.threshold * self.weights * (abs(coefficients) <= near)
        below = np.where(coefficients <= self.lower + near, -np.inf, -slack)
        above = np.where(coefficients >= self.upper - near, np.inf, slack)
        return self.project(base - shift + np.clip(preimage + shift - base, below, above))

    def pointwise(self, preimage: Array, shift: Array) -> Array:
        targets = self._moments(preimage) * self.inverse + shift[:, None]
        return self._chains.minimizer(targets) if self.settings.couples_steps else self._clip(targets)

    def totals(self, preimage: Array, shift: Array) -> Array:
        point = Projected(preimage, shift, self.pointwise(preimage, shift))
        integral = point.coefficients @ self.volumes
        slope = self.shift_derivative(point) @ self.volumes
        return summed(self.assembler.comm, [integral, slope, abs(point.coefficients) @ self.weights])

    def pointwise_derivative(self, point: Projected) -> Callable[[Array], Array]:
        if self.settings.couples_steps and self.mass is None:
            by_targets = self._chains.derivative(point.coefficients)
            return lambda direction: by_targets(direction * self.inverse)
        free = self.free(point)
        return lambda direction: self._free_solve(direction, free)

    def shift_derivative(self, point: Projected) -> Array:
        return self.pointwise_derivative(point)(self.assembler.steady(self.volumes))

    def free(self, point: Projected) -> Array:
        """Which coefficients are at no kink. One that only just touches a bound counts as free."""
        if not self.kinked:
            return self.assembler.steady(self.present)
        if self.settings.couples_steps and self.mass is None:
            return ~self._chains.held(point.coefficients)
        argument = self._argument(point)
        shrunk = _shrink(argument, self.threshold)
        within = (self.lower <= shrunk) & (shrunk <= self.upper)
        return within & (self.lower < self.upper) & (abs(argument) >= self.threshold)

    def inactive(self, point: Projected) -> tuple[Expression, Values]:
        return self.function, {self.function: self.free(point).astype(float)}

    def field(self, point: Projected) -> Field:
        element = self.space.ufl_element()
        expression = self.expression
        if not (self.part.whole or self.part.on_boundary or element.discontinuous):
            expression = self.part.indicator() * expression
        degree = element.degree
        if self.offset is not None:
            expression += self.offset
            degree = OFFSET_DEGREE
        return Field(self.assembler, expression, {self.function: point.coefficients}, self.part, degree)

    def extremes(self, point: Projected) -> tuple[float, float]:
        if self.offset is not None:
            return super().extremes(point)
        values = point.coefficients[:, self.present]
        return smallest(self.assembler.comm, values), largest(self.assembler.comm, values)

    def integrals(self, point: Projected) -> Array:
        return summed(self.assembler.comm, point.coefficients @ self.volumes)

    @cached_property
    def averages(self) -> Averages:
        return Averages(self.assembler, self.space, self.part)

    def _mass_matrix(self) -> Operator | None:
        """None if it is the diagonal of the weights."""
        return None

    def _can_read(self, field: Field) -> bool:
        """Whether a `field` lives on this mesh and these steps, so that a form can take it as it is."""
        functions = [item for item in terminals(field.expression) if isinstance(item, dolfinx.fem.Function)]
        same_mesh = all(function.function_space.mesh is self.assembler.mesh for function in functions)
        clock = field.assembler.clock
        scheme = self.assembler.scheme
        if clock.times is None:
            same_steps = scheme.times is None
        else:
            same_steps = field.steady if scheme.times is None else clock.scheme.has_rows_of(scheme)
        return same_mesh and same_steps and not clock.varies(field.expression) and same_place(field.part, self.part)

    def _norm(self) -> Distance:
        """That of L2, from the reference."""
        assembler = self.assembler
        if self.reference is None:
            square = 0.0 if self.offset is None else assembler.scalars(self.offset**2 * self.part.measure, {})[0]
            return Distance(self._gram, assembler, rest=float(square) / 2)
        misfit = self.function - self.reference
        if self.offset is not None:
            misfit += self.offset
        return Distance.of(misfit, self.function, self.averages.of(self.reference), self._gram, self.part, assembler)

    def _seminorm(self) -> tuple[Distance, Operator] | None:
        """That of H1 with its matrix, if it has a cost."""
        return None

    def _weights(self) -> Array:
        return self.averages.weights

    def _volumes(self) -> Array:
        return self.weights

    def _bound(self, name: str, unbounded: float) -> Array:
        """The trajectory of the bound of this `name`."""
        given = getattr(self.settings, name)
        bound = self.assembler.steady(np.full(1, unbounded))
        if given is not None:
            clock = self.assembler.clock
            read = read_bound(given, clock, f"control.{name}", self._data_degree, self.settings.shape, unbounded)
            bound = self.averages.of_bound(read)
        return bound.map(lambda rows: np.where(self.present, rows, 0.0))

    def _checked_rate(self) -> Array:
        comm = self.assembler.comm
        self.rate = self._bound("rate", np.inf)
        if not smallest(comm, self.rate[:, self.present]) > 0:
            raise InputError("control.rate: must be positive; a control that never changes is steady")
        shortfall = largest(comm, self._chains.shortfall())
        if shortfall:
            raise InputError(
                f"control.rate: falls short by {shortfall:.3g} of following control.lower and control.upper, "
                "so no control is admissible"
            )
        return self.rate

    @property
    def _chains(self) -> Chains:
        spans = self.rates.spans
        reach = np.full((len(spans), self.size), np.inf) if self.rate is None else self.rate[1:] * spans[:, None]
        springs = self._over_cost(self.settings.rate_l2 / spans)
        return Chains(self.assembler.scheme.weights, springs, self.lower, self.upper, reach, self.threshold)

    def _ordered(self, lower: Array, upper: Array) -> Array:
        """The lower bound, made equal to the upper one where they differ by rounding, which leaves no interior."""

        def closed(lower: Array, upper: Array) -> Array:
            require_ordered([(lower, upper)], self.assembler)
            return np.where(upper - lower < CROSSING * np.minimum(abs(lower), abs(upper)), upper, lower)

        return Trajectory.of(lower).map(closed, Trajectory.of(upper))

    def _over_cost(self, values: Any) -> Any:
        """A further cost in the projection. Without l2 there is no projection, and a preimage need not hold it."""
        return values / (self.l2 or np.inf)

    def _anchor(self, coefficients: Array) -> Array:
        return self.quadratic_costs.norm.gradient(coefficients)

    def _smooth_preimage(self, coefficients: Array) -> Array:
        """The gradient of the quadratic costs, over l2."""
        return self._anchor(coefficients) + self._over_cost(self.quadratic_costs.further_gradient(coefficients))

    def _moments(self, preimage: Array) -> Array:
        """A `preimage` with the pull of the reference, so that the projection sees costs that are centred on zero."""
        if self.settings.reference is None:
            return preimage
        return preimage - self._smooth_preimage(self.zeros())

    def _argument(self, point: Projected) -> Array:
        """What the coefficients are the clipped values of."""
        return self._moments(point.preimage) * self.inverse + point.shift[:, None]

    def _clip(self, values: Array, steps: slice = slice(None)) -> Array:
        return np.clip(_shrink(values, self.threshold), self.lower[steps], self.upper[steps])

    def _free_solve(self, moments: Array, free: Array) -> Array:
        result = moments * self.inverse
        result *= free
        return result


def as_nodal(control: DiscreteControl) -> NodalControl:
    """The `control`, for a caller that has asked for one with coefficients of its own."""
    assert isinstance(control, NodalControl)
    return control


def _shrink(values: Array, threshold: float) -> Array:
    return values - np.clip(values, -threshold, threshold) if threshold else values
