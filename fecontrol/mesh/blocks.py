"""Put a mesh together from the blocks of elements that a file lists."""

import logging
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from fecontrol.errors import InputError
from fecontrol.mesh.arrays import DIMENSIONS, MAX_COORDINATE, NODES, Groups, MeshArrays, distinct_rows, facet_vertices
from fecontrol.mesh.validity import check_mesh
from fecontrol.parallel import Array

SUPPORTED = "use triangles, quadrilaterals, tetrahedra or hexahedra, all of one shape, of first or full second order"
MISSING_GROUP = "Gmsh saves only the elements of physical groups, so a Physical {} may be missing"
MAX_RUN = 4096
"""How many records are compared at once. A file of many short runs would otherwise cost quadratic time."""
FLATNESS = 1e-10
"""A mesh does not use an axis along which it extends by at most this share of its size."""

log = logging.getLogger("fecontrol")


class Block(NamedTuple):
    """Elements of one shape, each a row of point indices in DOLFINx's order, and the groups they all belong to."""

    shape: str
    nodes: Array
    groups: tuple[str, ...] = ()

    @property
    def dimension(self) -> int:
        return DIMENSIONS[self.shape]

    @property
    def vertices(self) -> Array:
        return self.nodes[:, : NODES[self.shape][0]]


def repeated_records(numbers: Array, width: int, header: slice) -> Array:
    """The records of `width` numbers at the start of `numbers` that share the first one's `header`, as rows."""
    count = min(len(numbers) // width, MAX_RUN)
    rows = numbers[: width * count].reshape(-1, width)
    same_header = (rows[:, header] == rows[0, header]).all(axis=1)
    return rows[np.logical_and.accumulate(same_header)]


def split_by_block(values: Array, blocks: list[Block]) -> list[Array]:
    """Cut `values`, which has an entry for each element of the `blocks`, into a piece for each block."""
    if not blocks:
        return []
    ends = np.cumsum([len(block.nodes) for block in blocks], dtype=int)
    return np.split(values, ends[:-1])


def from_blocks(points: Array, blocks: list[Block]) -> MeshArrays:
    """The elements of the highest dimension are the cells; those one lower only define groups of facets."""
    blocks = [block for block in blocks if len(block.nodes)]
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension == 0:
        raise InputError("the mesh has no cells")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise InputError("an element refers to a point that the file does not have")
    cell_blocks = [block for block in blocks if block.dimension == dimension]
    facet_blocks = [block for block in blocks if block.dimension == dimension - 1 and block.groups]
    shape, nodes_per_cell = _kind_of_cells(cell_blocks)

    # A cell in several groups may be listed once for each.
    listed = np.concatenate([block.nodes for block in cell_blocks])
    first, cell_numbers = distinct_rows(np.sort(listed, axis=1))
    cells = listed[first]
    groups = _named_apart(_members(cell_blocks, cell_numbers), _facet_groups(shape, cells, facet_blocks), dimension)

    used, cells = np.unique(cells, return_inverse=True)
    degree = 1 + NODES[shape].index(nodes_per_cell)
    mesh = MeshArrays(shape, degree, _flattened(points[used], dimension), cells.reshape(-1, nodes_per_cell), groups)
    check_mesh(mesh)
    if mesh.points.shape[1] > dimension and _is_closed(mesh):
        log.warning(f"the mesh is a closed surface; if a solid was meant: {MISSING_GROUP.format('Volume')}")
    return mesh


def _kind_of_cells(blocks: list[Block]) -> tuple[str, int]:
    """The shape and the number of nodes, which all cells must share."""
    kinds = sorted({(block.shape, block.nodes.shape[1]) for block in blocks})
    if len(kinds) > 1:
        mixture = " and ".join(f"{nodes}-node {shape}" for shape, nodes in kinds)
        raise InputError(f"the mesh mixes {mixture} cells; {SUPPORTED}")
    return kinds[0]


def _members(blocks: list[Block], numbers: Array) -> dict[str, Array]:
    """For each group, the `numbers` of its elements. There is one number for each row of the blocks."""
    pieces = defaultdict(list)
    for block, piece in zip(blocks, split_by_block(numbers, blocks), strict=True):
        for name in block.groups:
            pieces[name].append(piece)
    return {name: np.unique(np.concatenate(found)) for name, found in pieces.items()}


def _facet_groups(shape: str, cells: Array, blocks: list[Block]) -> dict[str, Array]:
    """For each group of the `blocks`, the sides of the `cells` that have the vertices of one of its elements."""
    local_vertices = facet_vertices(shape)
    sides = cells[:, local_vertices].reshape(-1, local_vertices.shape[1])
    tagged = [block.vertices for block in blocks]
    if any(vertices.shape[1] != sides.shape[1] for vertices in tagged):
        raise InputError(f"a group of facets has elements that are not sides of a {shape}")
    facets = distinct_rows(np.sort(np.concatenate([sides, *tagged]), axis=1)).numbers
    facet_of_side, facet_of_tagged = np.split(facets, [len(sides)])
    cells_at_facet = np.bincount(facet_of_side, minlength=facets.max() + 1)
    if cells_at_facet.max() > 2:
        raise InputError("more than two cells share a facet: cells overlap, or surfaces branch")

    groups = {}
    for name, members in _members(blocks, facet_of_tagged).items():
        loose = np.count_nonzero(cells_at_facet[members] == 0)
        if loose:
            log.warning(f"{loose} of the {len(members)} elements of group '{name}' touch no cell and are left out")
        if loose < len(members):
            groups[name] = np.flatnonzero(np.isin(facet_of_side, members))
    return groups


def _named_apart(of_cells: dict[str, Array], of_facets: dict[str, Array], dimension: int) -> Groups:
    """All groups. A name that both cells and facets have becomes cells_NAME and facets_NAME."""
    uses = Counter([*of_cells, *of_facets])
    groups = {}
    for prefix, found, group_dimension in ("cells", of_cells, dimension), ("facets", of_facets, dimension - 1):
        for name, members in sorted(found.items()):
            if uses[name] > 1:
                name = f"{prefix}_{name}"
            groups[name] = (group_dimension, members)
    return groups


def _flattened(points: Array, dimension: int) -> Array:
    """Drop the coordinates that a flat mesh does not use. A surface keeps all three."""
    if not (np.abs(points) < MAX_COORDINATE).all():
        raise InputError("a point of the mesh has a coordinate that is not finite, or beyond 1e50")
    extent = np.ptp(points, axis=0)
    if len(extent) < dimension:
        raise InputError(f"the cells are {dimension}D, but the points have {len(extent)} coordinates")
    if not (extent[dimension:] > FLATNESS * extent.max()).any():
        points = points[:, :dimension]
    elif dimension == 1:
        raise InputError(f"the mesh is a curve that does not lie on the x axis; {MISSING_GROUP.format('Surface')}")
    return np.ascontiguousarray(points, dtype=float)


def _is_closed(mesh: MeshArrays) -> bool:
    """Whether two cells meet at every facet."""
    local_vertices = facet_vertices(mesh.shape)
    sides = np.sort(mesh.cells[:, local_vertices].reshape(-1, local_vertices.shape[1]), axis=1)
    return 2 * len(distinct_rows(sides).first) == len(sides)
