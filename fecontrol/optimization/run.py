"""What every optimiser takes, reports on the way, and returns."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from fecontrol import progress
from fecontrol.controls.base import Projected
from fecontrol.controls.variational import VariationalControl
from fecontrol.data.fields import Field
from fecontrol.parallel import Array
from fecontrol.system.model import Model

SILENCE = 5
"""The seconds of silence after which a run reports that it is still running."""
BAR_DELAY = 1
"""Those after which it shows a bar on a terminal."""
ROUNDING_LEVEL = 1e-5
"""A residual that stops falling below this is most likely held up by rounding."""


@dataclass(frozen=True)
class Guess:
    states: Array
    adjoints: Array
    controls: Array | None
    """None for a variational control that is to follow from the adjoint."""
    from_solution: bool = True
    """Otherwise only the control is known."""
    progress: float = 1.0
    """The optimality residual of an interrupted solve, from which a barrier can go on."""


@dataclass(frozen=True)
class Start:
    """The model at the starting state, and the user's guess, if there is one."""

    origin: Model
    guess: Guess | None

    def first_point(self) -> Projected:
        """The admissible control nearest to the one that was given, or else to that of the origin."""
        control = self.origin.control
        if self.guess is not None and self.guess.controls is not None:
            return control.nearest(self.guess.controls)
        if not isinstance(control, VariationalControl):
            return control.nearest(self.origin.controls)
        adjoints = control.zeros() if self.guess is None else self.guess.adjoints
        return control.project(-adjoints / control.l2)


@dataclass
class Outcome:
    states: Array
    adjoints: Array
    point: Projected
    optimality: float
    failure: str | None = "the solve has not finished"
    infeasible: bool = False
    stalled: bool = False
    """The method has stopped making progress, and another one may get further."""
    value: float | None = None
    """The objective without the control's costs, if the optimiser knows it."""
    multipliers: dict[str, Field] = field(default_factory=dict)
    active: dict[str, Field] = field(default_factory=dict)
    constraints: dict[str, float] = field(default_factory=dict)
    approaches: dict[str, Array] = field(default_factory=dict)
    """By the name of each bound on the state, what `Term.approach` returns."""
    variation_costs: dict[str, float] = field(default_factory=dict)
    """By the name of each total variation."""
    jump_thresholds: dict[str, float] = field(default_factory=dict)
    """Likewise. Differences of its control up to this size are not jumps."""
    by_formula: bool = False
    """The `point` holds a variational control's values at the quadrature points, and clip(-z / l2) reproduces them."""

    @property
    def status(self) -> str:
        if self.failure is None:
            return "converged"
        return "infeasible" if self.infeasible else "not converged"


@dataclass
class Run:
    """The settings and the record of one solve. `observer` is handed a way to get each iterate.

    A `verbose` run prints each iteration if it is `tabulated`, and otherwise only its remarks and that it is alive.
    """

    comm: MPI.Comm
    tolerance: float
    max_iterations: int
    verbose: bool = False
    observer: Callable[[Callable[[], Outcome]], None] | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    linear_iterations: int = 0
    started: float = field(default_factory=time.perf_counter)
    tabulated: bool = True
    _last_line: float = field(default_factory=time.perf_counter)
    _bar: progress.Bar = field(default_factory=progress.Bar)

    @property
    def exhausted(self) -> bool:
        return len(self.history) >= self.max_iterations

    @property
    def seconds(self) -> float:
        """Those of the slowest rank."""
        return self.comm.allreduce(time.perf_counter() - self.started, MPI.MAX)

    def record(
        self,
        objective: float,
        optimality: float,
        step: float,
        method: str,
        iterate: Callable[[], Outcome] | None = None,
    ) -> None:
        """Add an iteration to the history. The first two figures are those of the problem itself, not of a model."""
        krylov = self.linear_iterations - sum(row["linear_iterations"] for row in self.history)
        seconds = self.seconds
        if self.tabulated and not self.history:
            self.say("iteration           objective  optimality      step  Krylov   seconds  method")
        self.history.append(
            {
                "iteration": len(self.history) + 1,
                "optimality": float(optimality),
                "step": float(step),
                "linear_iterations": krylov,
                "seconds": seconds,
                "method": method,
                "objective": float(objective),
            }
        )
        figures = f"{objective:18.11e}  {optimality:10.2e}  {step:8.2g}  {krylov:6d}  {seconds:8.2f}"
        if self.tabulated:
            self.say(f"{len(self.history):9d}  {figures}  {method}")
        if iterate is not None:
            self.observe(iterate)

    def observe(self, iterate: Callable[[], Outcome]) -> None:
        """Off the clock, since an observer may write files."""
        if self.observer is not None:
            before = time.perf_counter()
            self.observer(iterate)
            self.started += time.perf_counter() - before

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Within it, long work shows that it is alive: by a bar on a terminal, and by lines in a log."""
        try:
            with progress.listening(self._heartbeat if self.verbose and self.comm.rank == 0 else None):
                yield
        finally:
            self._bar.clear()

    def _heartbeat(self, activity: str, share: float | None) -> None:
        silence = time.perf_counter() - self._last_line
        if silence > BAR_DELAY and sys.stderr.isatty():
            self._bar.show(activity, share)
        elif silence > SILENCE:
            self.say(f"{'...':>9}  {activity} after {time.perf_counter() - self.started:.0f} s")

    def say(self, line: str) -> None:
        self._last_line = time.perf_counter()
        self._bar.clear()
        if self.verbose and self.comm.rank == 0:
            print(line, file=sys.stderr, flush=True)

    def failure(self, optimality: float, *, force: bool = False) -> str | None:
        """Why a run that ends at this residual has failed and what to try, or None if it meets the tolerance.

        With `force`, it has failed in any case.
        """
        if optimality <= self.tolerance and not force:
            return None
        count = len(self.history)
        finding = f"after {count} iteration{'s' * (count != 1)} the optimality residual is {optimality:.2e}"
        if self.exhausted:
            advice = "raise max_iterations, or go on from the last iterate by giving it as the start"
            return f"{finding}, above the tolerance {self.tolerance:g}; {advice}"
        if 0 < optimality < ROUNDING_LEVEL:
            attainable = 10 ** np.ceil(np.log10(2 * optimality))
            advice = f"that is about what rounding allows, so try a tolerance of {attainable:g} or a larger control.l2"
        else:
            advice = "try a start nearer the optimum, a larger control.l2, tighter bounds or another method"
        return f"{finding} and has stopped falling; {advice}"
