"""What an iteration of the interior point method costs by each solver, in pairs of a state and an adjoint sweep.

The figures are rough, and come from a few timings. Infinity stands for a solver that does not fit or does not apply.
"""

from collections.abc import Sequence

import numpy as np

from fecontrol.constraints.terms import Kind, Term
from fecontrol.controls.projection import as_single
from fecontrol.fem import spaces
from fecontrol.linalg.blocks import KEPT_IN_PARALLEL
from fecontrol.linalg.components import scrambled
from fecontrol.optimization.interior_point.coordinates import Coordinates
from fecontrol.optimization.steps.costs import LEAST_DIRECT, factorization_cost, fits, state_unknowns
from fecontrol.parallel import summed, total
from fecontrol.system.model import Model
from fecontrol.system.system import System

BYTES = np.dtype(float).itemsize
BARRIER_STEPS = 20
"""The method takes about so many steps, which share the responses of a quadratic problem."""
DENSE_SPEED = 5000
"""A product of dense matrices does about so many multiplications in the time that two sweeps spend on one unknown."""
STREAM_SPEED = 1400
"""A product of a dense matrix with a vector reads about so many entries in that time."""
MOST_DENSE = 4000
"""Each rank holds dense matrices with a row for each control unknown, so there may be only so many in one."""
MOST_RESPONSES = 100e6
"""The condensed solver keeps at most so many responses if another will do, since they grow faster than the problem."""
CONDENSED_SOLVES = 6
"""What the predictor and the corrector cost, once the dense matrix is there."""
KRYLOV_STEPS = 7
"""Predictor and corrector take about so many iterations together, if the preconditioner has `USUAL_WINDOWS` windows."""
USUAL_WINDOWS = 16
"""With more, the count grows at worst with their root."""
STEPWISE_ITERATION = 2
"""An iteration takes three sweeps, and its share of those that begin a solve."""
STEPWISE_PRODUCTS = 4
"""It also multiplies so often with each step's response."""
WINDOWED_ITERATION = 5
"""An iteration solves twice with factors that are four times those of the state equation."""
RATE_HANDICAP = 20
"""A bound on the rate ties the windows stiffly together, and they then take so many times the iterations."""
ROW_OVERHEAD = 300
"""The calls for one row take as long as the work on so many unknowns."""
LEAST_WINDOW = 500
"""A window gets so many unknowns of the state, which repay the calls for it."""
PLATEAU_SOLVES = 20
"""That of a total variation with few plateaus, for each step in time. With many, CG runs out of its budget."""
PLATEAU_ITERATION = 2
"""An iteration solves once with the control's matrix, besides its two sweeps."""


def condensed_cost(system: System, terms: Sequence[Term], coordinates: Coordinates) -> float:
    count = coordinates.count
    values = constrained_values(system, terms)
    if not 0 < count <= MOST_DENSE or not fits(system, BYTES * count * values):
        return np.inf
    responses = count / BARRIER_STEPS if system.convex_quadratic else count
    products = count**2 * (values + count) / (DENSE_SPEED * state_unknowns(system))
    return CONDENSED_SOLVES + responses + products


def constrained_values(system: System, terms: Sequence[Term]) -> float:
    """Those of the state, on all ranks."""
    return total(system.assembler.comm, [term.operator.shape[0] for term in terms if term.variable == "state"])


def stepwise_cost(model: Model, coordinates: Coordinates) -> float:
    system = model.system
    scheme = system.assembler.scheme
    steps = scheme.steps
    size = scheme.stages * spaces.global_size(system.equation.space)
    count = scheme.stages * int(coordinates.counts.max())
    if steps == 1 or system.control.variable.has_steady or not 0 < count <= MOST_DENSE:
        return np.inf
    kinds = _distinct_steps(model, coordinates)
    if not fits(system, BYTES * count * (kinds * size + system.assembler.comm.size * steps * count / 2)):
        return np.inf
    responses = count * kinds / (2 * steps) / (BARRIER_STEPS if system.convex_quadratic else 1)
    products = count**2 * (size / 2 + count / 6) / (DENSE_SPEED * size)
    iteration = STEPWISE_ITERATION * (1 + ROW_OVERHEAD / size) + STEPWISE_PRODUCTS * count / STREAM_SPEED
    return responses + products + iteration * _krylov_steps(steps)


def window_length(system: System) -> int:
    """The rows of the time scheme that are factorised together. They are those of whole steps."""
    scheme = system.assembler.scheme
    length = np.ceil(LEAST_WINDOW / (scheme.stages * spaces.global_size(system.equation.space)))
    if system.assembler.comm.size > 1:
        length = max(length, np.ceil(scheme.steps / KEPT_IN_PARALLEL))
    return scheme.stages * int(min(length, max(scheme.steps // 2, 1)))


def windowed_cost(system: System) -> float:
    rows = system.assembler.scheme.rows
    if system.assembler.scheme.steps == 1 or system.equation.stationary.has_nodal_derivative:
        return np.inf
    length = window_length(system)
    steps = _krylov_steps(rows / length)
    if any(as_single(factor).settings.rate is not None for factor in system.control.factors):
        steps *= RATE_HANDICAP
    return LEAST_DIRECT + factorization_cost(system, length) + WINDOWED_ITERATION * steps


def plateau_cost(system: System, terms: Sequence[Term]) -> float:
    on_control = all(term.variable == "control" and not term.dense for term in terms)
    return (
        PLATEAU_SOLVES * system.assembler.scheme.rows
        if on_control and any(term.kind is Kind.VARIATION for term in terms)
        else np.inf
    )


def _distinct_steps(model: Model, coordinates: Coordinates) -> int:
    """How many differ in their equation, or in the loads of their controls."""
    loads = model.load(coordinates.spread(np.ones(len(coordinates.rows))))
    signatures = summed(model.system.assembler.comm, np.sum(loads * scrambled(np.ones(loads.shape[1])), axis=1))
    by_step = map(tuple, signatures.reshape(len(model.jacobian.kinds), -1))
    return len(set(zip(model.jacobian.kinds, by_step, strict=True)))


def _krylov_steps(windows: float) -> float:
    return float(KRYLOV_STEPS * np.sqrt(max(windows / USUAL_WINDOWS, 1)))
