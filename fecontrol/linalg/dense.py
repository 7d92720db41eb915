"""Factors of small dense matrices, which every rank holds whole."""

import numpy as np
from scipy.linalg import lapack

from fecontrol.linalg.failures import LinearSolveError
from fecontrol.linalg.scaling import or_one
from fecontrol.parallel import Array

FIRST_SHIFT = 1e-14
"""The share of itself by which the diagonal is raised in any case, since a smaller pivot would be rounding."""
SHIFT_GROWTH = 100
"""The factor between two such shares."""


class Cholesky:
    """That of a symmetric `matrix`, whose diagonal is raised until it is definite. Only a triangle is stored."""

    def __init__(self, matrix: Array) -> None:
        self._size = len(matrix)
        if not np.isfinite(matrix).all():
            raise LinearSolveError("the condensed KKT matrix is not finite")
        if not self._size:
            return
        failure = True
        shift = FIRST_SHIFT * or_one(abs(matrix.diagonal()))
        while failure:
            shifted = matrix.T.copy(order="F")
            shifted[np.diag_indices(self._size)] += shift
            factor, failure = lapack.dpotrf(shifted, lower=True, clean=False, overwrite_a=True)
            shift *= SHIFT_GROWTH
        self._packed, _ = lapack.dtrttp(factor, uplo="L")

    def solve(self, loads: Array) -> Array:
        """For a vector, or for each column of `loads`."""
        if not loads.size:
            return np.zeros(loads.shape)
        if loads.ndim == 1:
            return lapack.dpptrs(self._size, self._packed, loads[:, None], lower=True)[0][:, 0]
        factor, _ = lapack.dtpttr(self._size, self._packed, uplo="L")
        return lapack.dpotrs(factor, loads, lower=True)[0]


class BorderedFactors:
    """Those of  [H F'; F -C],  for the `cholesky` factors of H, a few `rows` F and the diagonal `compliances` C."""

    def __init__(self, cholesky: Cholesky, rows: Array, compliances: Array) -> None:
        self.cholesky = cholesky
        self._rows = rows
        self._responses = cholesky.solve(rows.T)
        self._complement = Cholesky(rows @ self._responses + np.diag(compliances))

    def solve(self, load: Array) -> Array:
        if not len(self._rows):
            return self.cholesky.solve(load)
        own, of_border = np.split(load, [self._rows.shape[1]])
        unbordered = self.cholesky.solve(own)
        multipliers = self._complement.solve(self._rows @ unbordered - of_border)
        return np.concatenate([unbordered - self._responses @ multipliers, multipliers])
