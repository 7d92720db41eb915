"""Errors under refinement, and the rates they show."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fecontrol.arguments import require_keywords
from fecontrol.errors import InputError, suggestion
from fecontrol.mesh.parts import interior
from fecontrol.parallel import Array, largest, on_first_rank
from fecontrol.problem import Problem
from fecontrol.results.listing import aligned
from fecontrol.results.solution import Solution
from fecontrol.text import file_name
from fecontrol.verification.norms import error_norms

FIGURE_INCHES = (6, 4.5)
DOTS_PER_INCH = 130
MARKERS = "os^vD<>"
"""Matplotlib's markers for the fields of a plot, in turn."""


@dataclass
class Study:
    """Errors under refinement, from `convergence_study`. Printing it shows their table.

    Attributes:
        levels: Each run's summary, with its `errors`, the largest cell diameter `h` and, in time, the longest step `k`.

    Example:
        >>> def build(cells):
        ...     mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells)
        ...     wave = ufl.sin(np.pi * ufl.SpatialCoordinate(mesh)[0])
        ...     equation = fc.Elliptic(mesh, source=np.pi**2 * wave)
        ...     return fc.Problem(equation, fc.Tracking(state=wave), fc.Control(l2=1)), {"state": wave}
        >>> study = fc.convergence_study(build, [8, 16])
        >>> study.rates("state", "H1").round(1)
        array([1.])
        >>> study.plot("errors.png")
    """

    levels: list[dict[str, Any]]
    _comm: MPI.Comm = field(repr=False)

    @property
    def variable(self) -> str:
        """What the rates refer to: "h", unless only the steps were refined."""
        same_mesh = self.levels[0]["h"] == self.levels[-1]["h"]
        if same_mesh and "k" in self.levels[0]:
            return "k"
        return "h"

    def errors(self, name: str, norm: str = "L2") -> Array:
        """The error for each level.

        Args:
            name: The field, such as "state".
            norm: One of the norms that `error_norms` gives for it.
        """
        fields = self.levels[0]["errors"]
        if not isinstance(name, str) or name not in fields:
            raise InputError(f"name: the study has no errors of '{name}'; {suggestion(str(name), fields)}")
        if not isinstance(norm, str) or norm not in fields[name]:
            raise InputError(f"norm: the study has no '{norm}' errors of {name}; known: {', '.join(fields[name])}")
        return np.array([level["errors"][name][norm] for level in self.levels])

    def rates(self, name: str, norm: str = "L2") -> Array:
        """The observed order from each level to the next.

        Args:
            name: The field, such as "state".
            norm: One of the norms that `error_norms` gives for it.
        """
        with np.errstate(all="ignore"):
            return np.diff(np.log(self.errors(name, norm))) / np.diff(np.log(self._sizes()))

    def table(self, norm: str = "L2") -> str:
        """The errors and rates, with a row for each level.

        Args:
            norm: The norm of the errors. Fields that lack it are left out.
        """
        columns = [
            [self.variable, *(f"{size:.3e}" for size in self._sizes())],
            ["unknowns", *(str(level["unknowns"]) for level in self.levels)],
            ["iterations", *(str(level["iterations"]) for level in self.levels)],
        ]
        for name in self._names(norm):
            columns.append([f"{name} {norm}", *(f"{error:.3e}" for error in self.errors(name, norm))])
            columns.append(["rate", "-", *(f"{rate:.2f}" for rate in self.rates(name, norm))])
        rows = list(zip(*columns, strict=True))
        return "\n".join(aligned(rows))

    def plot(self, path: str | Path, norm: str = "L2") -> None:
        """Write a log-log picture of the errors.

        Args:
            path: The file, whose suffix names the format.
            norm: The norm of the errors. Fields that lack it are left out.
        """
        names = self._names(norm)
        file = file_name(path)
        on_first_rank(self._comm, lambda: self._draw(file, names, norm))

    def __str__(self) -> str:
        return self.table()

    def _draw(self, path: Path, names: list[str], norm: str) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=FIGURE_INCHES, layout="constrained")
        formats = figure.canvas.get_supported_filetypes()
        suffix = path.suffix.removeprefix(".")
        if suffix and suffix.lower() not in formats:
            raise InputError(f"{path}: unknown picture format '{suffix}'; known: {', '.join(sorted(formats))}")
        axes = figure.subplots()
        for name, marker in zip(names, MARKERS, strict=False):
            label = name
            if len(self.levels) > 1:
                label += f", rate {self.rates(name, norm)[-1]:.2f}"
            axes.loglog(self._sizes(), self.errors(name, norm), marker=marker, fillstyle="none", label=label)
        axes.set(xlabel=self.variable, ylabel=f"{norm} error")
        axes.set_xticks(self._sizes(), [f"{size:.2g}" for size in self._sizes()])
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
        axes.legend()
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=DOTS_PER_INCH)

    def _sizes(self) -> Array:
        return np.array([level[self.variable] for level in self.levels])

    def _names(self, norm: str) -> list[str]:
        """The fields that have errors in `norm`."""
        fields = self.levels[0]["errors"]
        known = sorted({name for norms in fields.values() for name in norms})
        if norm not in known:
            raise InputError(f"norm: the study has no '{norm}' errors; known: {', '.join(known)}")
        return [name for name, norms in fields.items() if norm in norms]


