"""Where each quantity is shown: on pixels, on slices through what is observed, or on facets."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fecontrol.data.fields import Field
from fecontrol.mesh.parts import Part, bounding_box, cell_entities, exterior, interior, marks, same_place
from fecontrol.parallel import Array, largest, smallest, summed
from fecontrol.results.brief import OBSERVED
from fecontrol.results.probes import Geometry, at_corners
from fecontrol.results.snapshot import Snapshot
from fecontrol.results.views.patches import Patches
from fecontrol.results.views.quantities import Quantity, quantities_of
from fecontrol.results.views.raster import Plane, Raster

type Canvas = Raster | Patches

TRIED_LEVELS = 41
"""So many planes are tried along an axis."""
GOOD_CUT = 0.7
"""A plane that cuts this share of what the best one does is taken if it lies nearer to the middle."""
OFF_THE_FACETS = 1e-4
"""The share of the mesh's extent by which a slice is moved, clear of facets that may lie in its plane."""
EQUAL_EXTENTS = 1.01
"""Extents within this factor count as equal, and then the later axis is cut."""
SURFACE_PIECES = 24_000
ROUGH_PIECES = 12_000
FACET_PIECES = 6000
CURVE_PIECES = 1500
"""At most so many make up the whole surface in the report and in the picture, some facets of it, and a curve."""
PIXELS = {1: 1500, 2: 320, 3: 160}
"""Along the longest side of an image, by the dimension of the mesh."""


@dataclass(frozen=True)
class Landmark:
    """What the drawing of the whole shows under a `label`: `corners` by piece, corner and axis. Dots have one each."""

    label: str
    corners: Array


