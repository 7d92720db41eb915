"""Any equation that UFL can write."""

from collections.abc import Callable, Sequence
from typing import Any

import dolfinx
import ufl

from fecontrol.equations.base import StationaryEquation, WeakForm
from fecontrol.equations.boundary import Boundaries, entries
from fecontrol.equations.essential import Essential, Given, Interpolated
from fecontrol.errors import InputError
from fecontrol.fem.assembly import Assembler
from fecontrol.fem.data import Data, Expression, depends, field, integer
from fecontrol.fem.parts import Part, locate


class Equation(StationaryEquation):
    """residual(y, u, v) = 0 for all v in `space`, where `residual` returns a UFL form.

    `boundary` maps a boundary to {"dirichlet": g}, with "component": i for one part of a mixed space;
    `bcs` takes DOLFINx's own conditions. `mass(y, v)` is the form under the time derivative,
    inner(y, v) dx by default. `guess` starts the first nonlinear solve.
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
    ) -> None:
        if not isinstance(space, dolfinx.fem.FunctionSpace):
            raise InputError(f"equation.space: expected a DOLFINx function space, not {type(space).__name__}")
        if not callable(residual) or isinstance(residual, ufl.Form):
            raise InputError("equation.residual: expected a function (y, u, v) that returns a UFL form")
        super().__init__(space, space.ufl_element().embedded_superdegree)
        self.residual, self.boundary, self.bcs, self.guess, self._mass = residual, boundary, bcs, guess, mass

    def weak_form(self, state: Any, control: Expression, test: Any, on: Part, assembler: Assembler) -> WeakForm:
        residual = self.residual(state, control, test)
        if not isinstance(residual, ufl.Form) or residual.arguments() != (test,):
            raise InputError("equation.residual: must return a UFL form that is linear in v and has no trial function")
        if not depends(residual, state):
            raise InputError("equation.residual: does not depend on the state")
        result = WeakForm(residual, [Given(self.space, condition) for condition in self.bcs])
        for key, where, settings in entries(self.boundary, ("dirichlet", "component")):
            result.essential.append(self._dirichlet(key, where, settings, result))
        if self.guess is not None:
            result.guess = field(self.guess, self.mesh, "equation.guess", self.degree, state.ufl_shape)
        return result

    def mass(self, state: Expression, test: Any) -> ufl.Form:
        return super().mass(state, test) if self._mass is None else self._mass(state, test)

    def _dirichlet(self, key: str, where: Any, settings: Any, form: WeakForm) -> Essential:
        component = settings.get("component")
        if component is None and self.space.ufl_element().is_mixed:
            raise InputError(f"{key}: name the 'component' of the mixed space that the condition fixes")
        if component is not None:
            component = integer(component, f"{key}.component", 0, self.space.num_sub_spaces - 1)
        shape = (self.space if component is None else self.space.sub(component)).value_shape
        value = field(settings.get("dirichlet", 0.0), self.mesh, f"{key}.dirichlet", self.degree, tuple(shape))
        part = locate(self.mesh, where, key, on_boundary=True)
        form.data[f"{key}.dirichlet"] = value, part
        return Interpolated(self.space, part, value, component)
