"""A computed field: an expression, and the trajectories of the functions in it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from fecontrol.data.conversion import Domain
from fecontrol.data.sampled import Stepwise
from fecontrol.errors import InputError
from fecontrol.fem.inheritance import descends, inherited
from fecontrol.fem.symbolic import Expression, terminals
from fecontrol.mesh.parts import Part, reference_vertices
from fecontrol.parallel import largest, smallest
from fecontrol.time.assembly import Assembler, Kernel, Values

KINK_DEGREE = 3
"""By how much a kink raises the degree that shows a field."""


@dataclass(frozen=True, eq=False)
class Field(Sequence[Any]):
    """A computed field in time, such as `Solution.state`. It may serve as data for another problem.

    It is a sequence with an entry for each of `Solution.instants`, which under dG(0) is one for each step: a DOLFINx
    function where the field is one, and UFL otherwise.

    Example:
        >>> heat = fc.Parabolic(fc.Elliptic(rod), [0, 0.5, 1])
        >>> state = fc.Problem(heat, fc.Tracking(state=1), fc.Control(l2=1e-3)).solve().state
        >>> len(state), isinstance(state[-1], dolfinx.fem.Function)
        (2, True)
    """

    assembler: Assembler
    expression: Expression
    values: Values
    part: Part
    degree: int
    """The polynomial degree that shows the field truthfully."""
    component_of: tuple[dolfinx.fem.Function, int] | None = None
    norms: tuple[str, ...] = ()
    """The Sobolev norms that the field's space has."""
    ingredients: Mapping[str, Expression] = field(default_factory=dict)
    """For a projection with kinks, its smooth "value" and the "threshold", "lower" and "upper" that cut it."""
    steady: bool = False
    """Whether it is that of a control which does not change in time."""

    @property
    def on_boundary(self) -> bool:
        return self.part.on_boundary

    def held_through(self, assembler: Assembler) -> "Field":
        """A field without time, as one that is the same in each row of another `assembler`."""
        values = {symbol: assembler.steady(rows[0]) for symbol, rows in self.values.items()}
        return replace(self, assembler=assembler, values=values, steady=True)

    def polynomial_parts(self) -> dict[str, "Field"]:
        """Fields that interpolate well, and from which this one can be rebuilt."""
        parts = {
            name: replace(self, expression=value, degree=self.degree - KINK_DEGREE)
            for name, value in self.ingredients.items()
        }
        return parts or {"value": self}

    def __len__(self) -> int:
        return self.assembler.scheme.rows

    def __getitem__(self, step: Any) -> Any:
        steps = range(len(self))[step]
        if isinstance(steps, range):
            return [self[index] for index in steps]
        clock = self.assembler.clock
        expression = clock.mean(self.expression)
        live = [
            found for found in terminals(expression) if clock.varies(found) or any(found is key for key in self.values)
        ]
        inputs = {id(found) for found in live}
        self.assembler.load(
            Kernel(None, inputs, clock.varies(expression), clock.sources(expression), []), self.values, steps
        )
        if self.component_of is not None:
            return self.component_of[0].sub(self.component_of[1]).collapse()
        copies = {found: self._frozen(found) for found in live}
        return copies[expression] if expression._ufl_is_terminal_ and copies else ufl.replace(expression, copies)

    def as_data(self, domain: Domain, key: str) -> Expression:
        """The field as data of another problem on the same mesh, or on one that was adapted from it."""
        if self.assembler.mesh is not domain.mesh and not descends(domain.mesh, self.assembler.mesh):
            raise InputError(f"{key}: is defined on another mesh; solution.transfer carries a field over")
        if self.on_boundary:
            raise InputError(f"{key}: is a field on a boundary, but data are needed on the cells")
        if domain.times is None:
            raise InputError(f"{key}: depends on time, but the equation is stationary; pick a step, such as [-1]")
        in_step = discontinuous(self)
        data = Stepwise(in_step(0).function_space, self.assembler.scheme, in_step)
        data.check_span(domain.times, key)
        return inherited(data, domain.mesh)

    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value at vertices and quadrature points."""
        assembler = self.assembler
        points = np.vstack([reference_vertices(self.part), assembler.points(self.part)])
        samples = assembler.samples(self.expression, self.part, points, self.values)
        lowest, highest = np.transpose([(rows.min(initial=np.inf), rows.max(initial=-np.inf)) for rows in samples])
        return smallest(assembler.comm, lowest), largest(assembler.comm, highest)

    def _frozen(self, terminal: Any) -> Any:
        if isinstance(terminal, dolfinx.fem.Function):
            return terminal.copy()
        return dolfinx.fem.Constant(self.assembler.mesh, np.array(terminal.value))


def nodal_element(cell: basix.CellType, degree: int, shape: tuple[int, ...] = ()) -> Any:
    """Discontinuous, with its nodes inside the cell, where a discontinuous field has only one value."""
    if degree and cell in (basix.CellType.prism, basix.CellType.pyramid):
        raise InputError(f"mesh: a field on {cell.name} cells cannot be saved, drawn or carried over; use its function")
    variant = basix.LagrangeVariant.gl_centroid if degree else basix.LagrangeVariant.unset
    return basix.ufl.element("DG", cell, degree, variant, shape=shape or None)


def nodal_space(mesh: dolfinx.mesh.Mesh, degree: int, shape: tuple[int, ...]) -> dolfinx.fem.FunctionSpace:
    return dolfinx.fem.functionspace(mesh, nodal_element(mesh.basix_cell(), degree, shape))


def discontinuous(field: Field) -> Callable[[int], dolfinx.fem.Function]:
    """The interpolant of a field in a step. The function is reused from call to call."""
    assembler = field.assembler
    function = dolfinx.fem.Function(nodal_space(assembler.mesh, field.degree, field.expression.ufl_shape))
    kernel = assembler.sampler(field.expression, function.function_space.element.interpolation_points)

    def in_step(step: int) -> dolfinx.fem.Function:
        function.interpolate(assembler.load(kernel, field.values, step))
        function.x.scatter_forward()
        return function

    return in_step
