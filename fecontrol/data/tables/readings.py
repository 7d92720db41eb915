"""The readings of a table as numbers: where, when and what. Nothing is merged or interpolated here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fecontrol.data.tables.choices import Choices
from fecontrol.data.tables.columns import Roles, find_roles, named_column
from fecontrol.data.tables.exports import parse_table, stack_parameters
from fecontrol.data.tables.headings import DATES, METRES, SECONDS, TIMESTAMPS, letters, names_label, names_sensor
from fecontrol.data.tables.positions import Positions
from fecontrol.data.tables.sources import table_in
from fecontrol.data.tables.table import LARGEST, LOOKS_NUMERIC, MISSING, Table, comparable
from fecontrol.data.tables.timestamps import DAY, elapsed_seconds, is_compact, looks_like_date
from fecontrol.errors import InputError
from fecontrol.mesh.arrays import distinct_rows
from fecontrol.parallel import Array
from fecontrol.text import naming

OVERLOAD_CODES = (9.9e37, 9.91e37, 9.96921e36, 3.40282e38, np.finfo(float).max)
"""Of either sign: the overload and the NaN of SCPI instruments, NetCDF's fill value, and the largest floats."""
SUSPECT_CODES = (
    *(-99, -99.9, -99.99, 888.88, 999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 99999, 999999, 32767, -32768),
    *(1e30, 1e31, 1e35, 1e36, 1e37, 1e38),
)
"""What loggers write for no value, but a reading could be as well. The positive ones count with either sign."""
CODE_ROUNDING = 1e-4
"""An overload code may be printed with as few as five digits."""
FLATNESS = 1e-10
"""A surplus coordinate that varies by less than this share of the others is constant."""
UNIX_SECONDS = (3e8, 4e9)
"""These span the years from 1979 to 2096."""
TICKS_PER_SECOND = (1, 1e3, 1e6, 1e9)
"""The units in which Unix times are written."""
SPREADSHEET_DAYS = (2e4, 8e4)
"""These span the years from 1954 to 2119."""


@dataclass(frozen=True)
class Readings:
    """One entry for each row that has a value.

    Attributes:
        points: A row of coordinates for each reading, of length 0 if the data are uniform in space.
        times: None for steady data.
        values: The readings themselves.
        length_unit: The unit that the file states for `points`, unless they were converted; else "".
        time_unit: Likewise for `times`.
        table: The rows that the readings came from.
        others: The columns of `table` that were not used.
        notes: What the user should be told about how the file was read.
    """

    points: Array
    times: Array | None
    values: Array
    length_unit: str
    time_unit: str
    table: Table
    others: list[int]
    notes: list[str]

    @property
    def names(self) -> Sequence[str] | None:
        """That of each reading's sensor, if a column has them."""
        columns = [column for column in self.others if names_sensor(self.table.headings[column])]
        return self.table.columns[columns[-1]] if columns else None


def read_readings(path: Path, dimension: int, choices: Choices) -> Readings:
    """The readings in a text file or a workbook, for a space of that `dimension`."""
    if choices.positions is None:
        table = table_in(path, choices.sheet, lambda text: parse_table(text, choices.is_key), _header_advice(choices))
    else:
        positions = Positions.read(choices.positions, choices)
        table = table_in(path, choices.sheet, lambda text: positions.joined(text, choices), positions.advice)
    with naming(path if table.sheet is None else f"{path}: sheet '{table.sheet:.40}'"):
        if choices.positions is not None and table.stacked:
            return _with_unplaced_noted(readings_of(table, dimension, replace(choices, column=table.headings[-1])))
        if "@" not in (choices.column or ""):  # else the user has picked one of COMSOL's columns
            table = stack_parameters(table)
        return readings_of(table, dimension, choices)


def _with_unplaced_noted(readings: Readings) -> Readings:
    """A logger's further columns may be a battery's voltage, or sensors whose names are misspelt."""
    table = readings.table
    numeric = [column for column in readings.others if table.has_numbers(column)]
    unplaced = ", ".join(table.headings[column] for column in numeric if not names_label(table.headings[column]))
    if not unplaced:
        return readings
    return replace(
        readings, notes=[*readings.notes, f"these columns have no position, and are left out: {unplaced:.200}"]
    )


