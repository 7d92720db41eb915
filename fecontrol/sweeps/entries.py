"""Sweep over an entry of a problem, which is found by its dotted key."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import is_dataclass
from typing import Any

from fecontrol.arguments import require_keywords
from fecontrol.equations.parabolic import Parabolic
from fecontrol.errors import ConvergenceError, InputError, suggestion
from fecontrol.options import Options, assignable
from fecontrol.problem import Problem
from fecontrol.sweeps.record import Sweep
from fecontrol.sweeps.runner import Runner, checked_noise

FIRST_FACTOR = 1.0
"""The search for the noise starts here if nothing says otherwise."""


def sweep(
    problem: Problem | Callable[[Any], Problem],
    key: str,
    values: Iterable[Any] | None = None,
    *,
    noise: float | None = None,
    verbose: bool = True,
    **options: Any,
) -> Sweep:
    """Solve a problem for several values of one entry, each time from the last solution.

    A run that fails is logged as a warning and marked in the table, and the sweep goes on.

    Args:
        problem: It is left as it was. In its place may stand a function that returns the problem for a value.
        key: The entry, such as "control.l2", "controls.NAME.upper", "constraints.state_upper" or "objective.0.weight".
            With a function, it is only the name of the value.
        values: Its values, in the order in which to solve. With `noise` they may be left out.
        noise: The standard deviation of the sensors' readings. The sweep then goes on to find the cost at which the
            root mean square of their misfits is this, to a thousandth.
        verbose: Whether progress is shown on standard error: as a bar on a terminal, and else as a line for each run.
        options: Arguments of `Problem.solve`. A `start` serves the first run.

    Raises:
        InputError: If an argument or a value is wrong.
        ConvergenceError: If no cost meets the noise.

    Example:
        >>> readings = fc.Sensors(points=[0.2, 0.4, 0.6, 0.8], values=[0.62, 0.93, 0.99, 0.61])
        >>> problem = fc.Problem(fc.Elliptic(rod), readings, fc.Control(l2=1e-3))
        >>> found = fc.sweep(problem, "control.l2", noise=0.03, verbose=False)
        >>> f"{found.value:.0e}", round(found.runs[-1]["sensor_rms"], 3)
        ('1e-03', 0.03)
    """
    if not isinstance(key, str):
        raise InputError(f"key: expected the name of an entry, such as 'control.l2', not {type(key).__name__}")
    noise = checked_noise(noise, "noise")
    if not isinstance(verbose, bool):
        raise InputError(f"verbose: expected True or False, not {verbose!r:.60}")
    require_keywords(options, Problem.solve, "sweep", "option")
    with _varying(problem, key) as (build, present):
        if values is None and noise is not None:
            values = [present or FIRST_FACTOR]
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable) or not (values := list(values)):
            raise InputError("values: expected one or more, such as [1e-2, 1e-3], or the sensors' noise")
        comm = build(values[0]).equation.mesh.comm
        runner = Runner(key, lambda value: (build(value), options), noise, comm, verbose=verbose)
        try:
            runner.run(values)
        except ConvergenceError as error:
            error.solution = runner.sweep.solutions[-1]
            raise
    return runner.sweep


@contextmanager
def _varying(problem: object, key: str) -> Iterator[tuple[Callable[[Any], Problem], Any]]:
    """A function that returns the problem for a value, and the value that it has at present."""
    if not isinstance(problem, Problem):
        if not callable(problem):
            raise InputError(
                f"problem: expected a Problem, or a function that returns one, not {type(problem).__name__}"
            )
        yield lambda value: _checked(problem(value)), None
        return
    *path, last = key.split(".")
    owner: Any = problem
    for name in path:
        owner = _entry(*_holder(owner, name, key))
    owner, last = _holder(owner, last, key)
    present = _entry(owner, last)

    def build(value: Any) -> Problem:
        if isinstance(owner, dict | list):
            owner[last] = value
        else:
            setattr(owner, last, value)
        return problem

    try:
        yield build, present
    finally:
        build(present)


def _holder(part: Any, name: str, key: str) -> tuple[Any, Any]:
    """What has the entry of this `name` in a `part`, and what it calls it."""
    if isinstance(part, Problem) and name == "controls":
        return part, "control"
    if isinstance(part, Parabolic) and name not in assignable(part):
        part = part.equation
    known: Mapping[str, Any] = {}
    if isinstance(part, dict):
        known = {str(entry): entry for entry in part}
    elif isinstance(part, list):
        known = {str(index): index for index in range(len(part))}
    elif isinstance(part, Problem | Options) or is_dataclass(part):
        known = {entry: entry for entry in sorted(assignable(part))}
    if name not in known:
        advice = suggestion(name, known) if known else "pass a function that builds the problem for a value"
        raise InputError(f"key: '{key:.80}' cannot be varied, since there is no entry '{name:.40}'; {advice}")
    return part, known[name]


def _entry(owner: Any, name: Any) -> Any:
    return owner[name] if isinstance(owner, dict | list) else getattr(owner, name)


def _checked(built: object) -> Problem:
    if not isinstance(built, Problem):
        raise InputError(f"problem: the function must return a Problem, not {type(built).__name__}")
    return built
