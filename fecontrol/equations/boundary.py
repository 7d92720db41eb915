"""Read the `boundary` argument of an equation into conditions on disjoint parts."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import ufl

from fecontrol.data import written
from fecontrol.data.conversion import read_data
from fecontrol.data.symbols import STATE, Scope, placeholder, symbols_in
from fecontrol.errors import InputError, suggestion
from fecontrol.fem.places import locate
from fecontrol.fem.symbolic import Expression
from fecontrol.mesh.parts import Part, exterior, warn

type Boundaries = Mapping[Any, Mapping[str, Any]]


@dataclass(frozen=True)
class Condition:
    """y = value if `dirichlet`, and otherwise  A grad y . n + robin y + reaction(y) = value.

    On interior facets, the fluxes of both sides add up, so that `value` is a source there.
    """

    key: str
    part: Part
    dirichlet: bool
    value: Expression
    robin: Expression | None = None
    reaction: "Reaction | None" = None


@dataclass(frozen=True)
class Reaction:
    """A `value` that depends on the placeholder `level` of the state."""

    value: Expression
    level: ufl.Coefficient

    @classmethod
    def read(cls, given: Any, scope: Scope, key: str, degree: int) -> "Reaction":
        """From a function of the state, or from an expression in its symbol."""
        level = placeholder(scope.mesh)
        if not (isinstance(given, ufl.core.expr.Expr) and any(symbol.name == STATE for symbol in symbols_in(given))):
            given = written.call(given, [level], scope.mesh, key, "lambda y: y**3")
        value = read_data(given, scope.with_state(level), key, degree, keep=[level])
        if degree == 0:
            written.require_no_derivative(value, level, key)
        return cls(value, level)

    def at(self, state: Expression) -> Expression:
        return ufl.replace(self.value, {self.level: state})

    def slope_at(self, state: Expression) -> Expression:
        return ufl.replace(ufl.algorithms.expand_derivatives(ufl.diff(self.value, self.level)), {self.level: state})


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


def conditions(domain: Scope, boundary: Boundaries | None, degree: int) -> list[Condition]:
    """Conditions that cover the boundary once, in rising precedence. What no entry names has y = 0."""
    mesh = domain.mesh
    result: list[Condition] = []
    for key, where, settings in reversed(entries(boundary, ("dirichlet", "neumann", "robin", "reaction"))):
        if "dirichlet" in settings and len(settings) > 1:
            raise InputError(f"{key}: give dirichlet, or neumann and robin and a reaction, but not both")
        part = locate(mesh, where, key, on_boundary=True)
        if part.empty and not all(map(_is_zero, settings.values())):
            raise InputError(f"{key}: the mesh has no boundary")
        part = _without(part, result)
        warn_if_covered(part, where, key)
        kind = "dirichlet" if "dirichlet" in settings else "neumann"
        value = read_data(settings.get(kind, 0.0), domain, f"{key}.{kind}", degree + 2)
        robin = None
        if not _is_zero(settings.get("robin", 0.0)):
            robin = read_data(settings["robin"], domain, f"{key}.robin", max(degree, 1))
        reaction = None
        if settings.get("reaction") is not None:
            reaction = Reaction.read(settings["reaction"], domain, f"{key}.reaction", degree)
        if part.embedded and kind == "neumann" and all(map(_is_zero, settings.values())):
            part = _insulated(part, key)
        if not part.empty:
            result.append(Condition(key, part, kind == "dirichlet", value, robin, reaction))
    rest = _without(exterior(mesh), result)
    if not rest.empty:
        result.append(Condition("boundary", rest, True, read_data(0.0, domain, "boundary", 0)))
    return result[::-1]


def warn_if_covered(part: Part, where: Any, key: str) -> None:
    """`part` is what later entries leave of an entry's place. "all" stands for the rest, of which there may be none."""
    if part.empty and not (isinstance(where, str) and where.lower() == "all"):
        warn(part.mesh, f"{key}: has no effect, since later entries override it on all of its facets")


def _without(part: Part, conditions: list[Condition]) -> Part:
    for condition in conditions:
        part -= condition.part
    return part


def _insulated(part: Part, key: str) -> Part:
    """A source of zero on interior facets does nothing, but reads as if it insulated them."""
    reason = "neumann = 0 does not insulate interior facets, since the state is continuous across them"
    if part.outer.empty:
        raise InputError(f"{key}: {reason}; cut the mesh there")
    warn(part.mesh, f"{key}: {reason}; it holds on the boundary facets alone")
    return part.outer


def _is_zero(value: Any) -> bool:
    return isinstance(value, Real) and value == 0