def readings_of(table: Table, dimension: int, choices: Choices) -> Readings:
    """The readings in a table, whatever file it came from."""
    table = _selected(table, choices)
    roles = find_roles(table, dimension, choices)
    notes = [*table.notes, *roles.notes]
    table = _without_codes(table, roles.value, choices.missing or ())
    numeric_time = roles.time if _holds_numbers(table, roles) else []
    columns = [*roles.axes, *numeric_time, roles.value]
    numbers = table.numbers(columns)
    values = numbers[:, -1]
    overloaded = np.isclose(np.abs(values)[:, None] / OVERLOAD_CODES, 1, rtol=CODE_ROUNDING, atol=0)
    values[overloaded.any(axis=1)] = np.nan
    present = ~np.isnan(values)
    if not present.any():
        raise InputError(f"column '{table.headings[roles.value]}' has no values")
    for row, index in np.argwhere(np.isnan(numbers) & present[:, None]):
        raise InputError(f"{table.place(row, columns[index])} is not a number, but the line has a value")
    for row, index in np.argwhere(np.abs(numbers) > LARGEST):
        raise InputError(f"{table.place(row, columns[index])} is too large")
    if choices.missing is None:
        _refuse_suspect_codes(table, roles.value, values)
    if not present.all():
        notes.append(
            f"skipped {np.sum(~present)} lines without a value, first line {table.lines[int(present.argmin())]}"
        )

    points = numbers[:, : len(roles.axes)]
    times = None
    time_unit = ""
    if numeric_time:
        times, time_unit = _numeric_times(table, roles.time[0], numbers[:, -2], named=bool(choices.time_column))
        _check_against_dates(table, roles, points, times)
    elif roles.time:
        times = _stamped_times(table, roles, points, present)
        time_unit = "s"
    elif choices.date_format or choices.time_unit:
        key = "date_format" if choices.date_format else "time_unit"
        raise InputError(f"{key}: the table has no column of times; name one with time_column")
    if times is not None and choices.time_unit:
        times = times * _factor(table, roles.time[0], time_unit, choices.time_unit, "time_unit")
        time_unit = ""
    points, length_unit = _coordinates(table, roles.axes, points[present], dimension, choices.length_unit)
    if times is not None:
        times = times[present]
    return Readings(points, times, values[present], length_unit, time_unit, table.rows(present), roles.others, notes)


def _header_advice(choices: Choices) -> str:
    if choices.coordinate_columns:
        return f"no line names the column '{choices.coordinate_columns[0]:.40}' of coordinate_columns"
    if choices.coordinate_columns is not None:
        return "no line names the column of times; give its heading as time_column"
    return (
        "a line must name the columns, such as 'x,y,value'; give other names as coordinate_columns, "
        "an empty list for data that depend on time alone, or a table of the sensors' positions"
    )


def _selected(table: Table, choices: Choices) -> Table:
    for name, wanted in choices.select.items():
        cells = table.columns[named_column(table, str(name), "select")]
        entry = comparable(str(wanted))
        kept = np.array([comparable(cell) == entry for cell in cells])
        if not kept.any():
            known = ", ".join(dict.fromkeys(cells))
            raise InputError(f"select: no row has '{wanted}' in column '{name}'; found {known:.200}")
        table = table.rows(kept)
    return table


def _without_codes(table: Table, column: int, codes: Sequence[float | str]) -> Table:
    """The table with the user's `codes` for a missing value blanked in one column."""
    if not codes:
        return table
    blanked = {comparable(str(code)) for code in codes}
    columns = list(table.columns)
    columns[column] = ["" if comparable(cell) in blanked else cell for cell in columns[column]]
    return replace(table, columns=columns)


def _refuse_suspect_codes(table: Table, column: int, values: Array) -> None:
    """A usual code is suspect if it lies far from all other readings, for their spread and for its own size."""
    coded = np.isin(values, SUSPECT_CODES) | np.isin(-values, [code for code in SUSPECT_CODES if code > 0])
    others = values[~coded & ~np.isnan(values)]
    if not coded.any() or not len(others):
        return
    distances = np.abs(values - values.clip(others.min(), others.max()))
    suspect = coded & (distances > np.ptp(others)) & (distances > np.abs(values) / 2)
    if suspect.any():
        row = int(suspect.argmax())
        raise InputError(
            f"{table.place(row, column)} looks like a logger's code for no value; "
            f"skip it with missing = [{values[row]:g}], or keep it with missing = []"
        )


def _coordinates(table: Table, axes: list[int], points: Array, dimension: int, wanted: str | None) -> tuple[Array, str]:
    """The points in the space of the mesh and in the `wanted` unit, and the unit that is left unconverted."""
    for index in range(dimension, len(axes)):
        if np.ptp(points[:, index]) > FLATNESS * np.ptp(points[:, :dimension], axis=0).max():
            raise InputError(
                f"column '{table.headings[axes[index]]}' varies, but the mesh is {dimension}D; "
                "pick a layer with select, or other axes with coordinate_columns"
            )
    points = points[:, :dimension]
    units = {column: table.unit(column, METRES) for column in axes[:dimension]}
    if wanted and not axes:
        raise InputError("length_unit: the data have no coordinates")
    if wanted:
        return points * [_factor(table, column, unit, wanted, "length_unit") for column, unit in units.items()], ""
    known = [unit for unit in units.values() if unit in METRES]
    if len({METRES[unit] for unit in known}) > 1:
        raise InputError(f"the coordinates are in {' and '.join(known)}; give the unit of the mesh as length_unit")
    return points, "".join(known[:1])


