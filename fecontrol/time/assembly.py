"""Assemble forms in each row of a time scheme."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl

from fecontrol.fem import spaces
from fecontrol.fem.assembly import SpaceAssembler
from fecontrol.fem.forms import Form
from fecontrol.fem.quadrature import Quadrature
from fecontrol.fem.symbolic import Expression, terminals
from fecontrol.linalg.blocks import Blocks
from fecontrol.linalg.operators import Operator
from fecontrol.mesh.parts import Part, reference_cell
from fecontrol.parallel import Array, summed
from fecontrol.time.clock import Clock
from fecontrol.time.separation import Combination, combination
from fecontrol.time.terminals import Refreshed, hold, timed_terminals
from fecontrol.time.trajectory import Trajectory

LEAST_SEPARATED = 2000
"""With fewer cells on a rank, a row is assembled as fast as its factors in time are evaluated."""

type Values = Mapping[dolfinx.fem.Function | dolfinx.fem.Constant, Array]
"""A trajectory for each function or constant that changes from row to row."""


@dataclass(frozen=True)
class Kernel:
    """A compiled form or expression, with what must be set before it runs.

    Attributes:
        inputs: The ids of its functions and constants.
        varies: Whether its data depend on time.
        sources: The callables that its means sample.
        timed: The symbols that are not averaged, and must be set to an instant.
    """

    compiled: Any
    inputs: set[int]
    varies: bool
    sources: list[Refreshed]
    timed: list[Any]

    def repeats(self, values: Values) -> bool:
        """Whether every row gives the same result."""
        return not self.varies and self.has_steady(values)

    def has_steady(self, values: Values) -> bool:
        """Whether those of the `values` that it reads are the same in all rows."""
        return all(Trajectory.of(rows).steady for symbol, rows in values.items() if id(symbol) in self.inputs)


class Assembler:
    """Assembles in each row of a `clock`'s scheme, and compiles each form once.

    Data are averaged over the row, unless an `instant` is given. The other arguments are those of `SpaceAssembler`.
    """

    def __init__(self, space: dolfinx.fem.FunctionSpace, clock: Clock, quadrature: Quadrature, cellwise: bool) -> None:
        self.spatial = SpaceAssembler(space, quadrature, cellwise)
        self.clock = clock
        self.scheme = clock.scheme
        self.space = space
        self.quadrature = quadrature
        self.mesh = space.mesh
        self.comm = self.spatial.comm
        self._kernels: dict[tuple[ufl.Form, bool], Kernel] = {}

    @cached_property
    def timeless(self) -> "Assembler":
        """One for the same space with a single row of weight one, for what does not change in time."""
        assembler = copy.copy(self)
        assembler.clock = Clock(self.mesh, None, reading=self.clock.reading)
        assembler.scheme = assembler.clock.scheme
        assembler._kernels = {}
        return assembler

    def steady(self, row: Array) -> Trajectory:
        return Trajectory.repeating(row, self.scheme.rows)

    def inner(self, first: Array, second: Array) -> float:
        """The integral over time of the Euclidean product of two trajectories."""
        return float(summed(self.comm, self.scheme.weights @ np.vecdot(first, second)))

    def scalar(self, form: Form, values: Values, row: int, instant: float | None = None) -> float:
        """This rank's share of an integral."""
        if form is None:
            return 0.0
        return dolfinx.fem.assemble_scalar(self.load(self._kernel(form, instant), values, row, instant))

    def scalars(self, form: Form, values: Values) -> Array:
        """An integral in each row, over all ranks."""
        shares = self._each_row(form, values, lambda row: np.array(self.scalar(form, values, row)))
        return summed(self.comm, shares)

    def bundle(self, integrands: Sequence[Expression], measure: ufl.Measure) -> ufl.Form:
        """Several integrals as one form, for `integrals`: one compilation, and one pass over the mesh."""
        test = ufl.TestFunction(dolfinx.fem.functionspace(self.mesh, ("DG", 0, (len(integrands),))))
        return ufl.dot(ufl.as_vector(integrands), test) * measure

    def integrals(self, bundle: ufl.Form, values: Values, row: int, instant: float | None = None) -> Array:
        """This rank's share of the integrals in a `bundle`."""
        by_cell = self.vector(bundle, values, row, instant).reshape(-1, *bundle.arguments()[0].ufl_shape)
        return by_cell.sum(axis=0)

    def vector(self, form: ufl.Form, values: Values, row: int = 0, instant: float | None = None) -> Array:
        return self.spatial.vector(form, self.load(self._kernel(form, instant), values, row, instant))

    def vectors(self, form: Form, values: Values, size: int = 0) -> Trajectory:
        """A vector for each row. `size` is their length in case the form is zero."""
        if form is None:
            return self.steady(np.zeros(size))
        return self._each_row(form, values, lambda row: self.vector(form, values, row))

    def operator(self, form: ufl.Form, values: Values, row: int = 0, instant: float | None = None) -> Operator:
        return self.spatial.operator(form, self.load(self._kernel(form, instant), values, row, instant))

    def operators(self, form: Form, values: Values) -> Blocks | None:
        """An operator for each row, assembled when it is first needed. None if the form is zero."""
        if form is None:
            return None
        return Blocks(lambda row: self.operator(form, values, row), self._repeats(form, values))

    def sampler(self, value: Expression, points: Array, *, mean: bool = True) -> Kernel:
        """An expression compiled for `points` of the reference cell or facet."""
        if mean:
            value = self.clock.mean(value)
        return self._describe(self.spatial.compile_expression(value, points), value)

    def samples(
        self, value: Expression, part: Part, points: Array | None = None, values: Values | None = None
    ) -> Iterator[Array]:
        """Values on `part` at `points`, by default the quadrature points, for each row in which they differ."""
        values = values or {}
        if points is None:
            points = self.points(part)
        kernel = self.sampler(value, points)
        for row in range(1 if kernel.repeats(values) else self.scheme.rows):
            yield self.load(kernel, values, row).eval(self.mesh, part.integration_entities)

    def points(self, part: Part) -> Array:
        """The quadrature points on the reference cell or facet of a `part`."""
        if not part.dimension:
            return np.zeros((1, 0))
        return basix.make_quadrature(reference_cell(part), self.quadrature.degree)[0]

    def load(self, kernel: Kernel, values: Values, row: int, instant: float | None = None) -> Any:
        """Set the inputs of a kernel for `row`, or for an `instant` in its step, and return what is compiled."""
        within = instant if self.scheme.degree else None
        # The data come first, since a computed field among them is sampled through the same functions.
        if instant is not None:
            hold(kernel.timed, instant)
        if kernel.varies:
            self.clock.enter(row, kernel.sources, within)
        for symbol, rows in values.items():
            if id(symbol) not in kernel.inputs:
                continue
            value = rows[row] if within is None else self.scheme.value_at(within, rows.__getitem__)
            if isinstance(symbol, dolfinx.fem.Function):
                spaces.assign(symbol, value)
            else:
                symbol.value = value
        return kernel.compiled

    def _repeats(self, form: Form, values: Values) -> bool:
        return form is None or self.scheme.rows == 1 or self._kernel(form, None).repeats(values)

    def _each_row(self, form: Form, values: Values, assemble: Callable[[int], Array]) -> Trajectory:
        if self._repeats(form, values):
            return self.steady(assemble(0))
        separated = self._separated(form, values)
        if separated is not None:
            rows = np.array([assemble(row) for row in separated.chosen])
            return Trajectory.of(separated.weights @ rows)
        first = assemble(0)
        result = np.empty((self.scheme.rows, *first.shape))
        result[0] = first
        for row in range(1, self.scheme.rows):
            result[row] = assemble(row)
        return Trajectory.of(result)

    def _separated(self, form: ufl.Form, values: Values) -> Combination | None:
        """How the rows follow from a few, if only the form's own data differ between them."""
        cells = self.mesh.topology.index_map(self.mesh.topology.dim).size_global
        if cells < LEAST_SEPARATED * self.comm.size or self.clock.averages(form):
            return None
        return combination(form, self.scheme) if self._kernel(form, None).has_steady(values) else None

    def _kernel(self, form: ufl.Form, instant: float | None) -> Kernel:
        key = (form, instant is None)
        if key not in self._kernels:
            averaged = instant is None and timed_terminals(form)
            prepared = self.spatial.prepared(form, self.clock.mean if averaged else None)
            self._kernels[key] = self._describe(self.spatial.compile(prepared), prepared)
        return self._kernels[key]

    def _describe(self, compiled: Any, source: ufl.Form | Expression) -> Kernel:
        inputs = {id(terminal) for terminal in terminals(source)}
        return Kernel(compiled, inputs, self.clock.varies(source), self.clock.sources(source), timed_terminals(source))
