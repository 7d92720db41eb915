"""A preconditioned Krylov method that takes the same steps for any multiple of its matrix or its load."""

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.failures import LinearSolveError
from fecontrol.linalg.ksp import ArraySolver, Preparation
from fecontrol.linalg.options import PetscOptions
from fecontrol.linalg.plans import Structure
from fecontrol.linalg.scaling import or_one, power_of_two
from fecontrol.linalg.singularity import NEARLY_SINGULAR, SUSPICIOUS_GROWTH, NullSpaces, singular
from fecontrol.parallel import Array, largest, smallest, summed

LOOSEST_ACCURACY = 1e-2
"""No solve stops at a larger relative residual than this, whatever its caller allows."""


class Iteration:
    """Takes `matrix` over, and multiplies it by `factor`.

    The thresholds in PETSc's preconditioners are absolute, and all bound from below. So the least diagonal
    entry is brought to one.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        symmetric: bool,
        structure: Structure,
        options: PetscOptions,
        prepare: Preparation | None,
    ) -> None:
        self._comm = matrix.comm.tompi4py()
        self._symmetric = symmetric
        self._structure = structure
        self._examined = False
        diagonal = abs(matrix.getDiagonal().array)
        least_entry = smallest(self._comm, diagonal[diagonal > 0])
        self.factor = float(1 / power_of_two(or_one(least_entry)))
        self._weights = np.sqrt(or_one(self.factor * diagonal))
        matrix.scale(self.factor)
        self._solver = ArraySolver(matrix, symmetric, structure.name, options, prepare)
        self.ksp = self._solver.ksp
        self._tolerance = self.ksp.rtol

    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        self.ksp.setTolerances(rtol=max(min(accuracy, LOOSEST_ACCURACY), self._tolerance))
        size = float(power_of_two(or_one(largest(self._comm, abs(load)))))
        load = load / size
        result = self._solver.solve(load, transpose)
        if not self._examined:
            growth = self._growth(load, result)
            self._examined = growth > SUSPICIOUS_GROWTH
            if self._examined:
                self._require_regular(growth)
        result *= size * self.factor
        return result

    def _growth(self, load: Array, result: Array) -> float:
        """A probe would cost a whole solve. But where a singular matrix does harm, the solutions themselves show it."""
        squares = [np.sum((load / self._weights) ** 2), np.sum((result * self._weights) ** 2)]
        load_square, result_square = summed(self._comm, squares)
        return float(np.sqrt(result_square / or_one(load_square)))

    def _require_regular(self, growth: float) -> None:
        self.ksp.setTolerances(rtol=LOOSEST_ACCURACY)
        matrix = self.ksp.getOperators()[0]
        try:
            null_spaces = NullSpaces(matrix, self._symmetric, self._solver.solve, self._structure.experience)
            regular = not null_spaces.dimension
        except LinearSolveError:
            # A failure on random loads is no fault of the user's load, unless its solution has no digit either.
            regular = growth * NEARLY_SINGULAR < 1
        if not regular:
            raise singular()
