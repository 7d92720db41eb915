"""Facets and surfaces as flat pieces of one colour each. A coarse surface is subdivided, and a fine one is thinned."""

from collections.abc import Callable

from mpi4py import MPI

import basix
import numpy as np

from fecontrol.mesh.parts import Part, reference_cell
from fecontrol.parallel import Array, largest, smallest
from fecontrol.results.lattice import lattice
from fecontrol.results.probes import Geometry, Probe
from fecontrol.results.views.quantities import Quantity

MOST_DIVISIONS = {0: 1, 1: 64, 2: 12}
"""By dimension, into how many pieces an edge is cut at most."""
FINEST_GRID = 2**20
"""On a grid with so many boxes along each axis, only corners that coincide are merged."""
COARSENING = 0.8
"""The factor by which the grid loses boxes while the pieces are too many."""
GRID_SHIFT = 0.318
"""The share of a box by which the grid is shifted, so that the corners of a regular mesh do not lie on its lines."""


class Patches:
    """The triangles, segments or points that make up a `part`, of which every rank gets all.

    Args:
        part: Facets, or the cells of a surface or of a flat region.
        geometry: That of the part itself, or that of the cells if the facets are to show fields `of_cells`.
        most: The number of pieces that is not exceeded.
        of_cells: See `geometry`.
        divided: Whether coarse entities are subdivided.

    Attributes:
        points: A row of coordinates for each corner.
        pieces: A row of corners for each piece.
    """

    def __init__(self, part: Part, geometry: Geometry, most: int, *, of_cells: bool, divided: bool = True) -> None:
        self._comm = part.mesh.comm
        owners = part.integration_entities
        reference, pieces = _subdivision(part, most // max(self._comm.allreduce(len(owners)), 1) if divided else 1)
        entities = np.arange(len(owners))
        corners = np.broadcast_to(reference, (len(owners), *reference.shape))
        if not part.on_boundary:
            entities = owners
        elif of_cells:
            entities = owners[:, 0]
            corners = _on_each_facet(part, reference)[owners[:, 1]]
        flat = corners.reshape(len(owners) * len(reference), corners.shape[2])
        places = geometry.places(np.repeat(entities, len(reference)), flat)
        own = (pieces + len(reference) * np.arange(len(owners))[:, None, None]).reshape(-1, pieces.shape[1])

        kept, self.points, gathered = _merged(places, own, most, self._comm)
        # Where ranks meet, thinning may give both the same piece.
        self._distinct = _first_of_each(gathered)
        self.pieces = gathered[self._distinct]
        self._probe = Probe(np.repeat(entities, len(pieces))[kept], flat[own[kept]].mean(axis=1))

    @property
    def size(self) -> int:
        return len(self.pieces)

    @property
    def corners(self) -> Array:
        """By piece, corner and axis."""
        return self.points[self.pieces]

    def reader(self, quantity: Quantity) -> Callable[[int], Array]:
        """A function of the row that returns the value on each piece, on every rank."""
        read = quantity.reader(self._probe)
        return lambda row: np.concatenate(self._comm.allgather(read(row)))[self._distinct]


def _subdivision(part: Part, most: int) -> tuple[Array, Array]:
    """Points of the reference cell or facet, and the simplices between them, of which there are about the `most`."""
    is_square = reference_cell(part) == basix.CellType.quadrilateral
    divisions = (most / (2 if is_square else 1)) ** (1 / max(part.dimension, 1))
    reference, pieces = lattice(
        part.dimension, int(np.clip(divisions, 1, MOST_DIVISIONS[part.dimension])), not is_square
    )
    return reference, np.vstack([pieces[:, [0, 1, 2]], pieces[:, [0, 2, 3]]]) if is_square else pieces


def _on_each_facet(part: Part, reference: Array) -> Array:
    """Points of the reference facet in the coordinates of the cell, by facet, point and axis."""
    cell = part.mesh.basix_cell()
    vertices = basix.geometry(cell)[np.array(basix.topology(cell)[part.dimension])]
    edges = vertices[:, 1 : part.dimension + 1] - vertices[:, :1]
    return vertices[:, :1] + reference @ edges


def _merged(places: Array, pieces: Array, most: int, comm: MPI.Comm) -> tuple[Array, Array, Array]:
    """Merge the corners in each box of a grid, which is made so coarse that at `most` so many pieces are left.

    Returns:
        The indices of this rank's `pieces` that are left, the merged corners, and the pieces of all ranks among them.
    """
    lowest = np.array([smallest(comm, axis) for axis in places.T])
    lengths = np.array([largest(comm, axis) for axis in places.T]) - lowest
    # Each axis has as many boxes, which keeps the two sides of a thin plate apart.
    flat = lengths <= lengths.max() / FINEST_GRID
    shares = (places - lowest) / np.where(flat, np.inf, lengths)
    boxes = FINEST_GRID
    while True:
        keys = np.ravel_multi_index(tuple((shares * boxes + GRID_SHIFT).astype(int).T), [boxes + 1] * places.shape[1])
        kept = np.flatnonzero(np.diff(np.sort(keys[pieces]), axis=1).all(axis=1))
        kept = kept[_first_of_each(keys[pieces[kept]])]
        if comm.allreduce(len(kept)) <= most:
            break
        boxes = int(min(COARSENING * boxes, most ** (1 / max(pieces.shape[1] - 1, 1))))

    own_keys, own_numbers = np.unique(keys, return_inverse=True)
    sums = np.zeros((len(own_keys), places.shape[1] + 1))
    np.add.at(sums, own_numbers, np.column_stack([places - lowest, np.ones(len(places))]))
    all_keys, numbers = np.unique(np.concatenate(comm.allgather(own_keys)), return_inverse=True)
    totals = np.zeros((len(all_keys), sums.shape[1]))
    np.add.at(totals, numbers, np.concatenate(comm.allgather(sums)))
    gathered = np.searchsorted(all_keys, np.concatenate(comm.allgather(keys[pieces[kept]])))
    return kept, lowest + totals[:, :-1] / totals[:, -1:], gathered


def _first_of_each(pieces: Array) -> Array:
    """The indices of those that do not have the corners of an earlier one."""
    return np.sort(np.unique(np.sort(pieces), axis=0, return_index=True)[1])
