"""Carry fields to other meshes."""

from collections.abc import Callable

import dolfinx
import numpy as np
import scipy.spatial
import ufl

from fecontrol.data.fields import Field, discontinuous, nodal_space
from fecontrol.errors import InputError
from fecontrol.fem import spaces
from fecontrol.fem.inheritance import Prolongation
from fecontrol.fem.symbolic import Expression
from fecontrol.mesh.distribution import lineage_to
from fecontrol.mesh.parts import bounding_box
from fecontrol.parallel import Array, anywhere, total
from fecontrol.time.assembly import Values

SIZE_ROUNDING = 1e-12
"""A point that lies outside a cell by this share of the mesh's size counts as inside."""
PLACE_ROUNDING = 1e-15
"""So does one that misses by this share of its distance from the origin."""


class Carrier:
    """Evaluates a field at the nodes of a discontinuous `function` on another mesh, or another partition.

    Nodes just outside the field's mesh, as on a curved boundary, take the nearest cell's polynomial.
    Those further out get zero, and `uncovered` is their share.
    """

    def __init__(self, field: Field, mesh: dolfinx.mesh.Mesh) -> None:
        source = field.assembler.mesh
        if source.geometry.dim != mesh.geometry.dim:
            raise InputError(
                f"the field is {source.geometry.dim}-dimensional, but the mesh is {mesh.geometry.dim}-dimensional"
            )
        self._source = discontinuous(field)
        self._scheme = field.assembler.scheme
        self.function = dolfinx.fem.Function(nodal_space(mesh, field.degree, field.expression.ufl_shape))
        self.uncovered = 0.0
        self._row = -1
        lineage = lineage_to(mesh, source.ufl_domain())
        self._carry: Callable[[dolfinx.fem.Function, dolfinx.fem.Function], None]
        if source.ufl_domain() == mesh.ufl_domain():
            self._carry = _copy
        elif lineage is not None:
            self._carry = Prolongation(lineage, self.function.function_space)
        else:
            self._carry = self._search(source, mesh)

    def at(self, time: float) -> dolfinx.fem.Function:
        """The field at a `time`."""
        shares = self._scheme.shares_at(time)
        if len(shares) == 1:
            return self.in_row(*shares)
        self.function.x.array[:] = self._scheme.value_at(time, lambda row: self.in_row(row).x.array)
        self._row = -1
        return self.function

    def in_row(self, row: int) -> dolfinx.fem.Function:
        if row != self._row:
            self._row = row
            self._carry(self._source(row), self.function)
            self.function.x.scatter_forward()
        return self.function

    def _search(
        self, source: dolfinx.mesh.Mesh, mesh: dolfinx.mesh.Mesh
    ) -> Callable[[dolfinx.fem.Function, dolfinx.fem.Function], None]:
        """Find the cell of the `source` that holds each node, and return what interpolates with that knowledge."""
        cells = np.arange(len(self.function.function_space.dofmap.list), dtype=np.int32)
        spaces = self.function.function_space, self._source(0).function_space
        size = float(np.linalg.norm(np.diff(bounding_box(source), axis=0)))
        cell_size = size / source.topology.index_map(source.topology.dim).size_global ** (1 / source.topology.dim)
        reach = float(abs(bounding_box(source)).max())
        for padding in SIZE_ROUNDING * size + PLACE_ROUNDING * reach, cell_size / 2:
            owners = dolfinx.fem.create_interpolation_data(*spaces, cells, padding=padding)
            missed = np.asarray(owners.src_owner) < 0
            if not anywhere(mesh.comm, missed):
                break
        self.uncovered = total(mesh.comm, missed) / total(mesh.comm, missed.size)
        return lambda known, wanted: wanted.interpolate_nonmatching(known, cells, owners)


def _copy(source: dolfinx.fem.Function, target: dolfinx.fem.Function) -> None:
    target.x.array[:] = source.x.array


def carried(field: Field, mesh: dolfinx.mesh.Mesh, times: Array) -> tuple[Expression, Values]:
    """A `field` on the cells of another `mesh`: a function, and its coefficients at each of the `times`."""
    carrier = Carrier(field, mesh)
    rows = [spaces.owned(carrier.at(time)).copy() for time in times]
    return carrier.function, {carrier.function: np.array(rows)}


def nearest_values(field: Field, points: Array, times: Array) -> Array:
    """A row for each of the `times`, with the values of a `field` on a boundary that lie nearest to the `points`.

    DOLFINx interpolates between cells only. A boundary is small beside its mesh, so every rank gets all of it.
    """
    assembler = field.assembler
    comm = assembler.comm
    width = int(np.prod(field.expression.ufl_shape))
    dimension = assembler.mesh.geometry.dim
    places = next(assembler.samples(ufl.SpatialCoordinate(assembler.mesh), field.part)).reshape(-1, dimension)
    _, nearest = scipy.spatial.cKDTree(np.vstack(comm.allgather(places))).query(points[:, :dimension])
    samples = assembler.samples(field.expression, field.part, values=field.values)
    rows = [np.vstack(comm.allgather(sample.reshape(-1, width)))[nearest].ravel() for sample in samples]
    # A field that is the same in all steps is sampled once.
    return np.array([assembler.scheme.value_at(time, lambda row: rows[min(row, len(rows) - 1)]) for time in times])
