"""A factorisation that is checked once, with a random load, for a singular matrix and for a breakdown."""

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg import failures
from fecontrol.linalg.condensation import Condensation
from fecontrol.linalg.ksp import ArraySolver, ReorderedSolver
from fecontrol.linalg.matrices import diagonal_matrix, to_scipy
from fecontrol.linalg.options import PREFIX, PetscOptions, chosen
from fecontrol.linalg.plans import Structure, direct_options
from fecontrol.linalg.scaling import Scaling, equilibration, magnitudes
from fecontrol.linalg.singularity import GREATEST_GAIN, NEARLY_SINGULAR, NullSpaces, Probe, singular
from fecontrol.linalg.stages import in_blocks
from fecontrol.parallel import Array, anywhere, total

STABILITY = 1e-9
"""The backward error beyond which a factorisation without pivoting has broken down."""
NUDGE = 2 * np.finfo(float).eps
"""Added to the diagonal of a scaled matrix, it turns a pivot that has cancelled exactly into one of rounding."""


class Factorization:
    """Takes `matrix` over. With a `condensation` of it, `options` are those for the skeleton.

    An elliptic matrix needs no pivoting, so its scale is of no consequence. If it has been given a `scaling`, the
    solves are for the matrix before that. Any other matrix is equilibrated.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        symmetric: bool,
        structure: Structure,
        options: PetscOptions,
        condensation: Condensation | None = None,
        scaling: Scaling | None = None,
    ) -> None:
        self._symmetric = symmetric
        self._structure = structure
        self._condensation = condensation
        self._scaling = scaling
        self._null_spaces: NullSpaces | None = None
        if not structure.elliptic:
            _require_every_unknown(matrix)
            self._scaling = equilibration(matrix, symmetric)
            self._scaling.apply_to(matrix)
        if self._factorize(matrix, options).suspicious:
            self._examine(matrix, options)

    @property
    def ksp(self) -> PETSc.KSP:
        return self._solver.ksp

    def solve(self, load: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        if self._scaling is None:
            return self._solve_scaled(load, transpose)
        scaling = self._scaling.oriented(transpose)
        return scaling.columns * self._solve_scaled(scaling.rows * load, transpose)

    def _solve_scaled(self, load: Array, transpose: bool) -> Array:
        if self._null_spaces is not None:
            return self._null_spaces.solve(self._substitute, load, transpose)
        return self._substitute(load, transpose)

    def _substitute(self, load: Array, transpose: bool) -> Array:
        if self._condensation is None:
            return self._solver.solve(load, transpose)
        return self._condensation.solve(load, lambda rest: self._solver.solve(rest, transpose), transpose)

    def _factorize(self, matrix: PETSc.Mat, options: PetscOptions) -> Probe:
        """Try what helps against each failure, and return the probe of the factors that stand."""
        factorized = matrix
        if self._condensation is not None:
            factorized = self._condensation.skeleton
        succeeded = self._attempt(factorized, options)
        if not succeeded and failures.uses_mumps(self.ksp):
            failures.require_zero_pivot(self.ksp)
            if not self._structure.elliptic:
                succeeded = self._attempt(_nudged(matrix), options)
            if not succeeded:
                failures.require_memory(self.ksp)
                raise singular()
        if not self.ksp.pc.getFailedReason():
            probe = Probe.of(matrix, self._symmetric, self._substitute)
            # The patches of a condensation are factorised without pivoting too, which only a definite matrix allows.
            pivoted = failures.uses_mumps(self.ksp) and (self._symmetric or self._condensation is None)
            if pivoted or probe.backward_error <= STABILITY:
                return probe
        package_is_chosen = "pc_factor_mat_solver_type" in chosen(f"{PREFIX}{self._structure.name}_")
        if package_is_chosen or not failures.has_mumps():
            raise failures.lack_of_pivoting(self.ksp)
        self._condensation = None
        return self._factorize(matrix, direct_options(self._symmetric, self._structure.dimension))

    def _examine(self, matrix: PETSc.Mat, options: PetscOptions) -> None:
        """Look for free modes of a suspicious matrix, and refuse them, solve around them, or warn."""
        experience = self._structure.experience
        null_spaces = NullSpaces(matrix, self._symmetric, self._substitute, experience, self._scaling)
        if null_spaces.dimension and self._structure.elliptic:
            raise singular()  # Its one field is the state, so no free part is harmless.
        if null_spaces.dimension and null_spaces.gain > GREATEST_GAIN:
            self.ksp.destroy()
            if not self._attempt(_nudged(matrix), options):
                raise singular()
            null_spaces = NullSpaces(matrix, self._symmetric, self._substitute, experience, self._scaling)
        if null_spaces.dimension:
            self._null_spaces = null_spaces
        elif null_spaces.least_value < NEARLY_SINGULAR:
            experience.warn_once(_INACCURATE, matrix.comm.tompi4py())

    def _attempt(self, matrix: PETSc.Mat, options: PetscOptions) -> bool:
        """Factorise, with more workspace for as long as that may help, and return whether it succeeded."""
        # PETSc's threshold for a zero pivot is absolute. The probe takes its place.
        options = options | {"ksp_type": "preonly", "pc_factor_zeropivot": 0.0}
        self._solver = self._solver_for(matrix, options)
        if not self.ksp.pc.getFailedReason():
            return True
        room = failures.more_room(self.ksp)
        if room is None:
            return False
        self.ksp.destroy()
        return self._attempt(matrix, options | {"mat_mumps_icntl_14": room})

    def _solver_for(self, matrix: PETSc.Mat, options: PetscOptions) -> ArraySolver:
        name = self._structure.name
        stages = self._structure.stages
        ordering = options.get("pc_factor_mat_ordering_type")
        if stages == 1 or not self._symmetric or ordering is None or chosen(f"{PREFIX}{name}_"):
            return ArraySolver(matrix, self._symmetric, name, options)
        blocks, order = in_blocks(to_scipy(matrix), stages, str(ordering))
        return ReorderedSolver(blocks, order, name, options | {"pc_factor_mat_ordering_type": "natural"})


def _require_every_unknown(matrix: PETSc.Mat) -> None:
    sizes = magnitudes(matrix)
    ones = np.ones(sizes.shape[0])
    for transpose, fault in (True, "appear in no equation"), (False, "have no equation"):
        missing = sizes.apply(ones, transpose) == 0
        if anywhere(sizes.comm, missing):
            raise singular(f"{total(sizes.comm, missing):.0f} of its {matrix.getSize()[0]} unknowns {fault}", _UNUSED)


def _nudged(matrix: PETSc.Mat) -> PETSc.Mat:
    result = matrix.copy()
    result.axpy(NUDGE, diagonal_matrix(np.ones(matrix.getLocalSize()[0]), matrix.comm.tompi4py()))
    return result


_INACCURATE = (
    "the state equation is nearly singular, so rounding may change the result by a per cent or more; "
    "a milder contrast of coefficients, or a firmer hold on what floats, would avoid that"
)
_UNUSED = "a component or a region that the residual leaves out, or a nonlinear term without a slope at the guess"
