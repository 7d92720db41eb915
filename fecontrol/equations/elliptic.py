"""-div(A grad y) + b . grad y + reaction(y) = source + control: what its discretisations share."""

import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dolfinx
import ufl

from fecontrol.equations.base import StationaryEquation, WeakForm
from fecontrol.equations.boundary import Boundaries, Condition, conditions
from fecontrol.errors import InputError
from fecontrol.fem import spaces
from fecontrol.fem.assembly import Assembler
from fecontrol.fem.checks import require_positive
from fecontrol.fem.data import Data, Expression, depends, field, integer
from fecontrol.fem.parts import Part, interior


@dataclass(frozen=True)
class Coefficients:
    diffusion: Expression
    """A scalar or a matrix."""
    advection: Expression | None
    conditions: list[Condition]


class ScalarElliptic(StationaryEquation):
    lowest_degree = 1

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        *,
        degree: int | None = None,
        diffusion: Data = 1.0,
        advection: Data = None,
        reaction: Callable[[Expression], Expression] | None = None,
        source: Data = 0.0,
        boundary: Boundaries | None = None,
    ) -> None:
        if not isinstance(mesh, dolfinx.mesh.Mesh):
            raise InputError(f"mesh: expected a DOLFINx mesh, not {type(mesh).__name__}")
        if mesh.geometry.dim != mesh.topology.dim:
            raise InputError(
                f"mesh: has cells of dimension {mesh.topology.dim} in a space of dimension {mesh.geometry.dim}"
            )
        degree = integer(self.lowest_degree if degree is None else degree, "equation.degree", self.lowest_degree, 10)
        started = time.perf_counter()
        super().__init__(dolfinx.fem.functionspace(mesh, self.element(mesh, degree)), degree)
        self.space_seconds = time.perf_counter() - started
        self.diffusion, self.advection, self.reaction = diffusion, advection, reaction
        self.source, self.boundary = source, boundary

    @abstractmethod
    def element(self, mesh: dolfinx.mesh.Mesh, degree: int) -> Any: ...

    @abstractmethod
    def transport(
        self, state: Any, control: Expression, test: Any, on: Part, given: Coefficients, assembler: Assembler
    ) -> WeakForm:
        """The terms of diffusion, advection and the boundary, including a boundary control."""

    def weak_form(self, state: Any, control: Expression, test: Any, on: Part, assembler: Assembler) -> WeakForm:
        mesh, cells = self.mesh, interior(self.mesh)
        if control.ufl_shape:
            raise InputError("control.shape: this equation takes a scalar control")
        given = self._coefficients(assembler)
        result = self.transport(state, control, test, on, given, assembler)
        source = field(self.source, mesh, "equation.source", self.degree + 2)
        result.data["equation.source"] = source, cells
        result.residual -= self.discrete_source(source, result, assembler) * self.primary(test) * cells.measure
        if not on.on_boundary:
            result.residual -= control * self.primary(test) * on.measure
        reaction = self._reaction(self.primary(state))
        if reaction is not None:
            result.residual += reaction * self.primary(test) * cells.measure
        if given.advection is not None:
            result.data["equation.advection"] = given.advection, cells
        for condition in given.conditions:
            kind = "dirichlet" if condition.dirichlet else "neumann"
            result.data[f"{condition.key}.{kind}"] = condition.value, condition.part
            if condition.robin is not None:
                result.data[f"{condition.key}.robin"] = condition.robin, condition.part
        anchored = any(condition.dirichlet or condition.robin is not None for condition in given.conditions)
        if not anchored and assembler.clock.times is None:
            result.floating = reaction is None or not depends(reaction, state)
            # At zero, a reaction such as y^3 has no slope.
            result.guess = field([0.0] * mesh.geometry.dim + [1.0] if self.mixed else 1.0, mesh, "guess", 0, None)
        return result

    def discrete_source(self, source: Expression, form: WeakForm, assembler: Assembler) -> Expression:
        return source

    def _reaction(self, state: Expression) -> Expression | None:
        if self.reaction is None:
            return None
        if not callable(self.reaction) or isinstance(self.reaction, ufl.core.expr.Expr):
            raise InputError("equation.reaction: expected a function of the state, such as lambda y: y**3")
        return field(self.reaction(state), self.mesh, "equation.reaction", self.degree)

    def _coefficients(self, assembler: Assembler) -> Coefficients:
        mesh, dimension = self.mesh, self.mesh.geometry.dim
        # The lowest degree that keeps the rate: a higher one overshoots, and may turn a callable negative.
        diffusion = field(self.diffusion, mesh, "equation.diffusion", max(self.degree, 1), None)
        if diffusion.ufl_shape not in ((), (dimension, dimension)):
            raise InputError(f"equation.diffusion: expected a scalar or a {dimension} x {dimension} matrix")
        require_positive(diffusion, interior(mesh), "equation.diffusion", assembler)
        advection = self.advection
        if advection is not None:
            advection = field(advection, mesh, "equation.advection", self.degree + 1, None)
            advection = field(advection, mesh, "equation.advection", self.degree + 1, (dimension,))
        return Coefficients(diffusion, advection, conditions(mesh, self.boundary, self.degree))


def boundary_penalty(assembler: Assembler) -> dolfinx.fem.Function:
    """Each cell's boundary area over its volume: the 1/h of Nitsche's method, right for stretched cells too."""
    space = dolfinx.fem.functionspace(assembler.mesh, ("DG", 0))
    area, volume = (assembler.vector(ufl.TestFunction(space) * measure, {}) for measure in (ufl.ds, ufl.dx))
    return spaces.function_of(space, area / volume)
