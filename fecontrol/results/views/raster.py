"""Pixels over a mesh. Each rank evaluates those in its own cells, so only the image is ever gathered."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from fecontrol.mesh.parts import bounding_box, interior
from fecontrol.parallel import Array, summed
from fecontrol.results.probes import Geometry, Probe
from fecontrol.results.views.quantities import Quantity

SLENDER = 0.1
"""An image whose sides have a smaller ratio is stretched, or it would show as a line."""
LEAST_SHARE = 0.3
"""The shorter side of such an image has this share of the pixels of the longer."""
IN_THE_CELL = 1e-6
"""A pixel may miss a cell by this share of its size."""
CAPTION_DIGITS = 2
"""The digits after the first with which a caption gives the position of a slice."""


class Plane(NamedTuple):
    """Where the coordinate along the axis `normal` has this `level`."""

    normal: int
    level: float


class Raster:
    """Points along an interval, across a flat mesh, or on a `plane` through a solid one.

    Args:
        mesh: The mesh.
        geometry: That of its cells.
        pixels: Their number along the longest side.
        plane: For a solid mesh.

    Attributes:
        axes: The one or two axes that the image shows.
        extent: For each of them, a row with its lower and its upper end.
        shape: The number of pixels along each.
        slender: Whether it is to be stretched.
        centres: The coordinates of the pixels along each.
        caption: Says where a slice lies.
        inside: Marks the pixels that lie in the mesh.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, geometry: Geometry, pixels: int, plane: Plane | None = None) -> None:
        self._comm = mesh.comm
        box = bounding_box(mesh)
        dimension = mesh.geometry.dim
        self.axes = [axis for axis in range(dimension) if plane is None or axis != plane.normal]
        self.extent = box[:, self.axes].T
        lengths = np.ptp(self.extent, axis=1)
        shares = lengths / lengths.max()
        self.slender = bool(shares.min() < SLENDER)
        self.shape = (pixels * np.where(shares < SLENDER, LEAST_SHARE, shares)).astype(int)
        self.centres = [
            low + (high - low) * (np.arange(count) + 0.5) / count
            for (low, high), count in zip(self.extent, self.shape, strict=True)
        ]

        points = np.zeros((np.prod(self.shape), 3))
        points[:, self.axes] = np.stack(np.meshgrid(*self.centres, indexing="ij"), axis=-1).reshape(len(points), -1)
        cells = interior(mesh).entities
        self.caption = ""
        if plane is not None:
            points[:, plane.normal] = plane.level
            self.caption = _caption(plane, np.ptp(box[:, plane.normal]))
            lowest, highest = (corners[:, plane.normal] for corners in geometry.boxes())
            cells = cells[(lowest <= plane.level) & (plane.level <= highest)]
        self._mine, cells, reference = _located(points, cells, mesh, geometry)
        self._probe = Probe(cells, reference)
        self.inside = summed(mesh.comm, np.bincount(self._mine, minlength=len(points))).reshape(self.shape) > 0

    @property
    def size(self) -> int:
        return self.inside.size

    def reader(self, quantity: Quantity) -> Callable[[int], Array]:
        """A function of the row that returns the image on every rank, with NaN outside the mesh."""
        read = quantity.reader(self._probe)

        def image(row: int) -> Array:
            values = np.full(self.size, -np.inf)
            own = read(row)
            values[self._mine] = np.where(np.isfinite(own), own, -np.inf)
            self._comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
            return np.where(values > -np.inf, values, np.nan).reshape(self.shape)

        return image


def _located(points: Array, cells: Array, mesh: dolfinx.mesh.Mesh, geometry: Geometry) -> tuple[Array, Array, Array]:
    """The indices of the points that lie in the `cells`, a cell for each, and its reference coordinates there."""
    indices = np.zeros(0, dtype=int)
    if len(cells):
        tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, entities=cells)
        candidates = dolfinx.geometry.compute_collisions_points(tree, points)
        indices = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
        cells = candidates.array.copy()
    # DOLFINx's own test of the candidates has an absolute tolerance, which fails on a small mesh.
    reference = geometry.references(cells, points[indices, : mesh.geometry.dim])
    farthest = reference.sum(axis=1) if mesh.ufl_cell().is_simplex else reference.max(axis=1)
    held = np.flatnonzero((reference.min(axis=1) >= -IN_THE_CELL) & (farthest <= 1 + IN_THE_CELL))
    held = held[np.unique(indices[held], return_index=True)[1]]
    return indices[held], cells[held], reference[held]


def _caption(plane: Plane, length: float) -> str:
    rounded = round(plane.level, CAPTION_DIGITS - int(np.floor(np.log10(length))))
    # Adding zero turns -0 into 0.
    return f"{'xyz'[plane.normal]} = {rounded + 0:.12g}"
