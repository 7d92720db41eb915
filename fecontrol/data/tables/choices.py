"""What a user may say about a table: which columns to take, and how to read them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

from fecontrol.data.tables import headings
from fecontrol.data.tables.headings import DATES, METRES, SECONDS, letters, names_time
from fecontrol.data.tables.table import Table
from fecontrol.errors import InputError, suggestion
from fecontrol.text import file_name, naming


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What the user says about a table. `read_measurements` documents each entry."""

    column: str | None = None
    coordinate_columns: Sequence[str] | None = None
    time_column: Sequence[str] | None = None
    date_format: str | None = None
    length_unit: str | None = None
    time_unit: str | None = None
    missing: Sequence[float | str] | None = None
    select: Mapping[str, Any] = field(default_factory=dict)
    sheet: str | None = None
    positions: Path | None = None

    @classmethod
    def checked(cls, **given: Any) -> "Choices":
        """The choices in the many spellings that a user may give them. None stands for the default."""
        given = {key: value for key, value in given.items() if value is not None}
        for key in given.keys() & {"coordinate_columns", "time_column", "missing"}:
            given[key] = list(given[key]) if isinstance(given[key], list | tuple) else [given[key]]
            if not all(map(_is_entry, given[key])) or (key == "time_column" and not given[key]):
                expected = "numbers or words" if key == "missing" else "names of columns"
                raise InputError(f"{key}: expected one or more {expected}, not {given[key]!r:.60}")
            if key != "missing":
                given[key] = [str(name) for name in given[key]]
        if "column" in given:
            given["column"] = str(given["column"])
        if "sheet" in given:
            if not _is_entry(given["sheet"]):
                raise InputError(f"sheet: expected the name of a sheet, not {given['sheet']!r:.60}")
            given["sheet"] = str(given["sheet"])
        if "positions" in given:
            with naming("positions"):
                given["positions"] = file_name(given["positions"])
        if "%" not in str(given.get("date_format", "%")) or not isinstance(given.get("date_format", ""), str):
            raise InputError(f'date_format: expected codes such as "%d/%m/%Y %H:%M", not {given["date_format"]!r:.60}')
        for key, known in ("length_unit", METRES), ("time_unit", SECONDS):
            if key in given:
                given[key] = str(given[key]).strip().casefold()
                if given[key] not in known:
                    raise InputError(f"{key}: unknown unit '{given[key]:.40}'; {suggestion(given[key], known)}")
        select = given.get("select", {})
        if not isinstance(select, Mapping) or not all(map(_is_entry, select.values())):
            raise InputError("select: expected an entry for each named column, such as {'run': 2}")
        return cls(**given)

    def is_key(self, heading: str) -> bool:
        """Whether `heading` is one by which the header is known: the first coordinate, or else the time."""
        named = self.coordinate_columns or (self.time_column if self.coordinate_columns is not None else None)
        if named:
            return bool(Table([heading], [], []).find(named[0]))
        if self.coordinate_columns is None:
            axis = headings.axis_of(heading)
            return axis is not None and axis[0] == 0
        name = letters(heading)
        return name in ("t", "year") or name.endswith("time") or names_time(heading) or bool(DATES.fullmatch(name))


def _is_entry(value: Any) -> bool:
    return isinstance(value, str | Real) and not isinstance(value, bool)
