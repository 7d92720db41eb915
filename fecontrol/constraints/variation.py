"""The total variation of a cellwise constant control: the sum over interior facets of area times the jump."""

from functools import cached_property

import dolfinx
import numpy as np
import ufl

from fecontrol.constraints.terms import Kind, Term
from fecontrol.controls.nodal import NodalControl
from fecontrol.data.fields import Field
from fecontrol.linalg.matrices import from_rows, select_rows
from fecontrol.linalg.operators import SparseOperator
from fecontrol.mesh.parts import interior
from fecontrol.parallel import Array


class TotalVariation:
    """The jumps are the control tested with the divergences of the lowest Raviart-Thomas space.

    That needs no ghost cells, and makes the multiplier a field Phi of that space, with div Phi = z
    and |Phi . n| <= tv where the control has no other cost or bound.
    """

    def __init__(self, control: NodalControl) -> None:
        self.control = control
        self.assembler = control.assembler
        mesh = self.assembler.mesh
        self.space = dolfinx.fem.functionspace(mesh, ("Lagrange" if mesh.topology.dim == 1 else "RT", 1))
        test = ufl.TestFunction(self.space)
        self.function = dolfinx.fem.Function(self.space, name="tv")
        divergence = test.dx(0) if mesh.topology.dim == 1 else ufl.div(test)
        blocks = self.assembler.operators(ufl.TrialFunction(control.space) * divergence * control.part.measure, {})
        assert blocks is not None
        pointers, _, entries = blocks[0].matrix.getValuesCSR()
        row = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
        # A facet is interior if it has a cell of the control on either side.
        self.inner = np.bincount(row, entries != 0, len(pointers) - 1) == 2
        self._outflow = np.bincount(row, abs(entries), len(pointers) - 1)[self.inner] / 2
        steady = self.assembler.steady
        tested = SparseOperator(select_rows(blocks.matrix(np.ones(self.assembler.scheme.rows)), steady(self.inner)))
        pointers, columns, entries = tested.matrix.getValuesCSR()
        # Exactly one and minus one, so that a plateau has no jumps. In 1D, right minus left.
        self.jumps = SparseOperator(from_rows(pointers, columns, -np.sign(entries), tested.shape[1], tested.comm))

    @cached_property
    def corners(self) -> Array:
        """The vertices of the interior facets."""
        mesh = self.assembler.mesh
        dimension = self.assembler.mesh.topology.dim
        facets = np.empty(len(self.function.x.array), dtype=np.int32)
        mesh.topology.create_connectivity(dimension, dimension - 1)
        mesh.topology.create_connectivity(dimension - 1, dimension)
        facets[self.space.dofmap.list.ravel()] = mesh.topology.connectivity(dimension, dimension - 1).array
        nodes = dolfinx.mesh.entities_to_geometry(mesh, dimension - 1, facets[: len(self.inner)][self.inner])
        return mesh.geometry.x[nodes]

    def term(self, name: str) -> Term:
        lengths = self.assembler.scheme.weights
        measure = np.outer(lengths, self._areas()).ravel()

        def multiplier(forces: Array) -> Field:
            coefficients = np.zeros((len(lengths), len(self.inner)))
            coefficients[:, self.inner] = forces.reshape(len(lengths), -1) / np.outer(lengths, self._outflow)
            return Field(self.assembler, self.function, {self.function: coefficients}, interior(self.assembler.mesh), 1)

        cost = self.control.tv * measure
        return Term(name, "control", self.jumps, measure, cost=cost, kind=Kind.VARIATION, field=multiplier)

    def _areas(self) -> Array:
        """Of the straight facets through the vertices."""
        corners = self.corners
        cell = self.assembler.mesh.ufl_cell()
        if self.assembler.mesh.topology.dim == 1:
            return np.ones(len(corners))
        if self.assembler.mesh.topology.dim == 2:
            return np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
        # These are two edges of a triangle, or the diagonals of a quadrilateral.
        first = corners[:, 1 if cell.is_simplex else 3] - corners[:, 0]
        second = corners[:, 2] - corners[:, 1]
        return np.linalg.norm(np.cross(first, second), axis=1) / 2
