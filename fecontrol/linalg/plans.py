"""Which solver a sparse system gets by default, and with which PETSc options."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from petsc4py import PETSc

from fecontrol.linalg.failures import has_mumps
from fecontrol.linalg.fields import Layout
from fecontrol.linalg.options import PetscOptions
from fecontrol.linalg.singularity import Experience
from fecontrol.parallel import Array

MULTIGRID_SIZE = 15_000
"""Beyond this many unknowns, an elliptic system in 3D gets multigrid."""
MULTIGRID_SIZE_IN_TIME = 60_000
"""A time loop repays a factorisation many times over, so it turns to multigrid later."""
OWN_MULTIGRID_SIZE = 60_000
"""The same for a user's equation, stationary or in time. Multigrid knows less of it, and may fail."""
SPLIT_SIZE = 200_000
"""With a pressure a solve takes so many cycles that a factorisation is faster for as long as it fits."""
CONDENSATION_SIZE = 20_000
"""Beyond this many unknowns on a single rank, a symmetric elliptic system in 2D is condensed."""
CONDENSATION_SIZE_IN_TIME = 600_000
"""PETSc's own factors are slow to compute but the fastest to apply, so a time loop keeps them for longer."""
CONDENSATION_SIZE_PER_RANK = 1000
"""PETSc's own factors exist on one rank only, so several ranks turn to condensation early."""
CHOLESKY_SIZE_2D = 120_000
"""Up to this many unknowns, PETSc's own factors serve a 2D system that cannot be condensed."""
CHOLESKY_SIZE_3D = 3000
"""Up to this many unknowns, PETSc's own factors serve a 3D system."""
EXTRA_WORKSPACE = 60
"""The percentage that is added to MUMPS's estimate of its workspace, since pivoting needs room."""

# These are values of MUMPS's ICNTL(7), which chooses the ordering.
MINIMUM_FILL = 2
NESTED_DISSECTION = 5
AUTOMATIC_ORDERING = 7


@dataclass(frozen=True)
class Structure:
    """What is known of a matrix.

    Attributes:
        dimension: That of the mesh.
        elliptic: Whether it needs no pivoting and suits multigrid.
        timed: Whether a time loop solves with it.
        name: The solver's name in the prefix of its options.
        patches: Gives a label for each unknown, which those that lie together share.
        interpolation: Gives the map from a smaller space that holds the smooth solutions, and suits multigrid better.
        layout: Gives that of a system in 3D which is not known to be elliptic, if it has one.
        experience: What the solvers of all matrices of this structure have seen.
    """

    dimension: int
    elliptic: bool
    timed: bool = False
    name: str = "pde"
    patches: Callable[[], Array] | None = None
    interpolation: Callable[[], PETSc.Mat] | None = None
    layout: Callable[[], Layout | None] | None = None
    experience: Experience = field(default_factory=Experience, compare=False)


def direct_options(symmetric: bool, dimension: int) -> PetscOptions:
    """The options for a factorisation by MUMPS, or for PETSc's own LU if there is no MUMPS."""
    if not has_mumps():
        return {"pc_type": "lu"}
    return {
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        # Approximate minimum fill beats nested dissection below three dimensions.
        "mat_mumps_icntl_7": MINIMUM_FILL if dimension < 3 else AUTOMATIC_ORDERING,
        "mat_mumps_icntl_14": EXTRA_WORKSPACE,
    }


