"""-div(A grad y) + b . grad y + reaction(y) = source + control: what its discretisations share."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import dolfinx
import ufl

from fecontrol.arguments import integer
from fecontrol.data.checks import require_positive
from fecontrol.data.conversion import Data, read_data
from fecontrol.data.symbols import Scope, is_open, placeholder
from fecontrol.equations.base import Load, Positive, Received, Statement, StationaryEquation, WeakForm
from fecontrol.equations.boundary import Boundaries, Condition, Reaction, conditions
from fecontrol.equations.enthalpy import Enthalpy
from fecontrol.equations.guess import Balance
from fecontrol.equations.streamlines import Streamlines
from fecontrol.errors import InputError
from fecontrol.fem import spaces
from fecontrol.fem.symbolic import Expression, depends
from fecontrol.mesh.parts import Part, interior, require_supported, require_uniform_facets, warn
from fecontrol.time.assembly import Assembler

HIGHEST_DEGREE = 10
"""A higher degree is more likely a slip than a wish, and its kernels would be slow to compile."""


@dataclass(frozen=True)
class Coefficients:
    """The data as UFL, in the function that holds the state.

    Attributes:
        diffusion: A scalar or a matrix.
        upwinding: What SUPG adds to the test function, or None.
    """

    diffusion: Expression
    advection: Expression | None
    reaction: Expression | None
    source: Expression
    capacity: Expression | None
    conditions: list[Condition]
    upwinding: Expression | None = None


class ScalarElliptic(StationaryEquation):
    """Reads the data, and adds source, reaction, capacity and the loads inside. A subclass writes the rest."""

    lowest_degree = 1
    diffusion: Data
    advection: Data
    reaction: Callable[[Expression], Expression] | None
    capacity: Data
    guess: Data
    stabilization: str | None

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
        capacity: Data = None,
        guess: Data = None,
        stabilization: str | None = None,
    ) -> None:
        require_supported(mesh, "mesh")
        require_uniform_facets(mesh)
        if self.mixed and mesh.geometry.dim != mesh.topology.dim:
            raise InputError(
                f"mesh: has cells of dimension {mesh.topology.dim} in a space of dimension {mesh.geometry.dim}, "
                "which only the lagrange method takes"
            )
        if degree is None:
            degree = self.lowest_degree
        degree = integer(degree, "equation.degree", self.lowest_degree, HIGHEST_DEGREE)
        super().__init__(dolfinx.fem.functionspace(mesh, self.element(mesh, degree)), degree)
        self.diffusion = diffusion
        self.advection = advection
        self.reaction = reaction
        self.source = source
        self.boundary = boundary
        self.capacity = capacity
        self.guess = guess
        self.stabilization = stabilization

    @abstractmethod
    def element(self, mesh: dolfinx.mesh.Mesh, degree: int) -> Any:
        """The element of the unknowns, for a state of this `degree`."""

    @abstractmethod
    def flux(self, state: Any, diffusion: Expression) -> Expression:
        """-A grad y"""

    @abstractmethod
    def transport(self, state: Any, given: Coefficients, loads: Sequence[Load], assembler: Assembler) -> WeakForm:
        """The terms of diffusion, advection and the boundary, with the `loads` on it."""

    def discrete_source(self, source: Expression, form: WeakForm, assembler: Assembler) -> Expression:
        """The source as the discrete equation takes it."""
        return source

    def read(self, state: dolfinx.fem.Function, control: Received, scope: Scope, assembler: Assembler) -> Statement:
        level = placeholder(self.mesh)
        given = self._coefficients(self.primary(state), level, scope, assembler)
        weak_form = partial(self._weak_form, state, level, given, scope, assembler)
        flux = self.flux(state, given.diffusion)
        if scope.times is None:
            if given.capacity is not None:
                warn(self.mesh, "equation.capacity: has no effect, since the problem is stationary")
            return Statement(weak_form, flux)
        enthalpy = Enthalpy(ufl.as_ufl(1) if given.capacity is None else given.capacity, level)

        def gain(new: Expression, old: Expression, parts: int = 1) -> ufl.Form:
            return enthalpy.change(new, old, parts) * self._cell_test(given) * ufl.dx(self.mesh)

        return Statement(weak_form, flux, gain=gain, finer_gain=None if enthalpy.exact else partial(gain, parts=2))

    def _weak_form(
        self,
        state: dolfinx.fem.Function,
        level: ufl.Coefficient,
        given: Coefficients,
        scope: Scope,
        assembler: Assembler,
        loads: Sequence[Load],
    ) -> WeakForm:
        cells = interior(self.mesh)
        test = self._cell_test(given)
        if any(load.value.ufl_shape for load in loads):
            raise InputError("control.shape: this equation takes a scalar control")
        on_facets = [Load(load.value, load.part.outer) for load in loads if load.part.on_boundary]
        result = self.transport(state, given, [load for load in on_facets if not load.part.empty], assembler)
        result.flux = self.flux(state, given.diffusion)
        result.residual -= self.discrete_source(given.source, result, assembler) * test * cells.measure
        for load in loads:
            if not load.part.on_boundary:
                result.residual -= load.value * test * load.part.measure
            elif load.part.embedded:
                result.residual -= self._interface_load(load, given)
        if given.reaction is not None:
            result.residual += given.reaction * test * cells.measure
        if given.advection is not None and given.upwinding is None:
            result.peclet = Streamlines(self.mesh, given.advection, given.diffusion, max(self.degree, 1)).peclet
        _declare_data(result, given, cells)
        require_sign(result, "equation.diffusion", Positive(given.diffusion, cells), state, assembler)
        if given.capacity is not None:
            capacity = Positive(ufl.replace(given.capacity, {level: self.primary(state)}), cells, or_zero=True)
            require_sign(result, "equation.capacity", capacity, state, assembler)
        self._add_guess(result, state, given, scope, assembler)
        return result

    def _cell_test(self, given: Coefficients) -> Expression:
        """What the terms without derivatives are tested with."""
        test = self.primary(ufl.TestFunction(self.space))
        return test if given.upwinding is None else test + given.upwinding

    def _interface_load(self, load: Load, given: Coefficients) -> ufl.Form:
        """A source on interior facets. Where the state jumps, the cells on both sides take half of it."""
        inside = load.part - load.part.outer
        for condition in given.conditions:
            if condition.dirichlet and not (condition.part & inside).empty:
                raise InputError(
                    f"control.on: has interior facets on which {condition.key} fixes the state; "
                    "name the control in that dirichlet value to steer it"
                )
        return load.value * self.primary(ufl.TestFunction(self.space)) * inside.measure

    def _add_guess(
        self, form: WeakForm, state: dolfinx.fem.Function, given: Coefficients, scope: Scope, assembler: Assembler
    ) -> None:
        """The user's, or for a stationary equation one that is read off the data."""
        guess = self.guess
        if scope.times is None:
            cells = interior(self.mesh)
            uptakes = [] if given.reaction is None else [(given.reaction, cells)]
            for condition in given.conditions:
                if condition.reaction is not None:
                    uptakes.append((condition.reaction.at(self.primary(state)), condition.part))
            balance = Balance(state, given.source, given.diffusion, uptakes, given.conditions, scope.samples, assembler)
            form.floating = balance.floating
            if guess is None:
                guess = balance.level() or None
        if guess is not None:
            value = read_data(guess, assembler.clock, "equation.guess", max(self.degree, 1))
            form.data["equation.guess"] = value, interior(self.mesh)
            form.guess = self.unknowns_for(value)

    def _coefficients(
        self, state: Expression, level: ufl.Coefficient, scope: Scope, assembler: Assembler
    ) -> Coefficients:
        """The capacity depends on the placeholder `level`, and all else on the `state`."""
        dimension = self.mesh.geometry.dim
        # The lowest degree that keeps the rate: a higher one overshoots, and may turn a callable negative.
        lowest = max(self.degree, 1)
        diffusion = read_data(self.diffusion, scope.with_state(state), "equation.diffusion", lowest, None)
        if diffusion.ufl_shape not in ((), (dimension, dimension)):
            raise InputError(f"equation.diffusion: expected a scalar or a {dimension} x {dimension} matrix")
        advection = self.advection
        if advection is not None:
            if isinstance(advection, Real) and dimension > 1:
                raise InputError(f"equation.advection: expected a vector of length {dimension}, not a scalar")
            advection = read_data(advection, scope, "equation.advection", self.degree + 1, (dimension,))
        on_boundary = conditions(scope, self.boundary, self.degree)
        source = read_data(self.source, scope, "equation.source", self.degree + 2)
        reaction = None
        if self.reaction is not None:
            reaction = Reaction.read(self.reaction, scope, "equation.reaction", self.degree).at(state)
        capacity = None
        if self.capacity is not None:
            capacity = read_data(self.capacity, scope.with_state(level), "equation.capacity", lowest)
        given = Coefficients(diffusion, advection, reaction, source, capacity, on_boundary)
        return given if self.stabilization is None else replace(given, upwinding=self._upwinding(given))

    def _upwinding(self, given: Coefficients) -> Expression:
        key = "equation.stabilization"
        if not isinstance(self.stabilization, str) or self.stabilization != "supg":
            raise InputError(f"{key}: unknown method {self.stabilization!r:.60}; known: supg")
        if self.mixed:
            raise InputError(f"{key}: supg needs the gradient of a continuous state; use the lagrange method")
        if given.advection is None:
            raise InputError(f"{key}: supg acts along equation.advection, which is not given")
        streamlines = Streamlines(self.mesh, given.advection, given.diffusion, self.degree)
        return streamlines.upwinding(ufl.TestFunction(self.space))


