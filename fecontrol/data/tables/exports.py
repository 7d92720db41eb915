"""The layouts that programs and loggers export, each turned into a table with one reading in a row."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import replace

from fecontrol.data.tables.delimited import MAX_TITLE_LINES, Header, find_header, split, table_below
from fecontrol.data.tables.headings import axis_of
from fecontrol.data.tables.table import LOOKS_NUMERIC, Table
from fecontrol.errors import InputError

# Typographic minus signs and apostrophes become plain ones, and invisible characters go.
_PLAIN = str.maketrans("\u2212\u2013\u2019", "--'", "\u200b\u200e\u200f\ufeff")
_FLUENT_HEAD = re.compile(r"\(\s*\(\s*(\S+)\s+(?:(point|line|mesh|radial|axial|transient)\s+)?(\d+)\s*(\d*)\s*\)")
_FLUENT_FIELD = re.compile(r"\(\s*([^\s()]+)([^()]*)\)")
_COMSOL_LENGTH_UNIT = re.compile(r'%\s*Length unit[:,;\s"]+([^\s,;"]+)')
_COMSOL_PARAMETER = re.compile(r"([^\s,;=]+)=([-+.\deE]+)\s*\[?([^\s,;=\[\]]*)")
_LABVIEW_END = "***End_of_Header***"


def parse_table(text: str, is_key: Callable[[str], bool]) -> Table | None:
    """The table in `text`, or None if no line has a heading for which `is_key` holds."""
    text = unicodedata.normalize("NFKC", text).translate(_PLAIN)
    if _FLUENT_HEAD.match(text.lstrip()):
        return _fluent_profiles(text)
    lines = text.split("\n")
    if text.lstrip().startswith("LabVIEW Measurement"):
        return _labview(lines)
    table = _sensors_in_columns(lines)
    if table:
        return table
    header = find_header(lines, is_key)
    if header is None:
        return None
    table = table_below(header, lines)
    stated = _COMSOL_LENGTH_UNIT.search("\n".join(lines[: header.index]))
    if stated:
        axes = [column for column, name in enumerate(table.headings) if axis_of(name) or name in ("r", "R")]
        table = replace(table, units=dict.fromkeys(axes, stated[1]) | table.units)
    return _without_invalid_points(table)


def stack_parameters(table: Table) -> Table:
    """Put COMSOL's columns `T (K) @ t=0`, `T (K) @ t=60` below each other, with a column for each parameter."""
    blocks: dict[str, dict[str, int]] = {}  # for each setting of the parameters, the column of each quantity
    shared = []
    for column, heading in enumerate(table.headings):
        quantity, at, setting = heading.partition("@")
        if not at or not _COMSOL_PARAMETER.search(setting):
            shared.append(column)
        elif blocks.setdefault(setting.strip(), {}).setdefault(quantity.strip(), column) != column:
            raise InputError(f"2 columns are named '{heading:.60}'")
    if not blocks:
        return table
    count = len(table.lines)
    settings = [
        {f"{name} [{unit}]" if unit else name: value for name, value, unit in _COMSOL_PARAMETER.findall(setting)}
        for setting in blocks
    ]
    stacked: dict[str, list[str]] = {}
    for name in dict.fromkeys(name for setting in settings for name in setting):
        stacked[name] = [setting.get(name, "") for setting in settings for _ in range(count)]
    for name in dict.fromkeys(name for block in blocks.values() for name in block):
        parts = (table.columns[block[name]] if name in block else [""] * count for block in blocks.values())
        stacked[name] = [cell for part in parts for cell in part]
    return replace(
        table,
        headings=[*(table.headings[column] for column in shared), *stacked],
        columns=[*(list(table.columns[column]) * len(blocks) for column in shared), *stacked.values()],
        lines=list(table.lines) * len(blocks),
        units={new: table.units[old] for new, old in enumerate(shared) if old in table.units},
    )


def _without_invalid_points(table: Table) -> Table:
    """ParaView writes zeros for the points of a probe that lie outside the data, and marks them in a column."""
    if "vtkValidPointMask" not in table.headings:
        return table
    valid = table.numbers([table.headings.index("vtkValidPointMask")])[:, 0] != 0
    if valid.all():
        return table
    if not valid.any():
        raise InputError("vtkValidPointMask marks every point as invalid")
    note = f"skipped {(~valid).sum()} lines that vtkValidPointMask marks, first line {table.lines[valid.argmin()]}"
    return replace(table.rows(valid), notes=[*table.notes, note])


