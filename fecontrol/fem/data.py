"""Data as users give them (numbers, UFL, functions, callables, a value per region), turned into UFL."""

import inspect
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import dolfinx
import numpy as np
import ufl

from fecontrol.errors import InputError
from fecontrol.fem.parts import interior, locate
from fecontrol.parallel import Array, anywhere, together

type Data = Any
type Expression = ufl.core.expr.Expr


class Time(dolfinx.fem.Constant):
    """The time t, for use in UFL expressions on `mesh`."""

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        super().__init__(mesh, 0.0)


class Refreshed(dolfinx.fem.Function):
    """Data that a kernel cannot evaluate itself. If they are `timed`, they are sampled anew at each time."""

    timed: bool

    def sample(self, time: float, into: dolfinx.fem.Function) -> None:
        raise NotImplementedError


class Sampled(Refreshed):
    """The cellwise interpolant of a NumPy callable f(x) or f(x, t).

    The nodes are drawn a hair into their cell, so data that jump across a facet are taken from the right side.
    """

    def __init__(self, source: Callable[..., Array], mesh: dolfinx.mesh.Mesh, degree: int, key: str) -> None:
        self.source, self.degree, self.key = source, degree, key
        self.timed = required_arguments(source) > 1 or getattr(source, "times", None) is not None
        scalars = dolfinx.fem.functionspace(mesh, ("DG", degree))
        points, nodes = scalars.tabulate_dof_coordinates(), scalars.dofmap.list
        points[nodes] += 1e-10 * (points[nodes].mean(axis=1, keepdims=True) - points[nodes])
        self.points = np.ascontiguousarray(points.T)
        values = self._values(mesh, 0.0)
        super().__init__(dolfinx.fem.functionspace(mesh, ("DG", degree, values.shape[1:])))
        self.x.array[:] = values.ravel()

    def sample(self, time: float, into: dolfinx.fem.Function) -> None:
        into.x.array[:] = self._values(self.function_space.mesh, time).ravel()

    def _values(self, mesh: dolfinx.mesh.Mesh, time: float) -> Array:
        count = self.points.shape[1]

        def spread(value: Any) -> Array:
            if isinstance(value, list | tuple) or np.ndim(value) > 1:
                return np.array([spread(component) for component in value])
            return np.broadcast_to(np.asarray(value, dtype=float), count)

        with together(mesh.comm):
            try:
                values = self.source(self.points, time) if self.timed else self.source(self.points)
                return np.moveaxis(spread(values), -1, 0)
            except Exception as error:
                raise InputError(f"{self.key}: the callable failed on points of shape (3, n): {error!r}") from error


def field(
    value: Data, mesh: dolfinx.mesh.Mesh, key: str, degree: int, shape: tuple[int, ...] | None = ()
) -> Expression:
    """`value` as a UFL expression of `shape` (None: any). Callables are interpolated with `degree`."""
    result = _convert(value, mesh, key, degree)
    if shape is None or result.ufl_shape == shape:
        return result
    if result.ufl_shape == () and (shape == (1,) or (isinstance(value, Real) and len(shape) == 1)):
        return ufl.as_vector([result] * shape[0])
    raise InputError(f"{key}: expected {_shape_name(shape)}, not {_shape_name(result.ufl_shape)}")


def number(value: Any, key: str, *, at_least: float = -np.inf, infinite: bool = False) -> float:
    if isinstance(value, dolfinx.fem.Constant) and value.ufl_shape == ():
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{key}: expected a number, not {value!r}")
    result = float(value)
    if np.isnan(result) or (np.isinf(result) and not infinite):
        raise InputError(f"{key}: {result} is not finite")
    if result < at_least:
        raise InputError(
            f"{key}: must {'not be negative' if at_least == 0 else f'be at least {at_least:g}'}, but is {result:g}"
        )
    return result


def integer(value: Any, key: str, lowest: int, highest: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise InputError(f"{key}: expected a whole number from {lowest} to {highest}, not {value!r}")
    return int(value)


def is_number(value: Expression) -> bool:
    """Whether converted data are one number in all of space and time, and so need no kernel."""
    return type(value) is dolfinx.fem.Constant and not value.ufl_shape


def required_arguments(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return 1
    return sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)


def terminals(item: Any) -> list[Any]:
    """The functions and constants in a form or an expression."""
    if isinstance(item, ufl.Form):  # which remembers them
        return [*item.coefficients(), *item.constants()]
    found = ufl.algorithms.extract_type(item, (ufl.Coefficient, ufl.Constant))
    return sorted(found, key=lambda terminal: (isinstance(terminal, ufl.Constant), terminal.count()))


def depends(item: Any, *functions: Any) -> bool:
    return any(found is function for found in terminals(item) for function in functions)


def _convert(value: Data, mesh: dolfinx.mesh.Mesh, key: str, degree: int) -> Expression:
    if isinstance(value, ufl.classes.Condition):
        value = ufl.conditional(value, 1.0, 0.0)
    if isinstance(value, ufl.core.expr.Expr):
        domains = ufl.domain.extract_domains(value)
        if any(domain != mesh.ufl_domain() for domain in domains):
            raise InputError(f"{key}: is defined on another mesh")
        # A bare literal would let UFL drop whole terms, and has no mesh to be evaluated on.
        return value if domains else value + dolfinx.fem.Constant(mesh, np.zeros(value.ufl_shape))
    if isinstance(value, Mapping):
        return _by_region(value, mesh, key, degree)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        rows = [_convert(row, mesh, key, degree) for row in value]
        if len({row.ufl_shape for row in rows}) != 1:
            raise InputError(f"{key}: the rows are missing or differ in length")
        return ufl.as_tensor(rows)
    if callable(value):
        return Sampled(value, mesh, degree, key)
    # A constant, so that another value compiles nothing.
    return dolfinx.fem.Constant(mesh, number(value, key))


def _by_region(values: Mapping[Any, Data], mesh: dolfinx.mesh.Mesh, key: str, degree: int) -> Expression:
    """Later regions override earlier ones, and all of them override "all"."""
    pieces = {where: _convert(value, mesh, f"{key}.{where}", degree) for where, value in values.items()}
    shape: Any = max((piece.ufl_shape for piece in pieces.values()), key=len, default=())
    for where, piece in pieces.items():
        if len(shape) == 2 and not piece.ufl_shape:
            pieces[where] = piece * ufl.Identity(shape[0])
        elif piece.ufl_shape != shape:
            raise InputError(f"{key}.{where}: expected {_shape_name(shape)}, as in the other regions")
    result, uncovered = pieces.pop("all", None), interior(mesh)
    for where, piece in pieces.items():
        region = locate(mesh, where, key)
        if region.on_boundary:
            raise InputError(f"{key}: {where!r} is a boundary, but a region is needed")
        result = piece if result is None else ufl.conditional(region.indicator() > 0.5, piece, result)
        uncovered -= region
    if result is None or ("all" not in values and anywhere(mesh.comm, uncovered.entities.size)):
        raise InputError(f"{key}: the regions do not cover the mesh; give a value for the rest as 'all'")
    return result


def _shape_name(shape: tuple[int, ...]) -> str:
    return {0: "a scalar", 1: f"a vector of length {sum(shape)}"}.get(len(shape), f"a matrix of shape {shape}")
