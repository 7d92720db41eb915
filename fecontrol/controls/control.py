"""The control as a user states it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fecontrol.arguments import number
from fecontrol.data.conversion import Data
from fecontrol.data.symbols import checked_shape
from fecontrol.errors import InputError, suggestion
from fecontrol.fem.places import Place
from fecontrol.options import Options

SPACES = ("constant", "linear", "quadratic", "scalar", "variational")
CONTINUOUS = ("linear", "quadratic")
COSTS = ("l2", "l1", "tv", "h1", "rate_l2")
CROSSING = 1e-13
"""Bounds that cross by no more than this share of their size differ by rounding, and are taken to coincide."""


@dataclass(kw_only=True, eq=False, slots=True)
class Control(Options):
    """A control u with the cost  l2/2 |u - reference|^2 + h1/2 |grad(u - reference)|^2 + l1 |u|_L1 + tv TV(u).

    Attributes:
        space: "variational", "constant", "linear", "quadratic", or "scalar" for one number in each step. The default is
            variational where that exists, linear with `h1` or in a Dirichlet value, and constant elsewhere.
        on: The region, the boundary or the interface where u acts; the whole domain by default.
        weight: The equation receives this factor times u.
        actuators: Shapes of which u is a sum. Costs and bounds then apply to their amplitudes.
        points: Places of point sources, each with an amplitude.
        steady: Whether u does not change in time. Its costs are then not integrated over time.
        shape: (n,) for a control with n components.
        l2: The factor of the quadratic cost.
        l1: The factor of the cost that makes u sparse.
        tv: The factor of the total variation.
        h1: The factor of the cost on the gradient.
        rate_l2: Adds half this times the integral of r^2, for the rate r of u between the midpoints of the steps.
        reference: What the costs `l2` and `h1` measure u from.
        lower: A bound on u, which is absent wherever it is infinite.
        upper: Likewise.
        integral_lower: A bound on the integral of u in each step.
        integral_upper: Likewise.
        rate: A bound on |r|.
        start: The first control, and the one that `Problem.simulate` takes.

    Example:
        >>> heater = fc.Control(on=lambda x: x[0] < 0.5, l2=1e-3, lower=0, upper=5)
        >>> fc.Problem(fc.Elliptic(rod), fc.Tracking(state=1), heater).solve().summary()["control"]["max"]
        5.0
    """

    space: str | None = None
    on: Place | None = None
    weight: Data = None
    actuators: Sequence[Data] | None = None
    points: ArrayLike | None = None
    steady: bool = False
    shape: tuple[int, ...] = ()
    l2: float = 0.0
    l1: float = 0.0
    tv: float = 0.0
    h1: float = 0.0
    rate_l2: float = 0.0
    reference: Data = None
    lower: Data = None
    upper: Data = None
    integral_lower: Data = None
    integral_upper: Data = None
    rate: Data = None
    start: Data = None

    def __post_init__(self) -> None:
        if self.space is not None and not (isinstance(self.space, str) and self.space in SPACES):
            raise InputError(f"control.space: unknown space '{self.space}'; {suggestion(str(self.space), SPACES)}")
        for name in COSTS:
            number(getattr(self, name), f"control.{name} (a cost)", at_least=0)
        checked_shape(self.shape, "control.shape")
        self._check_space()
        self._check_time()
        if self.shape and (self.tv or self.integral_lower is not None or self.integral_upper is not None):
            raise InputError("control.shape: tv and integral bounds need a scalar control")
        for low, high in ("lower", "upper"), ("integral_lower", "integral_upper"):
            lower = getattr(self, low)
            upper = getattr(self, high)
            if isinstance(lower, Real) and isinstance(upper, Real) and crosses(float(lower), float(upper)):
                raise InputError(
                    f"control.{low}: {lower} exceeds control.{high} = {upper}, so no control is admissible"
                )

    def normalized(self) -> "Control":
        """A checked copy with plain costs, and without the bounds that are infinite."""
        costs = {name: number(getattr(self, name), f"control.{name}") for name in COSTS}
        ends = {"lower": -np.inf, "upper": np.inf, "integral_lower": -np.inf, "integral_upper": np.inf, "rate": np.inf}
        absent = {
            name: None
            for name, end in ends.items()
            if isinstance(getattr(self, name), Real) and getattr(self, name) == end
        }
        return replace(self, **costs, **absent)  # type: ignore[arg-type]

    @property
    def kinked(self) -> bool:
        """Whether the projection has pointwise kinks."""
        return self.lower is not None or self.upper is not None or self.rate is not None or self.l1 > 0

    @property
    def has_amplitudes(self) -> bool:
        """Whether its unknowns are a few numbers, and no field."""
        return self.space == "scalar" or self.actuators is not None or self.points is not None

    @property
    def couples_steps(self) -> bool:
        """Whether a cost or a bound joins the steps."""
        return self.rate is not None or float(self.rate_l2) > 0

    def _check_space(self) -> None:
        if self.actuators is not None and (not isinstance(self.actuators, list | tuple) or not self.actuators):
            raise InputError("control.actuators: expected a list of one or more shapes")
        for name in "actuators", "points":
            if getattr(self, name) is not None and (self.space is not None or self.tv):
                raise InputError(f"control.{name}: have one amplitude each, so neither space nor tv applies")
        if self.points is not None:
            for name in "actuators", "on", "weight":
                if getattr(self, name) is not None:
                    raise InputError(f"control.points: act where they lie and as they are, so {name} does not apply")
        if self.tv and (self.space in (*CONTINUOUS, "scalar") or self.h1):
            other = "one with h1" if self.h1 else f"a {self.space} one"
            raise InputError(f"control.tv: needs a cellwise constant control, not {other}")
        if self.h1 and (self.has_amplitudes or self.space not in (None, *CONTINUOUS)):
            raise InputError("control.h1: needs a control with a gradient; choose the space 'linear' or 'quadratic'")

    def _check_time(self) -> None:
        if not isinstance(self.steady, bool | np.bool_):
            raise InputError(f"control.steady: expected true or false, not {self.steady!r:.60}")
        name = "rate_l2" if self.rate is None else "rate"
        if self.couples_steps and self.steady:
            raise InputError(f"control.{name}: a steady control has no rate of change")
        if self.couples_steps and self.space == "variational":
            raise InputError(f"control.{name}: needs a control with values of its own; choose 'constant' or 'linear'")


def crosses(lower: Any, upper: Any) -> bool:
    """Whether any of these lower bounds exceeds its upper one by more than rounding."""
    with np.errstate(invalid="ignore"):  # two equal infinities do not cross
        return bool(np.any(lower - upper > CROSSING * np.minimum(abs(lower), abs(upper))))
