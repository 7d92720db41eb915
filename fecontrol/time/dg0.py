"""The discontinuous Galerkin method of degree zero.

Step m, of length k_m, holds  M (y_m - y_(m-1)) / k_m + mean over the step of F(y_m, u_m) = 0.
Unlike implicit Euler, it integrates the data over the step.
"""

from functools import cache

import numpy as np
import scipy.sparse

from fecontrol.parallel import Array
from fecontrol.time.marching import MarchingScheme

DATA_POINTS = 3
"""Gauss points in a step. They integrate data of degree five in time exactly."""
ROUNDINGS = 8
"""Steps whose lengths differ by this many roundings of the times count as equal."""
LARGEST_ADJUSTMENT = 1e-8
"""But no length is changed by more than this share, even where the times are far from zero."""


class PiecewiseConstant(MarchingScheme):
    """dG(0) on the steps between the increasing `times`. It has a row for each step."""

    data_points = DATA_POINTS

    def __init__(self, times: Array) -> None:
        lengths = distinct_lengths(times)
        derivative = scipy.sparse.diags_array([1 / lengths, -1 / lengths[1:]], offsets=[0, -1], format="csr")
        super().__init__(times, lengths, derivative)
        self._starts = times[:-1]
        self._points, self._point_weights = gauss_rule()

    def data_rule(self, row: int) -> tuple[Array, Array]:
        return self._starts[row] + self.weights[row] * self._points, self._point_weights


@cache
def gauss_rule() -> tuple[Array, Array]:
    """Its points between zero and one, and its weights."""
    points, weights = np.polynomial.legendre.leggauss(DATA_POINTS)
    return (points + 1) / 2, weights / 2


def distinct_lengths(times: Array) -> Array:
    """The steps' lengths, with those that differ by rounding made equal, so that they share a factorisation."""
    lengths = np.diff(times)
    order = np.argsort(lengths)
    rising = lengths[order]
    rounding = np.minimum(ROUNDINGS * np.spacing(abs(times).max()), LARGEST_ADJUSTMENT * rising[1:])
    groups = np.empty(len(lengths), dtype=int)
    groups[order] = np.concatenate([[0], np.cumsum(np.diff(rising) > rounding)])
    means = np.bincount(groups, lengths) / np.bincount(groups)
    return means[groups]
