"""Controls whose unknowns are a few amplitudes: of fixed shapes, or of point sources."""

from functools import cached_property

import basix.ufl
import dolfinx
import numpy as np
import ufl

from fecontrol.controls.base import Projected
from fecontrol.controls.costs import Distance
from fecontrol.controls.limits import per_step
from fecontrol.controls.nodal import NodalControl
from fecontrol.controls.projection import Definition, Earlier
from fecontrol.data.conversion import Data, read_data
from fecontrol.data.fields import Field
from fecontrol.errors import InputError
from fecontrol.fem import spaces
from fecontrol.fem.points import read_points, samples_at
from fecontrol.fem.subspaces import Path, is_scalar, scalar_paths, subspace
from fecontrol.fem.symbolic import Expression
from fecontrol.linalg.matrices import from_entries
from fecontrol.linalg.operators import SparseOperator
from fecontrol.mesh.parts import Part
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler
from fecontrol.time.variables import Piece, Variable


class Amplitudes(NodalControl):
    """So many, the `count`. Each has weight one: its costs are l2/2 a^2 + l1 |a|, and the integral is their sum."""

    separate = False

    def __init__(self, definition: Definition, part: Part, assembler: Assembler, count: int) -> None:
        mesh = assembler.mesh
        self.count = count
        space = dolfinx.fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), (count,)))
        super().__init__(definition, part, assembler, space)

    def amplitudes(self, point: Projected) -> Array:
        """A row for each step, on every rank."""
        return np.hstack(self.assembler.comm.allgather(np.array(point.coefficients)))

    def presented(self, point: Projected) -> Array:
        """The amplitudes without the axis of time if there is none, and without their own for a single number."""
        amplitudes = self.amplitudes(point)
        if self.settings.space == "scalar" and not self.settings.shape:
            amplitudes = amplitudes[:, 0]
        return amplitudes[0, ...] if self.assembler.clock.times is None else amplitudes

    def coefficients_of(self, data: Data, key: str) -> Array:
        return self._amplitudes_of(data, 0.0, key)

    def carried_over(self, earlier: Earlier, times: Array) -> Array | None:
        amplitudes = earlier.amplitudes
        if amplitudes is None or amplitudes.shape[1] != self.count:
            return None
        rows = np.broadcast_to(amplitudes, (earlier.scheme.rows, self.count))
        return np.array([earlier.scheme.value_at(time, rows.__getitem__) for time in times])[:, self._own]

    @cached_property
    def _own(self) -> slice:
        """One rank owns all amplitudes."""
        return slice(self.size)

    def _weights(self) -> Array:
        return np.ones(self.size)

    def _norm(self) -> Distance:
        reference = self.settings.reference
        centre = None if reference is None else self._amplitudes_of(reference, 0.0, "control.reference")
        return Distance(self._gram, self.assembler, centre)

    def _bound(self, name: str, unbounded: float) -> Array:
        return self._amplitudes_of(getattr(self.settings, name), unbounded, f"control.{name}")

    def _amplitudes_of(self, given: Data, default: float, key: str) -> Array:
        """The trajectory of one value for all amplitudes, or of a value for each."""
        if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0):
            if len(given) != self.count:
                kind = "actuators" if self.settings.actuators is not None else "amplitudes"
                raise InputError(f"{key}: expected one value, or one for each of the {self.count} {kind}")
            columns = [per_step(value, default, key, self.assembler) for value in given]
        else:
            columns = [per_step(given, default, key, self.assembler)] * self.count
        return np.transpose(columns)[:, self._own]


class Actuators(Amplitudes):
    """A sum of shapes. A scalar control has the shape one, for each of its components.

    The shapes may depend on time even if the amplitudes do not, so they are read with the problem's own
    assembler, the `timed` one.
    """

    def __init__(self, definition: Definition, part: Part, assembler: Assembler, timed: Assembler, degree: int) -> None:
        settings = definition.settings
        self._degree = degree + 2
        self._timed = timed
        self.shapes = [
            read_data(shape, timed.clock, f"control.actuators[{index}]", self._degree, settings.shape)
            for index, shape in enumerate(settings.actuators or ())
        ]
        if not self.shapes:
            self._degree = 0
        super().__init__(definition, part, assembler, len(self.shapes) or int(np.prod(settings.shape)))

    @property
    def expression(self) -> Expression:
        if self.shapes:
            return sum(self.function[index] * shape for index, shape in enumerate(self.shapes))
        return ufl.as_vector(list(self.function)) if self.settings.shape else self.function[0]

    def field(self, point: Projected) -> Field:
        expression = self.expression
        if not (self.part.whole or self.part.on_boundary):
            expression = self.part.indicator() * expression
        if self._timed.clock.varies(expression) and self._timed is not self.assembler:
            values = {self.function: self._timed.steady(point.coefficients[0])}
            return Field(self._timed, expression, values, self.part, self._degree)
        return Field(self.assembler, expression, {self.function: point.coefficients}, self.part, self._degree)

    def named_data(self) -> dict[str, tuple[Expression, Part]]:
        return {f"control.actuators[{index}]": (shape, self.part) for index, shape in enumerate(self.shapes)}


class PointSources(Amplitudes):
    """Loads at points, on the component at a `path` of the state's space. With components, they go point by point.

    Attributes:
        points: A row of coordinates for each.
        load: Maps the amplitudes to the load vector.
    """

    def __init__(self, definition: Definition, part: Part, assembler: Assembler, path: Path) -> None:
        key = "control.points"
        settings = definition.settings
        points = read_points(settings.points, assembler.mesh, key)
        loaded = subspace(assembler.space, path)
        components = [subspace(loaded, inner) for inner in scalar_paths(loaded)]
        if not all(map(is_scalar, components)):
            raise InputError(f"{key}: need a state with values at points, which this element has not")
        if settings.shape != tuple(loaded.value_shape):
            raise InputError(f"{key}: load each component of the state, so control.shape must be {loaded.value_shape}")
        super().__init__(definition, part, assembler, len(points) * len(components))
        self.points = points
        rows = []
        columns = []
        factors = []
        for index, component in enumerate(components):
            samples = samples_at(points, component, key)
            rows.append(samples.columns.ravel())
            columns.append(np.repeat(samples.points * len(components) + index, samples.columns.shape[1]))
            factors.append(samples.factors.ravel())
        shape = (spaces.owned_size(assembler.space), self.size)
        matrix = from_entries(
            np.concatenate(rows), np.concatenate(columns), np.concatenate(factors), shape, assembler.comm
        )
        self.load = SparseOperator(matrix)

    @cached_property
    def variable(self) -> Variable:
        return Variable([Piece(self.function, self.size, load=self.load)])