class Stage:
    """The quantities of a `snapshot` with their canvases, which picture and report share. All calls are collective."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.snapshot = snapshot
        self.quantities = quantities_of(snapshot)
        self._mesh = snapshot.mesh
        self._state = snapshot.fields["state"]
        self._geometry = Geometry(self._state)
        self._facets: list[tuple[Part, Patches]] = []

    @property
    def solid(self) -> bool:
        return self._mesh.topology.dim == 3

    @cached_property
    def box(self) -> Array:
        """The lowest and the highest corner of the mesh."""
        return bounding_box(self._mesh)

    def canvases(self, quantity: Quantity) -> list[Canvas]:
        """Its facets, the cells of a surface, an image, or the two slices of a solid."""
        if quantity.field.on_boundary:
            return [self._patches(quantity.field)]
        if self._mesh.topology.dim < self._mesh.geometry.dim:
            return [self.surface]
        return list(self._rasters)

    @cached_property
    def surface(self) -> Patches:
        """The outside of a solid, or the cells of a surface, for the fields of the domain."""
        part = exterior(self._mesh) if self.solid else interior(self._mesh)
        most = SURFACE_PIECES if part.dimension == 2 else CURVE_PIECES
        return Patches(part, self._geometry, most, of_cells=True)

    @cached_property
    def rough_surface(self) -> Patches:
        """The outside of a solid in fewer pieces, since Matplotlib draws them one by one."""
        return Patches(exterior(self._mesh), self._geometry, ROUGH_PIECES, of_cells=True)

    @cached_property
    def outline(self) -> Array:
        """The corners of a rough drawing of the whole, which shows where facets and points lie."""
        is_surface = self._mesh.topology.dim < self._mesh.geometry.dim
        return self._rough(interior(self._mesh) if is_surface else exterior(self._mesh))

    @cached_property
    def landmarks(self) -> list[Landmark]:
        """The places of the controls that have no field, and those of the sensors. None are drawn on a line."""
        if self._mesh.geometry.dim == 1:
            return []
        brief = self.snapshot.brief()
        landmarks = [Landmark(name, self._rough(part)) for name, part in brief.places.items()]
        landmarks += [Landmark(name or "sources", points[:, None]) for name, points in brief.sources.items()]
        if brief.fits:
            points = np.vstack([fit.log.points for fit in brief.fits])
            landmarks.append(Landmark("sensors", points[:: len(points) // CURVE_PIECES + 1, None]))
        return landmarks

    def _rough(self, part: Part) -> Array:
        if part.dimension == 3:
            part = _hull(part)
        most = FACET_PIECES if part.dimension == 2 else CURVE_PIECES
        return Patches(part, self._geometry, most, of_cells=True, divided=False).corners

    def _patches(self, field: Field) -> Patches:
        for part, patches in self._facets:
            if same_place(part, field.part):
                return patches
        most = FACET_PIECES if field.part.dimension == 2 else CURVE_PIECES
        self._facets.append((field.part, Patches(field.part, Geometry(field), most, of_cells=False)))
        return self._facets[-1][1]

    @cached_property
    def _rasters(self) -> list[Raster]:
        pixels = PIXELS[self._mesh.geometry.dim]
        planes = self._planes() if self.solid else [None]
        return [Raster(self._mesh, self._geometry, pixels, plane) for plane in planes]

    def _planes(self) -> list[Plane]:
        """Two through what is observed, across the axes along which that is thinnest."""
        comm = self._mesh.comm
        box = self.box
        shifts = OFF_THE_FACETS * (box[1] - box[0])
        cells = self._observed_cells()
        lowest, highest = (corners[cells] for corners in self._geometry.boxes())
        observed = np.array([[smallest(comm, axis) for axis in lowest.T], [largest(comm, axis) for axis in highest.T]])
        normals = np.argsort((observed[1] - observed[0]) / EQUAL_EXTENTS ** np.arange(3))[:2]
        brief = self.snapshot.brief()
        planes = []
        for normal in normals.tolist():
            if brief.fits and not brief.comparisons:
                levels = np.sort(np.concatenate([fit.log.points[:, normal] for fit in brief.fits]))
                level = levels[len(levels) // 2]
            else:
                levels = np.linspace(observed[0, normal], observed[1, normal], TRIED_LEVELS + 2)[1:-1]
                areas = np.prod(np.delete(highest - lowest, normal, axis=1), axis=1)
                below = lowest[:, normal] + shifts[normal]
                above = highest[:, normal] + shifts[normal]
                cuts = summed(comm, [areas[(below < level) & (level <= above)].sum() for level in levels])
                good = levels[cuts >= GOOD_CUT * cuts.max()]
                level = good[abs(good - levels.mean()).argmin()]
            planes.append(Plane(normal, max(level - shifts[normal], box[0, normal] + shifts[normal])))
        return planes

    def _observed_cells(self) -> Array:
        """Those where the first target counts, or that border on its facets. Without a target, all."""
        for quantity in self.quantities:
            if quantity.kind != "target":
                continue
            part = quantity.field.part
            (values,) = at_corners(quantity.field, quantity.rows[-1:], rough=True)
            cells = part.integration_entities[:, 0] if part.on_boundary else part.entities
            cells = cells[(values[..., OBSERVED] > 1 / 2).any(axis=1)]
            if self._mesh.comm.allreduce(len(cells)):
                return cells
        return interior(self._mesh).entities


def _hull(region: Part) -> Part:
    """The facets around a `region`. Each is seen from both sides, which `Patches` merges."""
    mesh = region.mesh
    facets = cell_entities(mesh, 2)
    inside = np.zeros(len(interior(mesh).entities), dtype=bool)
    inside[region.entities] = True
    of_region = marks(mesh, 2, facets[: len(inside)][inside].ravel())
    of_rest = marks(mesh, 2, np.concatenate([facets[: len(inside)][~inside].ravel(), exterior(mesh).entities]))
    hull = np.flatnonzero((of_region & of_rest)[: mesh.topology.index_map(2).size_local]).astype(np.int32)
    return replace(exterior(mesh), entities=hull, whole=False, embedded=True)
