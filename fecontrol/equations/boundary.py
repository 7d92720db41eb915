"""Read the `boundary` argument of an equation into conditions on disjoint parts."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import dolfinx

from fecontrol.errors import InputError, suggestion
from fecontrol.fem.data import Expression, field
from fecontrol.fem.parts import Part, exterior, locate

type Boundaries = Mapping[Any, Mapping[str, Any]]


@dataclass(frozen=True)
class Condition:
    """y = value if `dirichlet`, and otherwise  A grad y . n + robin y = value."""

    key: str
    part: Part
    dirichlet: bool
    value: Expression
    robin: Expression | None = None


def entries(boundary: Boundaries | None, known: Collection[str]) -> list[tuple[str, Any, Mapping[str, Any]]]:
    """(key, where, settings) in rising precedence: "all" first, then the others as given."""
    if not isinstance(boundary or {}, Mapping):
        raise InputError("boundary: expected a mapping such as {'xmin': {'neumann': 0}}")
    found = []
    for index, (where, settings) in enumerate((boundary or {}).items()):
        key = f"boundary.{where}" if isinstance(where, str) else f"boundary[{index}]"
        if not isinstance(settings, Mapping) or not settings:
            raise InputError(f"{key}: expected a mapping with one of {', '.join(known)}")
        for name in settings:
            if name not in known:
                raise InputError(f"{key}.{name}: unknown key; {suggestion(str(name), known)}")
        found.append((key, where, settings))
    return sorted(found, key=lambda entry: entry[0].lower() != "boundary.all")


def conditions(mesh: dolfinx.mesh.Mesh, boundary: Boundaries | None, degree: int) -> list[Condition]:
    """Conditions that cover the boundary once, in rising precedence. What no entry names has y = 0."""
    result, remaining = [], exterior(mesh)
    given = entries(boundary, ("dirichlet", "neumann", "robin"))
    for key, where, settings in reversed([("boundary", "all", {"dirichlet": 0.0}), *given]):
        if "dirichlet" in settings and len(settings) > 1:
            raise InputError(f"{key}: give dirichlet, or neumann and robin, but not both")
        part = remaining & locate(mesh, where, key, on_boundary=True)
        remaining -= part
        kind = "dirichlet" if "dirichlet" in settings else "neumann"
        value = field(settings.get(kind, 0.0), mesh, f"{key}.{kind}", degree + 2)
        robin = settings.get("robin", 0.0)
        robin = None if isinstance(robin, Real) and robin == 0 else field(robin, mesh, f"{key}.robin", max(degree, 1))
        if not part.empty:
            result.append(Condition(key, part, kind == "dirichlet", value, robin))
    return result[::-1]
