"""A logger's table that knows its sensors by name, joined with a second table that says where they are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

import numpy as np

from fecontrol.data.tables.choices import Choices
from fecontrol.data.tables.columns import named_column
from fecontrol.data.tables.exports import parse_table, stack_sensors
from fecontrol.data.tables.headings import METRES, axis_of, names_label
from fecontrol.data.tables.sources import table_in
from fecontrol.data.tables.table import Table
from fecontrol.errors import InputError
from fecontrol.text import naming

ADVICE = "a line must name the columns, such as 'sensor,x,y'; give other names as coordinate_columns"


@dataclass(frozen=True)
class Positions:
    """The sensors of a table at a `path`.

    Attributes:
        namings: The columns that may hold their names, the likeliest first.
        axes: For each coordinate, its heading and then its entries, written so that they read with any decimal mark.
        notes: What the user should be told about how the file was read.
    """

    path: Path
    namings: list[Sequence[str]]
    axes: list[list[str]]
    notes: list[str]

    @classmethod
    def read(cls, path: Path, choices: Choices) -> "Positions":
        if choices.coordinate_columns == []:
            raise InputError("positions: have no effect, since coordinate_columns is empty")
        table = table_in(path, None, lambda text: parse_table(text, choices.is_key), ADVICE)
        with naming(path):
            columns = [column for column, heading in enumerate(table.headings) if axis_of(heading)]
            if choices.coordinate_columns is not None:
                columns = [named_column(table, name, "coordinate_columns") for name in choices.coordinate_columns]
            numbers = table.numbers(columns)
            for row, index in np.argwhere(~np.isfinite(numbers)):
                raise InputError(f"{table.place(row, columns[index])} is not a number")
            others = [column for column in range(len(table.headings)) if column not in columns]
            if not others:
                raise InputError("needs a column with the names of the sensors")
        others.sort(key=lambda column: (table.has_numbers(column), not names_label(table.headings[column])))
        axes = [
            [_heading(table, column), *map(_without_mark, row)] for column, row in zip(columns, numbers.T, strict=True)
        ]
        notes = [f"{path.name}: {note}" for note in table.notes]
        return cls(path, [table.columns[column] for column in others], axes, notes)

    @property
    def advice(self) -> str:
        return f"no line names the sensors of {self.path.name}, which are {', '.join(self.namings[0]):.100}"

    def joined(self, text: str, choices: Choices) -> Table | None:
        """The readings in `text`, one in a row with its coordinates. None if the text does not name the sensors."""
        log = parse_table(text, replace(choices, coordinate_columns=[]).is_key)
        for names in self.namings:
            table = None if log is None else self._from_columns(log, names, choices) or self._from_rows(log, names)
            if table is not None:
                return table
        return None if log is not None else self._without_times(text, choices)

    def _without_times(self, text: str, choices: Choices) -> Table | None:
        """The header is then known by the sensors' names alone."""
        names = self.namings[0]
        if parse_table(text, choices.is_key) is not None:  # It has coordinates, and may be the positions themselves.
            return None
        log = parse_table(text, lambda heading: any(Table([heading], [], []).find(name) for name in names if name))
        return None if log is None else self._from_columns(log, names, choices)

    def _from_columns(self, log: Table, names: Sequence[str], choices: Choices) -> Table | None:
        """Each sensor has a column."""
        if not any(log.find(name) for name in names if name):
            return None
        self._require_distinct(names)
        sensors: dict[int, int] = {}
        for sensor, name in enumerate(names):
            found = log.find(name) if name else []
            if found and sensors.setdefault(log.single(found), sensor) != sensor:
                raise InputError(f"column '{log.headings[found[0]]:.40}' fits two sensors of {self.path.name}")
        if choices.column is not None:
            raise InputError("column: has no effect, since each sensor has a column; leave out a sensor's position")
        columns = sorted(sensors)
        labels = [["sensor", *names], *self.axes]
        table = stack_sensors(
            log, columns, [[row[0], *(row[1 + sensors[column]] for column in columns)] for row in labels]
        )
        return self._noted(table, names, set(sensors.values()))

    def _from_rows(self, log: Table, names: Sequence[str]) -> Table | None:
        """Each row names its sensor."""
        numbers = {name.casefold(): sensor for sensor, name in enumerate(names) if name}
        for column, cells in enumerate(log.columns):
            is_labels = names_label(log.headings[column]) or not log.has_numbers(column)
            if not is_labels or not any(cell.casefold() in numbers for cell in cells):
                continue
            self._require_distinct(names)
            for row, cell in enumerate(cells):
                if cell.casefold() not in numbers:
                    raise InputError(f"{log.place(row, column)} has no position in {self.path.name}")
            sensors = [numbers[cell.casefold()] for cell in cells]
            coordinates = [[axis[1 + sensor] for sensor in sensors] for axis in self.axes]
            headings = [*log.headings, *(axis[0] for axis in self.axes)]
            return self._noted(
                replace(log, headings=headings, columns=[*log.columns, *coordinates]), names, set(sensors)
            )
        return None

    def _require_distinct(self, names: Sequence[str]) -> None:
        seen = set()
        for name in filter(None, names):
            if name.casefold() in seen:
                raise InputError(f"the sensor '{name:.40}' is listed twice in {self.path.name}")
            seen.add(name.casefold())

    def _noted(self, table: Table, names: Sequence[str], found: set[int]) -> Table:
        idle = ", ".join(name or "one without a name" for sensor, name in enumerate(names) if sensor not in found)
        notes = [f"these sensors of {self.path.name} have no readings: {idle:.200}"] if idle else []
        return replace(table, notes=[*table.notes, *self.notes, *notes])


def _heading(table: Table, column: int) -> str:
    """With its unit, also if the file states that in a row of its own."""
    unit = table.units.get(column, "").strip("[]() ").casefold()
    heading = table.headings[column]
    return f"{heading} [{unit}]" if unit in METRES and table.names[column] == heading else heading


def _without_mark(number: float) -> str:
    """0.25 is 25e-2."""
    sign, digits, exponent = Decimal(repr(float(number))).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
