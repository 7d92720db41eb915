"""Find a part of a mesh from the many ways to name it."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from fecontrol.errors import InputError, suggestion
from fecontrol.fem import jit
from fecontrol.fem.inheritance import inherited, inherited_tags
from fecontrol.fem.symbolic import expanded
from fecontrol.mesh.distribution import ancestry
from fecontrol.mesh.parts import (
    Part,
    bounding_box,
    exterior,
    interior,
    marks,
    midpoints,
    reference_vertices,
    require_own_tags,
    rounding_of,
    warn,
)
from fecontrol.parallel import Array, anywhere, together

SIDE_TOLERANCE = 1e-6
"""A facet lies on a side of the bounding box if it is that much nearer to it than its cell is."""

type Groups = dict[str, tuple[int, Array]]
"""The dimension and the entities of each named group of a mesh."""
type Predicate = Callable[[Array], ArrayLike] | ufl.core.expr.Expr
type Place = Predicate | Boundary | str | tuple[dolfinx.mesh.MeshTags, int]
"""A predicate of the points, boundary facets, the name of a side or a group, or mesh tags with a value."""


@dataclass(frozen=True)
class Boundary:
    """Facets on the boundary of the mesh.

    Args:
        where: A NumPy predicate of x or a UFL condition that their midpoints satisfy. Or a group or a pair
            (mesh tags, value), whose interior facets are then left out.

    Example:
        Track the state on the right edge, where the bare predicate would pick cells.

        >>> edge = fc.Boundary(lambda x: np.isclose(x[0], 1))
        >>> equation = fc.Elliptic(plate, boundary={"xmax": {"neumann": 0}})
        >>> fc.Problem(equation, fc.Tracking(state=1, on=edge), fc.Control(l2=1e-3)).solve().converged
        True
    """

    where: Predicate | str | tuple[dolfinx.mesh.MeshTags, int]


def locate(mesh: dolfinx.mesh.Mesh, where: object, key: str, *, on_boundary: bool = False) -> Part:
    """The part that `where` names. With `on_boundary` it must be facets, and a bare predicate picks boundary facets."""
    if where is None and not on_boundary:
        return interior(mesh)
    if isinstance(where, Boundary):
        part = locate(mesh, where.where, key, on_boundary=True).outer
    elif isinstance(where, str):
        part = _named(mesh, where, key, on_boundary)
    elif isinstance(where, tuple) and len(where) == 2 and isinstance(where[0], dolfinx.mesh.MeshTags):
        tags = inherited_tags(where[0], mesh)
        value = where[1]
        require_own_tags(tags, mesh, key)
        if not isinstance(value, Integral):
            raise InputError(f"{key}: the value of a tag must be a whole number, not {value!r}")
        part = _tagged(mesh, tags.dim, tags.indices[tags.values == value], key)
    elif callable(where) and not isinstance(where, ufl.Form | ufl.Measure):
        candidates = exterior(mesh) if on_boundary else interior(mesh)
        part = candidates.select(candidates.entities[_satisfied(candidates, where, key)])
        _warn_if_cut(part, candidates, key)
    else:
        raise InputError(f"{key}: expected a name, a predicate of x or a pair (mesh tags, value), not {where!r:.60}")
    if on_boundary and not part.on_boundary:
        raise InputError(f"{key}: {where!r} is a region, but a boundary is needed")
    # A closed surface has no boundary, and may still be given the default condition on all of it.
    if part.empty and not (part.whole and on_boundary):
        raise InputError(f"{key}: selects no {'boundary facet' if part.on_boundary else 'cell'} of the mesh")
    return part


def _named(mesh: dolfinx.mesh.Mesh, name: str, key: str, on_boundary: bool) -> Part:
    """The part that is a group of the mesh, a side of its bounding box, or all of its boundary."""
    groups = dict(getattr(mesh, "groups", {}))
    if name == "all" and on_boundary:
        return _whole_boundary(mesh, groups, key)
    if "all" in groups:
        groups.setdefault(_alias_of_all(mesh, groups), groups["all"])
    sides = [axis + end for axis in "xyz"[: mesh.geometry.dim] for end in ("min", "max")]
    name = _in_known_case(name, groups, sides)
    if name in groups:
        dimension, entities = groups[name]
        return _tagged(mesh, dimension, entities, key)
    if name == "all":
        return exterior(mesh)
    if name not in sides:
        raise InputError(
            f"{key}: no region or boundary is called '{name}'; {suggestion(name, {*groups, *sides, 'all'})}"
        )
    axis, end = divmod(sides.index(name), 2)
    return _side(mesh, axis, end)


def _alias_of_all(mesh: dolfinx.mesh.Mesh, groups: Groups) -> str:
    """The second name of a group that is called 'all', since that word also means the whole boundary."""
    dimension, _ = groups["all"]
    if dimension == mesh.topology.dim:
        return "cells_all"
    return "facets_all"


def _whole_boundary(mesh: dolfinx.mesh.Mesh, groups: Groups, key: str) -> Part:
    """The boundary, with a warning if the mesh calls other facets 'all'."""
    whole = exterior(mesh)
    if "all" in groups and _alias_of_all(mesh, groups) == "facets_all":
        _, entities = groups.get("facets_all", groups["all"])
        group = _tagged(mesh, whole.dimension, entities, key)
        if group.embedded or not (whole - group).empty:
            warn(mesh, f"{key}: 'all' is the whole boundary; the mesh's group of that name is 'facets_all'")
    return whole


def _in_known_case(name: str, groups: Groups, sides: list[str]) -> str:
    """The known name that differs from `name` only in letter case, if that is unambiguous, or else `name`."""
    if name in groups:
        return name
    alike = [known for known in groups if known.lower() == name.lower()]
    if len(alike) == 1:
        return alike[0]
    if name.lower() in [*sides, "all"]:
        return name.lower()
    return name


def _side(mesh: dolfinx.mesh.Mesh, axis: int, end: int) -> Part:
    extent = bounding_box(mesh)[:, axis]
    facets = exterior(mesh)
    neighbours = mesh.topology.connectivity(facets.dimension, mesh.topology.dim)
    cells = Part(mesh, False, neighbours.array[neighbours.offsets[facets.entities]])
    distance = abs(midpoints(facets)[axis] - extent[end])
    depth = abs(midpoints(cells)[axis] - extent[end])
    return facets.select(facets.entities[distance <= SIDE_TOLERANCE * depth + rounding_of(extent)])


def _tagged(mesh: dolfinx.mesh.Mesh, dimension: int, entities: Array, key: str) -> Part:
    if dimension < mesh.topology.dim - 1:
        hint = ""
        if dimension == 0:
            hint = "; write a term at vertices as a form with the measure dP"
        raise InputError(f"{key}: marks entities of dimension {dimension}, which are neither cells nor facets{hint}")
    if dimension == mesh.topology.dim:
        return interior(mesh).select(entities)
    boundary = exterior(mesh)
    owned = mesh.topology.index_map(dimension).size_local
    facets = np.flatnonzero(marks(mesh, dimension, entities)[:owned]).astype(np.int32)
    return Part(mesh, True, facets, embedded=anywhere(mesh.comm, ~np.isin(facets, boundary.entities)))


def _warn_if_cut(part: Part, candidates: Part, key: str) -> None:
    """A condition whose edge cuts the cells of the first mesh picks another place on each adapted one."""
    mesh = part.mesh
    for lineage in ancestry(mesh)[:1]:
        first = exterior(lineage.coarse) if part.on_boundary else interior(lineage.coarse)
        numbers = lineage.coarse.topology.index_map(part.dimension).local_to_global(first.entities)
        heirs, ancestors = lineage.heirs(mesh, part.dimension, first.entities, numbers)
        inside = ancestors[np.isin(heirs, part.entities)]
        outside = ancestors[np.isin(heirs, (candidates - part).entities)]
        if anywhere(mesh.comm, np.isin(inside, outside)):
            warn(mesh, f"{key}: its edge cuts cells, so it changes as they are refined, which no estimate sees")


def _satisfied(part: Part, predicate: Predicate, key: str) -> Array:
    if isinstance(predicate, ufl.core.expr.Expr):
        middle = reference_vertices(part).mean(axis=0, keepdims=True)
        kernel = jit.expression(_as_number(inherited(predicate, part.mesh), part.mesh, key), middle, part.mesh.comm)
        return kernel.eval(part.mesh, part.integration_entities)[:, 0] != 0
    points = midpoints(part)
    with together(part.mesh.comm):
        try:
            answers = predicate(points)
            if answers is None:
                raise TypeError("it returned None")
            return np.broadcast_to(np.asarray(answers, dtype=bool), part.entities.shape)
        except Exception as error:
            raise InputError(f"{key}: the predicate failed on points of shape (3, n): {error!r}") from error


def _as_number(condition: ufl.core.expr.Expr, mesh: dolfinx.mesh.Mesh, key: str) -> ufl.core.expr.Expr:
    """A UFL condition as an expression that is nonzero where it holds."""
    if isinstance(condition, ufl.classes.Condition):
        condition = ufl.conditional(condition, 1.0, 0.0)
    if condition.ufl_shape or condition.ufl_free_indices or ufl.algorithms.extract_type(condition, ufl.Argument):
        raise InputError(f"{key}: expected a UFL condition, such as x[0] < 0.5")
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(condition)):
        raise InputError(f"{key}: the condition is defined on another mesh")
    for terminal in ufl.algorithms.extract_type(condition, (ufl.Coefficient, ufl.Constant)):
        if getattr(terminal, "timed", False):
            raise InputError(f"{key}: a place cannot depend on time; put the condition into a weight or a coefficient")
        if getattr(terminal, "dtype", None) != np.float64:
            raise InputError(f"{key}: the condition's functions and constants must hold values of type float64")
    return expanded(condition)
