"""What a Newton step costs by each solver, in iterations of the reduced CG.

The figures are rough. A Krylov method that has used up twice the cost of the next solver hands over to it, which
bounds what a wrong estimate can waste.
"""

import numpy as np

from fecontrol.fem import spaces
from fecontrol.parallel import memory_of
from fecontrol.system.system import System

MATCHED_BLOCK = 10
"""Block GMRES pays from this many iterations of CG on, if the state or the flux is tracked everywhere."""
PARTIAL_BLOCK = 60
"""Otherwise the edge of what is tracked leaves outliers in the spectrum."""
INEXACT_SHARE = 1 / 7
"""With an active set, steps may be inexact, and CG then takes this share of its iterations."""
LEAST_DIRECT = 20
"""Putting the KKT matrix together costs so much, however small it is."""
DISSECTION_FACTORS = {1: 0.0, 2: 0.2, 3: 0.01, 4: 0.02}
"""Nested dissection of n unknowns in d dimensions takes n^(3 - 3/d) operations, and an iteration about n. These are the
factors on their ratio, estimated from a few timings."""
MOST_DIRECT = 1500
"""A dearer factorisation is never chosen, since CG would have ended before."""
FACTOR_BYTES = 400
"""The factors hold about this many bytes times n^(2 - 2/d) log10(n)."""
MEMORY_SHARE = 0.5
"""They may take this share of the memory."""


def factorization_cost(system: System, window: int | None = None) -> float:
    """That of the KKT matrix, or infinity if the factors do not fit. Time counts as one more dimension.

    With a `window`, so many rows of the time scheme are factorised together.
    """
    rows = system.assembler.scheme.rows
    window = window or rows
    dimension = system.assembler.mesh.topology.dim + (window > system.assembler.scheme.stages)
    unknowns = window * spaces.global_size(system.equation.space)
    memory = FACTOR_BYTES * max(unknowns, unknowns ** (2 - 2 / dimension)) * np.log10(unknowns + 1)
    if not fits(system, memory * rows / window):
        return np.inf
    return float(max(LEAST_DIRECT, DISSECTION_FACTORS[dimension] * unknowns ** (2 - 3 / dimension)))


def fits(system: System, memory: float) -> bool:
    """Whether a solver may take so many bytes, on all ranks together."""
    return memory <= MEMORY_SHARE * memory_of(system.assembler.comm)


def direct_cost(system: System) -> float:
    """The same, but infinite if CG would have ended before."""
    cost = factorization_cost(system)
    return cost if cost <= MOST_DIRECT else np.inf


def state_unknowns(system: System) -> int:
    """Those of all steps."""
    return system.assembler.scheme.rows * spaces.global_size(system.equation.space)


def block_cost(everywhere: bool) -> float:
    """That for a state or a flux that is tracked `everywhere`, or in a part of the domain."""
    return MATCHED_BLOCK if everywhere else PARTIAL_BLOCK


def reduced_cost(stiffness: float, kinked: bool) -> float:
    """The count for a Hessian that exceeds l2 by the factor `stiffness`."""
    return float(np.sqrt(max(stiffness, 0.0)) * (INEXACT_SHARE if kinked else 1.0))
