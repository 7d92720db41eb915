"""Take functions, tags and UFL to a mesh from those that it was refined from.

A problem is thus written once, for the first mesh. The spaces are nested, so functions lose nothing.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, Protocol, runtime_checkable

import basix.ufl
import dolfinx
import numpy as np
import ufl

from fecontrol.errors import InputError
from fecontrol.fem.symbolic import Expression, expanded, rewritten, terminals
from fecontrol.mesh.arrays import distinct_rows
from fecontrol.mesh.distribution import ancestry, lineage_to
from fecontrol.mesh.lineage import Lineage
from fecontrol.parallel import Array

SAME_PLACE = 2**-32
"""Cells whose barycentric coordinates agree to this share one matrix."""
BATCH_ENTRIES = 1_000_000
"""How many entries of the cells' matrices are in memory together."""


@runtime_checkable
class Movable(Protocol):
    """A terminal that is more than its values."""

    def moved(self, mesh: dolfinx.mesh.Mesh) -> Expression:
        """Its like on a `mesh` that descends from its own."""


class Prolongation:
    """Takes the functions of a discontinuous nodal space on the coarse mesh of a `lineage` to a fine mesh."""

    def __init__(self, lineage: Lineage, space: dolfinx.fem.FunctionSpace) -> None:
        element = space.element.basix_element
        self._lineage = lineage
        cells, vertices, _ = lineage.corners.shape
        places = np.rint(lineage.corners / SAME_PLACE).reshape(cells, vertices**2)
        self._kinds: Array
        first, self._kinds = distinct_rows(places) if cells else (np.zeros(0, int), np.zeros(0, int))
        nodes = np.column_stack([1 - element.points.sum(axis=1), element.points])
        in_ancestor = (nodes @ lineage.corners[first])[:, :, 1:].reshape(-1, vertices - 1)
        self._matrices = element.tabulate(0, np.ascontiguousarray(in_ancestor)).reshape(-1, element.dim, element.dim)

    def __call__(self, source: dolfinx.fem.Function, target: dolfinx.fem.Function) -> None:
        width = source.function_space.dofmap.bs
        values = self._lineage.gather(source.x.array.reshape(-1, width)[source.function_space.dofmap.list])
        result = target.x.array.reshape(-1, width)
        nodes = target.function_space.dofmap.list
        count = BATCH_ENTRIES // nodes.shape[1] ** 2 + 1
        for start in range(0, len(nodes), count):
            batch = slice(start, start + count)
            result[nodes[batch]] = self._matrices[self._kinds[batch]] @ values[batch]


class Inheritor:
    """Takes the functions of a `space` to the same element on a `mesh` that descends from its own.

    Attributes:
        space: That on the new mesh.
    """

    def __init__(self, space: dolfinx.fem.FunctionSpace, mesh: dolfinx.mesh.Mesh) -> None:
        lineage = lineage_to(mesh, space.mesh.ufl_domain())
        assert lineage is not None
        element = space.ufl_element()
        if element.has_custom_quadrature:
            raise InputError("adapt: data on a quadrature element have no values on a finer mesh")
        self.space = dolfinx.fem.functionspace(mesh, element)
        self._steps = []
        for leaf in leaves(dolfinx.fem.Function(space)):
            degree = leaf.ufl_element().embedded_superdegree
            nodal = basix.ufl.element("DG", mesh.basix_cell(), degree, shape=leaf.ufl_shape or None)
            coarse, fine = (dolfinx.fem.Function(dolfinx.fem.functionspace(on, nodal)) for on in (space.mesh, mesh))
            self._steps.append((coarse, Prolongation(lineage, coarse.function_space), fine))

    def __call__(self, function: dolfinx.fem.Function) -> dolfinx.fem.Function:
        result = dolfinx.fem.Function(self.space, name=function.name)
        for source, (coarse, prolong, fine), target in zip(leaves(function), self._steps, leaves(result), strict=True):
            if source.ufl_element() == coarse.ufl_element() and source is function:
                # An interpolation would spread the infinite values of a bound.
                prolong(source, target)
                continue
            coarse.interpolate(source)
            prolong(coarse, fine)
            target.interpolate(fine)
        result.x.scatter_forward()
        return result


