"""The cell Péclet number, and the weight of the streamline upwind Petrov-Galerkin method (SUPG).

For the advection b, a cell's length h and the diffusion A along b, and the degree p, that number is
Pe = |b| h / (2 p A). SUPG adds  tau b . grad v  to the test function v, with
tau = h / (2 p |b|) (coth Pe - 1 / Pe). That makes linear elements exact at the nodes of an interval.
"""

import dolfinx
import ufl

from fecontrol.fem.symbolic import Expression

SERIES_BELOW = 1e-2
"""Below this Péclet number, the difference in tau cancels, and its series takes over."""


class Streamlines:
    """Those of an `advection` through the cells of a `mesh`, for a state of this `degree`."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, advection: Expression, diffusion: Expression, degree: int) -> None:
        self._advection = advection
        crossings = degree * _crossing_rate(mesh, advection)
        self._flows = ufl.gt(crossings, 0.0)
        self._half_passage = 1 / (2 * crossings)
        square = ufl.dot(advection, advection)
        along = ufl.dot(diffusion * advection, advection) / square if diffusion.ufl_shape else diffusion
        self._peclet = square * self._half_passage / along

    @property
    def peclet(self) -> Expression:
        return ufl.conditional(self._flows, self._peclet, 0.0)

    def upwinding(self, test: Expression) -> Expression:
        """tau b . grad v"""
        peclet = self._peclet
        decay = ufl.exp(-2 * peclet)
        exact = (1 + decay) / (1 - decay) - 1 / peclet
        share = ufl.conditional(ufl.lt(peclet, SERIES_BELOW), peclet / 3 - peclet**3 / 45, exact)
        return ufl.conditional(self._flows, share * self._half_passage, 0.0) * ufl.dot(self._advection, ufl.grad(test))


def _crossing_rate(mesh: dolfinx.mesh.Mesh, advection: Expression) -> Expression:
    """|b| / h, for the longest chord of the cell along b."""
    speeds = list(ufl.JacobianInverse(mesh) * advection)
    if mesh.ufl_cell().is_simplex:
        return (sum(map(abs, speeds)) + abs(sum(speeds))) / 2
    result = abs(speeds[0])
    for speed in speeds[1:]:
        result = ufl.max_value(result, abs(speed))
    return result