class Plan(Enum):
    """How a system is solved, unless the user's options name a preconditioner."""

    CHOLESKY = auto()
    CONDENSATION = auto()
    MUMPS = auto()
    MULTIGRID = auto()
    AUXILIARY_SPACE = auto()
    FIELD_SPLIT = auto()

    @classmethod
    def choose(cls, matrix: PETSc.Mat, symmetric: bool, structure: Structure, plain: bool) -> "Plan":
        """A `plain` plan is one PETSc preconditioner on the whole matrix, whose options the user can adjust."""
        size = matrix.getSize()[0]
        ranks = matrix.comm.size
        if structure.elliptic and structure.dimension == 3 and size > _multigrid_size(structure):
            if plain or structure.interpolation is None:
                return cls.MULTIGRID
            return cls.AUXILIARY_SPACE
        layout = None if plain else _suitable_layout(matrix, structure)
        if layout is not None:
            return cls.FIELD_SPLIT if layout.split else cls.MULTIGRID
        if not (structure.elliptic and symmetric):
            return cls.MUMPS
        may_condense = structure.dimension == 2 and not plain and structure.patches is not None
        if may_condense and size > _condensation_size(structure, ranks):
            return cls.CONDENSATION
        if ranks == 1 and _suits_cholesky(size, structure):
            return cls.CHOLESKY
        return cls.MUMPS

    def options(self, symmetric: bool, dimension: int) -> PetscOptions:
        match self:
            case Plan.CHOLESKY:
                return {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "rcm" if dimension == 1 else "nd"}
            case Plan.MULTIGRID:
                return _MULTIGRID | _CHEBYSHEV
            case Plan.AUXILIARY_SPACE:
                return _auxiliary_space_options(symmetric)
            case Plan.FIELD_SPLIT:
                return _FIELD_SPLIT | {f"fieldsplit_0_{name}": value for name, value in _CYCLE.items()}
        return direct_options(symmetric, dimension)


def _suitable_layout(matrix: PETSc.Mat, structure: Structure) -> Layout | None:
    size = matrix.getSize()[0]
    if structure.layout is None or size <= OWN_MULTIGRID_SIZE:
        return None
    layout = None if structure.experience.multigrid_failed else structure.layout()
    # A short time step turns the Schur complement into a Laplacian, for which a diagonal does not stand.
    if layout is None or (layout.split and (structure.timed or size <= SPLIT_SIZE)):
        return None
    return layout if layout.suits(matrix) else None


def _multigrid_size(structure: Structure) -> int:
    if structure.timed:
        return MULTIGRID_SIZE_IN_TIME
    return MULTIGRID_SIZE


def _condensation_size(structure: Structure, ranks: int) -> int:
    if ranks > 1:
        return CONDENSATION_SIZE_PER_RANK * ranks
    if structure.timed:
        return CONDENSATION_SIZE_IN_TIME
    return CONDENSATION_SIZE


def _suits_cholesky(size: int, structure: Structure) -> bool:
    """Whether PETSc's own factors are preferred to those of MUMPS on one rank."""
    if structure.dimension == 1:
        return True
    if structure.dimension == 2:
        return size <= max(_condensation_size(structure, ranks=1), CHOLESKY_SIZE_2D)
    return size <= CHOLESKY_SIZE_3D


def _auxiliary_space_options(symmetric: bool) -> PetscOptions:
    """Two levels, with algebraic multigrid on the coarse one."""
    # PETSc has no transposed Gauss-Seidel.
    smoother = _GAUSS_SEIDEL if symmetric else _CHEBYSHEV
    coarse = _MULTIGRID | smoother | {"pc_gamg_aggressive_coarsening": 0}
    two_levels = smoother | {"pc_type": "mg", "pc_mg_galerkin": "both"}
    return two_levels | {f"mg_coarse_{name}": value for name, value in coarse.items()}


_MULTIGRID: PetscOptions = {"pc_type": "gamg", "pc_gamg_threshold": -1}
_CHEBYSHEV: PetscOptions = {"mg_levels_ksp_type": "chebyshev", "mg_levels_ksp_max_it": 2, "mg_levels_pc_type": "jacobi"}
_GAUSS_SEIDEL: PetscOptions = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_CYCLE: PetscOptions = _MULTIGRID | _CHEBYSHEV | {"ksp_type": "preonly"}
_FIELD_SPLIT: PetscOptions = {
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "jacobi",
    "ksp_gmres_restart": 100,
}
