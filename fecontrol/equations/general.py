"""Any equation that UFL can write."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import dolfinx
import ufl

from fecontrol.data import written
from fecontrol.data.conversion import Data, read_data
from fecontrol.data.symbols import Scope
from fecontrol.equations.base import Gain, Load, Received, Statement, StationaryEquation, WeakForm
from fecontrol.equations.boundary import Boundaries, entries, warn_if_covered
from fecontrol.equations.components import nodal_components
from fecontrol.equations.essential import Driven, Essential, Given, dirichlet_condition, leaves
from fecontrol.errors import InputError
from fecontrol.fem import forms
from fecontrol.fem.places import locate
from fecontrol.fem.subspaces import Component, Path, is_scalar, read_component, subspace
from fecontrol.fem.symbolic import depends, terminals
from fecontrol.mesh.parts import Part, interior, require_supported
from fecontrol.time.assembly import Assembler
from fecontrol.time.clock import Clock

_RESIDUAL_USAGE = "lambda y, u, v: (y - u) * v * ufl.dx"


class Equation(StationaryEquation):
    """residual(y, u, v) = 0 for all v in `space`.

    Args:
        space: The DOLFINx function space of the state and the test function.
        residual: A function (y, u, v) that returns a UFL form. u includes the control's weight, and is zero outside
            its place. With named controls, u is a dict of them.
        boundary: Maps a place to {"dirichlet": g}, with "component": i for one part of a mixed or vector space,
            or (i, j) for one part of that, as on a slip wall. What it does not name is natural. A discontinuous space
            needs its condition in the residual.
        bcs: DOLFINx's own conditions, on `space` or its sub-spaces. They are constant in time, unless the value is a
            `Time`. Later ones override earlier ones, and `boundary` overrides them all.
        mass: A function (y, v) that returns the form under the time derivative, inner(y, v) dx by default.
            It may be unsymmetric, be nonlinear in y and hold `Time`. Each step takes its difference between the step's
            two ends. A stationary problem does not use it.
        guess: Starts the first nonlinear solve. A linear equation does not use it.
        null_space: The component that the equation determines only up to a constant, such as the pressure of an
            enclosed flow; () for a scalar state. Its mean is set to zero.

    Example:
        >>> def residual(y, u, v):
        ...     return (ufl.dot(ufl.grad(y), ufl.grad(v)) + y**3 * v - u * v) * ufl.dx
        >>> space = dolfinx.fem.functionspace(rod, ("Lagrange", 1))
        >>> equation = fc.Equation(space, residual, boundary={"all": {"dirichlet": 0}})
        >>> fc.Problem(equation, fc.Tracking(state=1), fc.Control(l2=1e-3)).solve().converged
        True
    """

    elliptic = False

    def __init__(
        self,
        space: dolfinx.fem.FunctionSpace,
        residual: Callable[[Any, Any, Any], ufl.Form],
        *,
        boundary: Boundaries | None = None,
        bcs: Sequence[dolfinx.fem.DirichletBC] = (),
        mass: Callable[[Any, Any], ufl.Form] | None = None,
        guess: Data = None,
        null_space: Component = None,
    ) -> None:
        if not isinstance(space, dolfinx.fem.FunctionSpace):
            raise InputError(f"equation.space: expected a DOLFINx function space, not {type(space).__name__}")
        require_supported(space.mesh, "equation.space (its mesh)")
        if space.component():
            raise InputError("equation.space: is a view of a larger space; pass space.collapse()[0]")
        if not callable(residual) or isinstance(residual, ufl.Form):
            raise InputError(f"equation.residual: expected a function, such as {_RESIDUAL_USAGE}")
        super().__init__(space, space.ufl_element().embedded_superdegree)
        self.residual = residual
        self.boundary = boundary
        # A second solve would find an iterator spent.
        self.bcs = list(bcs) if isinstance(bcs, Iterator) else bcs
        self.guess = guess
        self.null_space = null_space
        self._mass = mass

    @property
    def mass(self) -> Callable[[Any, Any], ufl.Form]:  # type: ignore[override]
        return super().mass if self._mass is None else self._mass

    @mass.setter
    def mass(self, mass: Callable[[Any, Any], ufl.Form] | None) -> None:
        self._mass = mass

    def restated(self, mesh: dolfinx.mesh.Mesh, *, enriched: bool = False) -> Self:
        result = super().restated(mesh, enriched=enriched)
        result.bcs = [condition.moved(result.space) for condition in self._given_conditions()]
        return result

    def read(self, state: dolfinx.fem.Function, control: Received, scope: Scope, assembler: Assembler) -> Statement:
        key = "equation.residual"
        test = ufl.TestFunction(self.space)
        # Without any control, a simulation still calls the function with one.
        received = ufl.zero() if control is None else control
        values = received.values() if isinstance(received, Mapping) else [received]
        unknowns = [state, *(terminal for value in values for terminal in terminals(value))]
        returned = written.call(self.residual, [state, received, test], self.mesh, key, _RESIDUAL_USAGE)
        residual = written.read_form(returned, scope, key, unknowns, test)
        if residual is None or not depends(residual, state):
            raise InputError(f"{key}: does not depend on the state")
        given = self._given_conditions()
        for condition in given:
            condition.check_times(scope.times)
        form = WeakForm(residual, [*given], null_space=self._free_component())
        form.essential += self._named_conditions(form, scope, assembler)
        gain = None if scope.times is None else self._read_mass(state, scope, assembler.clock)
        if self.guess is not None:
            form.guess = read_data(self.guess, assembler.clock, "equation.guess", self.degree, state.ufl_shape)
            form.data["equation.guess"] = form.guess, interior(self.mesh)
        return Statement(partial(self._loaded, form), written=residual, gain=gain)

    def _loaded(self, form: WeakForm, loads: Sequence[Load]) -> WeakForm:
        test = ufl.TestFunction(self.space)
        for value, part in loads:
            if value.ufl_shape != test.ufl_shape:
                raise InputError(
                    "control: the residual does not use a control, which cannot be a load either, "
                    f"since its shape {value.ufl_shape} is not the state's"
                )
            form.residual -= ufl.inner(value, test) * part.measure
        return form

    def _read_mass(self, state: dolfinx.fem.Function, scope: Scope, clock: Clock) -> Gain:
        key = "equation.mass"
        test = ufl.TestFunction(self.space)
        returned = written.call(self.mass, [state, test], self.mesh, key, "lambda y, v: y * v * ufl.dx")
        form = written.read_form(returned, scope, key, [state], test)
        bilinear = forms.derivative(form, state)
        if bilinear is None:
            raise InputError(f"{key}: does not depend on the state")
        if not depends(bilinear, state) and not clock.varies(form):
            return lambda new, old: forms.action(bilinear, new - old)
        before, after = clock.at_ends(form, key)
        return lambda new, old: ufl.replace(after, {state: new}) - ufl.replace(before, {state: old})

    def _free_component(self) -> Path | None:
        if self.null_space is None:
            return None
        key = "equation.null_space"
        path = read_component(self.null_space, self.space, key)
        target = subspace(self.space, path)
        if not is_scalar(target) or not all(nodal_components(target.ufl_element())):
            raise InputError(f"{key}: must name a scalar component with nodal values, such as the pressure")
        return path

    def _given_conditions(self) -> list[Given]:
        given = self.bcs or ()
        if isinstance(given, dolfinx.fem.DirichletBC):
            given = [given]
        if not isinstance(given, Collection):
            raise InputError(f"equation.bcs: expected a list of DOLFINx conditions, not {type(given).__name__}")
        return [Given.of(self.space, condition, f"equation.bcs[{index}]") for index, condition in enumerate(given)]

    def _named_conditions(self, form: WeakForm, scope: Scope, assembler: Assembler) -> list[Essential | Driven]:
        """In rising precedence."""
        conditions: list[Essential | Driven] = []
        later: list[tuple[Path, Part]] = []
        for key, where, settings in reversed(entries(self.boundary, ("dirichlet", "component"))):
            path = read_component(settings.get("component"), self.space, f"{key}.component")
            if not path and self.space.ufl_element().is_mixed:
                raise InputError(f"{key}: name the 'component' of the mixed space that the condition fixes")
            target = subspace(self.space, path)
            part = locate(self.mesh, where, key, on_boundary=True)
            uncovered = part
            for later_path, later_part in later:
                if later_path == path[: len(later_path)]:
                    uncovered -= later_part
            warn_if_covered(uncovered, where, key)
            _require_facet_values(target, part, key)
            given = settings.get("dirichlet", 0.0)
            value = read_data(given, scope, f"{key}.dirichlet", self.degree, tuple(target.value_shape))
            form.data[f"{key}.dirichlet"] = value, part
            conditions.append(dirichlet_condition(part, value, path, f"{key}.dirichlet", assembler))
            later.append((path, part))
        return conditions[::-1]


def _require_facet_values(space: dolfinx.fem.FunctionSpace, part: Part, key: str) -> None:
    if part.empty:
        raise InputError(f"{key}: the mesh has no boundary")
    for leaf in leaves(space):
        if not len(leaf.dofmap.dof_layout.entity_closure_dofs(part.dimension, 0)):
            raise InputError(
                f"{key}.dirichlet: the space is discontinuous, so it has no values on facets to fix; "
                "impose the condition weakly in the residual"
            )
