"""Time, added to a stationary equation."""

from typing import Any

import numpy as np

from fecontrol.equations.base import StationaryEquation
from fecontrol.equations.hermite import Hermite
from fecontrol.errors import InputError
from fecontrol.fem.data import Data

MAX_STEPS = 10_000_000


class Parabolic:
    """y_t + `equation` from y = `initial`, by dG(0) on the steps between the increasing `times`."""

    def __init__(self, equation: StationaryEquation, times: Any, *, initial: Data = 0.0) -> None:
        if not isinstance(equation, StationaryEquation):
            raise InputError(f"time: needs a stationary equation, not {type(equation).__name__}")
        if isinstance(equation, Hermite):
            raise InputError("time: the hermite method is stationary; use lagrange or mixed in time")
        try:
            points = np.array(times, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError("time.points: expected a sequence of numbers") from error
        if points.ndim != 1 or len(points) < 2 or not np.isfinite(points).all() or not (np.diff(points) > 0).all():
            raise InputError("time.points: expected two or more finite times in increasing order")
        self.equation, self.times, self.initial, self.mesh = equation, points, initial, equation.mesh
