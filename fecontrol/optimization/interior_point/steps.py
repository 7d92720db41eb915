"""Pick the solver of the interior point method's Newton systems, by its estimated cost or as the option `kkt` asks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from fecontrol.constraints.terms import Term
from fecontrol.linalg.failures import BudgetError, LinearSolveError
from fecontrol.mesh.parts import warn
from fecontrol.optimization.interior_point import costs
from fecontrol.optimization.interior_point.condensed import CondensedSystem
from fecontrol.optimization.interior_point.coordinates import Coordinates
from fecontrol.optimization.interior_point.plateaus import PlateauSystem
from fecontrol.optimization.interior_point.stepwise import StepwiseSystem
from fecontrol.optimization.run import Run
from fecontrol.optimization.steps.choice import LEAST_BUDGET, PATIENCE
from fecontrol.optimization.steps.costs import LEAST_DIRECT, factorization_cost
from fecontrol.optimization.steps.kkt import KKTSystem
from fecontrol.optimization.steps.newton_system import Border, NewtonSystem, Stiffnesses
from fecontrol.parallel import Array, summed
from fecontrol.system.model import Model
from fecontrol.system.system import System

GREATEST_GROWTH = 100
"""The reduced matrix squares the growth of an unstable equation, and loses as many digits."""

_NEEDS = {
    "reduced": "a regular, stable equation, and either few control unknowns in a step or no term but a total variation",
    "block": "several steps in time, whose factors fit in memory",
}


class _Candidate(NamedTuple):
    """A solver, with its `cost` and that of one `iteration`, or zero for a solver that does not iterate.

    One that is `reduced` to the control's unknowns needs each control to have one state.
    """

    name: str
    make: Callable[[], NewtonSystem]
    cost: float
    iteration: float = 0.0
    reduced: bool = True


class Succession(NewtonSystem):
    """The first of the `candidates` whose Krylov method has not taken much longer than the next one would.

    With `exact`, every solve is as accurate as it can be.
    """

    def __init__(self, candidates: Sequence[_Candidate], run: Run, exact: bool) -> None:
        self._exact = exact
        self._candidates = list(candidates)
        self._run = run
        self._pinned: Model | None = None
        self._begin()

    def pin_free_mode(self, model: Model) -> None:
        self._pinned = model
        self._present.pin_free_mode(model)

    def linearize(self, model: Model) -> None:
        self._model = model
        self._present.linearize(model)

    def factorize(self, l2: float, stiffnesses: Stiffnesses, borders: Sequence[Border] = ()) -> None:
        self._matrix = l2, stiffnesses, borders
        self._present.factorize(*self._matrix)

    def convex(self) -> bool:
        return self._present.convex()

    def solve(self, loads: Sequence[Array], accuracy: float = 0.0) -> list[Array]:
        while True:
            before = self._present.iterations
            try:
                return self._present.solve(loads, 0.0 if self._exact else accuracy)
            except BudgetError:
                if not self._candidates:
                    raise
            finally:
                self.iterations += self._present.iterations - before
            self._hand_over()

    def close(self) -> None:
        self._present.close()

    def _begin(self) -> None:
        first = self._candidates.pop(0)
        self._present = first.make()
        if not first.iteration:
            self._candidates = []
        if self._candidates:
            # Predictor and corrector may each take as long as a whole step of the next solver.
            affordable = self._candidates[0].cost / first.iteration
            self._present.budget = max(affordable, LEAST_BUDGET)

    def _hand_over(self) -> None:
        self._run.say(f"the Krylov method is slow on this problem, so {self._candidates[0].name} takes over")
        self._present.close()
        self._begin()
        if self._pinned is not None:
            self._present.pin_free_mode(self._pinned)
        self._present.linearize(self._model)
        self._present.factorize(*self._matrix)


def newton_system(origin: Model, terms: Sequence[Term], kkt: str, run: Run) -> NewtonSystem:
    system = origin.system
    whole = _Candidate(
        "a factorisation of the KKT matrix", partial(KKTSystem, system), factorization_cost(system), reduced=False
    )
    small = whole.cost <= LEAST_DIRECT
    # The active set steps that finish a Hermite problem need the rows of the whole system.
    if kkt == "direct" or (kkt == "automatic" and (small or system.equation.stationary.has_nodal_derivative)):
        return whole.make()
    candidates = [whole] if kkt == "automatic" else []
    if kkt != "block":
        candidates += _reduced(origin, terms)
    if kkt != "reduced" and not system.equation.stationary.has_nodal_derivative:
        windowed = partial(KKTSystem, system, window=costs.window_length(system))
        candidates.append(
            _Candidate("block GMRES", windowed, costs.windowed_cost(system), costs.WINDOWED_ITERATION, reduced=False)
        )
    usable = sorted((entry for entry in candidates if np.isfinite(entry.cost)), key=lambda entry: entry.cost)
    regular = bool(usable) and (usable[0] is whole or _has_responses(origin))
    if not regular:
        usable = [entry for entry in usable if not entry.reduced]
    if not usable and kkt != "automatic":
        reason = f"the interior point method needs {_NEEDS[kkt]} for it"
        warn(system.assembler.mesh, f"solver.kkt: '{kkt}' has no effect, since {reason}")
        return newton_system(origin, terms, "automatic", run)
    if not usable:
        warn(system.assembler.mesh, "the factors of the KKT matrix may not fit in memory; see the manual's limits")
    return Succession(usable or [whole], run, exact=not regular)


def _reduced(origin: Model, terms: Sequence[Term]) -> list[_Candidate]:
    """The solvers on the control's unknowns."""
    system = origin.system
    coordinates = Coordinates(system)
    parts = system, terms, coordinates
    condensed = costs.condensed_cost(*parts)
    stepwise = costs.stepwise_cost(origin, coordinates)
    if coordinates.count * costs.constrained_values(system, terms) > costs.MOST_RESPONSES and np.isfinite(stepwise):
        condensed = max(condensed, PATIENCE * stepwise)
    plateaus = costs.plateau_cost(terms) if coordinates.count else np.inf
    return [
        _Candidate("a dense matrix", partial(CondensedSystem, *parts), condensed),
        _Candidate("reduced CG", partial(StepwiseSystem, *parts), stepwise, costs.STEPWISE_ITERATION),
        _Candidate("reduced CG", partial(PlateauSystem, *parts), plateaus, costs.PLATEAU_ITERATION),
    ]


def _has_responses(origin: Model) -> bool:
    """Whether each control has one state, which keeps its digits."""
    equation = origin.system.equation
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
