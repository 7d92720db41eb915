"""Where an integral is taken, however its measure says so, and the pieces in which DOLFINx is given it."""

from collections.abc import Iterator

import basix
import dolfinx
import numpy as np
import ufl

from fecontrol.errors import InputError
from fecontrol.fem import spaces
from fecontrol.fem.quadrature import Quadrature, custom_rule
from fecontrol.mesh.parts import Part, cell_entities, exterior, interior, marks, require_own_tags
from fecontrol.parallel import Array, anywhere

ROW_WIDTHS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4, "ridge": 2, "vertex": 2}
"""The kinds of integral that DOLFINx assembles, and how many numbers name one entity of each."""
LEAST_SHARE = 1e-9
"""Tells a cell's share in a marked vertex, which is one over a count of cells, from the rounding at other vertices."""


def support(integral: ufl.Integral, mesh: dolfinx.mesh.Mesh) -> Part | None:
    """Where a cell or boundary integral is taken; None for other integrals, such as one side of an interface."""
    if integral.integral_type() not in ("cell", "exterior_facet"):
        return None
    data = integral.subdomain_data()
    if isinstance(data, Part):
        return data
    if integral.integral_type() == "cell":
        whole = interior(mesh)
    else:
        whole = exterior(mesh)
    if integral.subdomain_id() == "everywhere":
        return whole
    entities = _marked(integral, mesh)
    if whole.on_boundary and isinstance(data, list) and anywhere(mesh.comm, ~np.isin(entities, whole.entities)):
        return None
    return whole.select(entities)


def within_interface(integral: ufl.Integral, part: Part) -> bool:
    """Whether an integral is taken over interior facets that all belong to `part`."""
    if integral.integral_type() != "interior_facet" or integral.subdomain_id() == "everywhere":
        return False
    inside = marks(part.mesh, part.dimension, part.entities)
    return not anywhere(part.mesh.comm, ~inside[_marked(integral, part.mesh)])


def over(integral: ufl.Integral, part: Part) -> ufl.Integral:
    """The same integrand, integrated over a `part`."""
    if part.whole:
        return integral
    return integral.reconstruct(subdomain_id=0, subdomain_data=part)


def pieces(
    integral: ufl.Integral, mesh: dolfinx.mesh.Mesh, quadrature: Quadrature
) -> Iterator[tuple[ufl.Integral, Array | None]]:
    """Integrals with their rules that add up to `integral`, each with its entities, or None for all of them."""
    if integral.integral_type() == "vertex":
        yield _by_cells(integral, mesh)
        return
    for part, metadata in quadrature.rules(integral, support(integral, mesh)):
        piece = integral.reconstruct(metadata=metadata)
        if part is None:
            yield piece, _rows(integral, mesh)
        elif part.embedded:
            # Each of the two cells at an interior facet takes half, which needs no ghost cells.
            yield piece, part.outer.integration_entities
            yield piece.reconstruct(integrand=piece.integrand() / 2), (part - part.outer).integration_entities
        elif part.whole:
            yield piece, None
        else:
            yield piece, part.integration_entities


def require_sound_measures(form: ufl.Form, mesh: dolfinx.mesh.Mesh, key: str) -> None:
    """Refuse the measures in a user's form that DOLFINx would fail on, or would take for zero."""
    selecting: dict[tuple[int, int | tuple[int, ...]], bool] = {}
    for integral in form.integrals():
        kind = integral.integral_type()
        label = integral.subdomain_id()
        if kind not in ROW_WIDTHS:
            raise InputError(f"{key}: DOLFINx has no integrals of the type '{kind}'; use dx, ds, dS or dP")
        if label != "everywhere":
            _require_subdomain_data(integral, mesh, key)
        if kind == "interior_facet":
            _require_ghost_cells(integral, mesh, key)
        if label != "everywhere":
            # A tag may serve both ds and dS, and then need not mark both kinds of facet.
            tag = (id(integral.subdomain_data()), label)
            if not selecting.get(tag, False):
                selecting[tag] = _selects_anything(integral, mesh)
    for (_, label), selects in selecting.items():
        if not selects:
            raise InputError(
                f"{key}: integrates over subdomain {label}, which is empty; "
                "check the tag's value, and that ds is on the boundary and dS inside"
            )


def _dimension(integral: ufl.Integral, mesh: dolfinx.mesh.Mesh) -> int:
    top = mesh.topology.dim
    return {"cell": top, "ridge": top - 2, "vertex": 0}.get(integral.integral_type(), top - 1)


