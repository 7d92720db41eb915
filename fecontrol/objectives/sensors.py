"""The misfit to readings at points and instants."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fecontrol.data.symbols import is_open
from fecontrol.data.tables.choices import Choices
from fecontrol.data.tables.headings import METRES, SECONDS
from fecontrol.data.tables.readings import read_readings
from fecontrol.errors import InputError
from fecontrol.fem.points import read_points, samples_at
from fecontrol.fem.subspaces import Component, is_scalar, read_component, subspace
from fecontrol.mesh.arrays import distinct_rows
from fecontrol.mesh.parts import warn
from fecontrol.objectives.base import Integrals, Objective, Variables
from fecontrol.objectives.observations import Observations
from fecontrol.objectives.readings import SensorLog
from fecontrol.parallel import Array, on_first_rank
from fecontrol.text import file_name, naming

KEY = "objective.sensors"
SAME_INSTANT = 1e-9
"""A reading this close to the end of a step, as a share of the step, is taken at that end."""
END_SLACK = 1e-5
"""The share of the time span by which a reading may lie beyond it, since tables round their times to six digits."""


@dataclass(eq=False, slots=True)
class Sensors(Objective):
    """Each reading adds  weight / 2 (y(point, time) - value)^2. A time in (t_(m-1), t_m] sees step m.

    Under dG(1) it sees that step's line at this very time.

    Attributes:
        file: A table of the readings, as `read_measurements` takes it.
        points: In its place, a point for each reading.
        times: With `points`, the time of each reading.
        values: With `points`, the readings.
        weight: A positive number, or one for each reading. One over the variance suits a fit.
        component: The scalar part of an `Equation`'s state that is read.
        column: The column of the values, where the table has several.
        coordinate_columns: As in `read_measurements`.
        time_column: Likewise.
        date_format: Likewise.
        length_unit: Likewise.
        time_unit: Likewise.
        missing: Likewise.
        select: Likewise.
        sheet: Likewise.
        positions: Likewise.

    Example:
        >>> readings = fc.Sensors(points=[0.25, 0.5], values=[0.75, 1])
        >>> solution = fc.Problem(fc.Elliptic(rod), readings, fc.Control(space="scalar")).solve()
        >>> solution.amplitudes.round(6)
        array([8.])
    """

    file: str | Path | None = None
    _: KW_ONLY
    points: ArrayLike | None = None
    times: ArrayLike | None = None
    values: ArrayLike | None = None
    weight: ArrayLike = 1.0
    component: Component = None
    column: str | None = None
    coordinate_columns: Sequence[str] | None = None
    time_column: str | Sequence[str] | None = None
    date_format: str | None = None
    length_unit: str | None = None
    time_unit: str | None = None
    missing: Sequence[float | str] | None = None
    select: Mapping[str, float | str] | None = None
    sheet: str | None = None
    positions: str | Path | None = None

    def integrals(self, variables: Variables) -> Integrals:
        assembler = variables.assembler
        space = subspace(assembler.space, variables.path)
        space = subspace(space, read_component(self.component, space, f"{KEY}.component"))
        if not is_scalar(space):
            raise InputError(f"{KEY}.component: must name a scalar part of the state, which has several")
        readings = self._given(variables) if self.file is None else self._from_file(variables)
        weights = _numbers(self.weight, len(readings.values), f"{KEY}.weight")
        if (weights < 0).any() or not weights.any():
            raise InputError(f"{KEY}.weight: must not be negative, nor zero for all readings")
        steps = _steps(readings, variables)
        used = (steps >= 0) & (weights > 0)
        log = readings.log(weights, np.flatnonzero(used))
        samples = samples_at(log.points, space, KEY, readings.length_hint)
        return Integrals([Observations(samples, log, steps[used], assembler)], convex_quadratic=True)

    def _given(self, variables: Variables) -> "_Readings":
        if self.points is None or self.values is None:
            raise InputError(f"{KEY}: give a file, or points and values")
        for option in fields(Choices):
            if getattr(self, option.name) is not None:
                raise InputError(f"{KEY}.{option.name}: applies to a file, but none is given")
        points = read_points(self.points, variables.mesh, f"{KEY}.points")
        times = None if self.times is None else _numbers(self.times, len(points), f"{KEY}.times")
        return _Readings(points, times, _numbers(self.values, len(points), f"{KEY}.values"))

    def _from_file(self, variables: Variables) -> "_Readings":
        if not (self.points is None and self.times is None and self.values is None):
            raise InputError(f"{KEY}: give a file, or points and values, but not both")
        mesh = variables.mesh
        with naming(KEY):
            path = file_name(self.file)
            choices = Choices.checked(**{option.name: getattr(self, option.name) for option in fields(Choices)})
            readings = on_first_rank(mesh.comm, lambda: _Readings.of_table(path, mesh.geometry.dim, choices))
        for note in readings.notes:
            warn(mesh, f"{path}: {note}")
        return readings


@dataclass(frozen=True)
class _Readings:
    """An entry for each reading, what the user should be told of them, and an ending for an error in their places."""

    points: Array
    times: Array | None
    values: Array
    notes: Sequence[str] = ()
    length_hint: str = ""
    names: Sequence[str] | None = None

    def log(self, weights: Array, used: Array) -> SensorLog:
        """The readings with the indices `used`. Sensors are numbered as they first appear."""
        first, sensors = distinct_rows(self.points[used])
        order = np.argsort(first)
        rows = used[first[order]]
        names = [(self.names[row] if self.names else "") or str(number) for number, row in enumerate(rows)]
        times = np.zeros(len(used)) if self.times is None else self.times[used]
        return SensorLog(names, self.points[rows], np.argsort(order)[sensors], times, self.values[used], weights[used])

    @classmethod
    def of_table(cls, path: Path, dimension: int, choices: Choices) -> "_Readings":
        readings = read_readings(path, dimension, choices)
        if readings.points.shape[1] != dimension:
            raise InputError(f"{path}: sensors need {dimension} coordinates each")
        notes = list(readings.notes)
        hint = ""
        if METRES.get(readings.length_unit, 1) != 1:
            hint = f"; the coordinates are in {readings.length_unit}, so give the unit of the mesh as length_unit"
            notes.append(f"the coordinates are in {readings.length_unit} and are not converted; give length_unit")
        if SECONDS.get(readings.time_unit, 1) != 1:
            notes.append(f"the times are in {readings.time_unit} and are not converted; give time_unit")
        return cls(readings.points, readings.times, readings.values, notes, hint, readings.names)


def _numbers(given: object, count: int, key: str) -> Array:
    wrong = InputError(f"{key}: expected a finite number, or one for each of the {count} readings")
    try:
        numbers = np.array(given)
    except ValueError:
        raise wrong from None
    if numbers.dtype.kind not in "iuf" or numbers.shape not in ((), (count,)) or not np.isfinite(numbers).all():
        raise wrong
    return np.broadcast_to(numbers, count).astype(float)


def _steps(readings: _Readings, variables: Variables) -> Array:
    """The step that each reading sees, or -1 for one at the first time."""
    ends = variables.scope.times
    times = readings.times
    if ends is None:
        if times is not None and np.ptp(times):
            raise InputError(f"{KEY}: the readings have several times, but the equation is stationary")
        return np.zeros(len(readings.values), dtype=int)
    if times is None:
        raise InputError(f"{KEY}: the readings have no times, but the equation depends on time")
    slack = END_SLACK * (ends[-1] - ends[0])
    outside = (times < ends[0] - slack) | (times > ends[-1] + slack)
    if outside.any():
        raise InputError(
            f"{KEY}: the readings span the times {times.min():g} to {times.max():g}, and {outside.sum()} of them lie "
            f"outside the problem's {ends[0]:g} to {ends[-1]:g}"
        )
    rounding = SAME_INSTANT * np.diff(ends).min() + np.spacing(abs(ends).max())
    steps = np.minimum(np.searchsorted(ends, times - rounding) - 1, len(ends) - 2)
    at_start = np.count_nonzero(steps < 0)
    if at_start:
        finding = f"{KEY}: {at_start} readings lie at the first time, which belongs to no step"
        if at_start == len(steps) or is_open(variables.initial):
            raise InputError(f"{finding}; leave them out, or let the problem begin before them")
        warn(variables.mesh, f"{finding}; they are left out, since no control can change the initial value")
    return steps
