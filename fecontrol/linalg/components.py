"""Norms of the components of a system, such as flux and state, which have units of their own and share no norm."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fecontrol.parallel import Array, summed

ROUNDING = 30 * np.finfo(float).eps
"""The error of a computed sum, such as a row of K y, over the size of its terms."""
BORROWED_SHARE = 1e-4
"""A component without a load is measured against at least this share of one that matches the others' loads."""


class Components:
    """Tells apart the `count` components of a vector by a label for each coefficient.

    Args:
        labels: The component of each coefficient that this rank owns, or -1 for one that enters no norm.
        count: The number of components.
        weights: That of each row in the norm of a trajectory.
        comm: The ranks that share the vector.
    """

    def __init__(self, labels: Array, count: int, weights: Array, comm: MPI.Comm) -> None:
        self.labels = labels
        self.count = count
        self.comm = comm
        self._weights = weights
        self._masks = (labels == np.arange(count)[:, None]).astype(float) if count > 1 or labels.any() else None

    def repeated(self, stages: int) -> "Components":
        """Those of a vector that has so many copies of each coefficient side by side."""
        return self if stages == 1 else Components(self.labels.repeat(stages), self.count, self._weights, self.comm)

    def norms(self, values: Array) -> Array:
        """The Euclidean norm of each component of a vector, or of a trajectory."""
        rows = np.atleast_2d(values)
        weights = self._weights if values.ndim == 2 else np.ones(1)
        with np.errstate(over="ignore", invalid="ignore"):
            if self._masks is None:
                squares = [weights @ np.vecdot(rows, rows)]
            elif len(rows) == 1:
                squares = weights[0] * (self._masks @ np.square(rows[0]))
            else:
                squares = self._masks @ np.einsum("m,mi,mi->i", weights, rows, rows)
        return np.sqrt(summed(self.comm, squares))


class TermSizes:
    """The size of the terms that the rows of K y sum, for each component of the rows.

    With the signs of y scrambled, the terms no longer cancel. The sizes are only needed roughly, so they are
    kept for as long as no component of y changes by more than a factor of `DRIFT`.
    """

    DRIFT = 2.0

    def __init__(self, apply: Callable[[Array], Array], components: Components) -> None:
        self._apply = apply
        self._components = components
        self._norms = np.zeros(components.count)
        self._sizes = np.zeros(components.count)

    def of(self, values: Array) -> Array:
        norms = self._components.norms(values)
        if not norms.any():
            return norms
        if not np.all((norms <= self.DRIFT * self._norms) & (self._norms <= self.DRIFT * norms)):
            self._norms = norms
            self._sizes = self._components.norms(self._apply(scrambled(values)))
        return self._sizes


def scrambled(values: Array, seed: int = 0) -> Array:
    """`values` times factors of about one, with random signs. Their sizes vary, or equal terms could cancel."""
    factors = np.random.default_rng(seed).random(values.shape, dtype=np.float32)
    factors -= 0.5
    factors += np.copysign(np.float32(0.75), factors)
    return values * factors


def spread_scales(loads: Array, terms: Array) -> Array:
    """What to measure each component of a residual against.

    That is its load. A component without one, such as the flux equation of a mixed method, gets the share
    of its `terms` that the loads are of theirs.
    """
    loaded = (loads > 0) & (terms > 0)
    if not loaded.any():
        return loads
    return np.maximum(loads, terms * np.min(loads[loaded] / terms[loaded]))


def borrowed_scales(loads: Array, partners: Array) -> Array:
    """For each component without a load, a share of the one that would do as much work as those of the others.

    A load does work on its entry of `partners`: that of the adjoint on the state, and the other way round. This gives a
    scale to a component that is zero but for rounding, as the adjoint of one that nothing observes is.
    """
    work = BORROWED_SHARE * (loads @ partners)
    return np.divide(work, partners, out=np.zeros(len(loads)), where=(loads == 0) & (partners > 0))


def relative(error: float | Array, scale: float | Array) -> float:
    """The largest error over its scale. An error without any scale counts as one, and NaN stays NaN."""
    errors = np.maximum(error, 0.0)
    with np.errstate(invalid="ignore", over="ignore"):
        return float(np.max(np.where(errors == 0, 0.0, errors / np.where(np.equal(scale, 0), errors, scale))))
