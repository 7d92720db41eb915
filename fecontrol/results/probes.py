"""The values of fields at any points of their cells or facets.

A kernel gives a field's values at the nodes of each cell, and Basix's basis carries them to the points. These are the
kernels that store a result, so that little is compiled anew, and a fresh result agrees with a loaded one.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import basix
import dolfinx
import numpy as np

from fecontrol.data.fields import Field, nodal_element
from fecontrol.errors import InputError
from fecontrol.fem.points import holding_cells
from fecontrol.fem.symbolic import is_number
from fecontrol.mesh.arrays import basis_values
from fecontrol.mesh.parts import Part, reference_cell, reference_vertices
from fecontrol.parallel import Array, largest, smallest, summed
from fecontrol.results import sampling

NEWTON_STEPS = 5
"""They find a point in a curved or warped cell to rounding."""
ON_THE_FACET = 1e-4
"""A point may miss a facet by this share of its size, since tables round their coordinates."""


class Probe:
    """Points in some of this rank's cells or facets.

    Args:
        entities: The place of each point's cell or facet among the `integration_entities` of a field's carrier.
        reference: Its coordinates in that cell or facet.
    """

    def __init__(self, entities: Array, reference: Array) -> None:
        self._distinct, self._entities = np.unique(entities, return_inverse=True)
        self._reference = reference

    def reader(self, field: Field, *, rough: bool = False) -> Callable[[int], Array]:
        """A function of the row that returns the components at each point.

        A `rough` field may jump inside a cell, and is kept within the values that it has there.
        """
        nodal = _Nodal(field, rough)
        basis = nodal.basis(self._reference)

        def evaluate(nodes: Array) -> Array:
            return np.einsum("pn,pnc->pc", basis, nodes[self._entities])

        def read(row: int) -> Array:
            parts = nodal.sample(row, self._distinct)
            values = _projected({name: evaluate(nodes) for name, nodes in parts.items()})
            if rough:
                nodes = parts["value"]
                return values.clip(nodes.min(axis=1)[self._entities], nodes.max(axis=1)[self._entities])
            return values

        return read


class Geometry:
    """The map from the reference cell or facet to each entity of a `field`'s carrier."""

    def __init__(self, field: Field) -> None:
        mesh = field.assembler.mesh
        part = sampling.carrier_part(field)
        self._centre = reference_vertices(part).mean(axis=0)
        degree = mesh.geometry.cmaps[0].degree
        self._affine = degree == 1 and mesh.ufl_cell().is_simplex
        self._element = _element_with_vertices(part, degree)
        self._nodes = sampling.coordinates(field, self._element.points if self._element else np.zeros((1, 0)))

    def places(self, entities: Array, reference: Array) -> Array:
        """The coordinates of points with these `reference` coordinates in these `entities`."""
        return np.einsum("pn,pnd->pd", _tabulated(self._element, reference), self._nodes[entities])

    def references(self, entities: Array, places: Array) -> Array:
        """The inverse of `places`. A point beside its entity is projected onto it."""
        reference = np.tile(self._centre, (len(entities), 1))
        if self._element is None or not len(entities):
            return reference
        # Far from the origin, only differences keep their digits.
        origins = self._nodes[entities, 0]
        nodes = self._nodes[entities] - origins[:, None]
        for _ in range(1 if self._affine else NEWTON_STEPS):
            table = self._element.tabulate(1, reference)[..., 0]
            misses = places - origins - np.einsum("pn,pnd->pd", table[0], nodes)
            tangents = np.einsum("kpn,pnd->pkd", table[1:], nodes)
            reference += np.linalg.solve(tangents @ tangents.mT, tangents @ misses[..., None])[..., 0]
        return reference

    def boxes(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of each entity."""
        return self._nodes.min(axis=1), self._nodes.max(axis=1)


def at_corners(field: Field, rows: range, *, rough: bool = False) -> Iterator[Array]:
    """For each of the `rows`, the values at the vertices and the centres of this rank's share of the field's part."""
    nodal = _Nodal(field, rough)
    corners = reference_vertices(field.part)
    basis = nodal.basis(np.vstack([corners, corners.mean(axis=0)]))
    entities = None if field.part.on_boundary else field.part.entities
    for row in rows:
        parts = nodal.sample(row, entities)
        yield _projected({name: basis @ nodes for name, nodes in parts.items()})


def widest(field: Field, side: str) -> Array:
    """In each row, the least value of a "lower" bound or the greatest of an "upper" one."""
    extreme = smallest if side == "lower" else largest
    if is_number(field.expression):
        return np.full(len(field), float(field.expression))
    rows = range(len(field) if field.assembler.clock.varies(field.expression) else 1)
    extremes = [extreme(field.assembler.comm, values) for values in at_corners(field, rows, rough=True)]
    return np.broadcast_to(extremes, len(field))


def values_at(field: Field, points: Array, key: str) -> Array:
    """By row, point and component, for `points` that every rank knows. Cells that meet at one have equal shares."""
    mesh = field.assembler.mesh
    geometry = Geometry(field)
    indices, entities = holding_cells(points, mesh, key)
    if field.part.on_boundary:
        indices, entities = _holding_facets(points, indices, entities, field.part, geometry)
    sharing = summed(mesh.comm, np.bincount(indices, minlength=len(points)))
    for point in points[sharing == 0]:
        place = ", ".join(f"{value:g}" for value in point)
        raise InputError(f"{key}: the point ({place}) does not lie on the facets that the field lives on")
    read = Probe(entities, geometry.references(entities, points[indices])).reader(field)
    components = int(np.prod(field.expression.ufl_shape))
    values = np.zeros((1 if field.steady else len(field), len(points), components))
    for row, sums in enumerate(values):
        np.add.at(sums, indices, read(row))
    return summed(mesh.comm, values) / sharing[:, None]


def _holding_facets(points: Array, indices: Array, cells: Array, part: Part, geometry: Geometry) -> tuple[Array, Array]:
    """Pairs of a point's index and a facet of the `part` that holds it, from such pairs with `cells`."""
    mesh = part.mesh
    facets = dolfinx.cpp.mesh.cell_num_entities(mesh.topology.cell_type, part.dimension)
    places = np.full((len(mesh.geometry.dofmaps[0]), facets), -1)
    places[tuple(part.integration_entities.T)] = np.arange(len(part.integration_entities))
    pairs, sides = np.nonzero(places[cells] >= 0)
    indices = indices[pairs]
    entities = places[cells[pairs], sides]
    nearest = geometry.places(entities, geometry.references(entities, points[indices]))
    lowest, highest = geometry.boxes()
    sizes = np.linalg.norm(highest - lowest, axis=1)[entities]
    if not part.dimension:
        sizes = np.ptp(mesh.geometry.x[mesh.geometry.dofmaps[0][cells[pairs]], 0], axis=1)
    held = np.linalg.norm(nearest - points[indices], axis=1) <= ON_THE_FACET * sizes
    return indices[held], entities[held]


class _Nodal:
    """The polynomial parts of a `field` at the nodes of an element. Those for a `rough` one include the vertices."""

    def __init__(self, field: Field, rough: bool) -> None:
        part = sampling.carrier_part(field)
        self._parts = field.polynomial_parts()
        degree = max(piece.degree for piece in self._parts.values())
        self._element = _element_with_vertices(part, max(degree, 1))
        if part.dimension and not rough:
            self._element = nodal_element(reference_cell(part), degree).basix_element
        nodes = self._element.points if self._element else np.zeros((1, 0))
        self._sample = sampling.sampler([replace(piece, part=part) for piece in self._parts.values()], nodes)

    def basis(self, reference: Array) -> Array:
        return _tabulated(self._element, reference)

    def sample(self, row: int, entities: Array | None) -> dict[str, Array]:
        return dict(zip(self._parts, self._sample(row, entities), strict=True))


def _element_with_vertices(part: Part, degree: int) -> basix.finite_element.FiniteElement | None:
    """None for a point, which has no element."""
    if not part.dimension:
        return None
    return basix.create_element(basix.ElementFamily.P, reference_cell(part), degree, basix.LagrangeVariant.gll_warped)


def _tabulated(element: basix.finite_element.FiniteElement | None, reference: Array) -> Array:
    """A row of the basis functions' values for each point."""
    if element is None:
        return np.ones((len(reference), 1))
    if not len(reference):
        return np.zeros((0, element.dim))
    return basis_values(element, np.ascontiguousarray(reference, dtype=float))


def _projected(parts: dict[str, Array]) -> Array:
    """What `projection_of` does in UFL, for numbers."""
    value = parts["value"]
    if "threshold" in parts:
        value = value - value.clip(-parts["threshold"], parts["threshold"])
    return np.minimum(np.maximum(value, parts.get("lower", -np.inf)), parts.get("upper", np.inf))
