"""Regions and boundaries of a mesh, as the cells or facets that each rank owns."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl

from fecontrol.errors import InputError
from fecontrol.parallel import Array, anywhere, largest, smallest

ROUNDINGS = 16
"""How many roundings a coordinate may be off once the mesh has been moved and a midpoint taken."""


@dataclass(frozen=True, eq=False)
class Part:
    """Some cells or some facets.

    Attributes:
        on_boundary: They are facets.
        entities: The sorted indices of those that this rank owns.
        whole: They are all cells, or the whole boundary.
        embedded: Some facets, on some rank, may lie inside the mesh. An integral there is the mean of both sides.
    """

    mesh: dolfinx.mesh.Mesh
    on_boundary: bool
    entities: Array
    whole: bool = False
    embedded: bool = False

    @property
    def dimension(self) -> int:
        if self.on_boundary:
            return self.mesh.topology.dim - 1
        return self.mesh.topology.dim

    @property
    def integral_type(self) -> str:
        return "exterior_facet" if self.on_boundary else "cell"

    @cached_property
    def measure(self) -> ufl.Measure:
        if self.whole:
            return ufl.Measure(self.integral_type, self.mesh)
        return ufl.Measure(self.integral_type, self.mesh, subdomain_id=0, subdomain_data=self)

    @cached_property
    def empty(self) -> bool:
        return not anywhere(self.mesh.comm, self.entities.size)

    @cached_property
    def outer(self) -> "Part":
        """These facets without those inside the mesh."""
        return self & exterior(self.mesh)

    @cached_property
    def integration_entities(self) -> Array:
        """Cells, or rows of (cell, local facet), as kernels take them. An interior facet has a row for each side."""
        if not self.on_boundary:
            return self.entities
        topology = self.mesh.topology
        # This is collective, so it cannot be left to a rank's first facet kernel.
        topology.create_entity_permutations()
        if self.embedded:
            facets = cell_entities(self.mesh, self.dimension)[interior(self.mesh).entities]
            marked = marks(self.mesh, self.dimension, self.entities)
            return np.ascontiguousarray(np.argwhere(marked[facets]), dtype=np.int32)
        kind = dolfinx.fem.IntegralType.exterior_facet
        return dolfinx.fem.compute_integration_domains(kind, topology, self.entities).reshape(-1, 2)

    def indicator(self) -> dolfinx.fem.Function:
        """One on the cells of a region, zero on the others."""
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh, ("DG", 0)))
        function.x.array[function.function_space.dofmap.list[self.entities, 0]] = 1
        function.x.scatter_forward()
        return function

    def ufl_id(self) -> int:
        """UFL asks this of the subdomain data of a measure."""
        return id(self)

    def select(self, entities: Array) -> "Part":
        """The members that are also among `entities`."""
        return replace(self, entities=self.entities[np.isin(self.entities, entities)], whole=False)

    def __and__(self, other: "Part") -> "Part":
        if other.whole and not self.embedded:
            return self
        return replace(self.select(other.entities), embedded=self.embedded and other.embedded)

    def __or__(self, other: "Part") -> "Part":
        embedded = self.embedded or other.embedded
        whole = (self.whole or other.whole) and not embedded
        return replace(self, entities=np.union1d(self.entities, other.entities), whole=whole, embedded=embedded)

    def __sub__(self, other: "Part") -> "Part":
        return replace(self, entities=self.entities[~np.isin(self.entities, other.entities)], whole=False)


def same_place(first: Part, second: Part) -> bool:
    """Whether two parts are the same entities of one mesh."""
    if first.mesh is not second.mesh or first.dimension != second.dimension:
        return False
    return first is second or not anywhere(first.mesh.comm, not np.array_equal(first.entities, second.entities))


def require_supported(mesh: Any, key: str) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"{key}: expected a DOLFINx mesh, not {type(mesh).__name__}")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(f"{key}: has coordinates of type {mesh.geometry.x.dtype}; create it with dtype=np.float64")
    if mesh.ufl_domain() is None or mesh.topology.dim == 0:
        raise InputError(f"{key}: needs cells of one shape and of dimension 1, 2 or 3")


def require_uniform_facets(mesh: dolfinx.mesh.Mesh) -> None:
    """DOLFINx cannot find a boundary that has facets of two shapes."""
    if len(mesh.topology.entity_types[mesh.topology.dim - 1]) > 1:
        raise InputError(f"mesh: has {mesh.topology.cell_name()} cells; a boundary needs tetrahedra or hexahedra")


def interior(mesh: dolfinx.mesh.Mesh) -> Part:
    """All cells."""
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return Part(mesh, on_boundary=False, entities=cells, whole=True)


def exterior(mesh: dolfinx.mesh.Mesh) -> Part:
    """The whole boundary."""
    require_uniform_facets(mesh)
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return Part(mesh, on_boundary=True, entities=dolfinx.mesh.exterior_facet_indices(mesh.topology), whole=True)


def require_own_tags(tags: dolfinx.mesh.MeshTags, mesh: dolfinx.mesh.Mesh, key: str) -> None:
    if tags.topology is not mesh.topology._cpp_object:
        raise InputError(f"{key}: the mesh tags belong to another mesh")


def cell_entities(mesh: dolfinx.mesh.Mesh, dimension: int) -> Array:
    """The entities of a `dimension` that each cell has, a row a cell, ghosts included."""
    top = mesh.topology.dim
    mesh.topology.create_connectivity(top, dimension)
    per_cell = len(basix.topology(mesh.basix_cell())[dimension])
    return mesh.topology.connectivity(top, dimension).array.reshape(-1, per_cell)


def rounding_of(coordinates: Array) -> float:
    """By how much points among these `coordinates` may differ through rounding alone."""
    return float(ROUNDINGS * np.spacing(abs(coordinates).max()))


def bounding_box(mesh: dolfinx.mesh.Mesh) -> Array:
    """The lowest and the highest corner."""
    axes = mesh.geometry.x.T[: mesh.geometry.dim]
    lower = [smallest(mesh.comm, axis) for axis in axes]
    upper = [largest(mesh.comm, axis) for axis in axes]
    return np.array([lower, upper])


def midpoints(part: Part) -> Array:
    """A column of three coordinates for each entity."""
    part.mesh.topology.create_connectivity(part.dimension, part.mesh.topology.dim)
    return dolfinx.mesh.compute_midpoints(part.mesh, part.dimension, part.entities).T


def warn(mesh: dolfinx.mesh.Mesh, message: str) -> None:
    """Log a warning once, however many ranks share the mesh."""
    if mesh.comm.rank == 0:
        logging.getLogger("fecontrol").warning(message)


def marks(mesh: dolfinx.mesh.Mesh, dimension: int, entities: Array) -> Array:
    """Whether any rank lists an entity in its `entities`, for each that this rank has."""
    counts = dolfinx.la.vector(mesh.topology.index_map(dimension))
    counts.array[entities] = 1
    counts.scatter_reverse(dolfinx.la.InsertMode.add)
    counts.scatter_forward()
    return counts.array > 0


def reference_cell(part: Part) -> basix.CellType:
    cell = part.mesh.basix_cell()
    return basix.cell.subentity_types(cell)[part.dimension][0]


def reference_vertices(part: Part) -> Array:
    if part.dimension == 0:
        return np.zeros((1, 0))
    return basix.geometry(reference_cell(part))
