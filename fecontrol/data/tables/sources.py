"""Find the table in a file, which is text or a workbook."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from fecontrol.data.tables.table import Table
from fecontrol.data.tables.workbooks import SIGNATURE, sheets_of
from fecontrol.errors import InputError
from fecontrol.text import MAX_BYTES, decode, naming, read_bytes


def table_in(path: Path, sheet: str | None, parse: Callable[[str], Table | None], advice: str) -> Table:
    """The table that `parse` finds in a text, or in one sheet of a workbook. The `advice` is for a file without one."""
    content = read_bytes(path, limit=MAX_BYTES)
    with naming(path):
        if content.startswith(SIGNATURE):
            table = _in_workbook(sheets_of(content, sheet), parse)
        elif sheet is not None:
            raise InputError("sheet: applies to an xlsx workbook, but this file is none")
        else:
            table = parse(decode(content))
        if table is None:
            raise InputError(f"found no header: {advice}")
        return table


def _in_workbook(sheets: dict[str, str], parse: Callable[[str], Table | None]) -> Table | None:
    found: dict[str, Table | InputError] = {}
    for name, text in sheets.items():
        try:
            table = parse(text)
        except InputError as error:
            found[name] = InputError(f"sheet '{name:.40}': {error}")
        else:
            if table is not None:
                found[name] = table
    if len(found) > 1:
        raise InputError(f"the sheets {', '.join(found):.200} all hold such a table; choose one with sheet")
    for name, result in found.items():
        if isinstance(result, InputError):
            raise result
        return replace(result, sheet=name)
    return None
