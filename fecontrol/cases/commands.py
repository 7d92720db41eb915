"""What the commands `solve`, `simulate`, `study` and `check` do with a case."""

import sys
import time
from argparse import Namespace
from enum import IntEnum
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from fecontrol.cases.case import Case
from fecontrol.cases.case_file import Tables, changed_entries
from fecontrol.cases.checkpoints import Checkpoints
from fecontrol.errors import ConvergenceError, InputError
from fecontrol.problem import Problem
from fecontrol.results import directory, listing
from fecontrol.results.solution import Solution
from fecontrol.verification.norms import error_norms
from fecontrol.verification.study import Study, convergence_study
from fecontrol.verification.taylor import taylor_test
from fecontrol.version import VERSION

WORLD = MPI.COMM_WORLD
MAX_LEVELS = 30
"""Each level at least doubles the cells or the steps, so more would exceed 32-bit indices."""
SIMULATION_KEYS = {"petsc", "estimate"}
"""Those of `[solver]` that apply without an optimiser."""


class Status(IntEnum):
    """The exit status of the program."""

    SUCCESS = 0
    NOT_CONVERGED = 1
    BAD_INPUT = 2
    FAILED = 3
    INTERRUPTED = 130  # Shells report 128 plus the number of the signal.


class Report(NamedTuple):
    """The outcome of a command: its exit `status`, the `content` for --json, and the `text` for reading."""

    status: Status
    content: dict[str, Any]
    text: str


def solve(tables: Tables, options: Namespace) -> Report:
    """Solve the case. A solve that does not converge still reports and saves its last iterate."""
    return _run(tables, options, simulated=False)


def simulate(tables: Tables, options: Namespace) -> Report:
    """Solve the state equation alone, for each control's start."""
    return _run(tables, options, simulated=True)


def _run(tables: Tables, options: Namespace, *, simulated: bool) -> Report:
    started = time.perf_counter()
    if options.resume and options.output is None:
        raise InputError("--resume: needs the --output directory of the run to go on with")
    case = _case(tables, options, simulated=simulated)
    checkpoints = None
    start = None
    if options.output is not None:
        directory.prepare(options.output, WORLD)
        checkpoints = Checkpoints(options.output, tables, WORLD)
        if options.resume and simulated:
            say("a simulation has no checkpoints; starting afresh")
        elif options.resume:
            start = _resumed(checkpoints)

    status = Status.SUCCESS
    try:
        if simulated:
            arguments = _without_adapt(case, options, "simulate")
            solution = case.problem.simulate(**{key: arguments[key] for key in arguments.keys() & SIMULATION_KEYS})
        else:
            solution = case.problem.solve(start=start, callback=checkpoints, **case.options)
    except ConvergenceError as error:
        if error.solution is None:
            raise
        say(f"error: {options.case}: {error}")
        solution = error.solution
        status = Status.NOT_CONVERGED

    summary = _summary(case, solution, start, simulated)
    summary["seconds"]["total"] = time.perf_counter() - started
    if checkpoints is not None:
        checkpoints.finish(solution, summary)
        say(f"wrote {options.output}: report.html, solution.png, solution.pvd for ParaView, summary.json")
    rows = [*listing.summary_rows(summary), *listing.amplitude_rows(solution._snapshot)]
    return Report(status, summary, listing.as_text(rows))


