"""The elliptic equation with a continuous Lagrange state."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import dolfinx
import ufl

from fecontrol.data.symbols import is_open
from fecontrol.equations.base import Load, WeakForm
from fecontrol.equations.elliptic import Coefficients, ScalarElliptic, boundary_penalty, loaded_part
from fecontrol.equations.essential import Driven, Essential, dirichlet_condition
from fecontrol.fem.symbolic import Expression
from fecontrol.time.assembly import Assembler

NITSCHE_FACTOR = 4
"""The penalty exceeds the constant of the trace inequality by this factor, which keeps the form coercive."""


class Elliptic(ScalarElliptic):
    """-div(diffusion grad y) + advection . grad y + reaction(y) = source + control, y continuous of `degree`.

    Args:
        mesh: A DOLFINx mesh, which may be a surface or a curve in space.
        degree: That of the state, 1 by default.
        diffusion: A positive scalar or a positive definite matrix. It may depend on `Symbol(mesh, "state")`.
        advection: A vector.
        reaction: A function of the state that returns UFL.
        source: A scalar.
        boundary: Maps a place to {"dirichlet": g}, or to {"neumann": g, "robin": r, "reaction": f} for
            diffusion grad y . n + r y + f(y) = g. The default is y = 0.
        capacity: The factor on y_t in a `Parabolic`, 1 by default. It may depend on the state.
        guess: Starts the first nonlinear solve. By default the initial and boundary data give it.
        stabilization: "supg", for an advection that dominates the diffusion.

    Example:
        A rod that is held at 300 K needs no heating to stay there.

        >>> equation = fc.Elliptic(rod, diffusion=50, boundary={"all": {"dirichlet": 300}})
        >>> solution = fc.Problem(equation, fc.Tracking(state=300), fc.Control(l2=1e-3)).solve()
        >>> solution.objective < 1e-15
        True
    """

    def element(self, mesh: dolfinx.mesh.Mesh, degree: int) -> Any:
        return basix.ufl.element("Lagrange", mesh.basix_cell(), degree)

    def flux(self, state: Any, diffusion: Expression) -> Expression:
        return -diffusion * ufl.grad(state)

    def transport(self, state: Any, given: Coefficients, loads: Sequence[Load], assembler: Assembler) -> WeakForm:
        test = ufl.TestFunction(self.space)
        diffusion = given.diffusion
        advection = given.advection
        normal = ufl.FacetNormal(self.mesh)
        transposed = diffusion.T if diffusion.ufl_shape else diffusion
        residual = ufl.dot(diffusion * ufl.grad(state), ufl.grad(test)) * ufl.dx
        if advection is not None:
            residual += ufl.dot(advection, ufl.grad(state)) * test * ufl.dx
        if given.upwinding is not None:
            strong = ufl.dot(advection, ufl.grad(state)) - _divergence_of_flow(diffusion, state)
            residual += strong * given.upwinding * ufl.dx

        essential: list[Essential | Driven] = []
        for condition in given.conditions:
            part = condition.part
            loaded = loaded_part(loads, part)
            trace = test
            if not condition.dirichlet:
                residual -= condition.value * test * part.measure
                if condition.robin is not None:
                    residual += condition.robin * state * test * part.measure
                if condition.reaction is not None:
                    residual += condition.reaction.at(state) * test * part.measure
            elif not loaded.empty:
                # This is Nitsche's method, since a control in L2 has no nodal values to impose.
                stiffness = ufl.dot(diffusion * normal, normal)
                penalty = NITSCHE_FACTOR * (self.degree + 1) ** 2 * stiffness * boundary_penalty(assembler)
                trace = penalty * test - ufl.dot(transposed * ufl.grad(test), normal)
                inflow = ufl.dot(diffusion * ufl.grad(state), normal)
                residual += ((state - condition.value) * trace - inflow * test) * loaded.measure
            for load in loads:
                if not (part & load.part).empty:
                    residual -= load.value * trace * (part & load.part).measure
            if condition.dirichlet and not (part - loaded).empty:
                key = f"{condition.key}.dirichlet"
                essential.append(dirichlet_condition(part - loaded, condition.value, (), key, assembler))

        def adjoint_flux(adjoint: Any, misfit: Expression | None) -> Expression:
            gradient = ufl.grad(adjoint)
            if misfit is not None:
                gradient += misfit
            flux = -transposed * gradient
            if advection is not None:
                flux -= advection * adjoint
            return flux

        return WeakForm(residual, essential, adjoint_flux=adjoint_flux)


def _divergence_of_flow(diffusion: Expression, state: Any) -> Expression:
    """div(A grad y) within a cell. A control need not have a gradient, so with one in A, that of A is left out."""
    if not is_open(diffusion):
        return ufl.div(diffusion * ufl.grad(state))
    return ufl.tr(diffusion * ufl.grad(ufl.grad(state)))
