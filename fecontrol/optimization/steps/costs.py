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
MOST_CONDENSED = 4000
"""Each rank holds a few dense matrices with a row for each control unknown, so there may be only so many."""
CONDENSED_SOLVES = 6
"""What the predictor and the corrector cost, once the dense matrix is there."""
BARRIER_STEPS = 20
"""The interior point method takes about so many steps, which share the responses of a quadratic problem."""
DENSE_SPEED = 5000
"""A dense product does about so many multiplications in the time that an iteration spends on one unknown."""


def factorization_cost(system: System) -> float:
    """That of the KKT matrix, or infinity if the factors do not fit. Time counts as one more dimension."""
    rows = system.assembler.scheme.rows
    dimension = system.assembler.mesh.topology.dim + (rows > 1)
    unknowns = state_unknowns(system)
    memory = FACTOR_BYTES * max(unknowns, unknowns ** (2 - 2 / dimension)) * np.log10(unknowns + 1)
    if memory > MEMORY_SHARE * memory_of(system.assembler.comm):
        return np.inf
    return float(max(LEAST_DIRECT, DISSECTION_FACTORS[dimension] * unknowns ** (2 - 3 / dimension)))


def direct_cost(system: System) -> float:
    """The same, but infinite if CG would have ended before."""
    cost = factorization_cost(system)
    return cost if cost <= MOST_DIRECT else np.inf


def condensed_cost(system: System, count: int, values: float) -> float:
    """That of a dense matrix on `count` control unknowns, with so many constrained `values` of the state."""
    memory = np.dtype(float).itemsize * count * values
    if not 0 < count <= MOST_CONDENSED or memory > MEMORY_SHARE * memory_of(system.assembler.comm):
        return np.inf
    responses = count / BARRIER_STEPS if system.convex_quadratic else count
    products = count**2 * (values + count) / (DENSE_SPEED * state_unknowns(system))
    return CONDENSED_SOLVES + responses + products


def state_unknowns(system: System) -> int:
    """Those of all steps."""
    return system.assembler.scheme.rows * spaces.global_size(system.equation.space)


def block_cost(everywhere: bool) -> float:
    """That for a state or a flux that is tracked `everywhere`, or in a part of the domain."""
    return MATCHED_BLOCK if everywhere else PARTIAL_BLOCK


def reduced_cost(stiffness: float, kinked: bool) -> float:
    """The count for a Hessian that exceeds l2 by the factor `stiffness`."""
    return float(np.sqrt(max(stiffness, 0.0)) * (INEXACT_SHARE if kinked else 1.0))
