"""Where the cells of a mesh lie in a coarser one that it was refined from, however the ranks share the two."""

from dataclasses import dataclass

import basix
import dolfinx
import numpy as np

from fecontrol.mesh.parts import cell_entities
from fecontrol.parallel import Array, anywhere, fetched, total

ON_SIDE = 1e-3
"""A vertex lies on a side of the ancestor if it is this much nearer to it than the farthest vertex of its cell."""
BOX_MARGIN = 1e-9
"""A rank is asked about the points that lie this far beyond its cells, as a share of their extent."""


@dataclass(frozen=True, eq=False)
class Lineage:
    """For each cell of a mesh of straight simplices, ghosts included, the cell of a `coarse` mesh that holds it.

    Attributes:
        coarse: The earlier mesh.
        ancestors: The global numbers of those cells.
        corners: The barycentric coordinates in them, by cell, its own vertex and the ancestor's vertex.
    """

    coarse: dolfinx.mesh.Mesh
    ancestors: Array
    corners: Array

    @classmethod
    def of(cls, fine: dolfinx.mesh.Mesh, coarse: dolfinx.mesh.Mesh, ancestors: Array) -> "Lineage":
        """That of a `fine` mesh whose `ancestors` are known."""
        outer = fetched(coarse.comm, _vertices(coarse)[: _owned_cells(coarse)], ancestors)
        corners = _barycentric(_vertices(fine), outer)
        corners[abs(corners) < ON_SIDE * corners.max(axis=1, keepdims=True, initial=0)] = 0
        return cls(coarse, ancestors, corners)

    @classmethod
    def search(cls, fine: dolfinx.mesh.Mesh, coarse: dolfinx.mesh.Mesh) -> "Lineage | None":
        """Find it by the cells' places. None unless the cells of `fine` subdivide those of `coarse`."""
        comm = coarse.comm
        if fine.ufl_domain().ufl_coordinate_element() != coarse.ufl_domain().ufl_coordinate_element():
            return None
        ancestors = _holding(coarse, _vertices(fine).mean(axis=1))
        if anywhere(comm, ancestors < 0):
            return None
        lineage = cls.of(fine, coarse, ancestors)
        covered = total(comm, abs(np.linalg.det(lineage.corners[: _owned_cells(fine)])))
        uncovered = coarse.topology.index_map(coarse.topology.dim).size_global - covered
        return None if anywhere(comm, lineage.corners < 0) or abs(uncovered) > ON_SIDE else lineage

    def gather(self, rows: Array) -> Array:
        """For each fine cell its ancestor's row, from `rows` for the coarse cells of this rank."""
        return fetched(self.coarse.comm, rows[: _owned_cells(self.coarse)], self.ancestors)

    def heirs(self, fine: dolfinx.mesh.Mesh, dimension: int, entities: Array, labels: Array) -> tuple[Array, Array]:
        """The entities of the `fine` mesh, ghosts included, that subdivide these coarse ones, and their `labels`."""
        by_cell = cell_entities(self.coarse, dimension)
        listed, coarse_labels = _shared(self.coarse, dimension, entities, labels)
        members = np.array(basix.topology(fine.basix_cell())[dimension])
        # An entity is known by the bits of the ancestor's vertices that span it.
        bits = 1 << np.arange(self.corners.shape[2])
        local_index = np.full(2 * bits[-1], -1)
        local_index[bits[members].sum(axis=1)] = np.arange(len(members))
        within = local_index[np.bitwise_or.reduce(((self.corners > 0) @ bits)[:, members], axis=2)]

        inherits = (within >= 0) & np.take_along_axis(self.gather(listed[by_cell]), within, axis=1)
        fine_labels = np.take_along_axis(self.gather(coarse_labels[by_cell]), within, axis=1)
        heirs, first = np.unique(cell_entities(fine, dimension)[inherits], return_index=True)
        return heirs.astype(np.int32), fine_labels[inherits][first].astype(labels.dtype)


def _owned_cells(mesh: dolfinx.mesh.Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def _vertices(mesh: dolfinx.mesh.Mesh) -> Array:
    """Their coordinates by cell, vertex and axis."""
    return mesh.geometry.x[:, : mesh.geometry.dim][mesh.geometry.dofmaps[0]]


def _barycentric(points: Array, simplices: Array) -> Array:
    """The coordinates of several `points` in each of the `simplices`."""
    edges = simplices[:, 1:] - simplices[:, :1]
    flat = edges.shape[1] == edges.shape[2]
    reference = (points - simplices[:, :1]) @ (np.linalg.inv(edges) if flat else np.linalg.pinv(edges))
    return np.concatenate([1 - reference.sum(axis=2, keepdims=True), reference], axis=2)


def _shared(mesh: dolfinx.mesh.Mesh, dimension: int, entities: Array, labels: Array) -> tuple[Array, Array]:
    """For each entity that this rank has, whether any rank lists it, and with which label."""
    sums = dolfinx.la.vector(mesh.topology.index_map(dimension), 2)
    counts, label_sums = sums.array.reshape(-1, 2).T
    counts[entities] = 1
    label_sums[entities] = labels
    sums.scatter_reverse(dolfinx.la.InsertMode.add)
    sums.scatter_forward()
    return counts > 0, label_sums / np.maximum(counts, 1)


def _holding(mesh: dolfinx.mesh.Mesh, points: Array) -> Array:
    """The global number of the cell that each point lies deepest in, or -1.

    DOLFINx's own search has an absolute tolerance, which the smallest cells at a corner fall below.
    """
    comm = mesh.comm
    vertices = _vertices(mesh)[: _owned_cells(mesh)]
    lower = vertices.min(axis=(0, 1), initial=np.inf)
    upper = vertices.max(axis=(0, 1), initial=-np.inf)
    margin = BOX_MARGIN * (upper - lower).max(initial=0)
    boxes = comm.allgather((lower - margin, upper + margin))
    asked = [np.flatnonzero(((points >= low) & (points <= high)).all(axis=1)) for low, high in boxes]
    cells = np.arange(len(vertices), dtype=np.int32)
    tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, entities=cells, padding=margin)
    first, _ = mesh.topology.index_map(mesh.topology.dim).local_range

    answers = []
    for questions in comm.alltoall([points[indices] for indices in asked]):
        near = dolfinx.geometry.compute_collisions_points(tree, np.pad(questions, [(0, 0), (0, 3 - points.shape[1])]))
        which = np.repeat(np.arange(len(questions)), np.diff(near.offsets))
        coordinates = _barycentric(questions[which, None], vertices[near.array])
        # On a surface, a point may also lie above a cell.
        height = np.linalg.norm((coordinates @ vertices[near.array])[:, 0] - questions[which], axis=1)
        depths = coordinates.min(axis=(1, 2), initial=1) - height / (upper - lower).max()
        answers.append((which, depths, first + near.array.astype(np.int64)))

    replies = zip(asked, comm.alltoall(answers), strict=True)
    found = [(indices[which], depths, numbers) for indices, (which, depths, numbers) in replies]
    which, depths, numbers = map(np.concatenate, zip(*found, strict=True))
    deepest_last = np.argsort(depths)
    result = np.full(len(points), -1)
    result[which[deepest_last]] = numbers[deepest_last]
    return result
