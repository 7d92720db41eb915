"""Data as users give them (numbers, UFL, functions, callables, a value per region), turned into UFL."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol, TypeGuard, runtime_checkable

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike

from fecontrol.arguments import number
from fecontrol.data.sampled import Sampled, Stepwise, positional_parameters
from fecontrol.data.symbols import Symbol, resolved
from fecontrol.errors import InputError
from fecontrol.fem import symbolic
from fecontrol.fem.inheritance import descends, inherited
from fecontrol.fem.places import locate
from fecontrol.fem.symbolic import Expression, terminals
from fecontrol.mesh.parts import interior
from fecontrol.parallel import Array, anywhere
from fecontrol.time.clock import Reading
from fecontrol.time.schemes import scheme_for
from fecontrol.time.terminals import Refreshed, Time

type Data = (
    float
    | np.ndarray
    | ufl.core.expr.Expr
    | Callable[..., ArrayLike]
    | Sequence[Data]
    | Mapping[Any, Data]
    | History
    | None
)
"""A number, an array, UFL, a callable of points and time, a list of data, data by region, or a computed field."""


class Domain(Protocol):
    """The mesh that data live on, and the ends of the time steps, which a stationary problem lacks."""

    @property
    def mesh(self) -> dolfinx.mesh.Mesh: ...

    @property
    def times(self) -> Array | None: ...

    @property
    def reading(self) -> Reading: ...


@runtime_checkable
class History(Protocol):
    """A computed field in time, which can serve as data."""

    def as_data(self, domain: Domain, key: str) -> Expression: ...


def read_data(
    value: Data,
    domain: Domain,
    key: str,
    degree: int,
    shape: tuple[int, ...] | None = (),
    *,
    keep: Collection[Any] = (),
    infinite: bool = False,
) -> Expression:
    """`value` as a UFL expression that no later change of the user's constants and functions reaches.

    Args:
        value: The data in any of their spellings.
        domain: Where and when they are needed. Only a `Scope` lets them hold symbols.
        key: Their name in messages.
        degree: That with which callables are interpolated.
        shape: The one that is expected, or None for any.
        keep: Functions in `value` that belong to the solver, and must stay themselves.
        infinite: Whether a number may be infinite, as a bound may.
    """
    if _is_list_of_steps(value, shape):
        return _by_step(value, domain, key)
    result = _Conversion(domain, degree, keep, infinite).convert(value, key)
    if shape is None or result.ufl_shape == shape:
        return result
    if result.ufl_shape == () and (shape == (1,) or (isinstance(value, Real) and len(shape) == 1)):
        return ufl.as_vector([result] * shape[0])
    raise InputError(f"{key}: expected {_shape_name(shape)}, not {_shape_name(result.ufl_shape)}")


def snapshot(item: Any, keep: Collection[Any] = ()) -> Any:
    """A form or an expression with copies in place of its constants and functions, but for the time and `keep`."""
    copies = {}
    for terminal in terminals(item):
        if isinstance(terminal, Time | Refreshed) or any(terminal is kept for kept in keep):
            continue
        if isinstance(terminal, dolfinx.fem.Function):
            copies[terminal] = terminal.copy()
        elif isinstance(terminal, dolfinx.fem.Constant):
            copies[terminal] = dolfinx.fem.Constant(terminal.ufl_domain(), np.array(terminal.value))
    return ufl.replace(item, copies) if copies else item


def required_arguments(function: Callable[..., Any]) -> int:
    return sum(parameter.default is parameter.empty for parameter in positional_parameters(function))


@dataclass(frozen=True)
class _Conversion:
    """The settings of one call of `read_data`, which hold for all entries of a list or a table."""

    domain: Domain
    degree: int
    keep: Collection[Any]
    infinite: bool

    def convert(self, value: Data, key: str) -> Expression:
        if isinstance(value, ufl.classes.Condition):
            value = ufl.conditional(value, 1.0, 0.0)
        if isinstance(value, ufl.core.expr.Expr):
            return self._expression(value, key)
        if isinstance(value, History):
            return value.as_data(self.domain, key)
        if isinstance(value, Mapping):
            return self._by_region(value, key)
        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, list | tuple):
            rows = [self.convert(row, key) for row in value]
            if len({row.ufl_shape for row in rows}) != 1:
                raise InputError(f"{key}: the rows are missing or differ in length")
            return ufl.as_tensor(rows)
        if isinstance(value, ufl.Form):
            raise InputError(f"{key}: expected an expression, not an integral; leave out the measure")
        if callable(value):
            return Sampled(value, self.domain.mesh, self.degree, key, self.domain.times)
        # A constant, so that another value compiles nothing.
        return dolfinx.fem.Constant(self.domain.mesh, number(value, key, infinite=self.infinite))

    def _expression(self, value: Expression, key: str) -> Expression:
        mesh = self.domain.mesh
        value = inherited(symbolic.expanded(value), mesh)
        domains = ufl.domain.extract_domains(value)
        if any(domain != mesh.ufl_domain() for domain in domains):
            raise InputError(f"{key}: is defined on another mesh")
        if value.ufl_free_indices or ufl.algorithms.extract_type(value, ufl.Argument):
            raise InputError(f"{key}: must not hold a test function, a trial function or a free index")
        if ufl.algorithms.extract_type(value, ufl.classes.ComplexValue):
            raise InputError(f"{key}: holds a complex number, but fecontrol computes with real ones")
        for terminal in terminals(value):
            if not isinstance(terminal, Symbol) and not any(terminal is kept for kept in self.keep):
                _require_real_values(terminal, key)
            if isinstance(terminal, Stepwise):
                terminal.check_span(self.domain.times, key)
        if self.domain.reading.surplus:
            sampled = [terminal for terminal in terminals(value) if isinstance(terminal, Sampled)]
            value = ufl.replace(value, {data: data.moved(mesh, self.domain.reading.surplus) for data in sampled})
        if not domains:
            # A bare literal would let UFL drop whole terms, and has no mesh to be evaluated on.
            return value + dolfinx.fem.Constant(mesh, np.zeros(value.ufl_shape))
        return resolved(snapshot(value, self.keep), self.domain, key)

    def _by_region(self, values: Mapping[Any, Data], key: str) -> Expression:
        """Later regions override earlier ones, and all of them override "all"."""
        mesh = self.domain.mesh
        pieces = {where: self.convert(value, f"{key}.{where}") for where, value in values.items()}
        shape: Any = max((piece.ufl_shape for piece in pieces.values()), key=len, default=())
        for where, piece in pieces.items():
            if len(shape) == 2 and not piece.ufl_shape:
                pieces[where] = piece * ufl.Identity(shape[0])
            elif piece.ufl_shape != shape:
                raise InputError(f"{key}.{where}: expected {_shape_name(shape)}, as in the other regions")
        result = pieces.pop("all", None)
        uncovered = interior(mesh)
        for where, piece in pieces.items():
            region = locate(mesh, where, key)
            if region.dimension < mesh.topology.dim:
                raise InputError(f"{key}: {where!r} is a boundary, but a region is needed")
            result = piece if result is None else ufl.conditional(region.indicator() > 0.5, piece, result)
            uncovered -= region
        if result is None or ("all" not in values and anywhere(mesh.comm, uncovered.entities.size)):
            raise InputError(f"{key}: the regions do not cover the mesh; give a value for the rest as 'all'")
        return result


def _require_real_values(terminal: Any, key: str) -> None:
    if not isinstance(terminal, dolfinx.fem.Function | dolfinx.fem.Constant):
        raise InputError(f"{key}: holds a UFL symbol without values; use a DOLFINx function or constant")
    if terminal.dtype != np.float64:
        raise InputError(f"{key}: holds values of type {np.dtype(terminal.dtype)}, but fecontrol computes in float64")


def _is_list_of_steps(value: Data, shape: tuple[int, ...] | None) -> TypeGuard[Sequence[dolfinx.fem.Function]]:
    """Whether each entry of a list is a function of the whole shape, so that the list is no vector."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(isinstance(entry, dolfinx.fem.Function) and entry.ufl_shape == shape for entry in value)


