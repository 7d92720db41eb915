"""A summary as rows of a key and its value, for the terminal, the notebook and the report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fecontrol.parallel import Array
from fecontrol.results.amplitudes import numbers_of, schedules_of
from fecontrol.results.snapshot import Snapshot

type Row = tuple[str, str]

UNLISTED = {"adapt.history", "estimate.by_step"}
"""These tables are too long for a listing. The JSON has them."""
KEY_WIDTH = 36
"""The width of the column of keys."""
MOST_AMPLITUDES = 8
"""So many get a row."""
FIRST_VALUES = 4
LAST_VALUES = 2
"""Of a longer schedule, so many values are shown."""


def summary_rows(content: Mapping[str, Any], prefix: str = "") -> Iterator[Row]:
    """The keys of nested tables are joined by dots."""
    for key, value in content.items():
        if prefix + key in UNLISTED:
            continue
        if isinstance(value, dict):
            yield from summary_rows(value, f"{prefix}{key}.")
        else:
            yield prefix + key, f"{value:.10g}" if isinstance(value, float) else str(value)


def amplitude_rows(snapshot: Snapshot) -> list[Row]:
    """The first few amplitudes: a steady one with its standard error, and the two ends of a schedule."""
    rows: list[Row] = []
    for schedule in schedules_of(snapshot):
        if schedule.varying:
            rows += zip(schedule.labels, map(_abridged, schedule.values.T), strict=True)
        else:
            rows += [(number.label, str(number)) for number in numbers_of(schedule, snapshot)]
    shown = [(f"amplitudes.{label}", text) for label, text in rows[:MOST_AMPLITUDES]]
    if len(rows) > MOST_AMPLITUDES:
        shown.append(("amplitudes...", f"and {len(rows) - MOST_AMPLITUDES} more"))
    return shown


def as_text(rows: list[Row]) -> str:
    return "".join(f"{key:{KEY_WIDTH}} {value}\n" for key, value in rows)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table, with each column flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]


def _abridged(values: Array) -> str:
    words = [f"{value + 0:.6g}" for value in values]
    if len(words) > FIRST_VALUES + LAST_VALUES + 1:
        words[FIRST_VALUES:-LAST_VALUES] = ["..."]
    return "  ".join(words)
