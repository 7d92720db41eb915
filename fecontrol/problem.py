"""An optimal control problem: its parts, put together and handed to the optimiser that suits them."""

import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, partial
from typing import Any

import threadpoolctl
from petsc4py import PETSc

from fecontrol.constraints.state import Constraints, state_terms
from fecontrol.controls.slot import Controls, key_of, named_controls, speaking_of
from fecontrol.data.conversion import Data
from fecontrol.equations.base import StationaryEquation
from fecontrol.equations.parabolic import Parabolic
from fecontrol.equations.review import review_result
from fecontrol.errors import ConvergenceError, InfeasibleError, InputError
from fecontrol.linalg.options import petsc_options, warn_of_unused
from fecontrol.objectives.functional import Objectives
from fecontrol.optimization.capture import capture
from fecontrol.optimization.choice import choose_optimizer, second_choice
from fecontrol.optimization.optimizer import Optimizer, SolverOptions
from fecontrol.optimization.run import Outcome, Run
from fecontrol.optimization.simulation import simulate, system_for, unrestricted
from fecontrol.optimization.starting import begin
from fecontrol.parallel import lasting
from fecontrol.results.solution import Solution
from fecontrol.system.discretization import Discretization
from fecontrol.system.reduced import ReducedFunctional
from fecontrol.system.system import System
from fecontrol.system.uncertainty import fit_report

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
                controls go into a dict. It takes the place of the controls' own starts.
            tolerance: For the optimality residual. The default depends on the method.
            max_iterations: The most steps of the optimiser.
            method: The optimiser: "automatic", "newton", "trust-region", "interior-point" or "jumps".
            kkt: How the first two solve for their steps: "automatic", "reduced", "block" or "direct".
            petsc: PETSc options, with their prefixes.
            verbose: Whether the first rank prints the iterations to standard error.
            callback: Called after each iteration, with a function that returns the iterate.

        Raises:
            InputError: If a part or an argument is wrong.
            ConvergenceError: If no optimum is found; its subclass InfeasibleError if there is none.
        """
        started = time.perf_counter()
        self._check_parts()
        options = SolverOptions(tolerance, max_iterations, kkt, method)
        petsc = _checked_petsc_options(petsc)
        if callback is not None and not callable(callback):
            raise InputError(f"callback: expected a function, not {type(callback).__name__}")
        comm = lasting(self.equation.mesh.comm)
        with _one_thread(), petsc_options(petsc):
            PETSc.garbage_cleanup(comm)
            discretization = self._discretize()
            optimizer = choose_optimizer(discretization, options)
            run = Run(comm, optimizer.tolerance, max_iterations, verbose, started=started)
            attempt = partial(_attempt, discretization, start, run, callback)
            outcome, solution = attempt(optimizer)
            second = None
            if outcome.stalled and not run.exhausted:
                second = second_choice(optimizer, discretization.system(coefficients=optimizer.needs_coefficients))
            if second is not None:
                run.say(f"{optimizer.name} has stalled, so the {second.name} method starts afresh")
                run.tolerance = second.tolerance
                # If that fails too, the first failure says more.
                with suppress(ConvergenceError):
                    second_outcome, second_solution = attempt(second)
                    if second_outcome.failure is None:
                        outcome = second_outcome
                        solution = second_solution
            warn_of_unused(petsc, comm)
        if outcome.failure is not None:
            raise _error_for(outcome.failure, outcome.infeasible, solution)
        return solution

    def simulate(
        self, control: Solution | Data = None, *, petsc: Mapping[str, Any] | None = None, verbose: bool = True
    ) -> Solution:
        """The state for a given control, with the objective's value. Bounds and constraints play no part.

        Args:
            control: Data, a dict of them for named controls, or a solution. Each control that it leaves out takes
                its `start`, or else zero.
            petsc: PETSc options, with their prefixes.
            verbose: Whether a long run reports on standard error what it is doing.

        Raises:
            InputError: If a part or an argument is wrong.
            ConvergenceError: If no state is found.
        """
        started = time.perf_counter()
        self._check_parts()
        petsc = _checked_petsc_options(petsc)
        comm = lasting(self.equation.mesh.comm)
        with _one_thread(), petsc_options(petsc):
            PETSc.garbage_cleanup(comm)
            discretization = self._discretize(simulated=True)
            system = system_for(control, discretization)
            run = Run(comm, tolerance=0.0, max_iterations=0, verbose=verbose, started=started)
            try:
                with run.watching():
                    outcome = _reviewed(simulate(control, discretization, system), system)
                solution = Solution(capture(discretization, system, outcome, run))
            finally:
                system.equation.release()
            warn_of_unused(petsc, comm)
        if outcome.failure is not None:
            raise _error_for(outcome.failure, False, solution)
        return solution

    def reduced(self) -> ReducedFunctional:
        """Value, gradient and Hessian action as functions of the control's coefficients, with their bounds."""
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

    def _describe(self, petsc: Mapping[str, Any] | None = None, **options: Any) -> dict[str, Any]:
        """Make every check that a solve with these arguments would, and report the problem's size."""
        _checked_petsc_options(petsc)
        checked = SolverOptions(**options)
        discretization = self._discretize()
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


def _attempt(
    discretization: Discretization, start: Solution | Data, run: Run, callback: Callback | None, optimizer: Optimizer
) -> tuple[Outcome, Solution]:
    system = discretization.system(coefficients=optimizer.needs_coefficients)

    def solution_at(outcome: Outcome) -> Solution:
        return Solution(capture(discretization, system, outcome, run))

    if callback is not None:
        run.observer = lambda iterate: callback(lambda: solution_at(iterate()))
    try:
        with run.watching():
            outcome = _reviewed(optimizer.solve(system, begin(start, discretization, system), run), system)
            fit = None if outcome.failure else fit_report(system, outcome.states, outcome.point.coefficients)
        return outcome, Solution(capture(discretization, system, outcome, run, fit))
    finally:
        run.observer = None
        system.equation.release()


def _reviewed(outcome: Outcome, system: System) -> Outcome:
    complaints = system.equation.complaints
    if outcome.failure is not None and complaints:
        rejected = f"{len(complaints)} trial steps were rejected ({complaints[-1]}), which bounds may prevent"
        return replace(outcome, failure=f"{outcome.failure}; {rejected}")
    if outcome.failure is not None:
        return outcome
    return replace(outcome, failure=review_result(system.equation, outcome.states, outcome.point.coefficients))


def _wrong_part(name: str, part: object, expected: str) -> InputError:
    return InputError(f"{name}: expected {expected}, not {type(part).__name__}")


def _error_for(failure: str, infeasible: bool, solution: Solution) -> ConvergenceError:
    error = InfeasibleError(failure) if infeasible else ConvergenceError(f"not converged: {failure}")
    error.solution = solution
    return error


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
