"""The command line: its arguments, its output streams, and how a failure becomes an exit status."""

import argparse
import logging
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import TextIO

from mpi4py import MPI

from petsc4py import PETSc

from fecontrol.cases import commands
from fecontrol.cases.case_file import Tables, read_tables
from fecontrol.cases.commands import Report, Status, say
from fecontrol.cases.sweep import sweep
from fecontrol.errors import ConvergenceError, InfeasibleError, InputError
from fecontrol.linalg.options import warn_of_unused
from fecontrol.parallel import abort, on_first_rank
from fecontrol.results.directory import to_json
from fecontrol.text import naming
from fecontrol.version import VERSION

WORLD = MPI.COMM_WORLD
PATIENCE_SECONDS = 3
"""How long a rank that has failed waits for the others to fail too, before it ends them."""
POLL_SECONDS = 0.005
"""It sleeps this long between looks, which leaves the processor to the others."""
EPILOG = "PETSc options go after --. Status: 0 converged, 1 not converged or infeasible, 2 bad input, 3 failure."


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that `arguments` spell, by default those of the program, and return its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
    own_words, petsc_words = _split_at_dashes(list(arguments))
    options = _parse(own_words)
    output = _take_standard_output() if options.json else sys.stdout
    # Failing ranks meet on a communicator of their own, since the others may be inside a collective call.
    meeting = WORLD.Dup()
    for number in signal.SIGTERM, signal.SIGPIPE:  # PETSc would report these as crashes.
        signal.signal(number, signal.SIG_DFL)
    logging.basicConfig(format="warning: %(message)s")

    try:
        report = _run(options, petsc_words)
    except ConvergenceError as error:
        _report_failure(f"{options.case}: {error}", Status.NOT_CONVERGED, meeting)
        report = _without_solution(error)
    except (Exception, KeyboardInterrupt) as error:
        message, status = _explained(error, options.case)
        _report_failure(message, status, meeting)
        return int(status)

    if WORLD.rank == 0:
        output.write(to_json(report.content) if options.json else report.text)
        output.flush()
    return int(report.status)


def _run(options: argparse.Namespace, petsc_words: list[str]) -> Report:
    petsc_names = _set_petsc_options(petsc_words)
    tables = on_first_rank(WORLD, lambda: read_tables(options.case, options.set))
    with naming(options.case):
        report = options.command(tables, options)
    warn_of_unused(petsc_names, WORLD)
    return report


def _split_at_dashes(words: list[str]) -> tuple[list[str], list[str]]:
    """The words before --, which are ours, and those after it, which are PETSc's."""
    if "--" not in words:
        return words, []
    position = words.index("--")
    return words[:position], words[position + 1 :]


def _parse(words: list[str]) -> argparse.Namespace:
    """Only the first rank prints the help or a complaint."""
    if WORLD.rank == 0:
        return _parser().parse_args(words)
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        return _parser().parse_args(words)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fecontrol", description="Solve optimal control problems from case files.")
    parser.add_argument("--version", action="version", version=f"fecontrol {VERSION}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add_command(
        name: str, command: Callable[[Tables, argparse.Namespace], Report], description: str
    ) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(
            name, help=description, description=description, epilog=EPILOG, allow_abbrev=False
        )
        subparser.set_defaults(command=command)
        _add_common_arguments(subparser)
        return subparser

    solve = add_command("solve", commands.solve, "solve a case")
    simulate = add_command("simulate", commands.simulate, "solve the state equation alone, for each control's start")
    for command in solve, simulate:
        command.add_argument("--output", type=Path, metavar="DIR", help="write checkpoints and the result there")
        command.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")

    study = add_command("study", commands.study, "measure errors and rates under refinement")
    study.add_argument("--refine", choices=["space", "time", "both"], default="space", help="what each level halves")
    study.add_argument("--levels", type=int, default=3, metavar="N", help="the number of solves (default 3)")
    norms = ["L1", "L2", "Linf", "H1", "H2", "Hdiv"]
    study.add_argument("--norm", choices=norms, default="L2", help="for table and plot")
    study.add_argument("--output", type=Path, metavar="DIR", help="write study.png and study.json there")

    varied = add_command("sweep", sweep, "solve a case for several values of one key, or find the cost for a noise")
    varied.add_argument("sweep", metavar="KEY=VALUES", help="such as control.l2=1e-2,1e-3; with --noise, KEY is enough")
    varied.add_argument("--noise", type=float, metavar="SIGMA", help="find the value at which the sensors miss by this")
    varied.add_argument("--output", type=Path, metavar="DIR", help="write sweep.csv, sweep.png and sweep.json there")

    add_command("check", commands.check, "validate a case, report its size and test its derivatives")
    return parser


def _add_common_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE.toml")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key of the case")
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object, and nothing else, on standard output"
    )


def _take_standard_output() -> TextIO:
    """Keep standard output for the JSON. Whatever else is printed, by PETSc too, goes to standard error."""
    output_descriptor = 1
    error_descriptor = 2
    sys.stdout.flush()
    output = os.fdopen(os.dup(output_descriptor), "w")
    os.dup2(error_descriptor, output_descriptor)
    return output


def _set_petsc_options(words: list[str]) -> list[str]:
    """Hand the `words` to PETSc, and return the names of the options that a solver should come to use."""
    if words and not words[0].startswith("-"):
        raise InputError(f"{words[0]}: expected a PETSc option after --, such as -fecontrol_pde_ksp_view")
    before = PETSc.Options().getAll()
    PETSc.Options().insertString(" ".join(map(_quoted, words)))
    if "-log_view" in words:
        PETSc.Log.begin()
    return [name for name in PETSc.Options().getAll() if name not in before and name != "log_view"]


def _quoted(word: str) -> str:
    if " " in word:
        return f'"{word}"'
    return word


def _without_solution(error: ConvergenceError) -> Report:
    """A program that asked for JSON gets an object even if there is no iterate to summarise."""
    status = "infeasible" if isinstance(error, InfeasibleError) else "not converged"
    content = {"converged": False, "status": status, "message": str(error), "ranks": WORLD.size, "version": VERSION}
    return Report(Status.NOT_CONVERGED, content, text="")


def _explained(error: BaseException, case: Path) -> tuple[str, Status]:
    """The message and the exit status for the `error` that is being handled."""
    match error:
        case InputError():
            return str(error), Status.BAD_INPUT
        case OSError() if error.filename:
            return f"{error.filename}: {error.strerror}", Status.FAILED
        case OSError():
            return str(error), Status.FAILED
        case MemoryError():
            return f"{case}: out of memory; use a coarser mesh, fewer steps or more machines", Status.FAILED
        case KeyboardInterrupt():
            return "interrupted", Status.INTERRUPTED
    return f"unexpected failure on rank {WORLD.rank}\n{traceback.format_exc()}", Status.FAILED


def _report_failure(message: str, status: Status, meeting: MPI.Comm) -> None:
    """Report an error once. If the other ranks do not arrive here too, they are waiting for this one: end them."""
    arrival = meeting.Ibarrier()
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not arrival.Test():
        if time.monotonic() > deadline:
            print(f"error: {message}", file=sys.stderr, flush=True)
            abort(status)
        time.sleep(POLL_SECONDS)
    say(f"error: {message}")
