"""Refuse a mesh whose cells are flat, tangled or wrongly joined, before DOLFINx sees it."""

import logging

import basix
import numpy as np

from fecontrol.errors import InputError
from fecontrol.mesh.arrays import MeshArrays, basis_values, distinct_rows, lagrange
from fecontrol.parallel import Array

FLAT_DETERMINANT = 1e-14
"""In a cell that is scaled to unit size, a smaller determinant of the Jacobian is only rounding."""
LEAST_CELL_SIZE = 1e-300
"""Keeps the scaling of a cell that has shrunk to a point from dividing by zero."""
ZERO_WEIGHT = 1e-9
"""A vertex's basis function is at least 1/8 at a second-order node, or else zero up to rounding."""

log = logging.getLogger("fecontrol")


def check_mesh(mesh: MeshArrays) -> None:
    _check_volumes(mesh)
    _check_nodes(mesh)
    doubles = len(mesh.points) - len(distinct_rows(mesh.points).first)
    if doubles:
        log.warning(f"{doubles} points of the mesh coincide with others, so its parts are not joined there")


def _check_volumes(mesh: MeshArrays) -> None:
    """Either orientation will do, but within a cell the Jacobian must keep its sign."""
    element = lagrange(mesh.shape, mesh.degree)
    samples, _ = basix.make_quadrature(element.cell_type, 2 * element.embedded_superdegree - 1)
    nodes = mesh.points[mesh.cells]
    scaled = nodes - nodes[:, :1]
    scaled /= np.maximum(np.abs(scaled).max(axis=(1, 2), keepdims=True), LEAST_CELL_SIZE)
    gradients = element.tabulate(1, samples)[1:, :, :, 0].swapaxes(0, 1)
    normals: list[Array] = []
    if nodes.shape[2] > samples.shape[1]:
        # On a surface, the cell's mean normal completes the Jacobian.
        normal = np.cross(*(gradients.mean(axis=0) @ scaled).swapaxes(0, 1))
        normals = [(normal / np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), LEAST_CELL_SIZE))[:, None]]
    determinants = np.array([np.linalg.det(np.hstack([gradient @ scaled, *normals])) for gradient in gradients])
    bad = (determinants.min(axis=0) < FLAT_DETERMINANT) & (determinants.max(axis=0) > -FLAT_DETERMINANT)
    if bad.any():
        place = ", ".join(f"{value:g}" for value in nodes[bad.argmax()].mean(axis=0))
        raise InputError(f"{bad.sum()} of the {len(bad)} cells are flat or tangled, one of them at ({place})")


def _check_nodes(mesh: MeshArrays) -> None:
    """DOLFINx corrupts memory unless nodes and the vertices, edges, faces or cells they sit on match one to one."""
    linear = lagrange(mesh.shape, 1)
    vertices = mesh.cells[:, : linear.dim]
    if (np.diff(np.sort(vertices, axis=1), axis=1) == 0).any():
        raise InputError("a cell is collapsed: it has the same vertex twice")
    if mesh.degree == 1:
        return
    # The entity that a node sits on is known by the vertices whose basis functions do not vanish there.
    spanning = basis_values(linear, lagrange(mesh.shape, mesh.degree).points) > ZERO_WEIGHT
    first, entities = distinct_rows(np.sort(np.where(spanning, vertices[:, None], -1)).reshape(-1, linear.dim))
    node_of_entity = mesh.cells.flat[first]
    if len(node_of_entity) != len(mesh.points) or (node_of_entity[entities] != mesh.cells.ravel()).any():
        raise InputError("neighbouring cells disagree about their second-order nodes")