def require_sign(form: WeakForm, key: str, entry: Positive, state: Any, assembler: Assembler) -> None:
    """Check a coefficient now, or leave that in the `form` for when the `state` and the controls have values."""
    if is_open(entry.value) or depends(entry.value, state):
        form.positive[key] = entry
    else:
        require_positive(entry.value, entry.part, key, assembler, or_zero=entry.or_zero)


def loaded_part(loads: Sequence[Load], part: Part) -> Part:
    """Where any of the `loads` acts on a `part` of the boundary."""
    unloaded = part
    for load in loads:
        unloaded -= load.part
    return part if unloaded.empty else part - unloaded


def _declare_data(form: WeakForm, given: Coefficients, cells: Part) -> None:
    """Record the `given` data in the `form`, under the keys by which a user knows them."""
    form.data["equation.source"] = given.source, cells
    if given.advection is not None:
        form.data["equation.advection"] = given.advection, cells
    for condition in given.conditions:
        if condition.dirichlet:
            form.dirichlet.append((condition.value, condition.part))
            form.data[f"{condition.key}.dirichlet"] = condition.value, condition.part
        else:
            form.data[f"{condition.key}.neumann"] = condition.value, condition.part
        if condition.robin is not None:
            form.data[f"{condition.key}.robin"] = condition.robin, condition.part


def boundary_penalty(assembler: Assembler) -> dolfinx.fem.Function:
    """Each cell's boundary area over its volume: the 1/h of Nitsche's method, right for stretched cells too."""
    space = dolfinx.fem.functionspace(assembler.mesh, ("DG", 0))
    area = assembler.vector(ufl.TestFunction(space) * ufl.ds, {})
    volume = assembler.vector(ufl.TestFunction(space) * ufl.dx, {})
    return spaces.function_of(space, area / volume)
