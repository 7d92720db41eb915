"""An optimal control problem: its parts, put together and handed to the optimiser that suits them."""

import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import KW_ONLY, dataclass
from functools import cache, partial
from typing import Any

import threadpoolctl
from petsc4py import PETSc

from fecontrol.adaptivity.estimate import estimated, require_estimable
from fecontrol.adaptivity.loop import Adapt, Adaptation, require_adaptable
from fecontrol.constraints.state import Constraints, state_terms
from fecontrol.controls.slot import Controls, key_of, named_controls, speaking_of
from fecontrol.data.conversion import Data
from fecontrol.equations.base import StationaryEquation
from fecontrol.equations.parabolic import Parabolic
from fecontrol.errors import ConvergenceError, InfeasibleError, InputError
from fecontrol.linalg.options import petsc_options, warn_of_unused
from fecontrol.objectives.functional import Objectives
from fecontrol.optimization.choice import choose_optimizer
from fecontrol.optimization.optimizer import SolverOptions
from fecontrol.optimization.run import Run
from fecontrol.optimization.simulation import unrestricted
from fecontrol.optimization.solving import Solved, optimize, simulated
from fecontrol.parallel import lasting
from fecontrol.progress import warning_once
from fecontrol.results.snapshot import Snapshot
from fecontrol.results.solution import Solution
from fecontrol.system.discretization import Discretization
from fecontrol.system.reduced import ReducedFunctional

type Callback = Callable[[Callable[[], Solution]], None]

THREAD_VARIABLES = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"}
"""A user who sets one of these has placed the BLAS threads on purpose."""