def convergence_study(
    build: Callable[[Any], tuple[Problem, Mapping[str, Any]]], levels: Iterable[Any], **options: Any
) -> Study:
    """Solve a problem on finer and finer meshes or steps, and measure its errors.

    Args:
        build: Returns, for a level, the problem and its exact fields by name, as `error_norms` takes them.
        levels: What `build` is called with, in turn.
        options: Arguments of `Problem.solve`.

    Example:
        The target is the state without control, so the optimal control is zero and the optimal state is known.

        >>> def build(cells):
        ...     mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells)
        ...     x = ufl.SpatialCoordinate(mesh)[0]
        ...     exact = x * (1 - x)
        ...     problem = fc.Problem(fc.Elliptic(mesh, source=2), fc.Tracking(state=exact), fc.Control(l2=1))
        ...     return problem, {"state": exact}
        >>> fc.convergence_study(build, [8, 16, 32]).rates("state").round(1)
        array([2., 2.])
    """
    if not callable(build):
        raise InputError(f"build: expected a function of the level, not {type(build).__name__}")
    if not isinstance(levels, Iterable):
        raise InputError(f"levels: expected a sequence such as [8, 16, 32], not {type(levels).__name__}")
    require_keywords(options, Problem.solve, "convergence_study", "option")
    summaries = []
    comm = MPI.COMM_WORLD
    for level in levels:
        problem, exact = _checked(build(level))
        solution = problem.solve(**{"verbose": False, **options})
        comm = solution.mesh.comm
        summaries.append(_resolution(solution) | solution.summary() | {"errors": error_norms(solution, **exact)})
    if not summaries:
        raise InputError("levels: a study needs at least one level")
    return Study(summaries, comm)


def _resolution(solution: Solution) -> dict[str, float]:
    """The largest cell diameter `h` and, in time, the longest step `k`."""
    mesh = solution.mesh
    sizes = {"h": largest(mesh.comm, mesh.h(mesh.topology.dim, interior(mesh).entities))}
    if solution.times is not None:
        sizes["k"] = float(np.diff(solution.times).max())
    return sizes


def _checked(built: Any) -> tuple[Problem, Mapping[str, Any]]:
    if not isinstance(built, tuple | list) or len(built) != 2 or not isinstance(built[0], Problem):
        raise InputError('build: must return a Problem and its exact fields, such as (problem, {"state": y})')
    problem, exact = built
    if not isinstance(exact, Mapping) or all(value is None for value in exact.values()):
        raise InputError("exact: a study needs at least one exact field, by name, to measure errors against")
    require_keywords(exact, error_norms, "exact", "field")
    return problem, exact