def leaves(function: dolfinx.fem.Function) -> list[dolfinx.fem.Function]:
    """The parts of a function that are not mixed themselves."""
    if not function.ufl_element().is_mixed:
        return [function]
    return [leaf for part in function.split() for leaf in leaves(part)]


def descends(mesh: dolfinx.mesh.Mesh, ancestor: dolfinx.mesh.Mesh) -> bool:
    return lineage_to(mesh, ancestor.ufl_domain()) is not None


def inherited(item: Any, mesh: dolfinx.mesh.Mesh, meanings: Mapping[Expression, Expression] | None = None) -> Any:
    """An expression or a form on a `mesh`, if any of it lives on the mesh's ancestors. Anything else is returned.

    The terminals among the `meanings` are replaced by those.
    """
    if not ancestry(mesh):
        return item
    if isinstance(item, Mapping):
        return {key: inherited(value, mesh, meanings) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [inherited(value, mesh, meanings) for value in item]
    if not isinstance(item, ufl.Form | ufl.core.expr.Expr):
        return item
    item = expanded(item)
    known = dict(meanings or {})
    # They are made in the order of the old ones, so that the forms on all meshes have one signature.
    for terminal in terminals(item):
        if terminal not in known:
            known[terminal] = _moved(terminal, mesh)
    rewrite = partial(rewritten, kind=ufl.classes.Terminal, rewrite=partial(_replacement, known, mesh))
    if not isinstance(item, ufl.Form):
        return rewrite(item)
    tags: dict[int, Any] = {}
    return ufl.Form([_over(integral, rewrite(integral.integrand()), mesh, tags) for integral in item.integrals()])


def inherited_tags(tags: dolfinx.mesh.MeshTags, mesh: dolfinx.mesh.Mesh) -> dolfinx.mesh.MeshTags:
    """Those of an ancestor, on a `mesh`. Any others are returned."""
    for lineage in ancestry(mesh):
        if tags.topology is lineage.coarse.topology._cpp_object:
            return dolfinx.mesh.meshtags(mesh, tags.dim, *lineage.heirs(mesh, tags.dim, tags.indices, tags.values))
    return tags


def _is_ancestral(terminal: Expression, mesh: dolfinx.mesh.Mesh) -> bool:
    return any(lineage_to(mesh, domain) is not None for domain in ufl.domain.extract_domains(terminal))


def _moved(terminal: Any, mesh: dolfinx.mesh.Mesh) -> Expression:
    if not _is_ancestral(terminal, mesh):
        return terminal
    if isinstance(terminal, Movable):
        return terminal.moved(mesh)
    if isinstance(terminal, dolfinx.fem.Constant):
        return dolfinx.fem.Constant(mesh, np.array(terminal.value))
    if isinstance(terminal, dolfinx.fem.Function):
        whole = terminal.collapse() if terminal.function_space.component() else terminal
        return Inheritor(whole.function_space, mesh)(whole)
    return terminal


def _replacement(known: Mapping[Expression, Expression], mesh: dolfinx.mesh.Mesh, terminal: Expression) -> Expression:
    if isinstance(terminal, ufl.classes.GeometricQuantity) and _is_ancestral(terminal, mesh):
        return type(terminal)(mesh.ufl_domain())
    return known.get(terminal, terminal)


def _over(integral: ufl.Integral, integrand: Expression, mesh: dolfinx.mesh.Mesh, tags: dict[int, Any]) -> ufl.Integral:
    """An `integrand` under the measure of an `integral`. The `tags` remember those that have been carried over."""
    if lineage_to(mesh, integral.ufl_domain()) is None:
        return integral.reconstruct(integrand=integrand)
    data = integral.subdomain_data()
    if data is not None and not isinstance(data, dolfinx.mesh.MeshTags):
        raise InputError("adapt: a measure's subdomain_data must be mesh tags, since a list does not carry over")
    if data is not None and id(data) not in tags:
        tags[id(data)] = inherited_tags(data, mesh)
    return integral.reconstruct(integrand=integrand, domain=mesh.ufl_domain(), subdomain_data=tags.get(id(data)))