def study(tables: Tables, options: Namespace) -> Report:
    """Measure the errors of the case, and their rates, as its cells or its steps are halved."""
    if options.refine != "space" and "time" not in tables:
        raise InputError(f"--refine {options.refine}: the case has no [time] table")
    if not 1 <= options.levels <= MAX_LEVELS:
        raise InputError(f"--levels: expected a number from 1 to {MAX_LEVELS}, not {options.levels}")
    coarsest = _case(tables, options)
    arguments = _without_adapt(coarsest, options, "study")
    if options.output is not None:
        directory.prepare_series(options.output, directory.STUDY, WORLD)

    def build(level: int) -> tuple[Problem, dict[str, Any]]:
        say(f"level {level + 1} of {options.levels}")
        if level == 0:
            case = coarsest
        elif options.refine == "space":
            case = Case(tables, WORLD, space=level)
        elif options.refine == "time":
            case = Case(tables, WORLD, time=level)
        else:
            case = Case(tables, WORLD, space=level, time=level)
        return case.problem, case.exact

    result = convergence_study(build, range(options.levels), verbose=True, **arguments)
    rates = _all_rates(result)
    if not any(options.norm in norms for norms in rates.values()):
        raise InputError(f"--norm {options.norm}: none of the exact fields has this norm")
    content = {"variable": result.variable, "levels": result.levels, "rates": rates}
    if options.output is not None:
        directory.publish_series(
            options.output, directory.STUDY, content, [partial(result.plot, norm=options.norm)], WORLD
        )
    return Report(Status.SUCCESS, content, result.table(options.norm) + "\n")


def check(tables: Tables, options: Namespace) -> Report:
    """Report the size of the case, and test its derivatives."""
    case = _case(tables, options)
    content = case.problem._describe(**case.options)
    test = taylor_test(case.problem)
    content["taylor"] = {
        "gradient_order": test.gradient_order,
        "hessian_order": test.hessian_order,
        "passed": test.passed,
    }
    text = listing.as_text(list(listing.summary_rows(content))).replace(" inf\n", " exact to rounding\n")
    status = Status.SUCCESS if test.passed else Status.NOT_CONVERGED
    return Report(status, content | {"ranks": WORLD.size, "version": VERSION}, text)


def say(line: str) -> None:
    """Print a line once, on standard error, which keeps standard output for the result."""
    if WORLD.rank == 0:
        print(line, file=sys.stderr, flush=True)


def require_effect(case: Case, changed: set[str], path: Path) -> None:
    """The file at `path` may keep entries for other runs, but those that were `changed` are meant for this one."""
    for key in case.unused():
        if key in changed:
            raise InputError(f"--set {key}: has no effect, since nothing in the case refers to it")
        say(f"warning: {path}: {key}: has no effect, since nothing in the case refers to it")


def _case(tables: Tables, options: Namespace, *, simulated: bool = False) -> Case:
    case = Case(tables, WORLD, simulated=simulated)
    require_effect(case, changed_entries(options.set), options.case)
    return case


def _without_adapt(case: Case, options: Namespace, command: str) -> dict[str, Any]:
    """The solver's arguments for a `command` that keeps to the case's own mesh."""
    arguments = case.options
    if arguments.pop("adapt", None) is not None:
        if any(key.startswith("adapt.") for key in changed_entries(options.set)):
            raise InputError(f"--set adapt: has no effect, since {command} does not adapt the mesh")
        say(f"warning: {options.case}: adapt: has no effect, since {command} does not adapt the mesh")
    return arguments


def _resumed(checkpoints: Checkpoints) -> Solution | None:
    start = checkpoints.latest()
    if start is None:
        say("nothing to resume; starting afresh")
    elif start._snapshot.earlier_levels:
        say(f"resuming on level {len(start._snapshot.earlier_levels) + 1}, after iteration {start.iterations}")
    else:
        say(f"resuming after iteration {start.iterations}")
    return start


def _summary(case: Case, solution: Solution, start: Solution | None, simulated: bool) -> dict[str, Any]:
    summary = solution.summary()
    exact = {name: value for name, value in case.exact.items() if not (simulated and name.startswith("adjoint"))}
    if exact:
        summary["errors"] = error_norms(solution, **exact)
    if start is not None:
        summary["resumed_after"] = start.iterations
    summary["seconds"]["solve"] += case.equation_seconds
    return summary


def _all_rates(result: Study) -> dict[str, dict[str, list[float]]]:
    """By field and norm."""
    rates = {}
    for name, norms in result.levels[0]["errors"].items():
        rates[name] = {norm: result.rates(name, norm).tolist() for norm in norms}
    return rates
