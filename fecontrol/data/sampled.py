"""Data that a kernel cannot evaluate itself, and that therefore reach it as functions which are filled anew."""

import inspect
import logging
import zlib
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import dolfinx
import numpy as np

from fecontrol.errors import InputError
from fecontrol.fem.inheritance import Inheritor
from fecontrol.parallel import Array, anywhere, largest, together
from fecontrol.time.scheme import TimeScheme
from fecontrol.time.terminals import Refreshed

TIME_ROUNDING = 1e-9
"""Two spans of time whose ends differ by this share of their length are the same."""
LEAST_INSET = 1e-10
"""The share of the way to its cell's centre by which a node is moved, where rounding asks for no more."""
GREATEST_INSET = 1e-2
"""A cell that would need more is barely resolved by its coordinates."""
INSET_IN_ROUNDINGS = 64
"""How many roundings of a coordinate the inset spans, which leaves room for oblique facets and the user's formula."""
RECORDED_BYTES = 2**28
"""How much of a callable's values a rank keeps for a snapshot. Of the rest it keeps checksums."""
TIME_NAMES = ("t", "time")
"""A second argument with a default is the time only under these names; `lambda x, k=k: ...` binds a parameter."""


class Sampled(Refreshed):
    """The cellwise interpolant of a NumPy callable f(x) or f(x, t), for a problem whose steps end at `times`.

    The nodes are drawn a hair into their cell, so data that jump across a facet are taken from the right side.
    """

    def __init__(self, source: Any, mesh: dolfinx.mesh.Mesh, degree: int, key: str, times: Array | None = None) -> None:
        self._source = source
        self._key = key
        self._times = times
        self._comm = mesh.comm
        self._recorded: dict[float, Array] = {}
        self._checksums: dict[float, int] = {}
        self.timed = _takes_time(source, stationary=times is None)
        if self.timed and times is not None and _is_measured(source):
            source.check_times(times[0], times[-1])
        scalars = dolfinx.fem.functionspace(mesh, ("DG", degree))
        points = scalars.tabulate_dof_coordinates()
        nodes = points[scalars.dofmap.list]
        points[scalars.dofmap.list] += _insets(mesh)[:, None, None] * (nodes.mean(axis=1, keepdims=True) - nodes)
        self._points = np.ascontiguousarray(points.T)
        # The shape is learnt inside the time span, since a series need not reach beyond it.
        self._shape: tuple[int, ...] | None = None
        values = self._values(0.0 if times is None else (times[0] + times[1]) / 2)
        self._shape = values.shape[1:]
        if len(set(mesh.comm.allgather(self._shape))) > 1:
            raise InputError(f"{key}: the callable returns values of different shapes on different ranks")
        super().__init__(dolfinx.fem.functionspace(mesh, ("DG", degree, self._shape)))
        self.x.array[:] = values.ravel()

    def moved(self, mesh: dolfinx.mesh.Mesh, surplus: int = 0) -> "Sampled":
        """The callable's interpolant on another `mesh`, or of a degree that is higher by a `surplus`."""
        return Sampled(self._source, mesh, self.ufl_element().degree + surplus, self._key, self._times)

    def sample(self, time: float, into: dolfinx.fem.Function) -> None:
        if time in self._recorded:
            into.x.array[:] = self._recorded[time]
            return
        into.x.array[:] = self._values(time).ravel()
        if time in self._checksums and anywhere(self._comm, zlib.crc32(into.x.array) != self._checksums[time]):
            raise InputError(
                f"{self._key}: the callable no longer gives the values that this result was computed with, and they "
                "were too many to keep; bind its parameters, as in lambda x, t, k=k: ..."
            )

    def record(self, times: Iterable[float]) -> None:
        if not self.timed or _is_measured(self._source):
            return
        room = RECORDED_BYTES // max(1.0, largest(self._comm, self.x.array.nbytes))
        for time in times:
            if time in self._recorded or time in self._checksums:
                continue
            values = np.array(self._values(time), order="C").ravel()
            if len(self._recorded) < room:
                self._recorded[time] = values
            else:
                self._checksums[time] = zlib.crc32(values)

    def _values(self, time: float) -> Array:
        """A row for each node."""
        # A copy, since the callable may shift its argument in place and is called again.
        arguments = (self._points.copy(), time) if self.timed else (self._points,)
        with together(self._comm):
            try:
                values = np.moveaxis(_spread(self._source(*arguments), self._points.shape[1]), -1, 0)
            except Exception as error:
                raise InputError(f"{self._key}: the callable failed on points of shape (3, n): {error!r}") from error
            if self._shape not in (None, values.shape[1:]):
                raise InputError(f"{self._key}: the shape of the callable's values changes with time")
        return values