def _marked(integral: ufl.Integral, mesh: dolfinx.mesh.Mesh) -> Array:
    """The entities that the subdomain data list under the integral's label."""
    data = integral.subdomain_data()
    if isinstance(data, dolfinx.mesh.MeshTags):
        return data.indices[np.isin(data.values, integral.subdomain_id())]
    rows = _listed(integral)
    if integral.integral_type() == "cell":
        return rows[:, 0]
    return cell_entities(mesh, _dimension(integral, mesh))[rows[:, 0], rows[:, 1]]


def _listed(integral: ufl.Integral) -> Array:
    """The rows that subdomain data in the form of a list give for the integral's label."""
    lists = [np.ravel(rows) for label, rows in integral.subdomain_data() if np.isin(label, integral.subdomain_id())]
    return np.concatenate([[], *lists]).astype(np.int32).reshape(-1, ROW_WIDTHS[integral.integral_type()])


def _rows(integral: ufl.Integral, mesh: dolfinx.mesh.Mesh) -> Array | None:
    """The entities of an integral that has no `support`, as kernels take them."""
    if integral.subdomain_id() == "everywhere":
        return None
    if isinstance(integral.subdomain_data(), list):
        return _listed(integral)
    topology = mesh.topology
    dimension = _dimension(integral, mesh)
    topology.create_connectivity(dimension, topology.dim)
    topology.create_connectivity(topology.dim, dimension)
    kind = dolfinx.fem.IntegralType[integral.integral_type()]
    return dolfinx.fem.compute_integration_domains(kind, topology, _marked(integral, mesh))


def _by_cells(integral: ufl.Integral, mesh: dolfinx.mesh.Mesh) -> tuple[ufl.Integral, Array]:
    """A sum over vertices as an integral over the cells around them, by a rule whose points are their corners.

    FFCx takes no discontinuous function at a vertex. Here the cells there have equal shares in its value.
    """
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    cells = interior(mesh).entities
    nodes = space.dofmap.list[cells]
    chosen = space.dofmap.list
    if integral.subdomain_id() != "everywhere":
        chosen = chosen[np.isin(cell_entities(mesh, 0), _marked(integral, mesh))]
    marked = spaces.tally(space, chosen).x.array > 0
    share = spaces.tally(space, nodes)
    share.x.array[:] = marked / np.maximum(share.x.array, 1)
    weighted = integral.integrand() * share / abs(ufl.JacobianDeterminant(mesh))
    corners = basix.geometry(mesh.basix_cell())
    piece = integral.reconstruct(
        integrand=ufl.conditional(share > LEAST_SHARE, weighted, 0.0),  # It need not be finite at the other corners.
        integral_type="cell",
        metadata=custom_rule(corners, np.ones(len(corners))),
    )
    return piece, cells[marked[nodes].any(axis=1)]


def _require_subdomain_data(integral: ufl.Integral, mesh: dolfinx.mesh.Mesh, key: str) -> None:
    data = integral.subdomain_data()
    if data is None:
        raise InputError(
            f"{key}: integrates over subdomain {integral.subdomain_id()}, but its measure has no subdomain_data"
        )
    if isinstance(data, dolfinx.mesh.MeshTags):
        require_own_tags(data, mesh, key)
        if data.dim != _dimension(integral, mesh):
            raise InputError(
                f"{key}: a measure on entities of dimension {_dimension(integral, mesh)} "
                f"has tags of dimension {data.dim} as its subdomain_data"
            )
    elif not isinstance(data, list) or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in data):
        raise InputError(f"{key}: a measure's subdomain_data must be mesh tags or a list of (value, entities)")


def _selects_anything(integral: ufl.Integral, mesh: dolfinx.mesh.Mesh) -> bool:
    part = support(integral, mesh)
    if part is not None:
        return not part.empty
    rows = _rows(integral, mesh)
    return anywhere(mesh.comm, rows is None or rows.size > 0)


def _require_ghost_cells(integral: ufl.Integral, mesh: dolfinx.mesh.Mesh, key: str) -> None:
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = topology.interprocess_facets()
    if integral.subdomain_id() != "everywhere":
        facets = np.intersect1d(facets, _marked(integral, mesh))
    neighbours = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    if anywhere(mesh.comm, neighbours[facets] < 2):
        raise InputError(
            f"{key}: dS needs both cells at a facet on one rank, but the mesh has no ghost cells; "
            "create it with dolfinx.mesh.GhostMode.shared_facet"
        )