def _by_step(functions: Sequence[dolfinx.fem.Function], domain: Domain, key: str) -> Expression:
    if domain.times is None:
        raise InputError(f"{key}: a list of functions stands for the time steps, but the equation is stationary")
    times = domain.times if domain.reading.listed_times is None else domain.reading.listed_times
    steps = len(times) - 1
    if len(functions) != steps:
        hint = "; leave out the one at the first time" if len(functions) == steps + 1 else ""
        raise InputError(f"{key}: expected a function for each of the {steps} steps, not {len(functions)}{hint}")
    space = functions[0].function_space
    if space.mesh is not domain.mesh and not descends(domain.mesh, space.mesh):
        raise InputError(f"{key}: is defined on another mesh")
    for function in functions:
        _require_real_values(function, key)
        if function.function_space.mesh is not space.mesh or function.ufl_element() != space.ufl_element():
            raise InputError(f"{key}: the functions of all steps must lie in one space")
    rows = [function.collapse() if function.function_space.component() else function.copy() for function in functions]
    return inherited(Stepwise(rows[0].function_space, scheme_for(times), rows.__getitem__), domain.mesh)


def _shape_name(shape: tuple[int, ...]) -> str:
    return {0: "a scalar", 1: f"a vector of length {sum(shape)}"}.get(len(shape), f"a matrix of shape {shape}")