class Stepwise(Refreshed):
    """Data that are a trajectory of a `scheme`. `in_row` returns a row's function of `space`."""

    timed = True

    def __init__(
        self, space: dolfinx.fem.FunctionSpace, scheme: TimeScheme, in_row: Callable[[int], dolfinx.fem.Function]
    ) -> None:
        super().__init__(space)
        self._scheme = scheme
        self._in_row = in_row
        self._warned = False

    def sample(self, time: float, into: dolfinx.fem.Function) -> None:
        into.x.array[:] = self._scheme.value_at(time, lambda row: self._in_row(row).x.array)

    def moved(self, mesh: dolfinx.mesh.Mesh) -> "Stepwise":
        """The same data on a `mesh` that descends from their own."""
        inherit = Inheritor(self.function_space, mesh)
        in_row = lru_cache(self._scheme.stages)(lambda row: inherit(self._in_row(row)))
        return Stepwise(inherit.space, self._scheme, in_row)

    def check_span(self, times: Array | None, key: str) -> None:
        """Warn if a problem's steps reach beyond those of the data."""
        if times is None or self._scheme.times is None or self._warned:
            return
        first, last = self._scheme.times[[0, -1]]
        rounding = TIME_ROUNDING * (last - first)
        self._warned = times[0] < first - rounding or times[-1] > last + rounding
        if self._warned and self.function_space.mesh.comm.rank == 0:
            logging.getLogger("fecontrol").warning(
                f"{key}: is known from t = {first:g} to {last:g} only, and keeps its first and last values outside"
            )


def inset(mesh: dolfinx.mesh.Mesh) -> float:
    """The share of the way to the centre that takes a point on any cell's boundary safely into the cell.

    It is a power of ten, so that kernels which are compiled for such points serve many meshes.
    """
    needed = max(largest(mesh.comm, _insets(mesh)), LEAST_INSET)
    return float(10.0 ** np.ceil(np.log10(needed)))


def positional_parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a compiled function, which is taken for one of a single argument
        return [inspect.Parameter("x", inspect.Parameter.POSITIONAL_ONLY)]
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return [parameter for parameter in parameters if parameter.kind in kinds]


def _takes_time(source: Any, stationary: bool) -> bool:
    if _is_measured(source):
        return source.times is not None and len(source.times) > 1
    if getattr(source, "times", None) is not None:
        return True
    parameters = positional_parameters(source)
    if len(parameters) < 2:
        return False
    second = parameters[1]
    return second.default is second.empty or (second.name in TIME_NAMES and not stationary)


def _is_measured(source: Callable[..., Array]) -> bool:
    """Whether the callable is a table of readings, which never changes."""
    return hasattr(source, "times") and hasattr(source, "check_times")


def _insets(mesh: dolfinx.mesh.Mesh) -> Array:
    """The inset of each cell, ghosts included. Far from the origin, a fixed one would vanish in rounding."""
    shares = np.full(len(mesh.geometry.dofmaps[0]), LEAST_INSET)
    for axis in range(mesh.geometry.dim):
        coordinates = mesh.geometry.x[:, axis][mesh.geometry.dofmaps[0].T]
        extents = np.ptp(coordinates, axis=0)
        roundings = INSET_IN_ROUNDINGS * np.spacing(abs(coordinates).max(axis=0))
        # A surface's cell may have no extent along an axis.
        needed = np.divide(roundings, extents, out=np.zeros_like(extents), where=extents > roundings)
        np.maximum(shares, needed, out=shares)
    return np.minimum(shares, GREATEST_INSET)


def _spread(value: Any, count: int) -> Array:
    """A callable's result with the `count` points along the last axis, also where it gave a number."""
    if isinstance(value, list | tuple) or np.ndim(value) > 1:
        return np.array([_spread(component, count) for component in value])
    if value is None:
        raise TypeError("it returned None")
    if np.iscomplexobj(value):
        raise TypeError("its values are complex")
    return np.broadcast_to(np.asarray(value, dtype=float), count)
