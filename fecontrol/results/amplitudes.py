"""The controls that are numbers, in one form for tables, charts and listings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fecontrol.parallel import Array
from fecontrol.results.snapshot import Snapshot, amplitude_label

MOST_LISTED = 6
"""A steady control with more amplitudes gets a chart in place of a list."""


@dataclass(frozen=True)
class Schedule:
    """The amplitudes of one control.

    Attributes:
        title: Its name, or "amplitudes".
        labels: That of each amplitude.
        values: A row for each instant if it is `varying`, and otherwise a single one.
        bounds: Likewise, by "lower" and "upper", as far as they are known.
    """

    title: str
    labels: list[str]
    values: Array
    bounds: Mapping[str, Array]
    varying: bool

    @property
    def is_listed(self) -> bool:
        return not self.varying and len(self.labels) <= MOST_LISTED


class Number(NamedTuple):
    """A steady amplitude, with its bounds and the standard error that a fit gives it."""

    label: str
    value: float
    lower: float
    upper: float
    error: float | None

    def __str__(self) -> str:
        return f"{self.value + 0:.6g}" + ("" if self.error is None else f" +- {self.error:.2g}")


def schedules_of(snapshot: Snapshot) -> list[Schedule]:
    schedules = []
    for name in None, *snapshot.controls:
        values = snapshot.amplitude_rows(name)
        if values is not None:
            count = values.shape[1]
            labels = [amplitude_label(name, index, count) for index in range(count)]
            bounds = snapshot.brief().bounds.get(name, {})
            schedules.append(Schedule(name or "amplitudes", labels, values, bounds, name in snapshot.varying))
    return schedules


def numbers_of(schedule: Schedule, snapshot: Snapshot) -> Iterator[Number]:
    """Those of a steady control."""
    errors = snapshot.standard_errors()
    unbounded = np.full(schedule.values.shape, np.inf)
    lower = schedule.bounds.get("lower", -unbounded)[0]
    upper = schedule.bounds.get("upper", unbounded)[0]
    for label, *figures in zip(schedule.labels, schedule.values[0], lower, upper, strict=True):
        yield Number(label, float(figures[0]), float(figures[1]), float(figures[2]), errors.get(label))
