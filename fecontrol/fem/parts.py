"""Regions and boundaries of a mesh, found from the many ways to name them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl

from fecontrol.errors import InputError, suggestion
from fecontrol.fem import jit
from fecontrol.parallel import Array, anywhere, largest, smallest, together


@dataclass(frozen=True)
class Boundary:
    """The boundary facets whose midpoints satisfy `where`: a NumPy predicate of x, or a UFL condition."""

    where: Any


@dataclass(frozen=True, eq=False)
class Part:
    """Some cells or some boundary facets, as the sorted indices of those this rank owns."""

    mesh: dolfinx.mesh.Mesh
    on_boundary: bool
    entities: Array
    whole: bool = False

    @property
    def dimension(self) -> int:
        return self.mesh.topology.dim - self.on_boundary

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
    def integration_entities(self) -> Array:
        """Cells, or rows of (cell, local facet), as kernels take them."""
        if not self.on_boundary:
            return self.entities
        self.mesh.topology.create_entity_permutations()  # collective, so not to be left to a rank's first facet kernel
        kind = dolfinx.fem.IntegralType.exterior_facet
        return dolfinx.fem.compute_integration_domains(kind, self.mesh.topology, self.entities).reshape(-1, 2)

    def indicator(self) -> dolfinx.fem.Function:
        """One on the cells of a region, zero on the others."""
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(self.mesh, ("DG", 0)))
        function.x.array[function.function_space.dofmap.list[self.entities, 0]] = 1
        function.x.scatter_forward()
        return function

    def ufl_id(self) -> int:
        return id(self)

    def select(self, entities: Array) -> "Part":
        return Part(self.mesh, self.on_boundary, self.entities[np.isin(self.entities, entities)])

    def __and__(self, other: "Part") -> "Part":
        return self if other.whole else self.select(other.entities)

    def __sub__(self, other: "Part") -> "Part":
        return Part(self.mesh, self.on_boundary, self.entities[~np.isin(self.entities, other.entities)])


def interior(mesh: dolfinx.mesh.Mesh) -> Part:
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return Part(mesh, False, cells, whole=True)


def exterior(mesh: dolfinx.mesh.Mesh) -> Part:
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return Part(mesh, True, dolfinx.mesh.exterior_facet_indices(mesh.topology), whole=True)


def locate(mesh: dolfinx.mesh.Mesh, where: Any, key: str, *, on_boundary: bool = False) -> Part:
    """The part that `where` names. A bare predicate picks facets if `on_boundary`, and cells if not."""
    if where is None:
        return interior(mesh)
    if isinstance(where, Boundary):
        return locate(mesh, where.where, key, on_boundary=True)
    if isinstance(where, str):
        part = _named(mesh, where, key)
    elif isinstance(where, tuple) and len(where) == 2 and isinstance(where[0], dolfinx.mesh.MeshTags):
        part = _tagged(mesh, where[0].dim, where[0].find(where[1]), key)
    elif callable(where):
        candidates = exterior(mesh) if on_boundary else interior(mesh)
        part = candidates.select(candidates.entities[_satisfied(candidates, where, key)])
    else:
        raise InputError(f"{key}: expected a name, a predicate of x or a pair (mesh tags, value), not {where!r}")
    if on_boundary and not part.on_boundary:
        raise InputError(f"{key}: {where!r} is a region, but a boundary is needed")
    if part.empty and not part.whole:
        raise InputError(f"{key}: selects no {'boundary facet' if part.on_boundary else 'cell'} of the mesh")
    return part


def support(integral: ufl.Integral, mesh: dolfinx.mesh.Mesh) -> Part | None:
    """Where a cell or boundary integral is taken, however its measure says so; None for other integrals."""
    if integral.integral_type() not in ("cell", "exterior_facet"):
        return None
    data, labels = integral.subdomain_data(), integral.subdomain_id()
    if isinstance(data, Part):
        return data
    whole = interior(mesh) if integral.integral_type() == "cell" else exterior(mesh)
    if labels == "everywhere":
        return whole
    if data is None:
        raise InputError(f"a form integrates over subdomain {labels}, but its measure has no subdomain_data")
    if isinstance(data, dolfinx.mesh.MeshTags):
        return whole.select(data.indices[np.isin(data.values, labels)])
    entities = np.concatenate([np.zeros(0, np.int32), *(rows for label, rows in data if np.isin(label, labels))])
    return whole.select(cell_facets(mesh)[entities[::2], entities[1::2]] if whole.on_boundary else entities)


def over(integral: ufl.Integral, part: Part) -> ufl.Integral:
    return integral if part.whole else integral.reconstruct(subdomain_id=0, subdomain_data=part)


def cell_facets(mesh: dolfinx.mesh.Mesh) -> Array:
    """The facets of each cell, a row a cell."""
    dimension = mesh.topology.dim
    mesh.topology.create_connectivity(dimension, dimension - 1)
    return mesh.topology.connectivity(dimension, dimension - 1).array.reshape(-1, mesh.ufl_cell().num_facets)


def bounding_box(mesh: dolfinx.mesh.Mesh) -> Array:
    """The lowest and the highest corner."""
    axes = mesh.geometry.x.T[: mesh.geometry.dim]
    return np.array([[extreme(mesh.comm, axis) for axis in axes] for extreme in (smallest, largest)])


def midpoints(part: Part) -> Array:
    """A column of three coordinates for each entity."""
    part.mesh.topology.create_connectivity(part.dimension, part.mesh.topology.dim)
    return dolfinx.mesh.compute_midpoints(part.mesh, part.dimension, part.entities).T


def _named(mesh: dolfinx.mesh.Mesh, name: str, key: str) -> Part:
    groups = getattr(mesh, "groups", {})
    sides = [axis + end for axis in "xyz"[: mesh.geometry.dim] for end in ("min", "max")]
    if name not in groups:  # in any letter case, where that is unambiguous
        alike = [known for known in groups if known.lower() == name.lower()]
        name = alike[0] if len(alike) == 1 else name.lower() if name.lower() in [*sides, "all"] else name
    if name in groups:
        return _tagged(mesh, groups[name][0], groups[name][1], key)
    if name == "all":
        return exterior(mesh)
    if name not in sides:
        raise InputError(
            f"{key}: no region or boundary is called '{name}'; {suggestion(name, [*groups, *sides, 'all'])}"
        )
    axis, end = divmod(sides.index(name), 2)
    extent, facets = bounding_box(mesh)[:, axis], exterior(mesh)
    tolerance = 1e-12 * (extent[1] - extent[0]) + 1e-15 * abs(extent[end])
    return facets.select(facets.entities[abs(midpoints(facets)[axis] - extent[end]) <= tolerance])


def _tagged(mesh: dolfinx.mesh.Mesh, dimension: int, entities: Array, key: str) -> Part:
    if dimension < mesh.topology.dim - 1:
        raise InputError(f"{key}: marks entities of dimension {dimension}, which are neither cells nor facets")
    return (interior(mesh) if dimension == mesh.topology.dim else exterior(mesh)).select(entities)


def _satisfied(part: Part, predicate: Any, key: str) -> Array:
    if isinstance(predicate, ufl.core.expr.Expr):
        value = ufl.conditional(predicate, 1.0, 0.0) if isinstance(predicate, ufl.classes.Condition) else predicate
        middle = reference_vertices(part).mean(axis=0, keepdims=True)
        return jit.expression(value, middle, part.mesh.comm).eval(part.mesh, part.integration_entities)[:, 0] != 0
    points = midpoints(part)
    with together(part.mesh.comm):
        try:
            return np.broadcast_to(np.asarray(predicate(points), dtype=bool), part.entities.shape)
        except Exception as error:
            raise InputError(f"{key}: the predicate failed on points of shape (3, n): {error!r}") from error


def reference_cell(part: Part) -> basix.CellType:
    cell = part.mesh.basix_cell()
    return basix.cell.subentity_types(cell)[part.dimension][0]


def reference_vertices(part: Part) -> Array:
    return basix.geometry(reference_cell(part)) if part.dimension else np.zeros((1, 0))
