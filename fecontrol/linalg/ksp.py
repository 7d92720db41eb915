"""A PETSc solver that is set up from options, and acts on arrays."""

from collections.abc import Callable

from petsc4py import PETSc

from fecontrol.linalg import failures
from fecontrol.linalg.operators import Transfer
from fecontrol.linalg.options import PREFIX, PetscOptions, petsc_options
from fecontrol.parallel import Array

type Preparation = Callable[[PETSc.PC], None]


class ArraySolver:
    """Reads the options under `fecontrol_<name>_`, with `defaults` for those that the user has not set.

    `prepare` gives the preconditioner what no option can.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        symmetric: bool,
        name: str,
        defaults: PetscOptions,
        prepare: Preparation | None = None,
    ) -> None:
        self._symmetric = symmetric
        self._name = name
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(f"{PREFIX}{name}_")
        self.ksp.setOperators(matrix)
        if prepare is not None:
            prepare(self.ksp.pc)
        self.ksp.setTolerances(atol=0.0)
        with petsc_options(defaults, f"{PREFIX}{name}_"):
            failures.configure(self.ksp)
        self._solve = Transfer(self.ksp.solve, matrix.getLocalSize(), matrix.comm)
        self._solve_transposed = Transfer(self.ksp.solveTranspose, matrix.getLocalSize(), matrix.comm)

    def solve(self, load: Array, transpose: bool) -> Array:
        if transpose and not self._symmetric:
            result = self._solve_transposed(load)
        else:
            result = self._solve(load)
        if self.ksp.getConvergedReason() >= 0:
            return result
        failures.require_memory(self.ksp)
        message = f"the {self._name} solver failed with {failures.reason_of(self.ksp)}"
        if self.ksp.getType() != "preonly":
            message += (
                f"; unless the matrix is singular, the PETSc option {PREFIX}{self._name}_pc_type lu will solve it"
            )
        raise failures.LinearSolveError(message)


class ReorderedSolver(ArraySolver):
    """For a symmetric `matrix` that has the caller's unknowns in this `order`."""

    def __init__(self, matrix: PETSc.Mat, order: Array, name: str, defaults: PetscOptions) -> None:
        super().__init__(matrix, True, name, defaults)
        self._order = order
        self._places = order.argsort()

    def solve(self, load: Array, transpose: bool) -> Array:
        return super().solve(load.take(self._order), transpose).take(self._places)
