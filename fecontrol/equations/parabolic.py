"""Time, added to a stationary equation."""

from typing import Any

import dolfinx
import numpy as np

from fecontrol.arguments import integer
from fecontrol.data.conversion import Data, read_data
from fecontrol.data.symbols import Scope
from fecontrol.equations.base import Gain, StationaryEquation
from fecontrol.errors import InputError
from fecontrol.fem.symbolic import Expression
from fecontrol.options import Options
from fecontrol.parallel import Array
from fecontrol.time.clock import Clock, Reading
from fecontrol.time.inertia import Gains
from fecontrol.time.schemes import HIGHEST_DEGREE
from fecontrol.time.terminals import frozen

MAX_STEPS = 10_000_000


class Parabolic(Options):
    """capacity y_t + `equation`, by the discontinuous Galerkin method in time.

    Args:
        equation: The stationary part.
        times: The ends of the steps, in increasing order.
        initial: The state at the first time. It may depend on controls.
        degree: 0 for a state and controls that are constant in each step, or 1 for linear ones. The latter is of
            second order. It has two unknowns in each step, the values at a third of it and at its end.

    Example:
        >>> heat = fc.Parabolic(fc.Elliptic(rod), np.linspace(0, 1, 5), initial=1)
        >>> len(fc.Problem(heat, fc.Tracking(final_state=0), fc.Control(l2=1e-3)).solve().control)
        4
    """

    def __init__(self, equation: StationaryEquation, times: Any, *, initial: Data = 0.0, degree: int = 0) -> None:
        self.equation = _checked_equation(equation)
        self.times = _checked_times(times)
        self.initial = initial
        self.degree = _checked_degree(degree)

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        return _checked_equation(self.equation).mesh


def split_time(equation: StationaryEquation | Parabolic, reading: Reading) -> tuple[StationaryEquation, Clock]:
    """The stationary part and a new clock. The parts may have been assigned to, so they are checked again."""
    if isinstance(equation, Parabolic):
        stationary = _checked_equation(equation.equation)
        times = _checked_times(equation.times)
        return stationary, Clock(stationary.mesh, times, _checked_degree(equation.degree), reading)
    return equation, Clock(equation.mesh, None, reading=reading)


def read_initial(initial: Data, equation: StationaryEquation, state: Any, scope: Scope) -> Expression:
    """The `initial` value as UFL. It is never interpolated."""
    assert scope.times is not None
    shape = equation.primary(state).ufl_shape
    return frozen(read_data(initial, scope, "time.initial", equation.degree + 2, shape), scope.times[0])


def gains_of(gain: Gain | None, equation: StationaryEquation, state: Any, initial: Expression) -> Gains | None:
    """The forms of a `gain` in the first step and in the later ones."""
    if gain is None:
        return None
    earlier = dolfinx.fem.Function(equation.space)
    new = equation.primary(state)
    return Gains(gain(new, initial), gain(new, equation.primary(earlier)), earlier)


def _checked_equation(equation: Any) -> StationaryEquation:
    if not isinstance(equation, StationaryEquation):
        raise InputError(f"time: needs a stationary equation, not {type(equation).__name__}")
    if not equation.evolves:
        raise InputError("time: the hermite method is stationary; use lagrange or mixed in time")
    return equation


def _checked_degree(degree: Any) -> int:
    return integer(degree, "time.degree", 0, HIGHEST_DEGREE)


def _checked_times(times: Any) -> Array:
    try:
        if np.asarray(times).dtype.kind in "cmM":
            raise TypeError("complex numbers, dates and durations have no one value as a real number")
        points = np.array(times, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError("time.points: expected a sequence of real numbers") from error
    if points.ndim != 1 or len(points) < 2 or not np.isfinite(points).all() or not (np.diff(points) > 0).all():
        raise InputError("time.points: expected two or more finite times in increasing order")
    return points
