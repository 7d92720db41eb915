"""Pick the time scheme of a problem."""

import numpy as np
import scipy.sparse

from fecontrol.parallel import Array
from fecontrol.time.dg0 import PiecewiseConstant
from fecontrol.time.dg1 import PiecewiseLinear
from fecontrol.time.marching import MarchingScheme
from fecontrol.time.scheme import TimeScheme

HIGHEST_DEGREE = 1


class Stationary(MarchingScheme):
    """No time at all: one row of weight one, without a derivative."""

    data_points = 1

    def __init__(self) -> None:
        super().__init__(None, np.ones(1), scipy.sparse.csr_array((1, 1)))

    def data_rule(self, row: int) -> tuple[Array, Array]:
        return np.zeros(1), np.ones(1)


def scheme_for(times: Array | None, degree: int = 0) -> TimeScheme:
    """The scheme of this `degree` on the steps between `times`, which it copies."""
    if times is None:
        return Stationary()
    kind = PiecewiseLinear if degree else PiecewiseConstant
    return kind(np.array(times, dtype=float))


def halved(times: Array, steps: Array) -> Array:
    """The `times` with the middle of each step that the mask `steps` marks."""
    return np.union1d(times, (times[:-1] + np.diff(times) / 2)[steps])