def _factor(table: Table, column: int, unit: str, wanted: str, key: str) -> float:
    sizes = METRES if key == "length_unit" else SECONDS
    if unit not in sizes:
        example = "x [mm]" if key == "length_unit" else "time [min]"
        heading = table.headings[column]
        raise InputError(f"{key}: column '{heading:.40}' states no known unit to convert from, as '{example}' does")
    return sizes[unit] / sizes[wanted]


def _holds_numbers(table: Table, roles: Roles) -> bool:
    """Whether the time is a plain number, and not a date or a clock time."""
    if len(roles.time) != 1 or roles.date_format:
        return False
    entry = table.first_entry(roles.time[0]) or "0"
    name = letters(table.headings[roles.time[0]])
    if is_compact(entry) and (DATES.fullmatch(name) or TIMESTAMPS.fullmatch(name)):
        return False
    return bool(LOOKS_NUMERIC.fullmatch(entry)) and not looks_like_date(entry)


def _numeric_times(table: Table, column: int, times: Array, *, named: bool) -> tuple[Array, str]:
    """The times and their unit. Dates that are written as numbers count from the first, like other dates."""
    name = letters(table.headings[column])
    unit = table.unit(column, SECONDS)
    first = np.nanmin(times)
    if TIMESTAMPS.fullmatch(name) or DATES.fullmatch(name):
        for per_second in TICKS_PER_SECOND:
            if UNIX_SECONDS[0] < first / per_second < UNIX_SECONDS[1]:
                return (times - first) / per_second, "s"
    if unit in SECONDS:
        return times, unit
    place = table.place(int(np.nanargmin(times)), column)
    like_days = SPREADSHEET_DAYS[0] < first < SPREADSHEET_DAYS[1]
    if DATES.fullmatch(name):
        if not like_days:
            raise InputError(f"{place} is no date; give a date_format")
        return (times - first) * DAY, "s"
    if TIMESTAMPS.fullmatch(name) and like_days and not named:
        raise InputError(
            f"{place} may be a spreadsheet's number of a day; if so, call the column 'date', "
            "and if it is the time itself, name it with time_column"
        )
    return times, ""


def _sensors(points: Array) -> Array:
    """A number for each row, the same for the same point."""
    return distinct_rows(points)[1] if points.shape[1] else np.zeros(len(points), int)


def _check_against_dates(table: Table, roles: Roles, points: Array, times: Array) -> None:
    """Refuse a time of day, such as the hour, that starts again with each entry of a date column beside it."""
    for column in roles.others:
        if not DATES.fullmatch(letters(table.headings[column])) or not looks_like_date(table.columns[column][0]):
            continue
        sensors = _sensors(points)
        try:
            days = elapsed_seconds(table.columns[column], sensors, str, date_format=None, hint="")
        except InputError:  # the column is not used, so it need not be readable
            continue
        order = np.lexsort((days, times, sensors))
        if ((np.diff(days[order]) < 0) & (np.diff(sensors[order]) == 0) & (np.diff(times[order]) > 0)).any():
            raise InputError(
                f"column '{table.headings[roles.time[0]]}' starts again with each '{table.headings[column]}'; "
                'name both with time_column and give a date_format such as "%Y-%m-%d %H", or select one date'
            )


def _stamped_times(table: Table, roles: Roles, points: Array, present: Array) -> Array:
    """Rows without a value count for the origin too, so that all columns of a file share it."""
    parts = [table.columns[column] for column in roles.time]
    stated = np.array([not any(map(MISSING.fullmatch, cells)) for cells in zip(*parts, strict=True)])
    for row in np.flatnonzero(present & ~stated).tolist():
        column = next(column for column in roles.time if MISSING.fullmatch(table.columns[column][row]))
        raise InputError(f"{table.place(row, column)} is no date or time, but the line has a value")
    rows = np.flatnonzero(stated).tolist()
    texts = [" ".join(part[row] for part in parts) for row in rows]
    heading = " ".join(table.headings[column] for column in roles.time)
    times = np.full(len(stated), np.nan)
    times[rows] = elapsed_seconds(
        texts,
        _sensors(points[rows]),
        lambda index: f"line {table.lines[rows[index]]}, column '{heading:.40}': '{texts[index]:.40}'",
        date_format=roles.date_format,
        hint=" ".join([heading, *(table.units.get(column, "") for column in roles.time)]),
    )
    return times
