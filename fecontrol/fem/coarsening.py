"""What the linear solvers need to know of the mesh: patches of cells, and coarser spaces."""

from collections.abc import Callable
from functools import cached_property, partial

import dolfinx
import numpy as np
import scipy.spatial
import ufl
from petsc4py import PETSc

from fecontrol.fem import spaces
from fecontrol.fem.assembly import SpaceAssembler
from fecontrol.linalg.cellwise import Cells
from fecontrol.linalg.hybridization import Facets
from fecontrol.mesh.hierarchy import Hierarchy, embedding
from fecontrol.mesh.parts import Part
from fecontrol.parallel import Array

PATCH_SIZE = 270
"""The most unknowns in a patch. Larger patches make a solve cheaper, and its set-up dearer."""
SAMPLE_SPACING = 101
"""One cell in this many is measured to find the typical width of a cell along each axis."""


class MeshLevels:
    """The levels of multigrid: the continuous functions of degree one on a mesh, and those of its `hierarchy`.

    `embedding` gives their map to the unknowns of a system, unless they are these themselves.
    """

    def __init__(self, hierarchy: Hierarchy, embedding: Callable[[], PETSc.Mat] | None) -> None:
        self._hierarchy = hierarchy
        self._embedding = embedding

    @classmethod
    def of_lagrange(cls, space: dolfinx.fem.FunctionSpace) -> "MeshLevels":
        if space.ufl_element().degree == 1:
            return cls(Hierarchy(space.mesh, space), None)
        return cls(Hierarchy(space.mesh), partial(embedding, space))

    @classmethod
    def of_facets(cls, assembler: SpaceAssembler, facets: Facets) -> "MeshLevels":
        hierarchy = Hierarchy(assembler.mesh)
        return cls(hierarchy, lambda: hat_multipliers(assembler, facets, hierarchy.linear))

    @property
    def coarsest(self) -> int | None:
        coarsest = self._hierarchy.coarsest
        return None if self._embedding is None and coarsest == self._hierarchy.vertices else coarsest

    @cached_property
    def interpolations(self) -> list[PETSc.Mat]:
        own = [] if self._embedding is None else [self._embedding()]
        return own + self._hierarchy.interpolations()


def patches(mesh: dolfinx.mesh.Mesh, unknowns: Cells) -> Array:
    """For each unknown, the first of the patches of neighbouring cells that hold it."""
    if not unknowns.count:
        return np.zeros(unknowns.size, dtype=np.int32)
    geometry = mesh.geometry
    nodes = geometry.x[:, : geometry.dim].take(geometry.dofmaps[0][: unknowns.count].T, axis=0)
    # The triangles of a square share their lowest corner, so a regular mesh is cut along straight lines.
    corners = nodes.min(axis=0)
    widths = np.ptp(nodes[:, ::SAMPLE_SPACING], axis=0).mean(axis=0)
    cells_per_patch = max(1, PATCH_SIZE * unknowns.count // max(unknowns.size, 1))
    return unknowns.least(_clusters(corners / np.where(widths > 0, widths, 1), cells_per_patch))


def hat_multipliers(assembler: SpaceAssembler, facets: Facets, linear: dolfinx.fem.FunctionSpace) -> PETSc.Mat:
    """The map from the continuous `linear` functions to their traces, as the multipliers of a hybridised system.

    Piola's map keeps outflows, so cells whose vertices are ordered alike have the same. One of each kind is assembled.
    """
    mesh = assembler.mesh
    mesh.topology.create_entity_permutations()
    orders = mesh.topology.get_cell_permutation_info()[: facets.cells.count]
    _, examples, kinds = np.unique(orders, return_index=True, return_inverse=True)
    hat = ufl.TrialFunction(spaces.broken(linear, overlaid=True))
    test, _ = assembler.broken_arguments
    cells = Part(mesh, on_boundary=False, entities=np.sort(examples).astype(np.int32))
    outflows = assembler.prepared(ufl.div(hat * ufl.split(test)[0]) * cells.measure)
    moments = assembler.cell_matrices(assembler.compile(outflows))[: facets.width, :, examples]
    moments *= facets.signs[:, None, examples]
    return facets.interpolation(moments, kinds, spaces.global_cell_dofs(linear), spaces.owned_size(linear))


def _clusters(points: Array, size: int) -> Array:
    """A label for each point, shared by at most `size` that lie together: the leaves of a k-d tree."""
    tree = scipy.spatial.cKDTree(points, leafsize=size, balanced_tree=False, compact_nodes=False)
    pending = [tree.tree]
    leaf_sizes = []
    while pending:
        node = pending.pop()
        if node.split_dim < 0:
            leaf_sizes.append(node.children)
        else:
            pending += [node.greater, node.lesser]
    labels = np.empty(len(points), dtype=np.int32)
    labels[tree.indices] = np.repeat(np.arange(len(leaf_sizes), dtype=np.int32), leaf_sizes)
    return labels
