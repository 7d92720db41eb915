"""A level of multigrid that is coarse enough to be cheap, and fine enough to stand for the system itself."""

from dataclasses import dataclass, replace

from fecontrol.linalg.multigrid import KnownLevels, regularized, without_fixed
from fecontrol.linalg.operators import Operator, SparseOperator
from fecontrol.linalg.plans import USUAL_SOLVES, Structure
from fecontrol.linalg.solvers import Solver, SparseSolver
from fecontrol.parallel import Array

LEAST_RATIO = 6
"""It has fewer unknowns by this factor at least: a quarter of the cells across in 2D, and half in 3D."""
SOLVES_RATIO = 1.5
"""An optimiser solves on it this many times as often as it would on the mesh itself."""


@dataclass(frozen=True)
class CoarseLevel:
    """The range of an `interpolation`, with the `structure` of its systems."""

    interpolation: SparseOperator
    structure: Structure

    @staticmethod
    def exists(fine: Structure, size: int) -> bool:
        """Whether the levels of systems of this `size` reach so far."""
        coarsest = None if fine.levels is None or fine.dimension == 1 else fine.levels.coarsest
        return coarsest is not None and LEAST_RATIO * coarsest <= size

    @classmethod
    def of(cls, fine: Structure, fixed: Array, size: int, stages: int = 1) -> "CoarseLevel | None":
        """That for systems of this `size`, some of whose unknowns are `fixed`, if it exists.

        Its solvers are for so many `stages` together.
        """
        if fine.levels is None or not cls.exists(fine, size):
            return None
        first, *remaining = fine.levels.interpolations
        interpolation = without_fixed(first, fixed)
        while remaining and LEAST_RATIO * interpolation.getSize()[1] > size:
            interpolation = interpolation.matMult(remaining.pop(0))
        structure = Structure(fine.dimension, True, fine.timed, name="coarse", levels=KnownLevels(remaining))
        return cls(SparseOperator(interpolation), structure.repeated(stages))

    def factorize(self, block: Operator, shift: float, steps: int) -> Solver:
        structure = replace(self.structure, solves=SOLVES_RATIO * USUAL_SOLVES * steps)
        return SparseSolver(regularized(block.matrix.copy()), block.symmetric, structure)
