"""The elliptic equation in mixed form, with a Raviart-Thomas flux."""

from collections.abc import Sequence
from typing import Any, ClassVar

import basix.ufl
import dolfinx
import numpy as np
import ufl

from fecontrol.data.symbols import is_open
from fecontrol.equations.base import Load, Positive, WeakForm
from fecontrol.equations.boundary import Condition
from fecontrol.equations.elliptic import Coefficients, ScalarElliptic, boundary_penalty, loaded_part, require_sign
from fecontrol.equations.essential import NormalFlux
from fecontrol.errors import InputError
from fecontrol.fem.symbolic import Expression
from fecontrol.mesh.parts import bounding_box
from fecontrol.time.assembly import Assembler

TRACE_STEPS = 2
"""Newton's steps from a cell's state to the one on its boundary. They leave an error of fourth order in the gap."""


class MixedElliptic(ScalarElliptic):
    """p = -diffusion grad y,  div p + advection . grad y + reaction(y) = source + control.

    The state y is discontinuous of `degree` k, and the flux p lies in the Raviart-Thomas space RT k.

    Args:
        mesh: A DOLFINx mesh.
        degree: That of the state, 0 by default.
        diffusion: A positive scalar or a positive definite matrix. It may depend on `Symbol(mesh, "state")`.
        advection: A vector.
        reaction: A function of the state that returns UFL.
        source: A scalar.
        boundary: Maps a place to {"dirichlet": g}, or to {"neumann": g, "robin": r, "reaction": f} for
            diffusion grad y . n + r y + f(y) = g. The default is y = 0.
        capacity: The factor on y_t in a `Parabolic`, 1 by default. It may depend on the state.
        guess: Starts the first nonlinear solve. By default the initial and boundary data give it.
        stabilization: None; the mixed method has none.

    Example:
        >>> equation = fc.MixedElliptic(plate, source=1)
        >>> fc.Problem(equation, fc.Tracking(flux=[0, 0]), fc.Control(l2=1e-3)).solve().flux.ufl_shape
        (2,)
    """

    mixed = True
    norms: ClassVar[tuple[str, ...]] = ()
    lowest_degree = 0

    def element(self, mesh: dolfinx.mesh.Mesh, degree: int) -> Any:
        cell = mesh.basix_cell()
        if mesh.topology.dim == 1:
            # On an interval, H(div) is H1.
            flux = basix.ufl.element("Lagrange", cell, degree + 1, shape=(1,))
        else:
            flux = basix.ufl.element("RT", cell, degree + 1)
        return basix.ufl.mixed_element([flux, basix.ufl.element("DG", cell, degree)])

    def bounded_element(self) -> Any:
        return ("DG", 0)

    def flux(self, state: Any, diffusion: Expression) -> Expression:
        return ufl.split(state)[0]

    def transport(self, state: Any, given: Coefficients, loads: Sequence[Load], assembler: Assembler) -> WeakForm:
        flux, y = ufl.split(state)
        flux_test, y_test = ufl.TestFunctions(self.space)
        diffusion = given.diffusion
        gradient = -(ufl.inv(diffusion) * flux if diffusion.ufl_shape else flux / diffusion)
        # These signs make the system symmetric, and the adjoint's first component its flux.
        residual = (ufl.dot(gradient, flux_test) + y * ufl.div(flux_test) + ufl.div(flux) * y_test) * ufl.dx
        if given.advection is not None:
            residual += ufl.dot(given.advection, gradient) * y_test * ufl.dx
        result = WeakForm(residual, [], adjoint_flux=lambda adjoint, misfit: ufl.split(adjoint)[0])
        for condition in given.conditions:
            if not (condition.part - condition.part.outer).empty:
                raise InputError(
                    f"{condition.key}: has interior facets, across which the flux of the mixed and hermite methods "
                    "cannot jump; use the lagrange method, or Boundary(place) for the boundary facets alone"
                )
            present = [Load(load.value, condition.part & load.part) for load in loads]
            present = [load for load in present if not load.part.empty]
            if condition.reaction is None:
                self._add_condition(result, state, condition, present, diffusion, assembler)
            else:
                self._add_reaction(result, state, condition, present, assembler)
        return result

    def _add_condition(
        self,
        form: WeakForm,
        state: Any,
        condition: Condition,
        loads: Sequence[Load],
        diffusion: Expression,
        assembler: Assembler,
    ) -> None:
        flux, y = ufl.split(state)
        flux_test, y_test = ufl.TestFunctions(self.space)
        normal = ufl.FacetNormal(self.mesh)
        outflow = ufl.dot(flux, normal)
        trace = ufl.dot(flux_test, normal)
        part = condition.part
        if condition.dirichlet:
            form.residual -= condition.value * trace * part.measure
        elif condition.robin is not None:
            key = f"{condition.key}.robin (in the mixed method)"
            require_sign(form, key, Positive(condition.robin, part), state, assembler)
            trace /= condition.robin
            form.residual -= (condition.value + outflow) * trace * part.measure
        else:
            controlled = part if is_open(condition.value) else loaded_part(loads, part)
            if not controlled.empty:
                # This is Nitsche's method, which keeps the control a load.
                size = dolfinx.fem.Constant(self.mesh, np.sum(np.diff(bounding_box(self.mesh), axis=0) ** 2))
                penalty = size * boundary_penalty(assembler) / ufl.dot(diffusion * normal, normal)
                outflow_test = trace
                trace = y_test + penalty * outflow_test
                form.residual -= ((outflow + condition.value) * trace + y * outflow_test) * controlled.measure
            if not (part - controlled).empty:
                form.essential.append(NormalFlux(self.space, part - controlled, condition.value))
        for load in loads:
            form.residual -= load.value * trace * load.part.measure

    def _add_reaction(
        self, form: WeakForm, state: Any, condition: Condition, loads: Sequence[Load], assembler: Assembler
    ) -> None:
        """The mixed form needs the state on the boundary, so the condition is solved for it, as a Robin one is."""
        assert condition.reaction is not None
        flux, y = ufl.split(state)
        normal = ufl.FacetNormal(self.mesh)
        robin = dolfinx.fem.Constant(self.mesh, 0.0) if condition.robin is None else condition.robin
        reaction = condition.reaction
        slope = Positive(robin + reaction.slope_at(y), condition.part)
        require_sign(form, f"{condition.key}.reaction (its slope, in the mixed method)", slope, state, assembler)

        # The loads do not enter linearly, so the part is cut into the pieces on which the same ones act.
        pieces = [Load(condition.value + ufl.dot(flux, normal), condition.part)]
        for load in loads:
            inside = [Load(value + load.value, part & load.part) for value, part in pieces]
            outside = [Load(value, part - load.part) for value, part in pieces]
            pieces = [piece for piece in inside + outside if not piece.part.empty]
        for supply, part in pieces:
            trace = y
            for _ in range(TRACE_STEPS):
                trace += (supply - robin * trace - reaction.at(trace)) / (robin + reaction.slope_at(trace))
            form.residual -= trace * ufl.dot(ufl.TestFunctions(self.space)[0], normal) * part.measure
