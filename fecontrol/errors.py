"""The exceptions a caller can act on. Each is raised on every rank alike."""

import difflib
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The problem or one of its files is wrong; the message names the cause."""


class ConvergenceError(RuntimeError):
    """The solve ended without an optimum. `solution` holds the last iterate, if there is one."""

    solution: Any = None


class InfeasibleError(ConvergenceError):
    """No admissible control meets the constraints."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown `word`: the nearest known one, or else all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(word.lower(), names, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"known: {', '.join(names) or 'none'}"
