"""The coarser levels that are known of a mesh, as interpolations of continuous functions of degree one."""

from functools import cached_property

from mpi4py import MPI

import basix
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import scipy.spatial
from petsc4py import PETSc

from fecontrol.linalg.matrices import from_entries, from_scipy, offset, to_scipy
from fecontrol.mesh.distribution import GroupedMesh
from fecontrol.mesh.lattices import COARSEST_SIZE, Lattice
from fecontrol.parallel import Array, lasting

NEGLIGIBLE_WEIGHT = 1e-12
"""An interpolation's entry below this is a zero with rounding."""
LEAST_COARSENING = 2
"""A level is skipped unless it has fewer vertices by this factor, as after a local refinement."""
BOX_MARGIN = 1e-6
"""A rank looks for vertices this far beyond its nodes, as a share of their extent."""


class Hierarchy:
    """The levels below a `mesh`: those that it was refined from, or those of its lattice. There may be none.

    A caller that has the mesh's `linear_space` gives it as `linear`.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, linear: dolfinx.fem.FunctionSpace | None = None) -> None:
        self.vertices: int = mesh.topology.index_map(0).size_global
        self._mesh = mesh
        self._linear = linear
        self._inherited = mesh._interpolations if isinstance(mesh, GroupedMesh) else []

    @property
    def coarsest(self) -> int:
        """About the number of vertices of the last level."""
        if self._lattice is not None:
            return min(self.vertices, COARSEST_SIZE)
        return self._inherited[-1].getSize()[1] if self._inherited else self.vertices

    def interpolations(self) -> list[PETSc.Mat]:
        """From each level to the next finer one, beginning with that to the mesh itself."""
        if self._lattice is not None:
            return list(self._lattice.interpolations())
        result: list[PETSc.Mat] = []
        for matrix in self._inherited:
            if result and result[-1].getSize()[0] < LEAST_COARSENING * result[-1].getSize()[1]:
                result[-1] = result[-1].matMult(matrix)
            else:
                result.append(matrix)
        return result

    @cached_property
    def linear(self) -> dolfinx.fem.FunctionSpace:
        return self._linear or linear_space(self._mesh)

    @cached_property
    def _lattice(self) -> Lattice | None:
        return Lattice.of(_vertex_coordinates(self.linear), lasting(self._mesh.comm))


def linear_space(mesh: dolfinx.mesh.Mesh) -> dolfinx.fem.FunctionSpace:
    """The space whose numbering of the vertices all interpolations have."""
    return dolfinx.fem.functionspace(mesh, ("Lagrange", 1))


def embedding(space: dolfinx.fem.FunctionSpace) -> PETSc.Mat:
    """The interpolation of the functions of degree one in a scalar Lagrange `space`."""
    return interpolation(linear_space(space.mesh), space)


def interpolation(source: dolfinx.fem.FunctionSpace, space: dolfinx.fem.FunctionSpace) -> PETSc.Mat:
    """That of the functions of a `source` in another `space` on the same mesh. Neither is mixed."""
    if _is_plain(source) and _is_plain(space):
        return _plain_interpolation(source, space)
    matrix = dolfinx.fem.petsc.interpolation_matrix(source, space)
    matrix.assemble()
    rows = to_scipy(matrix)
    width = matrix.getLocalSize()[1]
    matrix.destroy()
    rows.data[abs(rows.data) < NEGLIGIBLE_WEIGHT] = 0
    rows.eliminate_zeros()
    return from_scipy(rows, width, lasting(space.mesh.comm))


def inherit(fine: GroupedMesh, coarse: dolfinx.mesh.Mesh) -> GroupedMesh:
    """Tell a `fine` mesh of the `coarse` one whose edges, some or all, were halved to make it.

    Each of its vertices is then a node of the coarse mesh's functions of degree two, however the ranks share them.
    """
    comm = lasting(coarse.comm)
    quadratic = dolfinx.fem.functionspace(coarse, ("Lagrange", 2))
    first, end = quadratic.dofmap.index_map.local_range
    vertices = _vertex_coordinates(linear_space(fine)).T
    nodes = quadratic.tabulate_dof_coordinates()[: end - first, : coarse.geometry.dim]
    matches = _nearest(vertices, nodes, first, comm)
    rows = offset(len(vertices), comm) + np.arange(len(vertices))
    selection = from_entries(rows, matches, np.ones(1), (len(vertices), len(nodes)), comm)
    fine._interpolations = [selection.matMult(embedding(quadratic)), *Hierarchy(coarse).interpolations()]
    return fine


def _is_plain(space: dolfinx.fem.FunctionSpace) -> bool:
    """Whether it is scalar, and has the same basis in every cell."""
    return not space.value_shape and not space.element.needs_dof_transformations


def _plain_interpolation(source: dolfinx.fem.FunctionSpace, space: dolfinx.fem.FunctionSpace) -> PETSc.Mat:
    """Each row is taken from one cell. DOLFINx inserts those of all cells, with their zeros, ten times as slowly."""
    local = basix.compute_interpolation_operator(source.ufl_element().basix_element, space.ufl_element().basix_element)
    local[abs(local) < NEGLIGIBLE_WEIGHT] = 0
    dofs = space.dofmap.list
    places = np.empty(space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts, dtype=np.int64)
    places[dofs.ravel()] = np.arange(dofs.size)
    cells, indices = np.divmod(places[: space.dofmap.index_map.size_local], dofs.shape[1])
    rows = scipy.sparse.csr_array(local)[indices]
    columns = source.dofmap.list[cells.repeat(np.diff(rows.indptr)), rows.indices]
    numbering = source.dofmap.index_map
    entries = rows.data, numbering.local_to_global(columns), rows.indptr
    matrix = scipy.sparse.csr_array(entries, (len(cells), numbering.size_global)).sorted_indices()
    return from_scipy(matrix, numbering.size_local, lasting(space.mesh.comm))


def _nearest(points: Array, nodes: Array, first: int, comm: MPI.Comm) -> Array:
    """For each of this rank's `points`, the global number of the nearest of all ranks' `nodes`, which it all but is."""
    lower = nodes.min(axis=0, initial=np.inf)
    upper = nodes.max(axis=0, initial=-np.inf)
    margin = BOX_MARGIN * (upper - lower).max(initial=0)
    boxes = comm.allgather((lower - margin, upper + margin))
    asked = [np.flatnonzero(((points >= low) & (points <= high)).all(axis=1)) for low, high in boxes]
    tree = scipy.spatial.cKDTree(nodes, balanced_tree=False)
    answers = []
    for questions in comm.alltoall([points[indices] for indices in asked]):
        distances, found = tree.query(questions)
        answers.append((distances, first + found))
    least = np.full(len(points), np.inf)
    result = np.full(len(points), -1)
    for indices, (distances, numbers) in zip(asked, comm.alltoall(answers), strict=True):
        nearer = distances < least[indices]
        least[indices[nearer]] = distances[nearer]
        result[indices[nearer]] = numbers[nearer]
    return result


def _vertex_coordinates(linear: dolfinx.fem.FunctionSpace) -> Array:
    """A row for each axis. They are read off the geometry, which is several times faster than tabulating them."""
    geometry = linear.mesh.geometry
    vertices = linear.dofmap.list
    nodes = np.empty(linear.dofmap.index_map.size_local + linear.dofmap.index_map.num_ghosts, dtype=np.int32)
    nodes[vertices] = geometry.dofmaps[0][:, : vertices.shape[1]]
    owned = nodes[: linear.dofmap.index_map.size_local]
    return np.array([geometry.x[owned, axis] for axis in range(geometry.dim)])
