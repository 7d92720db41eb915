"""What the command `sweep` does with a case."""

import re
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import tomli_w

from fecontrol.cases.case import Case
from fecontrol.cases.case_file import Tables, changed_entries, read_tables, setting_value
from fecontrol.cases.checkpoints import Checkpoints
from fecontrol.cases.commands import WORLD, Report, Status, require_effect, say
from fecontrol.cases.entries import Constants
from fecontrol.errors import ConvergenceError, InputError
from fecontrol.parallel import on_first_rank
from fecontrol.problem import Problem
from fecontrol.results import directory
from fecontrol.sweeps.entries import FIRST_FACTOR
from fecontrol.sweeps.record import Sweep
from fecontrol.sweeps.runner import Runner, checked_noise
from fecontrol.version import VERSION

USAGE = "control.l2=1e-2,1e-3,1e-4"


def sweep(tables: Tables, options: Namespace) -> Report:
    """Solve the case for each value of a key. The files are brought up to date after each run."""
    key, _, listed = (part.strip() for part in options.sweep.partition("="))
    noise = checked_noise(options.noise, "--noise")
    values = [setting_value(text) for text in _split(listed)] if listed else []
    if not values and noise is None:
        raise InputError(f"sweep: expected KEY=VALUE,VALUE,..., such as {USAGE}, or KEY and --noise")
    values = values or [_present_value(tables, key)]
    cases = _Cases(key, options)
    for value in values:
        cases.tables(value)
    output = options.output
    if output is not None:
        directory.prepare_series(output, directory.SWEEP, WORLD)
    if output is not None and noise is not None:
        directory.prepare(output, WORLD)

    def after_run(so_far: Sweep) -> None:
        if noise is None:
            so_far.solutions[-1] = None
        if output is not None:
            so_far.save(output)

    runner = Runner(key, cases.build, noise, WORLD, verbose=True, after_run=after_run)
    result = runner.sweep
    failure = {}
    try:
        runner.run(values)
    except ConvergenceError as error:
        say(f"error: {options.case}: {error}")
        failure = {"converged": False, "message": str(error)}
    if output is not None:
        result.save(output)
        say(f"wrote {output}: sweep.csv, sweep.png, sweep.json")
    if output is not None and result.solution is not None:
        Checkpoints(output, cases.tables(result.value), WORLD).finish(result.solution, result.solution.summary())
        say(f"wrote {output}: the result for {key} = {result.value:.6g}, with its report.html")
    status = Status.SUCCESS if result.converged and not failure else Status.NOT_CONVERGED
    return Report(status, result._content() | failure | {"ranks": WORLD.size, "version": VERSION}, f"{result}\n")


class _Cases:
    """The case of the `options` for each value of a `key`. They share a mesh as long as they describe the same one."""

    def __init__(self, key: str, options: Namespace) -> None:
        self._key = key
        self._options = options
        self._last: Case | None = None

    def tables(self, value: Any) -> Tables:
        return on_first_rank(WORLD, lambda: read_tables(self._options.case, self._settings(value)))

    def build(self, value: Any) -> tuple[Problem, Mapping[str, Any]]:
        case = Case(self.tables(value), WORLD, earlier=self._last)
        if self._last is None:
            require_effect(case, changed_entries(self._settings(value)), self._options.case)
        self._last = case
        return case.problem, case.options

    def _settings(self, value: Any) -> list[str]:
        text = value if isinstance(value, str) else _as_toml(value)
        return [*self._options.set, f"{self._key}={text}"]


def _as_toml(value: Any) -> str:
    return tomli_w.dumps({"value": value}).partition("=")[2]


def _split(listed: str) -> list[str]:
    """At the commas that lie in no brackets."""
    pieces = [""]
    depth = 0
    for token in re.split(r"([][(){},])", listed):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and not depth:
            pieces.append("")
        else:
            pieces[-1] += token
    if not all(piece.strip() for piece in pieces):
        raise InputError(f"sweep: a value is missing in '{listed:.60}'; write them as in {USAGE}")
    return pieces


def _present_value(tables: Tables, key: str) -> float:
    entry: Any = tables
    for part in key.split("."):
        entry = entry.get(part, entry.get(part.lower(), 0)) if isinstance(entry, dict) else 0
    return Constants(tables.get("define", {})).numbers(entry, key) or FIRST_FACTOR