@dataclass(eq=False, slots=True)
class Problem:
    """Minimise `objective` plus the costs of `control`, subject to `equation` and any `constraints`.

    The parts may be changed between solves. Compiled forms are found again, and so are the
    factorisations of a linear equation whose coefficients have kept their values.

    Args:
        equation: An `Elliptic`, `MixedElliptic`, `Hermite`, `Equation` or `Parabolic`.
        objective: A `Tracking`, `Sensors`, a `Functional`, a `Composed`, a function (y, u) that returns a UFL form,
            or a list of these. Only a simulation does without.
        control: A `Control`, or a dict of several by the names that their symbols have. Likewise.
        constraints: Bounds on the state.
        quadrature_degree: Replaces the degree of the rule for all integrands.
        quadrature_breaks: On an interval, the points where the data jump or kink.

    Example:
        >>> problem = fc.Problem(fc.Elliptic(rod), fc.Tracking(state=1), fc.Control(l2=1e-3))
        >>> free = problem.solve()
        >>> problem.control.upper = 5
        >>> problem.solve(start=free).objective > free.objective
        True
    """

    equation: StationaryEquation | Parabolic
    objective: Objectives | None = None
    control: Controls | None = None
    constraints: Constraints | None = None
    _: KW_ONLY
    quadrature_degree: int | None = None
    quadrature_breaks: Sequence[float] = ()

    def __post_init__(self) -> None:
        self._check_parts()

    def solve(
        self,
        *,
        start: Solution | Data = None,
        adapt: Adapt | None = None,
        estimate: bool = False,
        tolerance: float | None = None,
        max_iterations: int = 200,
        method: str = "automatic",
        kkt: str = "automatic",
        petsc: Mapping[str, Any] | None = None,
        verbose: bool = True,
        callback: Callback | None = None,
    ) -> Solution:
        """The optimum.

        Args:
            start: An earlier solution, from any mesh and steps, or data for a first control, which for named
                controls go into a dict. It takes the place of the controls' own starts. With `adapt`, one that was
                adapted from this problem's mesh also gives the mesh and the steps to go on from.
            adapt: Refine the mesh and the steps to this accuracy. The solution lives on the last mesh.
            estimate: Whether to estimate the objective's error, which `adapt` does in any case.
            tolerance: For the optimality residual. The default depends on the method.
            max_iterations: The most steps of the optimiser.
            method: The optimiser: "automatic", "newton", "trust-region", "interior-point" or "jumps". One that does
                not apply is refused, with the reason.
            kkt: How the first two solve for their steps: "automatic", "reduced", "block" or "direct".
            petsc: PETSc options, with their prefixes.
            verbose: Whether the first rank prints the iterations to standard error.
            callback: Called after each iteration, with a function that returns the iterate.

        Raises:
            InputError: If a part or an argument is wrong.
            ConvergenceError: If no optimum is found; its subclass InfeasibleError if there is none.
            MemoryError: If MUMPS or PETSc runs out of memory. The message names the remedy.
        """
        started = time.perf_counter()
        self._check_parts()
        options = SolverOptions(tolerance, max_iterations, kkt, method)
        petsc = _checked_petsc_options(petsc)
        if callback is not None and not callable(callback):
            raise InputError(f"callback: expected a function, not {type(callback).__name__}")
        _check_accuracy(estimate, adapt)
        observer = None if callback is None else partial(_observe, callback)
        comm = lasting(self.equation.mesh.comm)
        with _one_thread(), petsc_options(petsc), warning_once() if adapt else nullcontext():
            PETSc.garbage_cleanup(comm)
            discretization = self._discretize()
            optimizer = choose_optimizer(discretization, options)
            run = Run(comm, optimizer.tolerance, max_iterations, verbose, started=started)
            if adapt is not None:
                solved = Adaptation(discretization, adapt, options, run, observer).solve(start)
            elif estimate:
                require_estimable(discretization, "solver.estimate")
                solved = estimated(optimize(discretization, optimizer, start, run, observer), run)
            else:
                solved = optimize(discretization, optimizer, start, run, observer)
            warn_of_unused(petsc, comm)
        return _solution_of(solved)

    def simulate(
        self,
        control: Solution | Data = None,
        *,
        estimate: bool = False,
        petsc: Mapping[str, Any] | None = None,
        verbose: bool = True,
    ) -> Solution:
        """The state for a given control, with the objective's value. Bounds and constraints play no part.

        Args:
            control: Data, a dict of them for named controls, or a solution. Each control that it leaves out takes
                its `start`, or else zero.
            estimate: Whether to estimate the error of the objective for this control.
            petsc: PETSc options, with their prefixes.
            verbose: Whether a long run reports on standard error what it is doing.

        Raises:
            InputError: If a part or an argument is wrong.
            ConvergenceError: If no state is found.
        """
        started = time.perf_counter()
        self._check_parts()
        _check_accuracy(estimate, None)
        petsc = _checked_petsc_options(petsc)
        comm = lasting(self.equation.mesh.comm)
        with _one_thread(), petsc_options(petsc):
            PETSc.garbage_cleanup(comm)
            discretization = self._discretize(simulated=True)
            run = Run(comm, tolerance=0.0, max_iterations=0, verbose=verbose, started=started)
            if estimate:
                require_estimable(discretization, "solver.estimate")
            solved = simulated(discretization, control, run)
            if estimate:
                solved = estimated(solved, run)
            warn_of_unused(petsc, comm)
        return _solution_of(solved)

    def reduced(self) -> ReducedFunctional:
        """Value, gradient and Hessian action as functions of the controls' coefficients. A variational one has none."""
        self._check_parts()
        unsupported = []
        for name, control in named_controls(self.control).items():
            with speaking_of(name):
                settings = control.normalized()
            options = [option for option in ("l1", "tv") if getattr(settings, option)]
            options += [
                option
                for option in ("integral_lower", "integral_upper", "rate")
                if getattr(settings, option) is not None
            ]
            unsupported += [option if name is None else f"{key_of(name)}.{option}" for option in options]
        if self.constraints is not None:
            unsupported += self.constraints.given()
        if unsupported:
            raise InputError(f"reduced: a smooth function with bounds cannot express {', '.join(unsupported)}")
        discretization = self._discretize()
        for slot in discretization.slots:
            if slot.space == "variational":
                raise InputError(
                    "reduced: a variational control has no coefficients; "
                    f"set {slot.key}.space to 'constant' or 'linear'"
                )
        return ReducedFunctional(discretization.origin(discretization.system()))

    def _describe(
        self, petsc: Mapping[str, Any] | None = None, adapt: Adapt | None = None, estimate: bool = False, **options: Any
    ) -> dict[str, Any]:
        """Make every check that a solve with these arguments would, and report the problem's size."""
        _checked_petsc_options(petsc)
        checked = SolverOptions(**options)
        discretization = self._discretize()
        _check_accuracy(estimate, adapt)
        if adapt is not None:
            require_adaptable(discretization)
        elif estimate:
            require_estimable(discretization, "solver.estimate")
        optimizer = choose_optimizer(discretization, checked)
        system = discretization.system(coefficients=optimizer.needs_coefficients)
        discretization.origin(system)
        state_terms(system.constraints, system.equation)
        topology = self.equation.mesh.topology
        spaces = {slot.name: slot.space for slot in discretization.slots}
        return {
            "cells": topology.index_map(topology.dim).size_global,
            "steps": system.assembler.scheme.steps,
            "unknowns": system.unknowns,
            **({"control": spaces[None]} if None in spaces else {"controls": spaces}),
            "method": optimizer.name,
        }

    def _discretize(self, *, simulated: bool = False) -> Discretization:
        self._check_parts()
        controls = named_controls({} if simulated and self.control is None else self.control)
        constraints = self.constraints
        if simulated:
            controls = {name: unrestricted(control) for name, control in controls.items()}
            constraints = None
        elif not controls:
            raise InputError("controls: expected one or more; simulate solves an equation without any")
        return Discretization(
            self.equation,
            self.objective,
            controls,
            constraints,
            self.quadrature_degree,
            self.quadrature_breaks,
            simulated=simulated,
        )

    def _check_parts(self) -> None:
        if not isinstance(self.equation, StationaryEquation | Parabolic):
            raise _wrong_part("equation", self.equation, "Elliptic, MixedElliptic, Hermite, Equation or Parabolic")
        if self.control is not None:
            named_controls(self.control)
        if not isinstance(self.constraints, Constraints | None):
            raise _wrong_part("constraints", self.constraints, "Constraints")


