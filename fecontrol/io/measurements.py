"""Measured values from a CSV file, as a function of space and time."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from fecontrol.errors import InputError, suggestion
from fecontrol.io.mesh_arrays import distinct_rows
from fecontrol.io.scattered import Interpolation
from fecontrol.io.tables import Table, parse_table, without_unit
from fecontrol.io.text import naming, read_text
from fecontrol.parallel import Array, largest, on_first_rank, smallest, total

UNIT_MISMATCH = 50  # data this many times larger than the mesh, or four times that smaller, are in other units

log = logging.getLogger("fecontrol")


def read_measurements(path: str | Path, mesh: dolfinx.mesh.Mesh, *, column: str | None = None) -> "Measurements":
    """Read a CSV file with the columns x[, y[, z]], optionally t or time, and values, and check it against `mesh`.

    `column` names the values where the file has several.
    """
    records = on_first_rank(mesh.comm, lambda: _read(Path(path), mesh.geometry.dim, column))
    measurements = Measurements(Path(path), mesh.comm, *records)
    measurements._check_points(mesh)
    return measurements


class Measurements:
    """Piecewise linear in space and time between the readings, and the nearest value beyond them.

    A sensor takes part from its first reading to its last; gaps between them are bridged in time.
    """

    def __init__(self, path: Path, comm: MPI.Comm, points: Array, times: Array | None, values: Array) -> None:
        self._path, self._comm = path, comm
        self._times, instants = np.unique(np.zeros(len(values)) if times is None else times, return_inverse=True)
        self.times: Array | None = None if times is None else self._times
        first, sensors = distinct_rows(points)
        self._sensors = points[first]

        # Readings are sorted by sensor, then by time; repeated ones are averaged.
        self._keys, repeats = np.unique(sensors * len(self._times) + instants, return_inverse=True)
        self._values = np.bincount(repeats, values) / np.bincount(repeats)
        if differing := np.count_nonzero(~np.isclose(self._values[repeats], values, rtol=1e-12, atol=0)):
            self._warn(f"{differing} readings repeat a point with another value; their mean is used")
        sensors, self._instants = np.divmod(self._keys, len(self._times))
        starts = np.searchsorted(sensors, np.arange(len(first) + 1))
        self._first, self._last = self._instants[starts[:-1]], self._instants[starts[1:] - 1]

        self._interpolations: dict[bytes, Interpolation] = {}  # by the set of sensors
        self._matrices: dict[bytes, Any] = {}  # likewise, for the last targets
        self._targets = np.empty((0, points.shape[1]))

    def __call__(self, x: Array, t: float | None = None) -> Array:
        """The values at the points `x`, of shape (3, n), and at time `t`. There is no communication."""
        if t is None and len(self._times) > 1:
            raise InputError(f"{self._path}: the data depend on time, but they are used where there is none")
        targets = np.asarray(x, dtype=float)[: self._sensors.shape[1]].T
        if not len(targets):
            return np.empty(0)
        if not np.array_equal(targets, self._targets):
            self._targets, self._matrices = targets.copy(order="K"), {}
        later = min(int(np.searchsorted(self._times, t or 0.0)), len(self._times) - 1)
        if t is None or later == 0 or t >= self._times[later]:
            return self._at_instant(later)
        share = (t - self._times[later - 1]) / (self._times[later] - self._times[later - 1])
        return (1 - share) * self._at_instant(later - 1) + share * self._at_instant(later)

    def check_times(self, start: float, end: float) -> None:
        """Warn if the readings do not span the time from `start` to `end`, and refuse them if they miss it."""
        if self.times is None:
            return
        first, last, slack = self.times[0], self.times[-1], 1e-5 * (end - start)
        spans = f"the data span the times {first:g} to {last:g}, and the problem {start:g} to {end:g}"
        if first > end + slack or last < start - slack:
            raise InputError(f"{self._path}: {spans}; check their unit and origin")
        if first > start + slack or last < end - slack:
            self._warn(f"{spans}; the nearest readings are held beyond their span")

    def _at_instant(self, instant: int) -> Array:
        sensors = self._active(instant)
        keys = sensors * len(self._times) + instant
        before, after = np.searchsorted(self._keys, keys, side="right") - 1, np.searchsorted(self._keys, keys)
        start, end = self._times[self._instants[before]], self._times[self._instants[after]]
        share = (self._times[instant] - start) / np.where(end > start, end - start, 1)
        matrix = _cached(self._matrices, sensors, lambda: self._interpolation(sensors).matrix(self._targets))
        return matrix @ ((1 - share) * self._values[before] + share * self._values[after])

    def _active(self, instant: int) -> Array:
        return np.flatnonzero((self._first <= instant) & (instant <= self._last))

    def _interpolation(self, sensors: Array) -> Interpolation:
        return _cached(self._interpolations, sensors, lambda: Interpolation(self._sensors[sensors]))

    def _check_points(self, mesh: dolfinx.mesh.Mesh) -> None:
        comm = mesh.comm
        vertices = mesh.geometry.x[: mesh.geometry.index_map().size_local, : mesh.geometry.dim]
        lower, upper = (np.array([bound(comm, axis) for axis in vertices.T]) for bound in (smallest, largest))
        size, spread = np.linalg.norm(upper - lower), np.linalg.norm(np.ptp(self._sensors, axis=0))
        near = np.linalg.norm(self._sensors - self._sensors.clip(lower, upper), axis=1) <= size
        least, most = self._sensors.min(axis=0), self._sensors.max(axis=0)
        apart = np.linalg.norm(np.maximum(np.maximum(least - upper, lower - most), 0)) > size
        if apart or (spread > UNIT_MISMATCH * size and near.sum() <= 1) or 0 < 4 * UNIT_MISMATCH * spread < size:
            boxes = f"the data span {_box(least, most)}, but the mesh {_box(lower, upper)}"
            raise InputError(f"{self._path}: {boxes}; check their unit and origin")

        # The time with the fewest sensors stands for the worst.
        instants = np.arange(len(self._times))
        started, ended = (
            np.searchsorted(np.sort(self._first), instants, "right"),
            np.searchsorted(np.sort(self._last), instants),
        )
        sparsest = int(np.argmin(started - ended))
        sensors = self._active(sparsest)
        gaps = self._interpolation(sensors).gaps(vertices)
        share, distance = total(comm, len(gaps)) / total(comm, len(vertices)), largest(comm, gaps)
        if share:
            when = f" at time {self._times[sparsest]:g}" * (len(sensors) < len(self._sensors))
            self._warn(
                f"the data do not cover the mesh{when}: {100 * share:.3g}% of its vertices lie outside them, "
                f"up to {distance:.3g} from a data point, and take the nearest value"
            )

    def _warn(self, message: str) -> None:
        if self._comm.rank == 0:
            log.warning(f"{self._path}: {message}")


def _cached[T](cache: dict[bytes, T], sensors: Array, build: Callable[[], T]) -> T:
    """Keep what was built for the last few sets of sensors."""
    key = sensors.tobytes()
    cache[key] = cache.pop(key) if key in cache else build()
    if len(cache) > 16:
        del cache[next(iter(cache))]
    return cache[key]


def _box(lower: Array, upper: Array) -> str:
    return " x ".join(f"[{low:g}, {high:g}]" for low, high in zip(lower, upper, strict=True))


def _read(path: Path, dimension: int, column: str | None) -> tuple[Array, Array | None, Array]:
    """The point, time and value of each reading."""
    text = read_text(path)
    with naming(path):
        table = parse_table(text, key="x")
        axes, time, value = _roles(table, dimension, column)
        columns = [*axes, *time, value]
        numbers = table.numbers(columns)
        present = ~np.isnan(numbers[:, -1])
        if not present.any():
            raise InputError(f"column '{table.headings[value]}' has no values")
        for row, index in np.argwhere(np.isnan(numbers) & present[:, None]):
            raise InputError(f"{table.place(row, columns[index])} is not a number, but the line has a value")
        numbers = numbers[present]
        for index in range(dimension, len(axes)):
            if np.ptp(numbers[:, index]) > 1e-10 * np.ptp(numbers[:, :dimension], axis=0).max():
                raise InputError(f"column '{table.headings[axes[index]]}' varies, but the mesh is {dimension}D")
    if not present.all():
        log.warning(
            f"{path}: skipped {np.sum(~present)} lines without a value, first line {table.lines[present.argmin()]}"
        )
    return numbers[:, :dimension], numbers[:, -2] if time else None, numbers[:, -1]


def _roles(table: Table, dimension: int, column: str | None) -> tuple[list[int], list[int], int]:
    """Which columns hold the coordinates, the time (none or one) and the values."""
    names = table.names
    free = [index for index, name in enumerate(names) if name]

    def take(wanted: str, *, exact: bool = False) -> list[int]:
        spellings = [table.headings, names] if exact else [table.headings, names, [name.casefold() for name in names]]
        for spelling, word in zip(spellings, (wanted, wanted, without_unit(wanted).casefold()), strict=False):
            found = [index for index in free if spelling[index] == word]
            if len(found) > 1:
                raise InputError(f"{len(found)} columns are named '{wanted}'")
            if found:
                free.remove(found[0])
                return found
        return []

    axes = [index for axis in "xyz"[:dimension] for index in take(axis)]
    if len(axes) < dimension:
        raise InputError(
            f"a {dimension}D mesh needs the columns {', '.join('xyz'[:dimension])}; found {', '.join(names):.200}"
        )
    chosen = [] if column is None else take(str(column))
    if column is not None and not chosen:
        raise InputError(
            f"there is no column of values '{column}'; {suggestion(str(column), [names[i] for i in free])}"
        )
    time = take("time") or take("t", exact=True)
    free = [index for index in free if table.has_numbers(index)]
    if chosen or len(free) > 1:  # a last column is the values, even if it is called y, z or T
        axes += [index for axis in "xyz"[dimension:] for index in take(axis)]
    if not time and (chosen or len(free) > 1) and "T" in (names[index] for index in free):
        # T is as often a temperature as a time; only a time makes points recur.
        if len(set(zip(*(table.columns[axis] for axis in axes), strict=True))) < len(table.lines):
            time = take("T")
        elif chosen and names[axes[0]] == "X":
            raise InputError("column 'T' may or may not be the time; name it 'time', or something else")
    if not chosen and len(free) != 1:
        several = f"choose one with `column`: {', '.join(names[index] for index in free):.200}"
        raise InputError(
            f"there are several columns of values; {several}" if free else "no column holds numeric values"
        )
    return axes, time, (chosen or free)[0]
