"""Solve a problem for one value after another, each time from the last solution."""

import sys
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np

from fecontrol.controls.control import COSTS
from fecontrol.controls.slot import named_controls
from fecontrol.errors import ConvergenceError, InfeasibleError, InputError
from fecontrol.mesh.parts import warn
from fecontrol.problem import Problem
from fecontrol.progress import Meter, warning_once
from fecontrol.results.solution import Solution
from fecontrol.sweeps.noise import meeting
from fecontrol.sweeps.record import Sweep, as_cell

type Build = Callable[[Any], tuple[Problem, Mapping[str, Any]]]
"""Returns the problem for a value, and the arguments of its `solve`."""


class Runner:
    """Fills a sweep.

    Args:
        key: The name of what is varied.
        build: Gives the problem for each value.
        noise: That of the sensors, or None.
        comm: The ranks that take part.
        verbose: Whether progress is shown on standard error: as a bar on a terminal, and else as a line for each run.
        after_run: Is called with the sweep so far.
    """

    def __init__(
        self,
        key: str,
        build: Build,
        noise: float | None,
        comm: MPI.Comm,
        *,
        verbose: bool,
        after_run: Callable[[Sweep], None] = lambda sweep: None,
    ) -> None:
        self.sweep = Sweep(key, comm, noise)
        self._build = build
        self._after_run = after_run
        self._verbose = verbose and comm.rank == 0
        self._start: Solution | None = None
        self._costs: list[dict[str, tuple[float, float]]] = []
        self._bar: Meter | None = None

    def run(self, values: Sequence[Any]) -> None:
        """Solve for the `values`, and then search for the noise. Raises ConvergenceError if that search fails."""
        sweep = self.sweep
        if sweep.noise is not None:
            self._check_search(values)
        hidden = not (self._verbose and sys.stderr.isatty())
        planned = len(values) if sweep.noise is None else None
        with warning_once(), Meter(total=planned, desc=sweep.key, unit="run", disable=hidden) as self._bar:
            for value in values:
                self._solve(value, planned)
            if sweep.noise is None:
                return
            known = {run["value"]: run["sensor_rms"] for run in sweep.runs if run["status"] == "converged"}
            if not known:
                raise ConvergenceError("the search for the noise has no converged run to start from")
            sweep.value = meeting(sweep.noise, known, self._deviation)
        sweep.solution = sweep.solutions[[run["value"] for run in sweep.runs].index(sweep.value)]

    def _check_search(self, values: Sequence[Any]) -> None:
        if not all(map(_is_positive, values)):
            raise InputError(f"noise: the values of {self.sweep.key} must be positive numbers, from which to search")
        factors = []
        for value in 2 * values[0], values[0]:
            problem, _ = self._build(value)
            factors.append(_factors(problem))
        if not any(factors[0][name] > factor for name, factor in factors[1].items()):
            raise InputError(f"noise: is met by choosing a cost such as control.l2, but {self.sweep.key} raises none")
        if not problem._discretize().integrals.has_sensors:
            raise InputError("noise: is that of sensors, but the objective has none")

    def _deviation(self, value: float) -> float:
        run = self._solve(value, None)
        if run["status"] != "converged":
            least = min(run["sensor_rms"] for run in self.sweep.runs if run["status"] == "converged")
            raise ConvergenceError(
                f"the search for the noise has ended at {self.sweep.key} = {value:g}, where the solve fails; "
                f"the best fit so far misses the readings by {least:.4g}"
            )
        return run["sensor_rms"]

    def _solve(self, value: Any, planned: int | None) -> dict[str, Any]:
        problem, options = self._build(value)
        start = {} if self._start is None else {"start": self._start}
        run: dict[str, Any] = {"value": value, "status": "converged"}
        solution: Solution | None
        try:
            solution = self._start = problem.solve(**{**options, **start, "verbose": False})
        except ConvergenceError as error:
            solution = error.solution
            run["status"] = "infeasible" if isinstance(error, InfeasibleError) else "not converged"
            run["message"] = str(error)
            warn(problem.equation.mesh, f"{self.sweep.key} = {value}: {error}")
        costs = {}
        if solution is not None:
            terms = solution.summary()["terms"]
            costs = {name: (factor, terms.get(name, 0.0)) for name, factor in _factors(problem).items()}
            run |= _figures(solution, set(costs))
        self.sweep.runs.append(run)
        self.sweep.solutions.append(solution)
        self._costs.append(costs)
        self._set_efforts()
        self._show(run, planned)
        self._after_run(self.sweep)
        return run

    def _set_efforts(self) -> None:
        """They are the costs whose factors are in proportion to the value, divided by that."""
        pairs = zip(self.sweep.runs, self._costs, strict=True)
        runs = [(run, costs) for run, costs in pairs if costs and _is_positive(run["value"])]
        varied = []
        if len({run["value"] for run, _ in runs}) > 1:
            for name in runs[0][1]:
                ratios = [costs.get(name, (0.0, 0.0))[0] / run["value"] for run, costs in runs]
                if ratios[0] and np.allclose(ratios, ratios[0], atol=0):
                    varied.append(name)
        for run, costs in runs:
            run.pop("effort", None)
            if varied:
                run["effort"] = sum(costs[name][1] for name in varied) / run["value"]

    def _show(self, run: Mapping[str, Any], planned: int | None) -> None:
        assert self._bar is not None
        finding = run["status"]
        if finding == "converged":
            finding = ", ".join(
                f"{name} {run[name]:.4g}" for name in ("misfit", "sensor_rms", "seconds") if name in run
            )
        if not self._bar.disable:
            self._bar.set_postfix_str(finding, refresh=False)
            self._bar.update()
        elif self._verbose:
            count = f"run {len(self.sweep.runs)}" + ("" if planned is None else f" of {planned}")
            print(f"{count}: {self.sweep.key} = {as_cell(run['value'])}: {finding}", file=sys.stderr, flush=True)


def _factors(problem: Problem) -> dict[str, float]:
    """That of each cost, by its name among the summary's terms."""
    factors: dict[str, float] = {}
    for name, control in named_controls(problem.control).items():
        settings = control.normalized()
        factors |= {cost if name is None else f"{cost}_{name}": float(getattr(settings, cost)) for cost in COSTS}
    return factors


def _figures(solution: Solution, costs: set[str]) -> dict[str, Any]:
    summary = solution.summary()
    terms = summary["terms"]
    figures = {
        "objective": solution.objective,
        "misfit": sum(value for name, value in terms.items() if name not in costs),
        "cost": sum(value for name, value in terms.items() if name in costs),
        "iterations": solution.iterations,
        "seconds": summary["seconds"]["solve"],
    }
    fits = solution._snapshot.brief().fits
    if fits:
        figures["sensor_rms"] = float(np.sqrt(np.mean(np.concatenate([fit.misfits for fit in fits]) ** 2)))
    return figures


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def checked_noise(noise: Any, key: str) -> float | None:
    if noise is None:
        return None
    if not _is_positive(noise):
        raise InputError(f"{key}: expected the standard deviation of a reading, a positive number, not {noise!r:.60}")
    return float(noise)
