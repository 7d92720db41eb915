"""Parse a table of numbers as people save it: any usual separator, either decimal mark, a title on top."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fecontrol.errors import InputError
from fecontrol.parallel import Array

MAX_TITLE_LINES = 200
MISSING = {"", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "null", "none"}
SUMMARIES = {"total", "totals", "grand total", "sum", "summe", "mean", "average"}  # labels of closing rows

_SEPARATORS = "\t;,| "
_UNIT = re.compile(r"\s*(\[[^\[]*\]|\([^(]*\)|/.*| in \S+)$")
_LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?")
_NUMBER = {  # by decimal mark; the other mark, a space or an apostrophe may group thousands
    mark: re.compile(rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other}' ]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?")
    for mark, other in (".,", ",.")
}
# Typographic minus signs and apostrophes become plain ones, and invisible characters go.
_PLAIN = str.maketrans("\u2212\u2013\u2019", "--'", "\u200b\u200e\u200f\ufeff")


@dataclass(frozen=True)
class Table:
    """Columns of text under their `headings`, and the line of the file that each row came from."""

    headings: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]
    separator: str

    @property
    def names(self) -> list[str]:
        return [without_unit(heading) for heading in self.headings]

    def has_numbers(self, column: int) -> bool:
        return any(map(_LOOKS_NUMERIC.fullmatch, self.columns[column]))

    def numbers(self, columns: list[int]) -> Array:
        """The given columns side by side, with NaN for missing entries."""
        mark = self._decimal_mark(columns)
        return np.column_stack([self._column(column, mark) for column in columns])

    def place(self, row: int, column: int) -> str:
        return f"line {self.lines[row]}, column '{self.headings[column]:.40}': '{self.columns[column][row]:.40}'"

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
        cells, other = self.columns[column], ".,".replace(mark, "")
        # 1.234 among decimal commas is a thousand only in a column that groups thousands elsewhere.
        grouped = any(other in cell and (mark in cell or cell.count(other) > 1) for cell in cells)
        plain = str.maketrans(mark, ".", f"{other}' ")
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if _NUMBER[mark].fullmatch(cell):
                if other in cell and not grouped:
                    cause = "may have a decimal mark or a thousands separator; write all numbers alike, ungrouped"
                    raise InputError(f"{self.place(row, column)} {cause}")
                values[row] = float(cell.translate(plain))
            elif cell.casefold() not in MISSING:
                raise InputError(f"{self.place(row, column)} is not a number")
        if (huge := np.abs(values) > 1e50).any():
            raise InputError(f"{self.place(int(huge.argmax()), column)} is too large")
        return values


def without_unit(heading: str) -> str:
    """`x [m]`, `x (m)`, `x/m` and `x in m` are all `x`."""
    return _UNIT.sub("", heading[:200]).strip()


def parse_table(text: str, *, key: str) -> Table:
    """The table whose header is the line that names the column `key`, in either case."""
    lines = unicodedata.normalize("NFKC", text).translate(_PLAIN).split("\n")
    start, separator, headings = _find_header(lines, key)
    numbers, rows = [], []
    reader = _reader(lines[start + 1 :], separator)
    try:
        for fields in reader:
            cells = [field.strip() for field in fields]
            if (
                not any(cells)
                or cells == headings
                or (cells[0].startswith(("#", "%")) and cells[0].lower() not in MISSING)
            ):
                continue
            number = start + 1 + reader.line_num
            if any(cells[len(headings) :]) or (separator == " " and len(cells) < len(headings)):
                hint = "; with decimal commas, separate the columns by semicolons" * (separator == ",")
                raise InputError(f"line {number} has {len(cells)} entries, but the header has {len(headings)}{hint}")
            numbers.append(number)
            rows.append(cells[: len(headings)] + [""] * (len(headings) - len(cells)))
    except csv.Error:
        line = (numbers[-1] if numbers else start + 1) + 1
        raise InputError(f"line {line}: a quotation mark is not closed, or an entry is far too long") from None
    if rows and not any(map(_LOOKS_NUMERIC.match, rows[0])):  # a row of units
        del numbers[0], rows[0]
    while rows and any(cell.casefold().rstrip(":") in SUMMARIES for cell in rows[-1]):
        del numbers[-1], rows[-1]
    if not rows:
        raise InputError(f"there are no data below the header in line {start + 1}")
    return Table(headings, list(zip(*rows, strict=True)), numbers, separator)


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    # Without the spaces after a closing quote, a strict reader objects only to what would swallow rows.
    padding = re.compile(rf'" +(?=[{separator}]|$)' if separator != " " else "$^")
    lines = (padding.sub('"', line) if '"' in line else line for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)


def _split(line: str, separator: str) -> list[str]:
    try:
        return [field.strip() for field in next(_reader([line], separator))]
    except csv.Error:
        return []


def _find_header(lines: list[str], key: str) -> tuple[int, str, list[str]]:
    """A title may mention `key` too, so the header is the last line to do so before the numbers begin."""
    header, position = None, 0
    for index, line in enumerate(lines[: MAX_TITLE_LINES + 1]):
        if header and _LOOKS_NUMERIC.fullmatch("".join(_split(line, header[1])[position : position + 1])):
            break
        line = line.lstrip("#% ")
        for separator in _SEPARATORS:
            # Between spaces, a unit stays with its name.
            headings = _split(re.sub(r"\s(?=[\[(])", "", line) if separator == " " else line, separator)
            names = [without_unit(heading).casefold() for heading in headings]
            if key in names and len(names) > 1:
                header, position = (index, separator, headings), names.index(key)
                break
    if header is None:
        raise InputError(f"found no header: a line must name the columns, such as '{key},y,value'")
    return header
