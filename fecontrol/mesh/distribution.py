"""Share out a mesh that the first rank holds, with its named groups."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fecontrol.errors import InputError
from fecontrol.mesh.arrays import Groups, MeshArrays, facet_vertices
from fecontrol.mesh.lineage import Lineage
from fecontrol.parallel import memory_of

MAX_INDEX = 2**31 - 1
"""DOLFINx numbers a rank's entities with 32 bits."""
BYTES_PER_CELL = 1000
"""About the peak of building a mesh with its facets. A solve needs more."""
MAX_CELLS_AT_FACET = 2
"""Surfaces do not branch, which the partitioner may rely on."""


class GroupedMesh(dolfinx.mesh.Mesh):
    """A DOLFINx mesh with named groups of cells and facets, as `read_mesh` returns it.

    Attributes:
        groups: For each name, the dimension of the group and the sorted local indices of its cells or facets,
            ghosts included. Groups may overlap.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, groups: Groups, arrays: MeshArrays | None = None) -> None:
        super().__init__(mesh._cpp_object, mesh.ufl_domain())
        self.groups = groups
        # The first rank keeps what the mesh was made from, for refinement.
        self._arrays = arrays
        # A refined mesh keeps those from the meshes before it, for multigrid.
        self._interpolations: list[PETSc.Mat] = []
        # An adapted mesh knows those whose data it takes, beginning with the oldest.
        self._ancestry: list[Lineage] = []


def ancestry(mesh: dolfinx.mesh.Mesh) -> list[Lineage]:
    return mesh._ancestry if isinstance(mesh, GroupedMesh) else []


def lineage_to(mesh: dolfinx.mesh.Mesh, domain: ufl.Mesh) -> Lineage | None:
    """That from a `mesh` to its ancestor with this UFL `domain`, if it has one."""
    return next((lineage for lineage in ancestry(mesh) if lineage.coarse.ufl_domain() == domain), None)


def distributed(comm: MPI.Comm, arrays: MeshArrays | None) -> GroupedMesh:
    """The mesh of the `arrays`, which only the first rank gives."""
    if arrays is None:
        shape, degree, dimension, groups = comm.bcast(None)
    else:
        shape, degree, dimension, groups = comm.bcast(
            (arrays.shape, arrays.degree, arrays.points.shape[1], arrays.groups)
        )
    element = basix.ufl.element("Lagrange", shape, degree, shape=(dimension,))
    if arrays is None:
        cells = np.empty((0, element.dim // dimension), np.int64)
        points = np.empty((0, dimension))
    else:
        cells = arrays.cells
        points = arrays.points
    mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), points, ghosting_partitioner(comm))
    return GroupedMesh(mesh, _local_groups(mesh, groups), arrays)


def ghosting_partitioner(comm: MPI.Comm) -> Any:
    """One that gives each rank the neighbours of its cells, as integrals over interior facets need."""
    if comm.size == 1:
        return None
    return dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, MAX_CELLS_AT_FACET)


def check_size(comm: MPI.Comm, subject: str, shape: str, cells: int) -> None:
    """Refuse a number of `cells` that cannot be numbered or stored, before they are made."""
    most = MAX_INDEX // len(facet_vertices(shape))
    if cells > most:
        raise InputError(f"{subject}: more than {most:,} {shape} cells exceed the range of 32-bit indices")
    needed = cells * BYTES_PER_CELL
    memory = memory_of(comm)
    if needed > memory:
        raise InputError(f"{subject}: {cells:,} cells need {needed / 1e9:.0f} GB of memory, of {memory / 1e9:.0f} GB")


def _local_groups(mesh: dolfinx.mesh.Mesh, groups: Groups) -> Groups:
    """Translate the cells and sides of the whole mesh to the cells and facets of this rank."""
    if not groups:
        return {}
    topology = mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    cells = topology.original_cell_index
    sides_per_cell = len(facet_vertices(topology.cell_name()))
    sides = (cells[:, None] * sides_per_cell + np.arange(sides_per_cell)).ravel()
    facet_of_side = topology.connectivity(topology.dim, topology.dim - 1).array

    local_groups = {}
    for name, (dimension, members) in groups.items():
        if dimension == topology.dim:
            local = np.flatnonzero(np.isin(cells, members))
        else:
            local = facet_of_side[np.isin(sides, members)]
        local_groups[name] = (dimension, np.unique(local).astype(np.int32))
    return local_groups
