"""What a sweep has found: a table of its runs, and the trade-off between misfit and cost."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from fecontrol.parallel import on_first_rank
from fecontrol.results import directory
from fecontrol.results.listing import aligned
from fecontrol.results.solution import Solution
from fecontrol.results.tables import write_table
from fecontrol.text import file_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ("objective", "misfit", "cost", "effort", "sensor_rms", "iterations", "seconds", "status")
FIGURE_INCHES = (6.5, 4.5)
DOTS_PER_INCH = 130
LOGARITHMIC_SPREAD = 20
"""An axis is logarithmic if its values differ by more than this factor."""


@dataclass
class Sweep:
    """The runs of a `sweep`. Printing it shows their table.

    Attributes:
        key: What was varied.
        runs: A dict for each solve, in the order of the solves. Beside its `value`, `objective`, `iterations`,
            `seconds` and `status`, it has the `cost` of the controls and the `misfit`, which is the rest of the
            objective. If the value is a factor of the cost, `effort` is that cost without it. With sensors,
            `sensor_rms` is the root mean square of their misfits.
        solutions: The solution of each run, or None where there is not even an iterate.
        noise: That of the sensors, if it was given.
        value: The value at which `sensor_rms` meets the noise, or None.
        solution: The solution for that value, or None.

    Example:
        >>> problem = fc.Problem(fc.Elliptic(rod), fc.Tracking(state=1), fc.Control(l2=1))
        >>> curve = fc.sweep(problem, "control.l2", [1e-2, 1e-3, 1e-4], verbose=False)
        >>> [round(run["misfit"], 2) for run in curve.runs]
        [0.19, 0.09, 0.05]
        >>> curve.save("costs")
    """

    key: str
    _comm: MPI.Comm = field(repr=False)
    noise: float | None = None
    runs: list[dict[str, Any]] = field(default_factory=list)
    solutions: list[Solution | None] = field(default_factory=list, repr=False)
    value: float | None = None
    solution: Solution | None = None

    @property
    def converged(self) -> bool:
        """Whether every run has."""
        return all(run["status"] == "converged" for run in self.runs)

    def plot(self) -> "Figure":
        """The curve of misfit against effort, or else against cost, as a Matplotlib figure. Every rank gets one."""
        from fecontrol.results.drawing import Picture, literal

        figure = Picture(figsize=FIGURE_INCHES, dpi=DOTS_PER_INCH, layout="constrained")
        axes = figure.subplots()
        runs = [run for run in self._sorted() if run["status"] == "converged"]
        across = "effort" if runs and all("effort" in run for run in runs) else "cost"
        points = np.array([[run[across], run["misfit"]] for run in runs]).reshape(-1, 2)
        axes.plot(*points.T, marker="o", markersize=4)
        # The search for the noise leaves runs close to the last, whose labels would cover each other.
        labelled = [run for run in runs if run["value"] == self.value or not self._is_near_chosen(run)]
        for run in labelled:
            label = literal(as_cell(run["value"], digits=3))
            axes.annotate(label, (run[across], run["misfit"]), (4, 4), textcoords="offset points", fontsize="small")
            if run["value"] == self.value:
                axes.plot(run[across], run["misfit"], "*", markersize=14, label=f"meets the noise {self.noise:g}")
                axes.legend()
        for values, set_scale in zip(points.T, (axes.set_xscale, axes.set_yscale), strict=True):
            if len(values) and 0 < values.min() < values.max() / LOGARITHMIC_SPREAD:
                set_scale("log")
        failed = len(self.runs) - len(runs)
        title = f"for each {self.key}" + (f"; {failed} NOT CONVERGED and left out" if failed else "")
        axes.set(title=literal(title), ylabel="misfit")
        axes.set_xlabel("cost without its factor" if across == "effort" else "cost")
        axes.margins(0.1)
        axes.grid(alpha=0.3)
        return figure

    def save(self, directory: str | Path) -> None:
        """Write the table as sweep.csv and sweep.json, and the curve as sweep.png.

        Args:
            directory: Where to write. An earlier sweep there is replaced.
        """
        _publish(self, file_name(directory))

    def __str__(self) -> str:
        headings, rows = self._table()
        cells = [headings, *([as_cell(entry) for entry in row] for row in rows)]
        lines = aligned(cells)
        if self.value is not None:
            lines.append(f"{self.key} = {self.value:.6g} meets the noise {self.noise:g}")
        return "\n".join(lines)

    def _content(self) -> dict[str, Any]:
        content: dict[str, Any] = {"key": self.key, "converged": self.converged}
        if self.noise is not None:
            content |= {"noise": self.noise, "value": self.value}
        return content | {"runs": [run | {"value": _plain(run["value"])} for run in self.runs]}

    def _table(self) -> tuple[list[str], list[list[Any]]]:
        columns = [column for column in COLUMNS if any(column in run for run in self.runs)]
        return [self.key, *columns], [[_plain(run["value"]), *map(run.get, columns)] for run in self._sorted()]

    def _sorted(self) -> list[dict[str, Any]]:
        """Numbers are listed in their order."""
        if all(isinstance(run["value"], Real) for run in self.runs):
            return sorted(self.runs, key=lambda run: run["value"])
        return self.runs

    def _is_near_chosen(self, run: Mapping[str, Any]) -> bool:
        return self.value is not None and 1 / 2 < run["value"] / self.value < 2


def _publish(sweep: Sweep, output: Path) -> None:
    comm = sweep._comm
    writers = [
        lambda path: on_first_rank(comm, lambda: write_table(path, *sweep._table())),
        lambda path: on_first_rank(comm, lambda: sweep.plot().savefig(path)),
    ]
    directory.prepare_series(output, directory.SWEEP, comm)
    directory.publish_series(output, directory.SWEEP, sweep._content(), writers, comm)


def _plain(value: Any) -> Any:
    """A value as JSON and CSV can hold it."""
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, int | float | str | None) else str(value)


def as_cell(entry: Any, digits: int = 6) -> str:
    if entry is None:
        return "-"
    return f"{entry:.{digits}g}" if isinstance(entry, float) else f"{entry!s:.40}"
