"""Boundary conditions that fix coefficients of the state."""

from abc import ABC, abstractmethod

import dolfinx
import numpy as np
import ufl

from fecontrol.fem import spaces
from fecontrol.fem.assembly import Assembler, is_steady
from fecontrol.fem.data import Expression, is_number
from fecontrol.fem.parts import Part
from fecontrol.linalg.operators import SparseOperator
from fecontrol.linalg.plans import Structure
from fecontrol.linalg.solvers import ConstrainedSolver
from fecontrol.parallel import Array


class Essential(ABC):
    def __init__(self, space: dolfinx.fem.FunctionSpace, dofs: Array) -> None:
        self.space = space
        marks = dolfinx.fem.Function(space).x
        marks.array[dofs] = 1
        marks.scatter_reverse(dolfinx.la.InsertMode.add)
        self.fixed = marks.array[: spaces.owned_size(space)] > 0

    @abstractmethod
    def values(self, assembler: Assembler) -> Array:
        """A trajectory of the fixed coefficients, which are the means over each step."""


class Given(Essential):
    """A condition that DOLFINx already holds."""

    def __init__(self, space: dolfinx.fem.FunctionSpace, condition: dolfinx.fem.DirichletBC) -> None:
        super().__init__(space, condition.dof_indices()[0])
        self._condition = condition

    def values(self, assembler: Assembler) -> Array:
        function = dolfinx.fem.Function(self.space)
        self._condition.set(function.x.array)
        return assembler.steady(spaces.owned(function)[self.fixed])


class Interpolated(Essential):
    """The state, or one `component` of it, interpolates `value` on a boundary."""

    def __init__(
        self, space: dolfinx.fem.FunctionSpace, part: Part, value: Expression, component: int | None = None
    ) -> None:
        super().__init__(space, spaces.dofs_on(space if component is None else space.sub(component), part))
        self._value, self._component = value, component

    def values(self, assembler: Assembler) -> Array:
        if is_number(self._value) and self.space.element.interpolation_ident:
            return assembler.steady(np.full(self.fixed.sum(), float(self._value)))
        function = dolfinx.fem.Function(self.space)
        spaces.owned(function)[:] = self.fixed
        cells = np.flatnonzero(function.x.array[spaces.cell_dofs(self.space)].any(axis=1)).astype(np.int32)
        target = function if self._component is None else function.sub(self._component)
        kernel = assembler.sampler(self._value, target.function_space.element.interpolation_points)
        rows = []
        for step in range(assembler.clock.steps if kernel.varies else 1):
            target.interpolate(assembler.load(kernel, {}, step), cells)
            rows.append(spaces.owned(function)[self.fixed])
        return np.array(rows) if kernel.varies else assembler.steady(rows[0])


class NormalFlux(Essential):
    """The inflow -p.n of a mixed flux is the L2 projection of `value` on a boundary."""

    def __init__(self, space: dolfinx.fem.FunctionSpace, part: Part, value: Expression) -> None:
        super().__init__(space, spaces.dofs_on(space.sub(0), part))
        self._part, self._value = part, value

    def values(self, assembler: Assembler) -> Array:
        if is_number(self._value) and float(self._value) == 0:
            return assembler.steady(np.zeros(self.fixed.sum()))
        normal, measure = ufl.FacetNormal(assembler.mesh), self._part.measure
        trial, test = (ufl.dot(ufl.split(ufl.Argument(self.space, number))[0], normal) for number in (1, 0))
        mass = SparseOperator(assembler.operator(trial * test * measure, {}).matrix)
        solver = ConstrainedSolver(mass, ~self.fixed, Structure(dimension=1, elliptic=True, name="boundary"))
        loads = assembler.vectors(-self._value * test * measure, {})
        if is_steady(loads):
            return assembler.steady(solver.solve(loads[0])[self.fixed])
        return np.array([solver.solve(load)[self.fixed] for load in loads])
