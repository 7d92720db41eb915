"""The values that bounds apply to: cell means for a cellwise constant space, nodal values for any other."""

from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fecontrol.data.bounds import Bound, where_finite
from fecontrol.fem import spaces
from fecontrol.fem.quadrature import custom_rule
from fecontrol.fem.symbolic import Expression, is_number
from fecontrol.linalg.blocks import Blocks
from fecontrol.linalg.matrices import as_vec, from_scipy, to_scipy
from fecontrol.linalg.operators import SparseOperator
from fecontrol.mesh.parts import Part, reference_cell
from fecontrol.parallel import Array, anywhere
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.trajectory import Trajectory

ROUNDING = 1e-14
"""An entry below this share of the sum of its row's is zero but for rounding."""


class Averages:
    """Averages against each basis function of a Lagrange `space` over `part`, by a rule on the space's own nodes."""

    def __init__(self, assembler: Assembler, space: dolfinx.fem.FunctionSpace, part: Part) -> None:
        self.assembler = assembler
        self.space = space
        self._measure = nodal_measure(space.ufl_element(), part)
        self.weights = assembler.vector(self._tested(dolfinx.fem.Constant(part.mesh, np.ones(space.value_shape))), {})
        self.present = self.weights > 0
        self._scale = np.divide(1, self.weights, out=np.zeros_like(self.weights), where=self.present)

    def of(self, value: Expression, values: Values | None = None) -> Trajectory:
        """A trajectory of the averages of `value`."""
        assembler = self.assembler
        if is_number(value):
            return assembler.steady(np.full(spaces.owned_size(self.space), float(value)))
        moments = assembler.vectors(self._tested(value), values or {})
        return moments.map(lambda rows: rows * self._scale)

    def of_bound(self, bound: Bound) -> Trajectory:
        """A trajectory of the averages of a bound over where it is finite, and infinite where it nowhere is."""
        assembler = self.assembler
        averages = self.of(bound.expression)
        result = averages.map(lambda rows: bound.restored(rows, assembler.comm))
        if is_number(bound.expression) or not anywhere(assembler.comm, np.isinf(result)):
            return result
        # A node at the edge of a bounded region belongs to that region.
        finite_part = self.of(where_finite(bound.expression, bound.expression, 0.0))
        share = self.of(where_finite(bound.expression, 1.0, 0.0))
        return result.map(_finite_where_shared, finite_part, share)

    def matrix(self, linear: Expression) -> PETSc.Mat:
        """The space-time matrix of the averages of an expression that is linear in a trial function."""
        blocks = self.assembler.operators(self._tested(linear), {})
        assert blocks is not None
        # A rule on the nodes leaves most entries zero, which all steps together would have to store.
        thinned = Blocks(lambda row: _without_rounding(blocks[row].matrix), blocks.constant)
        matrix = thinned.matrix(np.ones(self.assembler.scheme.rows))
        matrix.diagonalScale(as_vec(self.assembler.steady(self._scale), self.assembler.comm))
        return matrix

    def _tested(self, value: Expression) -> ufl.Form:
        return ufl.inner(value, ufl.TestFunction(self.space)) * self._measure


def nodal_measure(element: Any, part: Part) -> ufl.Measure:
    """The measure of a `part` whose rule gives the nodes of a Lagrange `element` equal weights."""
    if not element.degree or not part.dimension or element.has_custom_quadrature:
        return part.measure
    variant = element.lagrange_variant
    if variant != basix.LagrangeVariant.equispaced:
        variant = basix.LagrangeVariant.gll_warped
    nodes = basix.create_element(basix.ElementFamily.P, reference_cell(part), element.degree, variant).points
    weights = np.full(len(nodes), basix.cell.volume(reference_cell(part)) / len(nodes))
    return part.measure(metadata=custom_rule(nodes, weights))


def _without_rounding(matrix: PETSc.Mat) -> SparseOperator:
    rows = to_scipy(matrix)
    sizes = np.repeat(abs(rows).sum(axis=1), np.diff(rows.indptr))
    rows.data[abs(rows.data) <= ROUNDING * sizes] = 0
    rows.eliminate_zeros()
    return SparseOperator(from_scipy(rows, matrix.getLocalSize()[1], matrix.comm.tompi4py()))


def _finite_where_shared(bounds: Array, finite_part: Array, share: Array) -> Array:
    return np.divide(finite_part, share, out=np.array(bounds), where=np.isinf(bounds) & (share > 0))
