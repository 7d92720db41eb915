"""What each solver of a sparse system costs to set up and to apply.

The unit is the work on one entry in a product with a sparse matrix, so the figures are ratios of PETSc's own kernels
and not seconds of any machine. Their form is that of nested dissection and of multigrid. Their factors are fitted to
`benchmarks/solvers.py`, and are good to about a factor of two.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from petsc4py import PETSc

from fecontrol.parallel import memory_of

LINEAR_STENCILS = {1: 3, 2: 7, 3: 15}
"""By dimension, the entries in a row for linear elements, to which the factors below refer."""
FILL = {1: 1.0, 2: 2.8, 3: 7.0}
"""The factors of n unknowns hold this many entries times n, n log2(n) or n^(4/3)."""
OPERATIONS = {1: 1.0, 2: 15.0, 3: 6.0}
"""They take this many operations times n, n^(3/2) or n^2."""
BYTES_PER_FILL = 16
MEMORY_SHARE = 0.5
"""Factors may take this share of the memory."""
DENSE_SPEED = 12
"""MUMPS's dense kernels do so many operations in the time of one unit."""
CYCLES = 4.5
"""The cycles of geometric multigrid in a solve of average accuracy."""
ALGEBRAIC_CYCLES = 13
"""Those of algebraic multigrid."""
SHARE_IN_TIME = 0.6
"""A time loop takes this share of either, since each solve starts from the earlier ones."""
UNKNOWN_EQUATION_CYCLES = 25
"""Those for an equation of which it knows nothing but the rigid motions."""
SPLIT_CYCLES = 150
"""Those beside a pressure."""


class Cost(NamedTuple):
    """That of the `set_up`, and of each `solve` after it."""

    set_up: float
    solve: float

    def total(self, solves: float) -> float:
        return self.set_up + solves * self.solve


UNAVAILABLE = Cost(math.inf, math.inf)
OWN_PER_UNKNOWN = Cost(set_up=1500, solve=10)
"""What PETSc's own factors cost for each unknown, beside their operations and their fill."""
MUMPS_PER_UNKNOWN = Cost(set_up=2300, solve=200)
"""MUMPS analyses on one rank, and spends much of each solve on the tiny fronts at the bottom of its tree."""
CONDENSATION_PER_UNKNOWN = Cost(set_up=4000, solve=40)
"""Condensation leaves it an eighth of the unknowns."""
MUMPS_AT_ANY_SIZE = Cost(set_up=2e6, solve=1e5)
CONDENSATION_AT_ANY_SIZE = Cost(set_up=1e7, solve=2e5)
MULTIGRID_AT_ANY_SIZE = Cost(set_up=5e7, solve=1e5)
"""The solve is one cycle. The set-up is rated high, since a small system is better off with exact solves."""
GIVEN_LEVELS_PER_ENTRY = 100
ALGEBRAIC_LEVELS_PER_ENTRY = 250
CYCLE_PER_ENTRY = 7
CYCLE_PER_UNKNOWN = 30


@dataclass(frozen=True)
class Estimates:
    """The costs for one matrix. Those that all ranks share are divided among them.

    Attributes:
        unknowns: Its rows, on all ranks.
        entries: Its stored entries.
        dimension: That of the mesh.
        symmetric: Otherwise a factorisation has two factors.
        ranks: Their number.
        memory: The bytes that they have together.
    """

    unknowns: int
    entries: float
    dimension: int
    symmetric: bool
    ranks: int
    memory: int

    @classmethod
    def of(cls, matrix: PETSc.Mat, symmetric: bool, dimension: int) -> "Estimates":
        comm = matrix.comm.tompi4py()
        entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        return cls(matrix.getSize()[0], entries, dimension, symmetric, comm.size, memory_of(comm))

    @property
    def factors_fit(self) -> bool:
        return BYTES_PER_FILL * self._factors * self._fill <= MEMORY_SHARE * self.memory

    @property
    def own_factors(self) -> Cost:
        """PETSc's, which exist on one rank only. They are slow to compute, and the fastest to apply."""
        if self.ranks > 1:
            return UNAVAILABLE
        return Cost(
            set_up=self._factors * self._operations + OWN_PER_UNKNOWN.set_up * self.unknowns,
            solve=self._factors * self._fill + OWN_PER_UNKNOWN.solve * self.unknowns,
        )

    @property
    def mumps(self) -> Cost:
        return Cost(
            set_up=MUMPS_AT_ANY_SIZE.set_up + self._dense_work + MUMPS_PER_UNKNOWN.set_up * self.unknowns,
            solve=MUMPS_AT_ANY_SIZE.solve + self._substitution(MUMPS_PER_UNKNOWN),
        )

    @property
    def condensation(self) -> Cost:
        patches = CONDENSATION_PER_UNKNOWN.set_up * self.unknowns / self.ranks
        return Cost(
            set_up=CONDENSATION_AT_ANY_SIZE.set_up + self._dense_work + patches,
            solve=CONDENSATION_AT_ANY_SIZE.solve + self._substitution(CONDENSATION_PER_UNKNOWN),
        )

    @property
    def cycle(self) -> float:
        """One step of a Krylov method with a cycle of multigrid."""
        work = CYCLE_PER_ENTRY * self.entries + CYCLE_PER_UNKNOWN * self.unknowns
        return MULTIGRID_AT_ANY_SIZE.solve + work / self.ranks

    def multigrid(self, coarsest: int | None, timed: bool = False) -> Cost:
        """With given levels down to this size, if there are any, and algebraic ones below."""
        algebraic_share = 1.0
        per_entry = 0.0
        if coarsest is not None:
            algebraic_share = min(1.0, coarsest / self.unknowns)
            per_entry = GIVEN_LEVELS_PER_ENTRY
        per_entry += algebraic_share * ALGEBRAIC_LEVELS_PER_ENTRY
        cycles = CYCLES + algebraic_share ** (1 / self.dimension) * (ALGEBRAIC_CYCLES - CYCLES)
        if timed:
            cycles *= SHARE_IN_TIME
        return Cost(MULTIGRID_AT_ANY_SIZE.set_up + per_entry * self.entries / self.ranks, cycles * self.cycle)

    def multigrid_of_fields(self, split: bool) -> Cost:
        """For a user's equation, with a pressure if it is `split`."""
        cycles = SPLIT_CYCLES if split else UNKNOWN_EQUATION_CYCLES
        return Cost(self.multigrid(None).set_up, cycles * self.cycle)

    def _substitution(self, per_unknown: Cost) -> float:
        return (self._factors * self._fill + per_unknown.solve * self.unknowns) / self.ranks

    @property
    def _stencils(self) -> float:
        return max(1.0, self.entries / (LINEAR_STENCILS[self.dimension] * max(self.unknowns, 1)))

    @property
    def _size(self) -> float:
        """The unknowns of a linear element with as much fill. Longer rows widen the separators."""
        return max(2.0, self.unknowns * math.sqrt(self._stencils))

    @property
    def _factors(self) -> int:
        return 1 if self.symmetric else 2

    @property
    def _fill(self) -> float:
        growth = {1: 1.0, 2: math.log2(self._size), 3: self._size ** (1 / 3)}
        return FILL[self.dimension] * self._size * growth[self.dimension]

    @property
    def _operations(self) -> float:
        return OPERATIONS[self.dimension] * self._size ** max(1, 3 - 3 / self.dimension)

    @property
    def _dense_work(self) -> float:
        return self._factors * self._operations / (DENSE_SPEED * self.ranks)
