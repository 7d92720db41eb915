"""Measured values from a table, as a function of space and time."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import dolfinx
import numpy as np

from fecontrol.data.series import SensorSeries
from fecontrol.data.tables.choices import Choices
from fecontrol.data.tables.headings import METRES, SECONDS
from fecontrol.data.tables.readings import read_readings
from fecontrol.data.tables.repeats import count_mergeable_repeats
from fecontrol.errors import InputError
from fecontrol.parallel import Array, largest, on_first_rank, smallest, total
from fecontrol.text import file_name, naming

TOO_LARGE = 50
"""Data that extend this many times as far as the mesh are taken to be in another unit."""
TOO_SMALL = 200
"""So are data that the mesh exceeds by this factor. It is larger, since sensors may cover only a part of the mesh."""
SAME_SIZE = 2
"""Extents within this factor are in one unit. The closest units, inch and centimetre, differ by more."""
OTHER_MAGNITUDE = 10
"""A missing conversion is refused only if it would change the data by at least this factor."""
TIME_SLACK = 1e-5
"""The share of the problem's span that the data may miss, since tables often round their times to six digits."""

log = logging.getLogger("fecontrol")


def read_measurements(
    path: str | Path,
    mesh: dolfinx.mesh.Mesh,
    *,
    column: str | None = None,
    coordinate_columns: Sequence[str] | None = None,
    time_column: str | Sequence[str] | None = None,
    date_format: str | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    missing: Sequence[float | str] | None = None,
    select: Mapping[str, float | str] | None = None,
    sheet: str | None = None,
    positions: str | Path | None = None,
    average: bool = False,
) -> "Measurements":
    """Read a table of coordinates, optionally times, and values, as a callable of `x` and `t` that serves as data.

    Args:
        path: An xlsx workbook or a text table, such as a CSV file or the export of a logger, COMSOL, Ansys or ParaView.
        mesh: The mesh that the data are checked against.
        column: The column of the values, where the table has several.
        coordinate_columns: One name for each axis of the mesh, where they are not x, y and z in a usual spelling.
            An empty list means that the data depend on time alone.
        time_column: The column of the times, or a list of those that hold the parts of a date and its clock time.
            Dates and clock times count in seconds from the first reading.
        date_format: The format of the dates, with or without their clock times, in the codes of `strptime`.
        length_unit: The unit of the mesh, such as "m". Coordinates are converted to it from the unit that the file
            states. Without it they are taken as they stand.
        time_unit: The unit of the problem's time, such as "s", likewise.
        missing: The numbers or words that stand for no value, such as [-9999].
        select: Keeps the rows that have these entries, such as {"run": 2}.
        sheet: The name of a workbook's sheet, where several hold such a table.
        positions: For a table that knows its sensors by name, mostly with a column for each, a second one with their
            names and coordinates. It may be the same workbook.
        average: Whether to average readings at one point and time even if another column tells them apart.

    Example:
        >>> if rod.comm.rank == 0:
        ...     np.savetxt("target.csv", [[0, 20], [0.5, 30], [1, 20]], delimiter=",", header="x,temperature")
        >>> measured = fc.read_measurements("target.csv", rod)
        >>> measured(np.array([[0.25], [0], [0]]))
        array([25.])
        >>> objective = fc.Tracking(state=measured)
    """
    path = file_name(path)
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"mesh: expected a DOLFINx mesh, not {type(mesh).__name__}")
    if not isinstance(average, bool):
        raise InputError(f"average: expected true or false, not {average!r:.60}")
    choices = Choices.checked(
        column=column,
        coordinate_columns=coordinate_columns,
        time_column=time_column,
        date_format=date_format,
        length_unit=length_unit,
        time_unit=time_unit,
        missing=missing,
        select=select,
        sheet=sheet,
        positions=positions,
    )
    contents = on_first_rank(mesh.comm, lambda: _read(path, mesh.geometry.dim, choices, average))
    return Measurements(path, mesh, contents)


class _Contents(NamedTuple):
    """The part of a table's `Readings` that every rank needs."""

    points: Array
    times: Array | None
    values: Array
    length_unit: str
    time_unit: str


def _read(path: Path, dimension: int, choices: Choices, average: bool) -> _Contents:
    readings = read_readings(path, dimension, choices)
    if not average:
        with naming(path):
            repeats = count_mergeable_repeats(readings)
        if repeats:
            log.warning(f"{path}: {repeats} readings repeat a point with another value; their mean is used")
    for note in readings.notes:
        log.warning(f"{path}: {note}")
    return _Contents(readings.points, readings.times, readings.values, readings.length_unit, readings.time_unit)


