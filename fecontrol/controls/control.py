"""The control as a user states it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from fecontrol.errors import InputError, suggestion
from fecontrol.fem.data import Data, integer, number

SPACES = ("constant", "linear", "variational")


@dataclass(kw_only=True, eq=False, slots=True)
class Control:
    """A control u with the cost  l2/2 integral(u^2) + l1 integral(|u|) + tv TV(u).

    The equation receives `weight` times u `on` a region or a boundary. `space` is "constant",
    "linear" or "variational"; the default is variational where that exists, and constant elsewhere.
    With `actuators`, u is a sum of these shapes, and costs and bounds apply to their amplitudes.
    """

    space: str | None = None
    on: Any = None
    weight: Data = None
    actuators: Sequence[Data] | None = None
    shape: tuple[int, ...] = ()
    l2: float = 0.0
    l1: float = 0.0
    tv: float = 0.0
    lower: Data = None
    upper: Data = None
    integral_lower: Data = None
    integral_upper: Data = None

    def __post_init__(self) -> None:
        if self.space is not None and self.space not in SPACES:
            raise InputError(f"control.space: unknown space '{self.space}'; {suggestion(str(self.space), SPACES)}")
        for name in "l2", "l1", "tv":
            number(getattr(self, name), f"control.{name} (a cost)", at_least=0)
        if not isinstance(self.shape, tuple) or len(self.shape) > 1:
            raise InputError(f"control.shape: expected () or (components,), not {self.shape!r}")
        for count in self.shape:
            integer(count, "control.shape", 1)
        if self.actuators is not None:
            if not isinstance(self.actuators, list | tuple) or not self.actuators:
                raise InputError("control.actuators: expected a list of one or more shapes")
            if self.space is not None or self.tv:
                raise InputError("control.actuators: have one amplitude each, so neither space nor tv applies")
        if self.tv and self.space == "linear":
            raise InputError("control.tv: needs a cellwise constant control, not a linear one")
        if self.shape and (self.tv or self.integral_lower is not None or self.integral_upper is not None):
            raise InputError("control.shape: tv and integral bounds need a scalar control")
        for low, high in ("lower", "upper"), ("integral_lower", "integral_upper"):
            lower, upper = getattr(self, low), getattr(self, high)
            if isinstance(lower, Real) and isinstance(upper, Real) and float(lower) > float(upper):
                raise InputError(
                    f"control.{low}: {lower} exceeds control.{high} = {upper}, so no control is admissible"
                )

    def normalized(self) -> "Control":
        """A checked copy with plain costs, and without the bounds that are infinite."""
        costs = {name: number(getattr(self, name), f"control.{name}") for name in ("l2", "l1", "tv")}
        ends = {"lower": -np.inf, "upper": np.inf, "integral_lower": -np.inf, "integral_upper": np.inf}
        absent = {
            name: None
            for name, end in ends.items()
            if isinstance(getattr(self, name), Real) and getattr(self, name) == end
        }
        return replace(self, **costs, **absent)  # type: ignore[arg-type]

    @property
    def kinked(self) -> bool:
        """Whether the projection has pointwise kinks."""
        return self.lower is not None or self.upper is not None or self.l1 > 0
