"""The tables of a result, for a spreadsheet: its iterations, its amplitudes and its sensors."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fecontrol.objectives.readings import Fit
from fecontrol.results.amplitudes import Schedule
from fecontrol.time.scheme import TimeScheme

HISTORY_COLUMNS = ("iteration", "optimality", "step", "linear_iterations", "seconds", "method", "objective")
FORMULA_MARKS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")  # noqa: RUF001
"""A spreadsheet runs an entry that starts with one of these, also in their full-width forms."""


def write_table(path: Path, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers keep all their digits, and no text can pass for a formula."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_inert, headings))
        writer.writerows(map(_inert, row) for row in rows)


def write_history(path: Path, history: Sequence[Mapping[str, Any]]) -> None:
    write_table(path, HISTORY_COLUMNS, ([row.get(column) for column in HISTORY_COLUMNS] for row in history))


def write_amplitudes(path: Path, schedules: Sequence[Schedule], scheme: TimeScheme) -> None:
    """A row for each instant, or a single one if no amplitude changes."""
    headings = [label for schedule in schedules for label in schedule.labels]
    count = max(len(schedule.values) for schedule in schedules)
    columns = [np.broadcast_to(schedule.values, (count, len(schedule.labels))) for schedule in schedules]
    if scheme.times is not None and any(schedule.varying for schedule in schedules):
        headings = ["step_start", "t", *headings]
        columns = [np.repeat(scheme.times[:-1], scheme.stages), scheme.instants, *columns]
    write_table(path, headings, np.column_stack(columns).tolist())


def write_sensors(path: Path, fits: Sequence[Fit], *, timed: bool) -> None:
    """A row for each reading."""
    axes = "xyz"[: fits[0].log.points.shape[1]]
    headings = ["sensor", *axes, *["t"] * timed, "reading", "computed", "misfit", "weight"]
    rows = []
    for fit in fits:
        log = fit.log
        columns = [log.points[log.sensors], *[log.times] * timed, log.values, fit.computed, fit.misfits, log.weights]
        numbers = np.column_stack(columns).tolist()
        rows += [[log.names[sensor], *row] for sensor, row in zip(log.sensors, numbers, strict=True)]
    write_table(path, headings, rows)


def _inert(entry: Any) -> Any:
    if not isinstance(entry, str):
        return entry
    # Where semicolons or tabs separate the columns, each starts a new entry.
    pieces = " ".join(entry.split()).split(";")
    return ";".join(f"'{piece}" if piece.lstrip(' "').startswith(FORMULA_MARKS) else piece for piece in pieces)
