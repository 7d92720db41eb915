"""Solve a KKT system in time by GMRES, with factors for windows of a few steps only.

The preconditioner is symmetric block Gauss-Seidel: a pass backwards through the windows, which hands the adjoint to the
past, and one forwards, which hands the state to the future. It solves the optimal control problem of each window
exactly, and neglects only the curvature of the cost that follows it. A barrier's stiffness therefore stays within the
window that it acts in.
"""

import numpy as np
from petsc4py import PETSc

from fecontrol import progress
from fecontrol.linalg import krylov
from fecontrol.linalg.failures import BudgetError, LinearSolveError, reason_of
from fecontrol.linalg.indefinite import REFINEMENT_TOLERANCE, IndefiniteFactors
from fecontrol.linalg.matrices import offset
from fecontrol.linalg.operators import SparseOperator
from fecontrol.linalg.scaling import magnitudes, or_one
from fecontrol.parallel import Array, largest

RESTART = 60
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
        """It stops at the relative residual `accuracy`, and fails after `budget` iterations."""
        options = {
            "ksp_type": "fgmres",
            "ksp_rtol": max(accuracy, REFINEMENT_TOLERANCE),
            "ksp_max_it": int(min(budget, MOST_ITERATIONS)),
            "ksp_gmres_restart": RESTART,
        }
        with krylov.krylov(self._apply, self._relax, load, "kkt", options, self._comm) as ksp:
            result = krylov.solve(ksp, load)
            self.iterations += ksp.getIterationNumber()
            if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
                raise BudgetError("the Newton step needs too many GMRES iterations")
            if ksp.getConvergedReason() < 0:
                raise LinearSolveError(f"the KKT solver failed with {reason_of(ksp)}")
        return result

    def negative_eigenvalues(self) -> int | None:
        counts = [factors.negative_eigenvalues() for factors in self._factors]
        return None if None in counts else sum(filter(None, counts))

    def close(self) -> None:
        for factors in self._factors:
            factors.close()
        self._drop_strips()

    def _apply(self, vector: Array) -> Array:
        image = np.empty(len(vector))
        for places, strip in zip(self._places, self._strips, strict=True):
            image[places] = strip.apply(vector)
        return image

    def _relax(self, load: Array) -> Array:
        progress.report("solving the KKT system by GMRES")
        result = np.zeros(len(load))
        count = len(self._places)
        for window in [*reversed(range(count)), *range(1, count)]:
            places = self._places[window]
            result[places] += self._factors[window].solve(load[places] - self._strips[window].apply(result))
        return result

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
