"""Names in data that stand for controls or for the state."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import basix.ufl
import dolfinx
import ufl

from fecontrol.arguments import integer
from fecontrol.errors import InputError, suggestion
from fecontrol.fem.symbolic import Expression, terminals
from fecontrol.parallel import Array
from fecontrol.time.clock import Reading

STATE = "state"
"""The name of the symbol for the state."""


class Symbol(ufl.Coefficient):
    """Stands for the control of this name in UFL expressions, as `Time` stands for the time.

    The name "state" stands for the state, in a diffusion, a capacity or a reaction.

    Args:
        mesh: The mesh of the expressions.
        name: The control's key among the controls of a `Problem`, or "state".
        shape: That of the control, if it has components.

    Example:
        Which conductivity gives the temperature 1 in the middle of a heated rod?

        >>> equation = fc.Elliptic(rod, diffusion=fc.Symbol(rod, "k"), source=16)
        >>> unknown = {"k": fc.Control(space="scalar", start=1)}
        >>> solution = fc.Problem(equation, fc.Sensors(points=[0.5], values=[1]), unknown).solve()
        >>> round(solution.controls["k"], 6)
        2.0
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, name: str, shape: tuple[int, ...] = ()) -> None:
        if not isinstance(mesh, dolfinx.mesh.Mesh):
            raise InputError(f"Symbol: expected a DOLFINx mesh, not {type(mesh).__name__}")
        if not isinstance(name, str) or not name.isidentifier():
            raise InputError(f"Symbol: expected a name of letters, digits and underscores, not {name!r:.60}")
        super().__init__(_linear_space(mesh, checked_shape(shape, "Symbol.shape")))
        self.name = name

    def __new__(cls, mesh: dolfinx.mesh.Mesh, name: str, shape: tuple[int, ...] = ()) -> "Symbol":
        # UFL's own takes its first argument for a function space.
        return object.__new__(cls)

    def __str__(self) -> str:
        return self.name

    def moved(self, mesh: dolfinx.mesh.Mesh) -> "Symbol":
        """The same symbol for the expressions of another `mesh`."""
        return Symbol(mesh, self.name, self.ufl_shape)


def checked_shape(shape: object, key: str) -> tuple[int, ...]:
    if not isinstance(shape, tuple) or len(shape) > 1:
        raise InputError(f"{key}: expected () or (components,), not {shape!r}")
    return tuple(integer(count, key, 1) for count in shape)


def placeholder(mesh: dolfinx.mesh.Mesh, shape: tuple[int, ...] = ()) -> ufl.Coefficient:
    """A function without values, for which a form is written before its real one is known."""
    return ufl.Coefficient(_linear_space(mesh, shape))


def symbols_in(item: Any) -> list[Symbol]:
    return [terminal for terminal in terminals(item) if isinstance(terminal, Symbol)]


def is_open(item: Any) -> bool:
    """Whether a form or an expression holds a placeholder, and so cannot be evaluated yet."""
    return not all(isinstance(terminal, dolfinx.fem.Function | dolfinx.fem.Constant) for terminal in terminals(item))


@dataclass(frozen=True)
class Scope:
    """Where and when data are needed, and what the symbols in them stand for there.

    Attributes:
        meanings: By the symbols' names.
        samples: For each placeholder of a control, a constant that is about its first value.
        named: The names that data have used so far.
    """

    mesh: dolfinx.mesh.Mesh
    times: Array | None
    meanings: Mapping[str, Expression]
    samples: Mapping[Expression, Expression] = field(default_factory=dict)
    named: set[str] = field(default_factory=set)
    reading: Reading = field(default_factory=Reading)

    def with_state(self, state: Expression) -> "Scope":
        """The scope of data that may also depend on the state."""
        return replace(self, meanings={**self.meanings, STATE: state})


def resolved(item: Any, domain: object, key: str) -> Any:
    """A form or an expression with its symbols replaced by their meanings in the `domain`, if that is a `Scope`."""
    replacements = {}
    for symbol in symbols_in(item):
        name = symbol.name
        if name == STATE and not (isinstance(domain, Scope) and name in domain.meanings):
            raise InputError(f"{key}: cannot depend on the state; a diffusion, a capacity and a reaction can")
        if not isinstance(domain, Scope):
            raise InputError(f"{key}: cannot depend on the control '{name}'")
        if name not in domain.meanings:
            hint = suggestion(name, domain.meanings) if domain.meanings.keys() - {STATE} else _NAMING
            raise InputError(f"{key}: depends on '{name}', but no control has that name; {hint}")
        if symbol.ufl_shape != domain.meanings[name].ufl_shape:
            shape = domain.meanings[name].ufl_shape
            raise InputError(f"{key}: the symbol '{name}' has the shape {symbol.ufl_shape}, but stands for {shape}")
        domain.named.add(name)
        replacements[symbol] = domain.meanings[name]
    return ufl.replace(item, replacements) if replacements else item


_NAMING = "give the controls as a dict by name"


def _linear_space(mesh: dolfinx.mesh.Mesh, shape: tuple[int, ...]) -> ufl.FunctionSpace:
    """It is linear, so that UFL keeps any derivative that a form takes."""
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), 1, shape=shape or None)
    return ufl.FunctionSpace(mesh.ufl_domain(), element)
