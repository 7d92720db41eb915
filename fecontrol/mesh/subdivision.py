"""Refine some cells of a mesh. The result knows its ancestors, from which groups and data carry over."""

import dolfinx
import numpy as np

from fecontrol.errors import InputError
from fecontrol.mesh.distribution import GroupedMesh, ancestry, ghosting_partitioner, lineage_to
from fecontrol.mesh.hierarchy import inherit
from fecontrol.mesh.lineage import Lineage
from fecontrol.mesh.parts import cell_entities, interior
from fecontrol.parallel import Array, anywhere, fetched


def require_subdivisible(mesh: dolfinx.mesh.Mesh, key: str) -> None:
    if not mesh.ufl_cell().is_simplex:
        raise InputError(f"{key}: refines intervals, triangles and tetrahedra, not {mesh.topology.cell_name()} cells")
    if mesh.ufl_domain().ufl_coordinate_element().degree > 1:
        raise InputError(f"{key}: cannot refine curved cells; use a mesh of first order, or refine it uniformly")


def subdivided(mesh: dolfinx.mesh.Mesh, halvings: Array) -> dolfinx.mesh.Mesh:
    """Halve the edges of each of this rank's cells so often, and as many others as keep the mesh conforming."""
    result = mesh
    while anywhere(mesh.comm, halvings > 0):
        coarser = result
        result = _halved(coarser, np.flatnonzero(halvings > 0))
        halvings = ancestry(result)[-1].gather(halvings)[interior(result).entities] - 1
        if coarser is not mesh:
            forget(result, coarser)
    return result


def _halved(mesh: dolfinx.mesh.Mesh, cells: Array) -> GroupedMesh:
    """The ranks share the result evenly."""
    comm = mesh.comm
    edges = np.unique(cell_entities(mesh, 1)[cells]).astype(np.int32)
    plain, parents, _ = dolfinx.mesh.refine(mesh, edges, ghosting_partitioner(comm))
    # DOLFINx lists the parents on the ranks that made the cells, and in the order in which they did.
    first, _ = mesh.topology.index_map(mesh.topology.dim).local_range
    parents = fetched(comm, first + parents.astype(np.int64), plain.topology.original_cell_index)
    direct = Lineage.of(plain, mesh, parents)
    return inherit(_descendant(plain, direct), mesh)


def as_descendant(mesh: dolfinx.mesh.Mesh, coarse: dolfinx.mesh.Mesh) -> dolfinx.mesh.Mesh | None:
    """A `mesh`, such as a loaded one, with the groups of a `coarse` one. None unless it subdivides that."""
    if mesh is coarse or lineage_to(mesh, coarse.ufl_domain()) is not None:
        return mesh
    direct = Lineage.search(mesh, coarse)
    if direct is None:
        return None
    return _descendant(mesh, direct)


def forget(mesh: dolfinx.mesh.Mesh, ancestor: dolfinx.mesh.Mesh) -> None:
    """Let an `ancestor` of a `mesh` be freed, once nothing on it is needed any more."""
    if isinstance(mesh, GroupedMesh):
        mesh._ancestry = [lineage for lineage in mesh._ancestry if lineage.coarse is not ancestor]


def _descendant(mesh: dolfinx.mesh.Mesh, direct: Lineage) -> GroupedMesh:
    """A `mesh` with the groups and the ancestors of its parent, to which `direct` leads."""
    older = [Lineage.of(mesh, lineage.coarse, direct.gather(lineage.ancestors)) for lineage in ancestry(direct.coarse)]
    groups = {}
    for name, (dimension, entities) in getattr(direct.coarse, "groups", {}).items():
        heirs, _ = direct.heirs(mesh, dimension, entities, np.zeros(len(entities)))
        groups[name] = dimension, heirs
    result = GroupedMesh(mesh, groups)
    result._ancestry = [*older, direct]
    return result