def _fluent_profiles(text: str) -> Table:
    """Lists such as ((wall point 2) (x 0 1) (y 0 0) (temperature 300 310)). The column `profile` names each."""
    heads = list(_FLUENT_HEAD.finditer(text))
    ends = [*(head.start() for head in heads[1:]), len(text)]
    profiles = []
    lines = []
    for head, end in zip(heads, ends, strict=True):
        count = int(head[3]) * (int(head[4] or 1) if head[2] == "mesh" else 1)
        line = text.count("\n", 0, head.start()) + 1
        body = text[head.end() : end]
        fields = {name: values.split() for name, values in _FLUENT_FIELD.findall(body)}
        if not fields or not count or _FLUENT_FIELD.sub("", body).strip() != ")":
            raise InputError(f"line {line}: the profile '{head[1]:.40}' is empty, or its parentheses do not match")
        for name, values in fields.items():
            if len(values) != count:
                raise InputError(f"line {line}: the profile has {count} points, but {len(values)} values of {name:.40}")
        profiles.append(fields | {"profile": [head[1]] * count})
        lines += [line] * count
    headings = list(dict.fromkeys(name for profile in profiles for name in profile))
    columns: list[Sequence[str]] = [
        [cell for profile in profiles for cell in profile.get(name, [""] * len(profile["profile"]))]
        for name in headings
    ]
    return Table(headings, columns, lines)


def _labview(lines: list[str]) -> Table:
    """Segments of rows, each below a header of its own. Where X_Value is empty, X0 and Delta_X give the times."""
    separator = "," if re.match(r"\s*LabVIEW Measurement,", lines[0]) else "\t"
    settings: dict[str, list[str]] = {}
    header = None
    rows_in_segment = 0
    body = []
    for index, line in enumerate(lines):
        name, *entries = line.split(separator)
        if name == "X_Value" and header is None:
            header = Header(index, separator, split(line, separator), 0)
        elif name[:1].isalpha() and name != "X_Value":
            settings[name] = entries
            line = ""
        elif name == _LABVIEW_END:
            rows_in_segment = 0
            line = "# segment"
        elif not name and any(entries):
            try:
                start = float(settings["X0"][0].replace(",", "."))
                step = float(settings["Delta_X"][0].replace(",", "."))
            except (LookupError, ValueError):
                raise InputError(f"line {index + 1} has no X_Value, and its header no X0 and Delta_X") from None
            time = repr(start + rows_in_segment * step)
            line = time.replace(".", "," if settings.get("Decimal_Separator", [])[:1] == [","] else ".") + line
            rows_in_segment += 1
        body.append(line)
    if header is None:
        raise InputError("found no header: a LabVIEW file names its columns in a line that starts with X_Value")
    table = table_below(header, body)
    units = dict(enumerate(settings.get("Y_Unit_Label", []), start=1))
    dimension = "".join(settings.get("X_Dimension", [])[:1]) or "Time"
    if dimension != "Time":
        return replace(table, headings=[dimension, *table.headings[1:]], units=units)
    return replace(table, units=units | {0: "s"})


def _sensors_in_columns(lines: list[str]) -> Table | None:
    """A column for each sensor, with its position in rows x, y and z right below the names."""
    for separator in "\t;,":
        positions: dict[int, list[str]] = {}
        for index, line in enumerate(lines[: MAX_TITLE_LINES + 1]):
            cells = split(line, separator)
            entries = [cell for cell in cells[1:] if cell]
            if entries and axis_of(cells[0]) and all(map(LOOKS_NUMERIC.fullmatch, entries)):
                positions[index] = cells
            elif positions:
                break
        first = min(positions, default=0)
        headings = split(lines[first - 1], separator) if first else []
        if not positions or any(len(cells) != len(headings) for cells in positions.values()):
            continue
        # A title may list a position too, but then a header follows it instead of data.
        following = split("".join(lines[max(positions) + 1 :][:1]), separator)
        if any(map(axis_of, headings)) or not any(map(LOOKS_NUMERIC.fullmatch, following)):
            continue
        body = ["" if index in positions else line for index, line in enumerate(lines)]
        sensors = [column for column in range(1, len(headings)) if any(row[column] for row in positions.values())]
        rows = [["sensor", *headings[1:]], *positions.values()]
        labels = [[row[0], *(row[sensor] for sensor in sensors)] for row in rows]
        return stack_sensors(table_below(Header(first - 1, separator, headings, 0), body), sensors, labels)
    return None


def stack_sensors(table: Table, sensors: list[int], labels: list[list[str]]) -> Table:
    """Put the columns of the `sensors` below each other. Each of the `labels` is a heading, and an entry for each."""
    shared = [column for column in range(len(table.headings)) if column not in sensors]
    headings = [table.headings[column] for column in shared]
    # The corner often describes the row of names, and not the times below it.
    if len(shared) == 1 and headings[0].casefold() in ("", "sensor", "name", "channel", "probe"):
        headings[0] = "time"
    count = len(table.lines)
    columns: list[Sequence[str]] = [list(table.columns[column]) * len(sensors) for column in shared]
    columns += [[entry for entry in row[1:] for _ in range(count)] for row in labels]
    columns.append([cell for sensor in sensors for cell in table.columns[sensor]])
    return replace(
        table,
        headings=[*headings, *(row[0] for row in labels), "value"],
        columns=columns,
        lines=list(table.lines) * len(sensors),
        units={new: table.units[old] for new, old in enumerate(shared) if old in table.units},
        stacked=True,
    )
