"""A table of text, whatever file it came from, and the numbers in it with either decimal mark."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fecontrol.data.tables.headings import bare_name, unit_of, without_unit
from fecontrol.errors import InputError
from fecontrol.parallel import Array

MISSING = re.compile(
    r"|-+|\?|n/?a|n\.a\.|[-+]?nan|null|none|missing"
    r"|#(n/a|nv|div/0!|value!|num!|ref!)"  # what spreadsheets show for a formula without a result
    r"|[-+]?(over|under)(load|range|flow)?|[-+]?(ovld|ol|inf)|open|burnout|\++|\*+",  # and loggers for a failed sensor
    re.IGNORECASE,
)
LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([eEdD][-+]?\d+)?")
LARGEST = 1e50  # squares and products of larger numbers would overflow

_NUMBER = {  # by decimal mark; the other mark, a space or an apostrophe may group thousands
    mark: re.compile(rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+)([{mark}]\d*)?([eEdD][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
_ONLY_PLAIN_NUMBERS = re.compile(r"[-+.0-9eE]*")


@dataclass(frozen=True)
class Table:
    """Columns of text under their headings.

    Attributes:
        headings: One for each column, as the file has them.
        columns: The entries, stripped. All columns have one length.
        lines: The line of the file that each row came from.
        units: The units that the file states apart from the headings, by column.
        separator: What stood between the entries. Semicolons suggest decimal commas.
        breaks: The lines between the rows that may start another set of data: comments and repeated headers.
        notes: What the user should be told about how the file was read.
        sheet: That of a workbook, whose rows are the lines.
        stacked: Whether each sensor had a column, and these have been put below each other as the last one.
    """

    headings: list[str]
    columns: list[Sequence[str]]
    lines: Sequence[int]
    units: dict[int, str] = field(default_factory=dict)
    separator: str = " "
    breaks: Sequence[int] = ()
    notes: Sequence[str] = ()
    sheet: str | None = None
    stacked: bool = False

    @cached_property
    def names(self) -> list[str]:
        return [without_unit(heading) for heading in self.headings]

    def find(self, name: str) -> list[int]:
        """The columns that a user may mean by `name`. Only the closest spelling counts."""
        spellings = (
            lambda heading: heading.replace(" ", "") == name.replace(" ", ""),
            lambda heading: without_unit(heading) == name,
            lambda heading: without_unit(heading).casefold() == without_unit(name).casefold(),
            lambda heading: bare_name(heading).casefold() == name.casefold(),
        )
        for matches in spellings:
            found = [column for column, heading in enumerate(self.headings) if heading and matches(heading)]
            if found:
                return found
        return []

    def single(self, columns: list[int]) -> int:
        """The first of several columns of one name, provided that the others only repeat it."""
        if any(self.columns[column] != self.columns[columns[0]] for column in columns[1:]):
            headings = ", ".join(f"'{self.headings[column]:.40}'" for column in columns)
            raise InputError(f"{len(columns)} columns are named '{self.names[columns[0]]:.40}': {headings:.200}")
        return columns[0]

    def unit(self, column: int, known: Mapping[str, float]) -> str:
        """The unit of a column in lower case, from its heading or from elsewhere in the file; "" if it has none."""
        return unit_of(self.headings[column], known) or self.units.get(column, "").strip("[]() ").casefold()

    def first_entry(self, column: int) -> str:
        return next((cell for cell in self.columns[column] if not MISSING.fullmatch(cell)), "")

    def rows(self, kept: Array) -> "Table":
        """The table of the rows for which `kept` is true."""
        if kept.all():
            return self
        indices = np.flatnonzero(kept).tolist()
        columns: list[Sequence[str]] = [[column[row] for row in indices] for column in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in indices])

    def has_numbers(self, column: int) -> bool:
        return any(map(LOOKS_NUMERIC.fullmatch, self.columns[column]))

    def numbers(self, columns: list[int]) -> Array:
        """The given columns side by side, with NaN for missing entries."""
        mark = self._decimal_mark(columns)
        return np.column_stack([self._column(column, mark) for column in columns])

    def place(self, row: int, column: int) -> str:
        heading = self.headings[column]
        if self.stacked and column == len(self.headings) - 1:
            heading = self.columns[-1 - self.headings[::-1].index("sensor")][row]
        return f"line {self.lines[row]}, column '{heading:.40}': '{self.columns[column][row]:.40}'"

    def _decimal_mark(self, columns: list[int]) -> str:
        if not any("," in cell for column in columns for cell in self.columns[column]):
            return "."
        seen: dict[str, str] = {}  # where a number first reads only with a point, only with a comma, or with either
        for column in columns:
            for row, cell in enumerate(self.columns[column]):
                if "." in cell or "," in cell:
                    marks = "".join(mark for mark in ".," if _NUMBER[mark].fullmatch(cell))
                    if marks not in seen:
                        seen[marks] = self.place(row, column)
        if "." in seen and "," in seen:
            raise InputError(f"{seen[',']} has a decimal comma, but {seen['.']} a decimal point; use one of them")
        if "." not in seen and ".," in seen and "," not in seen and self.separator != ";":
            raise InputError(f"{seen['.,']} may have a decimal mark or a thousands separator; write it without a comma")
        return "." if "." in seen else ","

    def _column(self, column: int, mark: str) -> Array:
        cells = self.columns[column]
        if mark == "." and _ONLY_PLAIN_NUMBERS.fullmatch("".join(cells)):
            with suppress(ValueError):
                return np.array(cells, dtype=float)
        other = ".,".replace(mark, "")
        # 1.234 among decimal commas is a thousand only in a column that groups thousands elsewhere.
        grouped = any(other in cell and (mark in cell or cell.count(other) > 1) for cell in cells)
        plain = str.maketrans(f"{mark}dD", ".ee", f"{other}' ")
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if _NUMBER[mark].fullmatch(cell):
                if other in cell and not grouped:
                    cause = "may have a decimal mark or a thousands separator; write all numbers alike, ungrouped"
                    raise InputError(f"{self.place(row, column)} {cause}")
                values[row] = float(cell.translate(plain))
            elif not MISSING.fullmatch(cell):
                raise InputError(f"{self.place(row, column)} is not a number")
        return values


def comparable(cell: str) -> float | str:
    """An entry in a form in which 1, 1.0 and 1,0 are equal."""
    if LOOKS_NUMERIC.fullmatch(cell):
        with suppress(ValueError):
            return float(cell.replace(",", "."))
    return cell
