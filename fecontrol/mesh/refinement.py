"""Halve every edge of a mesh, keeping its groups and the shape of its curved cells.

DOLFINx 0.11 does this only for some of the meshes that `read_mesh` returns. Its `refine` refuses quadrilaterals and
hexahedra, and fails on second-order tetrahedra. Its `uniform_refine` fails on second-order cells, and does not tell
the parents that groups need. Its `transfer_meshtag` carries overlapping groups and interior facets over on one rank,
but refuses a mesh with ghost cells, as ours have on several. So the first rank refines the arrays that it has read.
Any other mesh has no groups, and is left to `uniform_refine`.
"""

import itertools

import basix
import dolfinx
import numpy as np
import ufl

from fecontrol.arguments import integer
from fecontrol.errors import InputError
from fecontrol.mesh.arrays import DIMENSIONS, Groups, MeshArrays, basis_values, distinct_rows, facet_vertices, lagrange
from fecontrol.mesh.distribution import GroupedMesh, check_size, distributed, ghosting_partitioner
from fecontrol.mesh.hierarchy import inherit
from fecontrol.mesh.parts import require_supported, require_uniform_facets
from fecontrol.parallel import Array, anywhere

MOST_HALVINGS = 30
"""More would make too many cells even of a single interval."""
WEIGHT_DENOMINATOR = 64
"""Children have their nodes at quarters of up to three axes, so weights on the vertices are multiples of 1/4^3."""
REFERENCE_DECIMALS = 6
"""Rounding to these makes the reference coordinates of a node equal in all children that share it."""


def refine(mesh: dolfinx.mesh.Mesh, times: int = 1) -> GroupedMesh:
    """Halve every edge of a mesh. The result knows the meshes before it, and the solvers use them for multigrid.

    Args:
        mesh: One from `read_mesh` or `refine`, whose groups and curved cells are kept, or any with straight cells.
        times: How often.

    Example:
        >>> finer = fc.refine(plate, 2)
        >>> finer.topology.index_map(2).size_global // plate.topology.index_map(2).size_global
        16
    """
    require_supported(mesh, "mesh")
    times = integer(times, "times", 0, MOST_HALVINGS)
    dimension = mesh.topology.dim
    cells = mesh.topology.index_map(dimension).size_global
    check_size(mesh.comm, "the refined mesh", mesh.topology.cell_name(), cells * 2 ** (dimension * times))
    result = mesh if isinstance(mesh, GroupedMesh) else GroupedMesh(mesh, groups={})
    for _ in range(times):
        result = inherit(_halved(result), result)
    return result


def _halved(mesh: GroupedMesh) -> GroupedMesh:
    if anywhere(mesh.comm, mesh._arrays is not None):
        return distributed(mesh.comm, None if mesh._arrays is None else _subdivided(mesh._arrays))
    if mesh.ufl_domain().ufl_coordinate_element().degree > 1:
        raise InputError("mesh: has curved cells, which can be refined only if they come from read_mesh")
    require_uniform_facets(mesh)
    for dimension in range(1, mesh.topology.dim + 1):
        mesh.topology.create_entities(dimension)
    finer = dolfinx.mesh.refine(mesh)[0] if mesh.topology.dim == 1 else dolfinx.mesh.uniform_refine(mesh)
    # That mesh has no ghosts, and `uniform_refine` gives even a flat one three coordinates.
    nodes = finer.geometry.index_map()
    cells = finer.geometry.dofmaps[0][: finer.topology.index_map(finer.topology.dim).size_local]
    numbers = nodes.local_to_global(cells.ravel()).reshape(cells.shape)
    points = finer.geometry.x[: nodes.size_local, : mesh.geometry.dim].copy()
    domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    shared = dolfinx.mesh.create_mesh(mesh.comm, numbers, domain, points, ghosting_partitioner(mesh.comm))
    return GroupedMesh(shared, groups={})


def _subdivided(mesh: MeshArrays) -> MeshArrays:
    """The children follow their parent's map, and are numbered parent by parent."""
    linear = lagrange(mesh.shape, 1)
    element = lagrange(mesh.shape, mesh.degree)
    reference, child_nodes = _reference_nodes(mesh.shape, mesh.degree)

    # Neighbours know a new point by its weights on the old vertices. A label packs a vertex and its weight.
    weights = np.rint(WEIGHT_DENOMINATOR * basis_values(linear, reference)).astype(int)
    vertices = mesh.cells[:, None, : linear.dim]
    labels = np.where(weights > 0, (WEIGHT_DENOMINATOR + 1) * vertices + weights, 0)
    first, numbers = distinct_rows(np.sort(labels.reshape(-1, linear.dim), axis=1))

    points = (basis_values(element, reference) @ mesh.points[mesh.cells]).reshape(-1, mesh.points.shape[1])[first]
    cells = numbers.reshape(len(mesh.cells), -1)[:, child_nodes].reshape(-1, element.dim)
    groups = _inherited_groups(mesh, len(child_nodes), _sides_within_facets(mesh.shape, weights, child_nodes))
    return MeshArrays(mesh.shape, mesh.degree, points, cells, groups)


def _reference_nodes(shape: str, degree: int) -> tuple[Array, Array]:
    """The nodes of the refined reference cell, and for each child a row of indices into them."""
    children = _reference_children(shape)
    nodes = basis_values(lagrange(shape, 1), lagrange(shape, degree).points) @ children
    nodes = nodes.reshape(-1, DIMENSIONS[shape]).round(REFERENCE_DECIMALS)
    first, numbers = distinct_rows(nodes)
    return nodes[first], numbers.reshape(len(children), -1)


def _reference_children(shape: str) -> Array:
    """The vertices of the children of the reference cell, by child, vertex and axis."""
    vertices = basix.geometry(basix.CellType[shape])
    dimension = vertices.shape[1]
    corners = np.array(list(itertools.product((0, 1), repeat=dimension)))[:, None]
    is_cube = len(vertices) == len(corners)
    if is_cube:
        return (corners + vertices) / 2
    # Freudenthal's rule keeps the shapes from degrading. Each half-size cube is cut along its monotone paths,
    # and a shear then maps the simplex x0 >= x1 >= ... onto the reference cell.
    paths = [np.cumsum(vertices[[0, *order]], axis=0) for order in itertools.permutations(range(1, dimension + 1))]
    simplices = np.concatenate([corners + path for path in paths]) / 2
    sheared = -np.diff(simplices, axis=2, append=0)
    return sheared[(sheared >= 0).all(axis=(1, 2))]


def _sides_within_facets(shape: str, weights: Array, child_nodes: Array) -> Array:
    """For each facet of a parent, a row of the children's sides in it: those with no weight on other vertices."""
    facets = facet_vertices(shape)
    side_weights = weights[child_nodes[:, facets]].sum(axis=2).reshape(-1, weights.shape[1])
    rows = []
    for facet in facets:
        elsewhere = np.delete(side_weights, facet, axis=1).any(axis=1)
        rows.append(np.flatnonzero(~elsewhere))
    return np.array(rows)


def _inherited_groups(mesh: MeshArrays, children: int, sides_within_facets: Array) -> Groups:
    groups = {}
    for name, (dimension, members) in mesh.groups.items():
        if dimension == DIMENSIONS[mesh.shape]:
            heirs = members[:, None] * children + np.arange(children)
        else:
            sides_per_cell = len(sides_within_facets)
            parents, facets = np.divmod(members, sides_per_cell)
            heirs = parents[:, None] * children * sides_per_cell + sides_within_facets[facets]
        groups[name] = (dimension, heirs.ravel())
    return groups
