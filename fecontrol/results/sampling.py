"""Values of fields at chosen points of every cell or facet, for files and pictures."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import dolfinx
import numpy as np
import ufl

from fecontrol.data.fields import Field
from fecontrol.data.sampled import inset
from fecontrol.mesh.parts import Part, interior, reference_vertices, same_place
from fecontrol.parallel import Array


def carrier_part(field: Field) -> Part:
    """Where a field is written: on its boundary, or on all cells, since it is zero outside its region."""
    return field.part if field.part.on_boundary else interior(field.assembler.mesh)


def sampler(fields: Sequence[Field], points: Array) -> Callable[..., list[Array]]:
    """For fields on one part, a function of the step that returns (entities, points, components) for each.

    Its second argument may pick some of the entities.
    """
    assembler = fields[0].assembler
    part = carrier_part(fields[0])
    components = [[field.expression[i] for i in np.ndindex(field.expression.ufl_shape)] for field in fields]
    values = {symbol: rows for field in fields for symbol, rows in field.values.items()}
    # The points are drawn a hair into the cell, since data may jump on its boundary.
    inside = points + inset(assembler.mesh) * (reference_vertices(part).mean(axis=0) - points)
    kernel = assembler.sampler(ufl.as_vector([value for row in components for value in row]), inside)
    cuts = np.cumsum([len(row) for row in components])[:-1]

    def sample(step: int, picked: Array | None = None) -> list[Array]:
        entities = part.integration_entities if picked is None else part.integration_entities[picked]
        samples = assembler.load(kernel, values, step).eval(assembler.mesh, entities)
        return np.split(samples, cuts, axis=2)

    return sample


def coordinates(field: Field, points: Array) -> Array:
    """The places of the samples, as (entities, points, dimension)."""
    mesh = field.assembler.mesh
    kernel = field.assembler.sampler(ufl.SpatialCoordinate(mesh), points)
    return kernel.compiled.eval(mesh, carrier_part(field).integration_entities)


def by_carrier(fields: dict[str, Field]) -> list[dict[str, Field]]:
    """The fields in the domain, and then those on each set of facets."""
    groups: list[dict[str, Field]] = [{name: field for name, field in fields.items() if not field.on_boundary}]
    places: list[Part] = []
    for name, field in fields.items():
        if not field.on_boundary:
            continue
        known = [same_place(place, field.part) for place in places]
        if not any(known):
            places.append(field.part)
            groups.append({})
        groups[known.index(True) + 1 if any(known) else -1][name] = field
    return groups


def displayed(fields: dict[str, Field]) -> dict[str, Field]:
    """The fields with a mixed function split into its components, such as velocity and pressure."""
    result: dict[str, Field] = {}
    for name, field in fields.items():
        if isinstance(field.expression, dolfinx.fem.Function) and field.expression.ufl_element().is_mixed:
            result |= {
                f"{name}_{i}": replace(field, expression=part) for i, part in enumerate(ufl.split(field.expression))
            }
        else:
            result[name] = field
    return result