class Measurements:
    """A table of readings as a function of space and time, from `read_measurements`. It serves wherever data do.

    It is piecewise linear in space and time between the readings, and takes the nearest value beyond them.
    A sensor takes part from its first reading to its last; gaps between them are bridged in time.

    Attributes:
        times: The distinct times of the readings in increasing order, or None if the table has none.

    Example:
        >>> if rod.comm.rank == 0:
        ...     np.savetxt("inlet.csv", [[0, 20], [60, 80]], delimiter=",", header="time,temperature")
        >>> inlet = fc.read_measurements("inlet.csv", rod, coordinate_columns=[])
        >>> inlet.times
        array([ 0., 60.])
        >>> inlet(np.zeros((3, 1)), t=30)
        array([50.])
    """

    def __init__(self, path: Path, mesh: dolfinx.mesh.Mesh, contents: _Contents) -> None:
        self._path = path
        self._comm = mesh.comm
        self._time_unit = contents.time_unit
        self._warnings: set[str] = set()
        points = contents.points
        uniform = points.shape[1] == 0
        if uniform:  # The value of a single sensor holds everywhere.
            points = np.zeros((len(points), 1))
        self._series = SensorSeries(points, contents.times, contents.values)
        self.times: Array | None = None
        if contents.times is not None:
            self.times = self._series.times

        if len(self._series.times) > 1 and SECONDS.get(self._time_unit, 1) != 1:
            self._warn(
                f"the times are in {self._time_unit} and are not converted; give the problem's unit as time_unit"
            )
        if not uniform:
            vertices = mesh.geometry.x[: mesh.geometry.index_map().size_local, : mesh.geometry.dim]
            self._check_extent(vertices, contents.length_unit)
            self._check_coverage(vertices)

    def __call__(self, x: Array, t: float | None = None) -> Array:
        """The values at some points. There is no communication.

        Args:
            x: The points, of shape (3, n).
            t: The time, which steady data do not need.
        """
        if t is None and len(self._series.times) > 1:
            raise InputError(f"{self._path}: the data depend on time, but they are used where there is none")
        dimension = self._series.sensors.shape[1]
        return self._series.at(np.asarray(x, dtype=float)[:dimension].T, t)

    def check_times(self, start: float, end: float) -> None:
        """Warn if the readings do not span the time of a problem, and refuse them if they miss it.

        Args:
            start: The time at which the problem starts.
            end: The time at which it ends.
        """
        if self.times is None or len(self.times) == 1:  # One snapshot holds for all times.
            return
        first = self.times[0]
        last = self.times[-1]
        slack = TIME_SLACK * (end - start)
        spans = f"the data span the times {first:g} to {last:g}, and the problem {start:g} to {end:g}"
        if _fits_only_converted(last - first, end - start, SECONDS.get(self._time_unit, 1)):
            raise InputError(f"{self._path}: {spans}; they are in {self._time_unit}, so give time_unit to convert them")
        if first > end + slack or last < start - slack:
            raise InputError(f"{self._path}: {spans}; check their unit and origin")
        if first > start + slack or last < end - slack:
            self._warn(f"{spans}; the nearest readings are held beyond their span")

    def _check_extent(self, vertices: Array, unit: str) -> None:
        """Refuse sensors whose place or extent shows that they are in other units than the mesh."""
        sensors = self._series.sensors
        mesh_box = _Box(
            np.array([smallest(self._comm, axis) for axis in vertices.T]),
            np.array([largest(self._comm, axis) for axis in vertices.T]),
        )
        data_box = _Box(sensors.min(axis=0), sensors.max(axis=0))
        metres = METRES.get(unit, 1)
        advice = "give the unit of the mesh as length_unit"
        if _misplaced(sensors, data_box, mesh_box) or _fits_only_converted(data_box.size, mesh_box.size, metres):
            remedy = f"they are in {unit}, so {advice}" if unit else "check their unit and origin"
            raise InputError(f"{self._path}: the data span {data_box}, but the mesh {mesh_box}; {remedy}")
        if metres != 1 and not _same_size(data_box.size, mesh_box.size):
            self._warn(f"the coordinates are in {unit} and are not converted; {advice}")

    def _check_coverage(self, vertices: Array) -> None:
        """Warn of vertices outside the sensors. The time with the fewest sensors stands for the worst."""
        series = self._series
        instant = series.sparsest_instant()
        active = series.active(instant)
        gaps = series.interpolation(active).gaps(vertices)
        share = total(self._comm, len(gaps)) / total(self._comm, len(vertices))
        distance = largest(self._comm, gaps)
        if share == 0:
            return
        when = ""
        if len(active) < len(series.sensors):
            when = f" at time {series.times[instant]:g}"
        self._warn(
            f"the data do not cover the mesh{when}: {100 * share:.3g}% of its vertices lie outside them, "
            f"up to {distance:.3g} from a data point, and take the nearest value"
        )

    def _warn(self, message: str) -> None:
        if self._comm.rank == 0 and message not in self._warnings:
            self._warnings.add(message)
            log.warning(f"{self._path}: {message}")


class _Box(NamedTuple):
    lower: Array
    upper: Array

    @property
    def size(self) -> float:
        """The length of the diagonal."""
        return float(np.linalg.norm(self.upper - self.lower))

    def __str__(self) -> str:
        return " x ".join(f"[{low:g}, {high:g}]" for low, high in zip(self.lower, self.upper, strict=True))


def _misplaced(sensors: Array, data: _Box, mesh: _Box) -> bool:
    """Whether the sensors are far from the mesh, or spread far too widely or too narrowly for it."""
    separation = np.maximum(np.maximum(data.lower - mesh.upper, mesh.lower - data.upper), 0)
    if np.linalg.norm(separation) > mesh.size:
        return True
    # A wide survey is of use if several of its sensors lie near the mesh.
    near = np.linalg.norm(sensors - sensors.clip(mesh.lower, mesh.upper), axis=1) <= mesh.size
    if data.size > TOO_LARGE * mesh.size and near.sum() <= 1:
        return True
    return 0 < TOO_SMALL * data.size < mesh.size


def _same_size(extent: float, wanted: float) -> bool:
    return wanted / SAME_SIZE <= extent <= wanted * SAME_SIZE


def _fits_only_converted(extent: float, wanted: float, factor: float) -> bool:
    """Whether data have the `wanted` extent in SI units, and one of another magnitude as they stand."""
    if 1 / OTHER_MAGNITUDE < factor < OTHER_MAGNITUDE:
        return False
    return _same_size(extent * factor, wanted)
