"""Errors under refinement, and the rates they show."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fecontrol.errors import InputError
from fecontrol.fem.parts import interior
from fecontrol.parallel import Array, largest, on_first_rank
from fecontrol.problem import Problem
from fecontrol.verification.norms import error_norms


@dataclass
class Study:
    """`levels` holds each run's summary, with its `errors`, the largest cell diameter `h` and the longest step `k`."""

    levels: list[dict[str, Any]]
    _comm: MPI.Comm = field(repr=False)

    @property
    def variable(self) -> str:
        """What the rates refer to: "h", unless only the steps were refined."""
        return "k" if self.levels[0]["h"] == self.levels[-1]["h"] and "k" in self.levels[0] else "h"

    def errors(self, name: str, norm: str = "L2") -> Array:
        return np.array([level["errors"][name][norm] for level in self.levels])

    def rates(self, name: str, norm: str = "L2") -> Array:
        """The observed order from each level to the next."""
        with np.errstate(all="ignore"):
            return np.diff(np.log(self.errors(name, norm))) / np.diff(np.log(self._sizes()))

    def table(self, norm: str = "L2") -> str:
        names = self._names(norm)
        rows = [
            [self.variable, "unknowns", "iterations", *(word for name in names for word in (f"{name} {norm}", "rate"))]
        ]
        for index, level in enumerate(self.levels):
            rows.append([f"{level[self.variable]:.3e}", str(level["unknowns"]), str(level["iterations"])])
            for name in names:
                rows[-1] += [
                    f"{self.errors(name, norm)[index]:.3e}",
                    f"{self.rates(name, norm)[index - 1]:.2f}" if index else "-",
                ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)

    def plot(self, path: str | Path, norm: str = "L2") -> None:
        """Write a log-log picture of the errors."""

        def draw() -> None:
            from matplotlib.figure import Figure

            figure = Figure(figsize=(6, 4.5), layout="constrained")
            axes = figure.subplots()
            for name, marker in zip(self._names(norm), "os^vD<>", strict=False):
                rate = f", rate {self.rates(name, norm)[-1]:.2f}" if len(self.levels) > 1 else ""
                axes.loglog(self._sizes(), self.errors(name, norm), marker=marker, fillstyle="none", label=name + rate)
            axes.set(xlabel=self.variable, ylabel=f"{norm} error")
            axes.grid(alpha=0.3)
            axes.legend()
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(path, dpi=130)

        on_first_rank(self._comm, draw)

    def __str__(self) -> str:
        return self.table()

    def _sizes(self) -> Array:
        return np.array([level[self.variable] for level in self.levels])

    def _names(self, norm: str) -> list[str]:
        return [name for name, norms in self.levels[0]["errors"].items() if norm in norms]


def convergence_study(
    build: Callable[[Any], tuple[Problem, Mapping[str, Any]]], levels: Iterable[Any], **options: Any
) -> Study:
    """Solve `build(level)` for each level. It returns the problem and its exact fields; `options` go to `solve`."""
    summaries, comm = [], MPI.COMM_WORLD
    for level in levels:
        problem, exact = build(level)
        if not exact:
            raise InputError("exact: a study needs at least one exact field to measure errors against")
        solution = problem.solve(**{"verbose": False, **options})
        mesh, comm = solution.mesh, solution.mesh.comm
        sizes = {"h": largest(comm, mesh.h(mesh.topology.dim, interior(mesh).entities))}
        if solution.times is not None:
            sizes["k"] = float(np.diff(solution.times).max())
        summaries.append(sizes | solution.summary() | {"errors": error_norms(solution, **exact)})
    if not summaries:
        raise InputError("levels: a study needs at least one level")
    return Study(summaries, comm)