def _check_accuracy(estimate: object, adapt: object) -> None:
    if not isinstance(estimate, bool):
        raise InputError(f"solver.estimate: expected true or false, not {estimate!r:.60}")
    if not isinstance(adapt, Adapt | None):
        raise _wrong_part("adapt", adapt, "Adapt, such as Adapt(tolerance=1e-4)")


def _observe(callback: Callback, iterate: Callable[[], Snapshot]) -> None:
    callback(lambda: Solution(iterate()))


def _wrong_part(name: str, part: object, expected: str) -> InputError:
    return InputError(f"{name}: expected {expected}, not {type(part).__name__}")


def _solution_of(solved: Solved) -> Solution:
    solution = Solution(solved.snapshot)
    failure = solved.outcome.failure
    if failure is None:
        return solution
    error = InfeasibleError(failure) if solved.outcome.infeasible else ConvergenceError(f"not converged: {failure}")
    error.solution = solution
    raise error


def _checked_petsc_options(options: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if options is None:
        return {}
    if isinstance(options, Mapping) and all(_is_petsc_option(name, value) for name, value in options.items()):
        return options
    raise InputError("solver.petsc: expected a table of option names, each with a word, a number or None")


def _is_petsc_option(name: object, value: object) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"-*[A-Za-z_]\S*", name)) and not isinstance(value, Mapping)


@contextmanager
def _one_thread() -> Iterator[None]:
    """MPI is the parallelism here, and BLAS threads would fight the ranks for cores."""
    placed = os.environ.keys() & THREAD_VARIABLES
    with _thread_pools().limit(limits=None if placed else 1):
        yield


_thread_pools = cache(threadpoolctl.ThreadpoolController)
