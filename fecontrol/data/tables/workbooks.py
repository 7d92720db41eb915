"""The sheets of an xlsx workbook as text, so that they are read like any other table. A line is a row."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from typing import Any

from fecontrol.errors import InputError, suggestion
from fecontrol.text import MAX_BYTES

SIGNATURE = b"PK\x03\x04"
BYTES_PER_TEXT_BYTE = 4
"""A workbook's XML may be so many times as large as a text file."""
MOST_CELLS = 50_000_000
"""A sheet's empty cells take no room in the file, but would in its text."""

type Rows = list[tuple[Any, ...]]


def sheets_of(content: bytes, wanted: str | None) -> dict[str, str]:
    """The text of the `wanted` sheet, or else of each visible one, by its name."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > BYTES_PER_TEXT_BYTE * MAX_BYTES:
            raise InputError(f"the workbook unpacks to {size / 2**20:.0f} MiB, which is too much")
        sheets = dict(_rows_by_sheet(content, wanted, formulas=False))
        for name, rows in sheets.items():
            if any(None in row for row in rows):
                _require_results(name, rows, dict(_rows_by_sheet(content, name, formulas=True))[name])
    except InputError:
        raise
    except Exception as error:  # openpyxl reports damage by whatever error it runs into.
        cause = f"{error!s:.100}"
        raise InputError(f"not an xlsx workbook, or a damaged one ({cause}); save it as xlsx or CSV") from None
    return {name: _as_text(rows) for name, rows in sheets.items()}


def _rows_by_sheet(content: bytes, wanted: str | None, *, formulas: bool) -> Iterator[tuple[str, Rows]]:
    # Few runs read a workbook, so the others do not pay for this import.
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and extensions, which hold no values.
        workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)
        sheets = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
        if wanted is not None:
            sheets = [
                sheet for sheet in workbook.worksheets if sheet.title.strip().casefold() == wanted.strip().casefold()
            ]
            if not sheets:
                raise InputError(
                    f"sheet: there is none called '{wanted:.40}'; {suggestion(wanted, workbook.sheetnames)}"
                )
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs state a wrong size.
            rows = []
            cells = 0
            for row in sheet.iter_rows(values_only=True):
                rows.append(tuple(row))
                cells += len(row)
                if cells > MOST_CELLS:
                    raise InputError(f"sheet '{sheet.title:.40}': has more than {MOST_CELLS:,} cells")
            yield sheet.title, rows


def _require_results(name: str, rows: Rows, written: Rows) -> None:
    """A script may store formulas that nothing has computed. Where only some give no result, they mean no value."""
    formulas = [
        (number, value)
        for number, (row, sources) in enumerate(zip(rows, written, strict=True), start=1)
        for value, source in zip(row, sources, strict=True)
        if source is not None and value != source
    ]
    if formulas and all(value is None for _, value in formulas):
        raise InputError(
            f"sheet '{name:.40}': the formula in row {formulas[0][0]} has no stored result; "
            "open the workbook in a spreadsheet and save it again"
        )


def _as_text(rows: Rows) -> str:
    """Columns that are empty throughout, such as a margin, are left out."""
    used = sorted({index for row in rows for index, value in enumerate(row) if value is not None})
    columns = [_column([row[index] if index < len(row) else None for row in rows]) for index in used]
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(zip(*columns, strict=True))
    return text.getvalue()


def _column(values: Sequence[Any]) -> list[str]:
    """A spreadsheet has one type for dates with and without a clock time. A column's are all written alike."""
    dated = [value for value in values if isinstance(value, datetime)]
    dates_alone = all(value.time() == time() for value in dated)
    return [_cell(value.date() if dates_alone and isinstance(value, datetime) else value) for value in values]


def _cell(value: Any) -> str:
    match value:
        case None:
            return ""
        case datetime():
            return value.isoformat(" ", "milliseconds")
        case date():
            return value.isoformat()
        case time():
            return value.isoformat("milliseconds")
        case timedelta():
            minutes, milliseconds = divmod(round(value / timedelta(milliseconds=1)), 60_000)
            return f"{minutes // 60:02d}:{minutes % 60:02d}:{milliseconds / 1000:06.3f}"
    return " ".join(str(value).split())
