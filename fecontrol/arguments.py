"""Checks of the plain numbers among a user's arguments."""

import inspect
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

import dolfinx
import numpy as np

from fecontrol.errors import InputError, suggestion

LARGEST_INTEGER = 2**31 - 1
"""The largest number that a 32-bit integer holds."""


def number(value: object, key: str, *, at_least: float = -np.inf, infinite: bool = False) -> float:
    """`value` as a float, or an InputError that names the `key`. Infinity passes only with `infinite`."""
    if isinstance(value, dolfinx.fem.Constant) and value.ufl_shape == ():
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{key}: expected a number, not {value!r}")
    result = float(value)
    if np.isnan(result) or (np.isinf(result) and not infinite):
        raise InputError(f"{key}: {result} is not finite")
    if result < at_least:
        if at_least == 0:
            raise InputError(f"{key}: must not be negative, but is {result:g}")
        raise InputError(f"{key}: must be at least {at_least:g}, but is {result:g}")
    return result


def integer(value: object, key: str, lowest: int, highest: int = LARGEST_INTEGER) -> int:
    """`value` as an int from `lowest` to `highest`, or an InputError that names the `key`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise InputError(f"{key}: expected a whole number from {lowest} to {highest}, not {value!r}")
    return int(value)


def require_keywords(given: Iterable[str], function: Callable[..., Any], key: str, kind: str) -> None:
    """Refuse the names that are no keyword-only arguments of a `function`."""
    parameters = inspect.signature(function).parameters.values()
    known = [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]
    for name in given:
        if name not in known:
            raise InputError(f"{key}: unknown {kind} '{name}'; {suggestion(str(name), known)}")
