"""Solve, estimate, mark and refine, until the objective is as accurate as the user has asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from fecontrol.adaptivity.estimate import Estimate, estimate_of, require_estimable, with_estimate
from fecontrol.adaptivity.marking import Errors, marks
from fecontrol.arguments import integer, number
from fecontrol.data.conversion import Data
from fecontrol.errors import InputError
from fecontrol.mesh.parts import warn
from fecontrol.mesh.subdivision import as_descendant, forget, require_subdivisible, subdivided
from fecontrol.optimization.choice import choose_optimizer
from fecontrol.optimization.optimizer import SolverOptions
from fecontrol.optimization.run import Run
from fecontrol.optimization.solving import Observer, Solved, optimize
from fecontrol.options import Options
from fecontrol.parallel import memory_of
from fecontrol.results.snapshot import Level, Snapshot
from fecontrol.results.solution import Solution
from fecontrol.system.discretization import Discretization
from fecontrol.time.schemes import halved, scheme_for

MOST_LEVELS = 60
"""More halvings than these would leave cells or steps that rounding cannot tell apart."""
BYTES_PER_UNKNOWN = {1: 2000, 2: 4000, 3: 12_000}
"""By dimension, about the peak of an estimate for each unknown of a stationary problem."""
BYTES_IN_TIME = 1000
"""The same for each unknown of all steps, which share their matrices."""


@dataclass(eq=False, slots=True)
class Adapt(Options):
    """The accuracy to which `Problem.solve` refines the mesh and the time steps.

    Attributes:
        tolerance: The estimated error of the objective is brought below this share of the objective.
        max_unknowns: No larger problem is solved; the solve fails instead. The default is what fits into the memory.

    Example:
        >>> problem = fc.Problem(fc.Elliptic(plate), fc.Tracking(state=1), fc.Control(l2=1e-3))
        >>> solution = problem.solve(adapt=fc.Adapt(1e-2))
        >>> abs(solution.estimate) < 1e-2 * solution.objective
        True
    """

    tolerance: float
    max_unknowns: int | None = None

    def __post_init__(self) -> None:
        if not 0 < number(self.tolerance, "adapt.tolerance") < 1:
            raise InputError(f"adapt.tolerance: is a share of the objective, between 0 and 1, but is {self.tolerance}")
        if self.max_unknowns is not None:
            whole = isinstance(self.max_unknowns, float) and self.max_unknowns.is_integer()
            integer(int(self.max_unknowns) if whole else self.max_unknowns, "adapt.max_unknowns", 1)


def require_adaptable(discretization: Discretization) -> None:
    require_subdivisible(discretization.assembler.mesh, "adapt")
    require_estimable(discretization, "adapt")


class Adaptation:
    """The levels of one solve.

    Args:
        first: The user's discretisation.
        adapt: What they have asked for.
        options: Those of the optimiser on each level.
        run: Prints the levels, and is the pattern of each level's own.
        observer: Sees the iterates of all levels.
    """

    def __init__(
        self, first: Discretization, adapt: Adapt, options: SolverOptions, run: Run, observer: Observer | None
    ) -> None:
        require_adaptable(first)
        self._first = first
        self._adapt = replace(adapt)
        self._options = options
        self._run = run
        self._observer = observer
        self._levels: list[Level] = []
        self._tabulated = False

    def solve(self, start: Solution | Data) -> Solved:
        """The last level. Its outcome has a failure unless it meets the tolerance."""
        discretization = self._resumed(start)
        if self._unknowns(discretization) > (self._adapt.max_unknowns or np.inf):
            raise InputError(f"adapt.max_unknowns: the first level has {self._unknowns(discretization):,} already")
        while True:
            solved = self._optimize(discretization, start)
            if solved.outcome.failure is not None:
                return self._finished(solved, None, solved.outcome.failure)
            estimate = estimate_of(solved, self._run)
            self._record(solved, estimate)
            goal = float(self._adapt.tolerance) * abs(solved.snapshot.objective)
            size = Errors.of(estimate, self._run.comm).both
            if size <= goal:
                return self._finished(solved, estimate, None)
            finding = f"the objective's error is estimated at {size:.2e}, above the {goal:.2e} of adapt.tolerance"
            try:
                discretization = self._refined(discretization, estimate, goal)
            except _LimitError as limit:
                return self._finished(solved, estimate, f"{finding}, but {limit}")
            start = Solution(solved.snapshot)
            del solved

    def _resumed(self, start: Solution | Data) -> Discretization:
        """The mesh and the steps of a `start` that was adapted from the same ones, or else the user's."""
        first = self._first
        if not isinstance(start, Solution) or start._snapshot.earlier_levels is None:
            return first
        scheme = first.assembler.scheme
        if (start.times is None) != (scheme.times is None):
            return first
        if start.times is not None and scheme.times is not None:
            if not np.isin(scheme.times, start.times).all() or np.ptp(start.times) > np.ptp(scheme.times):
                return first
            scheme = scheme_for(start.times, scheme.degree)
        mesh = as_descendant(start.mesh, first.assembler.mesh)
        if mesh is None:
            return first
        self._levels = list(start._snapshot.earlier_levels)
        return first.derived(first.equation.restated(mesh), scheme)

    def _optimize(self, discretization: Discretization, start: Solution | Data) -> Solved:
        PETSc.garbage_cleanup(self._run.comm)
        earlier_levels = list(self._levels)
        observer = self._observer

        def marked(snapshot: Snapshot) -> Snapshot:
            return replace(snapshot, earlier_levels=earlier_levels)

        def observe(iterate: Callable[[], Snapshot]) -> None:
            assert observer is not None
            observer(lambda: marked(iterate()))

        optimizer = choose_optimizer(discretization, self._options)
        run = replace(self._run, tolerance=optimizer.tolerance, history=[], tabulated=False)
        solved = optimize(discretization, optimizer, start, run, observer and observe)
        self._run.started = run.started
        if isinstance(start, Solution) and start.mesh is not self._first.assembler.mesh and self._tabulated:
            forget(discretization.assembler.mesh, start.mesh)
        discretization.equation.factorizations.clear()
        return replace(solved, snapshot=marked(solved.snapshot))

    def _refined(self, discretization: Discretization, estimate: Estimate, goal: float) -> Discretization:
        if len(self._levels) >= MOST_LEVELS:
            raise _LimitError(f"{MOST_LEVELS} levels are the most; the objective may have no finite limit")
        if not np.isfinite(estimate.error):
            raise _LimitError("the estimate is not finite")
        mesh = discretization.assembler.mesh
        scheme = discretization.assembler.scheme
        halvings, steps = marks(estimate, goal, mesh)
        mesh = subdivided(mesh, halvings)
        if scheme.times is not None:
            scheme = scheme_for(halved(scheme.times, steps), scheme.degree)
        finer = discretization.derived(discretization.equation.restated(mesh), scheme)
        unknowns = self._unknowns(finer)
        if self._adapt.max_unknowns is not None and unknowns > self._adapt.max_unknowns:
            raise _LimitError(f"the next level's {unknowns:,} unknowns would exceed adapt.max_unknowns")
        needed = unknowns * max(BYTES_PER_UNKNOWN[mesh.topology.dim] / scheme.rows, BYTES_IN_TIME)
        if self._adapt.max_unknowns is None and needed > memory_of(mesh.comm):
            raise _LimitError(
                f"the next level's {unknowns:,} unknowns may not fit into the memory; to try, set adapt.max_unknowns"
            )
        return finer

    def _unknowns(self, discretization: Discretization) -> int:
        optimizer = choose_optimizer(discretization, self._options)
        return discretization.system(coefficients=optimizer.needs_coefficients).unknowns

    def _record(self, solved: Solved, estimate: Estimate) -> None:
        topology = solved.snapshot.mesh.topology
        level: Level = {
            "cells": topology.index_map(topology.dim).size_global,
            "steps": solved.snapshot.scheme.steps,
            "unknowns": solved.system.unknowns,
            "objective": solved.snapshot.objective,
            "estimate": estimate.error,
            "seconds": self._run.seconds,
        }
        self._levels.append(level)
        timed = solved.snapshot.times is not None
        if not self._tabulated:
            self._tabulated = True
            name = "indicator" if estimate.indicator else "estimate"
            of_time = "  steps    of mesh   of steps" if timed else ""
            self._run.say(f"level      cells    unknowns           objective  {name:>9}{of_time}   seconds")
        size = f"{len(self._levels):5d}  {level['cells']:9d}  {level['unknowns']:10d}"
        of_time = f"  {level['steps']:5d}  {estimate.mesh:9.2e}  {estimate.steps:9.2e}" if timed else ""
        self._run.say(f"{size}  {level['objective']:18.11e}  {estimate.error:9.2e}{of_time}  {level['seconds']:8.2f}")

    def _finished(self, solved: Solved, estimate: Estimate | None, failure: str | None) -> Solved:
        snapshot = solved.snapshot if estimate is None else with_estimate(solved, estimate, self._run.seconds)
        solved_on = len(self._levels) + (estimate is None)
        error = None if estimate is None else estimate.error
        figures: dict[str, Any] = {"adapt": {"estimate": error, "levels": solved_on, "history": self._levels}}
        outcome = replace(solved.outcome, failure=failure)
        if failure is not None:
            figures |= {"converged": False, "status": outcome.status, "message": failure}
        if estimate is not None and estimate.indicator:
            warn(snapshot.mesh, "adapt: the estimate is only an indicator, so the true error may exceed the tolerance")
        summary = cache(lambda: snapshot.summary() | figures)
        return replace(solved, outcome=outcome, snapshot=replace(snapshot, converged=failure is None, summary=summary))


class _LimitError(Exception):
    """There can be no further level."""
