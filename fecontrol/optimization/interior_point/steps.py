"""Pick the solver of the interior point method's Newton systems, by its estimated cost or as the option `kkt` asks."""

from collections.abc import Sequence

import numpy as np

from fecontrol.constraints.terms import Term
from fecontrol.linalg.failures import LinearSolveError
from fecontrol.mesh.parts import warn
from fecontrol.optimization.interior_point.condensed import CondensedSystem, Unknowns
from fecontrol.optimization.run import Run
from fecontrol.optimization.steps import costs
from fecontrol.optimization.steps.kkt import KKTSystem
from fecontrol.parallel import Array, summed, total
from fecontrol.system.model import Model
from fecontrol.system.system import System

GREATEST_GROWTH = 100
"""The dense matrix squares the growth of an unstable equation, and loses as many digits."""
LONG_FACTORIZATION = 5e6
"""Its cost times the unknowns of the state, from which a factorisation takes seconds."""

type NewtonSystem = KKTSystem | CondensedSystem


def newton_system(origin: Model, terms: Sequence[Term], kkt: str, run: Run) -> NewtonSystem:
    system = origin.system
    if kkt == "direct":
        return _whole(system, run)
    values = total(system.assembler.comm, [term.operator.shape[0] for term in terms if term.variable == "state"])
    cost = costs.condensed_cost(system, Unknowns(system).count, values)
    to_beat = np.inf if kkt == "reduced" else costs.factorization_cost(system)
    if to_beat > costs.LEAST_DIRECT and cost < to_beat and _has_responses(origin):
        return CondensedSystem(system, terms)
    if kkt == "reduced":
        warn(
            system.assembler.mesh,
            "solver.kkt: 'reduced' has no effect, since the interior point method needs few control unknowns "
            "and a regular, stable equation for it",
        )
    return _whole(system, run)


def _whole(system: System, run: Run) -> KKTSystem:
    """Nothing can be printed during a factorisation, so a long one is announced."""
    unknowns = costs.state_unknowns(system)
    if costs.factorization_cost(system) * unknowns > LONG_FACTORIZATION:
        run.say(f"each iteration factorises the KKT matrix of {unknowns:,} state unknowns, which takes a while")
    return KKTSystem(system)


def _has_responses(origin: Model) -> bool:
    """Whether each control has one state, which keeps its digits."""
    equation = origin.system.equation
    # The active set steps that finish a Hermite problem need the rows of the whole system.
    if equation.form.floating or equation.stationary.has_nodal_derivative:
        return False
    loads = origin.load(np.ones(origin.controls.shape))
    try:
        states = origin.jacobian.solve(loads)
    except LinearSolveError:
        return False
    return not (equation.solvers.has_free_mode or _runs_away(origin.system, loads, states))


def _runs_away(system: System, loads: Array, states: Array) -> bool:
    """Whether the response grows much faster than the loads add up, as that of an unstable equation does."""
    squares = [np.sum(np.square(rows), axis=1) for rows in (loads, states)]
    load_sizes, state_sizes = np.sqrt(summed(system.assembler.comm, squares))
    supplied = np.cumsum(system.assembler.scheme.weights * load_sizes)
    gains = state_sizes[supplied > 0] / supplied[supplied > 0]
    return bool(gains.size and not gains.max() <= GREATEST_GROWTH * gains[0])
