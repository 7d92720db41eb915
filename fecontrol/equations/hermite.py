"""-y'' = source + control with a C1 cubic state, in first-order form.

The unknowns are a continuous quadratic p and a discontinuous cubic y. The mixed equations, with
y'' + p' = 0 in each cell, force p = -y' and join the cubics. So y lies in the Hermite space
without Basix's Hermite element, which is not C1 on unequal cells, and without a fourth-order matrix.
"""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import dolfinx
import ufl

from fecontrol.data.conversion import Data
from fecontrol.equations.base import Load, WeakForm
from fecontrol.equations.boundary import Boundaries
from fecontrol.equations.elliptic import Coefficients
from fecontrol.equations.mixed import MixedElliptic
from fecontrol.errors import InputError
from fecontrol.fem import spaces
from fecontrol.fem.symbolic import Expression
from fecontrol.time.assembly import Assembler

_LEGENDRE = basix.LagrangeVariant.legendre


class Hermite(MixedElliptic):
    """-y'' = source + control on an interval, with y a C1 cubic and the control -y'' - source.

    Args:
        mesh: A DOLFINx mesh of an interval.
        source: A scalar.
        boundary: Maps a place to {"dirichlet": g} or {"neumann": g, "robin": r}. The default is y = 0.

    Example:
        >>> slope = fc.Constraints(derivative_upper=1)
        >>> fc.Problem(fc.Hermite(rod), fc.Tracking(state=1), fc.Control(l2=1e-3), slope).solve().converged
        True
    """

    norms = ("H1", "H2")
    evolves = False
    defines_control = True
    has_nodal_derivative = True

    def __init__(self, mesh: dolfinx.mesh.Mesh, *, source: Data = 0.0, boundary: Boundaries | None = None) -> None:
        super().__init__(mesh, degree=3, source=source, boundary=boundary)

    def element(self, mesh: dolfinx.mesh.Mesh, degree: int) -> Any:
        if mesh.topology.dim != 1:
            raise InputError("equation.method: hermite needs a 1D mesh")
        cubic = basix.ufl.element("DG", "interval", 3, _LEGENDRE)
        return basix.ufl.mixed_element([basix.ufl.element("Lagrange", "interval", 2, shape=(1,)), cubic])

    def bounded_element(self) -> Any:
        return ("Lagrange", 1)

    def transport(self, state: Any, given: Coefficients, loads: Sequence[Load], assembler: Assembler) -> WeakForm:
        result = super().transport(state, given, loads, assembler)
        flux, y = ufl.split(state)
        y_test = self.primary(ufl.TestFunction(self.space))
        mismatch = (y.dx(0) + flux[0]).dx(0)
        result.residual += ufl.CellVolume(self.mesh) ** 2 * mismatch * y_test.dx(0, 0) * ufl.dx
        return result

    def discrete_source(self, source: Expression, form: WeakForm, assembler: Assembler) -> Expression:
        """y'' is cellwise linear, so the rest of the source must be met by the control."""
        space = dolfinx.fem.functionspace(self.mesh, basix.ufl.element("DG", "interval", 1, _LEGENDRE))
        projection = dolfinx.fem.Function(space)
        test = ufl.TestFunction(space)
        moments = assembler.vector(source * test * ufl.dx, {})
        # The basis is orthogonal, so the sum of its functions tests the diagonal of the mass matrix.
        projection.x.array[:] = 1
        diagonal = assembler.vector(projection * test * ufl.dx, {})
        spaces.assign(projection, moments / diagonal)
        form.control_offset = projection - source
        return projection
