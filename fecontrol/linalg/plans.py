"""Which solver a sparse system gets by default, and with which PETSc options."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from petsc4py import PETSc

from fecontrol.linalg.costs import Cost, Estimates
from fecontrol.linalg.failures import has_mumps
from fecontrol.linalg.fields import Layout
from fecontrol.linalg.multigrid import Levels
from fecontrol.linalg.options import PetscOptions
from fecontrol.linalg.singularity import Experience
from fecontrol.linalg.stages import RepeatedLevels
from fecontrol.parallel import Array

USUAL_SOLVES = 10
"""About how often an optimiser solves with the matrix of a stationary problem, or sweeps through time."""
LARGEST_DIRECT_LEVEL = 2000
"""A coarsest level of up to this size is factorised on every rank. A larger one gets algebraic levels."""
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
        solves: How often the matrix is expected to be solved with.
        name: The solver's name in the prefix of its options.
        patches: Gives a label for each unknown, which those that lie together share.
        levels: Those for multigrid, as far as they are known.
        layout: Gives that of a system in 3D which is not known to be elliptic, if it has one.
        stages: How many copies of each unknown lie side by side in it.
        experience: What the solvers of all matrices of this structure have seen.
    """

    dimension: int
    elliptic: bool
    timed: bool = False
    solves: float = USUAL_SOLVES
    name: str = "pde"
    patches: Callable[[], Array] | None = None
    levels: Levels | None = None
    layout: Callable[[], Layout | None] | None = None
    stages: int = 1
    experience: Experience = field(default_factory=Experience, compare=False)

    def repeated(self, stages: int) -> "Structure":
        """That of so many copies of the system, which are coupled."""
        if stages == 1:
            return self
        patches = self.patches
        layout = self.layout
        return replace(
            self,
            stages=stages,
            patches=None if patches is None else lambda: patches().repeat(stages),
            levels=None if self.levels is None else RepeatedLevels(self.levels, stages),
            layout=None if layout is None else lambda: _repeated_layout(layout(), stages),
        )


def _repeated_layout(layout: Layout | None, stages: int) -> Layout | None:
    return None if layout is None else layout.repeated(stages)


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

    OWN_FACTORS = auto()
    CONDENSATION = auto()
    MUMPS = auto()
    LEVELS = auto()
    ALGEBRAIC = auto()
    FIELD_SPLIT = auto()

    @classmethod
    def choose(cls, matrix: PETSc.Mat, estimates: Estimates, structure: Structure, plain: bool) -> "Plan":
        """The cheapest. A `plain` plan is one PETSc preconditioner on the whole matrix, which options can adjust."""
        plan, cost = cls.factorization(estimates, structure, plain)
        to_beat = cost.total(structure.solves) if estimates.factors_fit else math.inf
        if structure.dimension == 1 or structure.experience.multigrid_failed:
            return plan
        if not structure.elliptic:
            return plan if plain else _plan_for_fields(matrix, estimates, structure, to_beat) or plan

        def pays(coarsest: int | None) -> bool:
            return estimates.multigrid(coarsest, structure.timed).total(structure.solves) < to_beat

        if plain:
            # In 2D, options that name no preconditioner are meant for the factors.
            return cls.ALGEBRAIC if structure.dimension == 3 and pays(None) else plan
        # Looking for levels is work too, which a small system is spared.
        if not pays(0):
            return plan
        coarsest = None if structure.levels is None else structure.levels.coarsest
        if not pays(coarsest):
            return plan
        return cls.ALGEBRAIC if coarsest is None else cls.LEVELS

    @classmethod
    def factorization(cls, estimates: Estimates, structure: Structure, plain: bool) -> tuple["Plan", Cost]:
        """The cheapest one, with its cost. Only MUMPS pivots."""
        costs = {cls.MUMPS: estimates.mumps}
        if structure.elliptic:
            costs[cls.OWN_FACTORS] = estimates.own_factors
        if structure.elliptic and structure.dimension == 2 and structure.patches is not None and not plain:
            costs[cls.CONDENSATION] = estimates.condensation
        return min(costs.items(), key=lambda pair: pair[1].total(structure.solves))

    def options(self, symmetric: bool, structure: Structure) -> PetscOptions:
        match self:
            case Plan.OWN_FACTORS:
                ordering = "rcm" if structure.dimension == 1 else "nd"
                return {"pc_type": "cholesky" if symmetric else "lu", "pc_factor_mat_ordering_type": ordering}
            case Plan.ALGEBRAIC:
                return _MULTIGRID | _CHEBYSHEV
            case Plan.LEVELS:
                assert structure.levels is not None
                return _options_for_levels(symmetric, structure.levels)
            case Plan.FIELD_SPLIT:
                return _FIELD_SPLIT | {f"fieldsplit_0_{name}": value for name, value in _CYCLE.items()}
        return direct_options(symmetric, structure.dimension)


def _plan_for_fields(matrix: PETSc.Mat, estimates: Estimates, structure: Structure, to_beat: float) -> Plan | None:
    """Multigrid for a user's equation, if its layout allows that and it costs less than `to_beat`."""
    if structure.layout is None or not estimates.multigrid_of_fields(split=False).total(structure.solves) < to_beat:
        return None
    layout = structure.layout()
    # A short time step turns the Schur complement into a Laplacian, for which a diagonal does not stand.
    if layout is None or (layout.split and structure.timed):
        return None
    if not estimates.multigrid_of_fields(layout.split).total(structure.solves) < to_beat or not layout.suits(matrix):
        return None
    return Plan.FIELD_SPLIT if layout.split else Plan.ALGEBRAIC


def _options_for_levels(symmetric: bool, levels: Levels) -> PetscOptions:
    # PETSc has no transposed Gauss-Seidel.
    options = (_GAUSS_SEIDEL if symmetric else _INCOMPLETE_FACTORS) | {"pc_type": "mg"}
    if levels.interpolations[-1].getSize()[1] <= LARGEST_DIRECT_LEVEL:
        return options
    coarse = _MULTIGRID | (_GAUSS_SEIDEL if symmetric else _CHEBYSHEV) | {"pc_gamg_aggressive_coarsening": 0}
    return options | {f"mg_coarse_{name}": value for name, value in coarse.items()}


_MULTIGRID: PetscOptions = {"pc_type": "gamg", "pc_gamg_threshold": -1}
_CHEBYSHEV: PetscOptions = {"mg_levels_ksp_type": "chebyshev", "mg_levels_ksp_max_it": 2, "mg_levels_pc_type": "jacobi"}
_GAUSS_SEIDEL: PetscOptions = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_INCOMPLETE_FACTORS: PetscOptions = _GAUSS_SEIDEL | {"mg_levels_pc_type": "bjacobi"}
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
