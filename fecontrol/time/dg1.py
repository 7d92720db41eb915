"""The discontinuous Galerkin method of degree one.

On a step of length k, the state is the line through its values y_1 and y_2 at a third of the step and at its end.
Radau's rule has these points and the weights 3k/4 and k/4. It integrates the product of two lines exactly, so the rows
are orthogonal in time. With y_0 the end value of the step before, the step holds

    M ( 3/2 (y_1 - y_0) + 1/2 (y_2 - y_0)) / k + F(t_1, y_1, u_1) = 0,
    M (-9/2 (y_1 - y_0) + 5/2 (y_2 - y_0)) / k + F(t_2, y_2, u_2) = 0.

The data are integrated by the same rule, which makes this the Radau IIA method of two stages. A rule of more points
would give some a negative weight, and a weight or a conductivity that is switched within a step could turn negative.
"""

import numpy as np
import scipy.sparse

from fecontrol.parallel import Array
from fecontrol.time.dg0 import distinct_lengths, gauss_rule
from fecontrol.time.marching import MarchingScheme

POINTS = np.array([1 / 3, 1])
WEIGHTS = np.array([3 / 4, 1 / 4])
RATES = np.array([[3 / 2, 1 / 2], [-9 / 2, 5 / 2]])
"""The factors on y_1 - y_0 and y_2 - y_0 in both rows."""
INSET_IN_ROUNDINGS = 64
"""The data of a step's end are taken so much earlier, so that a jump there belongs to the next step."""
GREATEST_INSET = 1e-3
"""But by no more than this share of the step, even where the times are far from zero."""


class PiecewiseLinear(MarchingScheme):
    """dG(1) on the steps between the increasing `times`. It has two rows for each step."""

    degree = 1
    data_points = 1

    def __init__(self, times: Array) -> None:
        lengths = distinct_lengths(times)
        count = len(lengths)
        from_end = np.outer(-RATES.sum(axis=1), [0, 1])
        within = scipy.sparse.kron(scipy.sparse.diags_array(1 / lengths), RATES)
        between = scipy.sparse.kron(
            scipy.sparse.diags_array(1 / lengths[1:], offsets=-1, shape=(count, count)), from_end
        )
        derivative = scipy.sparse.csr_array(within + between)
        derivative.eliminate_zeros()
        super().__init__(times, np.outer(lengths, WEIGHTS).ravel(), derivative)
        self._lengths = lengths
        self._starts = times[:-1]
        self._instants = np.column_stack([self._starts + POINTS[0] * lengths, times[1:]]).ravel()
        inset = np.minimum(INSET_IN_ROUNDINGS * np.spacing(abs(times).max()), GREATEST_INSET * lengths)
        self._centres = self._instants - np.outer(inset, [0, 1]).ravel()

    @property
    def instants(self) -> Array:
        return self._instants

    @property
    def centres(self) -> Array:
        return self._centres

    @property
    def spans(self) -> Array:
        return np.outer(self._lengths, np.diff(POINTS, prepend=0)).ravel()[1:]

    def data_rule(self, row: int) -> tuple[Array, Array]:
        return self._centres[row : row + 1], np.ones(1)

    def error_rule(self, row: int) -> tuple[Array, Array]:
        """Gauss's, on the row's share of its step."""
        step, stage = divmod(row, self.stages)
        points, weights = gauss_rule()
        start = self._starts[step] + self._lengths[step] * WEIGHTS[:stage].sum()
        return start + self.weights[row] * points, weights

    def basis(self, steps: Array, times: Array) -> Array:
        places = np.clip((times - self._starts[steps]) / self._lengths[steps], 0, 1)
        second = (places - POINTS[0]) / (POINTS[1] - POINTS[0])
        return np.column_stack([1 - second, second])
