"""Solve a KKT system in time by GMRES, with factors for windows of a few steps only.

The preconditioner is symmetric block Gauss-Seidel: a pass backwards through the windows, which hands the adjoint to the
past, and one forwards, which hands the state to the future. It solves the optimal control problem of each window
exactly, and neglects only the curvature of the cost that follows it. A barrier's stiffness therefore stays within the
window that it acts in.

What the two passes leave of a load follows from the blocks between the windows alone. That remainder is exact however
much a stiff window's solve has rounded, where a product with the matrix would drown it. PETSc's methods form such
products, so GMRES stands here, in its form as generalised conjugate residuals.
"""

import numpy as np
from petsc4py import PETSc

from fecontrol import progress
from fecontrol.linalg.failures import BudgetError
from fecontrol.linalg.indefinite import REFINEMENT_TOLERANCE, IndefiniteFactors
from fecontrol.linalg.matrices import offset
from fecontrol.linalg.operators import SparseOperator
from fecontrol.linalg.scaling import magnitudes, or_one
from fecontrol.parallel import Array, largest, total

RESTART = 30
"""GMRES keeps twice as many vectors, if it gets so far."""
MOST_ITERATIONS = 1000
"""After this many steps, GMRES has failed."""


class WindowedFactors:
    """For matrices on a mesh of this `dimension`, whose leading unknowns lie in these numbered `windows`.

    Any further unknown, such as the multiplier of a bound on an integral, joins those that it is coupled to.

    Attributes:
        iterations: Those of GMRES, in all solves.
    """

    def __init__(self, dimension: int, windows: Array) -> None:
        self.iterations = 0
        self._dimension = dimension
        self._leading = windows
        self._factors: list[IndefiniteFactors] = []
        self._places: list[Array] = []
        self._strips: list[SparseOperator] = []

    def factorize(self, matrix: PETSc.Mat) -> None:
        """Take `matrix` over."""
        self._comm = matrix.comm.tompi4py()
        windows = self._windows(matrix)
        count = int(largest(self._comm, windows)) + 1
        self._factors += [IndefiniteFactors(self._dimension, True, False) for _ in range(count - len(self._factors))]
        self._places = [np.flatnonzero(windows == window) for window in range(count)]
        self._drop_strips()
        first = offset(len(windows), self._comm)
        for factors, places in zip(self._factors, self._places, strict=True):
            own = PETSc.IS().createGeneral((first + places).astype(PETSc.IntType), comm=self._comm)
            self._strips.append(SparseOperator(matrix.createSubMatrix(own)))
            factors.factorize(matrix.createSubMatrix(own, own))
            own.destroy()
        matrix.destroy()

    def solve(self, load: Array, accuracy: float = 0.0, budget: float = np.inf) -> Array:
        """It stops once the remainder has fallen by the factor `accuracy`, and fails after `budget` iterations."""
        result, remainder = self._relax(load)
        allowed = max(accuracy, REFINEMENT_TOLERANCE) ** 2 * self._inner(remainder, remainder)
        kept: list[tuple[Array, Array]] = []
        for _ in range(int(min(budget, MOST_ITERATIONS))):
            if not self._inner(remainder, remainder) > allowed:
                return result
            self.iterations += 1
            direction, left = self._relax(remainder)
            image = remainder - left
            for earlier, earlier_image in kept:
                share = self._inner(image, earlier_image)
                direction -= share * earlier
                image -= share * earlier_image
            length = np.sqrt(self._inner(image, image))
            direction /= length
            image /= length
            share = self._inner(remainder, image)
            result += share * direction
            remainder -= share * image
            kept = [*kept, (direction, image)] if len(kept) < RESTART else []
        raise BudgetError("the Newton step needs too many GMRES iterations")

    def negative_eigenvalues(self) -> int | None:
        counts = [factors.negative_eigenvalues() for factors in self._factors]
        return None if None in counts else sum(filter(None, counts))

    def close(self) -> None:
        for factors in self._factors:
            factors.close()
        self._drop_strips()

    def _inner(self, first: Array, second: Array) -> float:
        return total(self._comm, first @ second)

    def _relax(self, load: Array) -> tuple[Array, Array]:
        """The result of the two passes, and what it leaves of the `load`.

        Each product is with a vector that holds only the windows which its pass has left behind.
        """
        progress.report("solving the KKT system by GMRES")
        windows = list(zip(self._places, self._strips, self._factors, strict=True))
        first = np.zeros(len(load))
        for places, strip, factors in reversed(windows):
            first[places] = factors.solve(load[places] - strip.apply(first))
        result = np.zeros(len(load))
        changes = []
        for places, strip, factors in windows:
            changes.append(factors.solve(-strip.apply(result)))
            result[places] = first[places] + changes[-1]
        later = np.zeros(len(load))
        remainder = np.empty(len(load))
        for places, strip, _ in reversed(windows):
            remainder[places] = -strip.apply(later)
            later[places] = changes.pop()
        return result, remainder

    def _windows(self, matrix: PETSc.Mat) -> Array:
        """That of each unknown."""
        further = matrix.getLocalSize()[0] - len(self._leading)
        windows = np.concatenate([self._leading, np.zeros(further)])
        if largest(self._comm, further):
            sizes = magnitudes(matrix)
            couplings = sizes.apply(np.concatenate([np.ones(len(self._leading)), np.zeros(further)]))
            means = sizes.apply(windows) / or_one(couplings)
            windows[len(self._leading) :] = np.rint(means[len(self._leading) :])
            sizes.matrix.destroy()
        return windows

    def _drop_strips(self) -> None:
        for strip in self._strips:
            strip.matrix.destroy()
        self._strips = []
