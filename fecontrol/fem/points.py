"""The values of a function at given points, as a sparse matrix."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from fecontrol.errors import InputError
from fecontrol.fem import spaces
from fecontrol.mesh.parts import bounding_box, interior, rounding_of
from fecontrol.parallel import Array, summed

ON_THE_MESH = 1e-6
"""A point may miss the mesh by this share of its size, since tables round their coordinates."""
IN_THE_CELL = 1e-11
"""A cell holds a point if it is this close to it, as a share of the mesh's size, beyond the nearest cell."""


@dataclass(frozen=True)
class Samples:
    """This rank's entries of the matrix that evaluates a function, sorted by point.

    Attributes:
        points: For each pair of a point and one of this rank's cells that holds it, the point's index.
        columns: For each pair, the global numbers of the cell's coefficients.
        factors: What they are multiplied with.
    """

    points: Array
    columns: Array
    factors: Array


def samples_at(points: Array, space: dolfinx.fem.FunctionSpace, key: str, hint: str = "") -> Samples:
    """Evaluate a scalar `space`, which may be a sub-space, at `points` that every rank knows.

    The cells that meet at a point have equal shares in its value, so neither a jump nor the partition decides it.
    A point outside the mesh is an error about the `key`, which ends with the `hint`.
    """
    mesh = space.mesh
    places = _in_space(points)
    indices, cells = holding_cells(points, mesh, key, hint)
    sharing = summed(mesh.comm, np.bincount(indices, minlength=len(points)))

    # With all cells numbered alike, one function is the same basis function of every cell.
    basis = dolfinx.fem.Function(spaces.broken(space, overlaid=True))
    factors = np.zeros((len(cells), space.dofmap.list.shape[1]))
    for index in range(factors.shape[1] if len(cells) else 0):
        basis.x.array[:] = np.arange(factors.shape[1]) == index
        factors[:, index] = basis.eval(places[indices], cells).ravel()
    numbers = spaces.unrolled(spaces.global_numbers(space.dofmap.index_map), space.dofmap.index_map_bs)
    return Samples(indices, numbers[space.dofmap.list[cells]], factors / sharing[indices, None])


def read_points(points: object, mesh: dolfinx.mesh.Mesh, key: str) -> Array:
    """A row of coordinates for each of a user's `points`. On an interval, they may be plain numbers."""
    dimension = mesh.geometry.dim
    wrong = InputError(f"{key}: expected a list of one or more points, with {dimension} finite coordinates each")
    try:
        given = np.array(points)
    except ValueError:
        raise wrong from None
    if given.ndim == 1 and dimension == 1:
        given = given[:, None]
    if given.dtype.kind not in "iuf" or given.ndim != 2 or not len(given) or not np.isfinite(given).all():
        raise wrong
    # DOLFINx gives every point three coordinates.
    if given.shape[1] == 3 and not given[:, dimension:].any():
        given = given[:, :dimension]
    if given.shape[1] != dimension:
        raise wrong
    return given.astype(float)


def holding_cells(points: Array, mesh: dolfinx.mesh.Mesh, key: str, hint: str = "") -> tuple[Array, Array]:
    """Pairs of a point's index and a cell of this rank that holds it. `key` and `hint` are those of `samples_at`."""
    places = _in_space(points)
    box = bounding_box(mesh)
    size = float(np.linalg.norm(box[1] - box[0]))
    rounding = rounding_of(box)
    slack = ON_THE_MESH * size + rounding
    owned = interior(mesh).entities
    indices = np.zeros(0, dtype=int)
    cells = owned[:0]
    distances = np.zeros(0)
    if len(owned):
        tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=slack, entities=owned)
        candidates = dolfinx.geometry.compute_collisions_points(tree, places)
        indices = np.repeat(np.arange(len(places)), np.diff(candidates.offsets))
        cells = candidates.array.copy()
        distances = np.sqrt(_squared_distances(places[indices], cells, mesh))
    nearest = np.full(len(places), np.inf)
    np.minimum.at(nearest, indices, distances)
    mesh.comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
    holding = distances <= nearest[indices] + IN_THE_CELL * size + rounding
    outside = nearest > slack
    if outside.any():
        misses = _distances(places[outside], mesh)
        worst = ", ".join(f"{value:g}" for value in points[outside][misses.argmax()])
        others = f", as {outside.sum() - 1} nearer ones do" if outside.sum() > 1 else ""
        raise InputError(f"{key}: the point ({worst}) lies {misses.max():.3g} outside the mesh{others}{hint}")
    return indices[holding], cells[holding]


def _squared_distances(places: Array, cells: Array, mesh: dolfinx.mesh.Mesh) -> Array:
    """DOLFINx has an absolute tolerance here, so a small mesh is magnified meanwhile. A power of two is exact."""
    nodes = mesh.geometry.x
    factor = 2.0 ** max(0, -np.frexp(np.ptp(nodes, axis=0).max())[1])
    nodes *= factor
    try:
        return dolfinx.geometry.squared_distance(mesh, mesh.topology.dim, cells, factor * places) / factor**2
    finally:
        nodes /= factor


def _in_space(points: Array) -> Array:
    """DOLFINx gives every point three coordinates."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _distances(places: Array, mesh: dolfinx.mesh.Mesh) -> Array:
    """Those from the mesh."""
    dimension = mesh.topology.dim
    owned = interior(mesh).entities
    squares = np.full(len(places), np.inf)
    if len(owned):
        tree = dolfinx.geometry.bb_tree(mesh, dimension, entities=owned)
        midpoints = dolfinx.geometry.create_midpoint_tree(mesh, dimension, owned)
        cells = dolfinx.geometry.compute_closest_entity(tree, midpoints, mesh, places)
        squares[:] = _squared_distances(places, cells, mesh)
    mesh.comm.Allreduce(MPI.IN_PLACE, squares, MPI.MIN)
    return np.sqrt(squares)
