"""Pick the solver of the interior point method's Newton systems, by its estimated cost or as the option `kkt` asks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fecontrol.constraints.terms import Kind, Term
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


@dataclass(frozen=True)
class _Candidate:
    """A solver that may be made.

    Attributes:
        name: What the progress calls it.
        make: Makes it.
        cost: That of a step of the method.
        iteration: That of a Krylov iteration, or zero if it has none.
        marches: Whether its preconditioner is Gauss-Seidel in time.
    """

    name: str
    make: Callable[[], NewtonSystem]
    cost: float
    iteration: float = 0.0
    marches: bool = False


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
            except BudgetError as error:
                if not self._candidates:
                    raise BudgetError(f"{error}; try a larger control.l2, fewer steps, or kkt 'direct'") from error
            finally:
                self.iterations += self._present.iterations - before
            self._hand_over()

    def close(self) -> None:
        self._present.close()

    def _begin(self) -> None:
        first = self._candidates.pop(0)
        self._present = first.make()
        self.squares_stiffness = self._present.squares_stiffness
        if not first.iteration:
            self._candidates = []
        if first.marches:
            # The same preconditioner would need as many iterations.
            self._candidates = [entry for entry in self._candidates if not entry.marches]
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
    whole = _whole(system, terms)
    # The active set steps that finish a Hermite problem need the rows of the whole system.
    settled = whole.cost <= LEAST_DIRECT or system.equation.stationary.has_nodal_derivative
    if kkt == "direct" or (kkt == "automatic" and settled):
        return whole.make()
    factorized = {"automatic": [whole, _windowed(system)], "block": [_windowed(system)], "reduced": []}[kkt]
    reduced = [] if kkt == "block" else _reduced(origin, terms)
    usable = _cheapest_first([*factorized, *reduced])
    # Telling takes a sweep, which a problem that is factorised whole is spared.
    regular = bool(usable) and (usable[0] is whole or _has_responses(origin))
    if not regular:
        usable = _cheapest_first(factorized)
    if not usable and kkt != "automatic":
        reason = f"the interior point method needs {_NEEDS[kkt]} for it"
        warn(system.assembler.mesh, f"solver.kkt: '{kkt}' has no effect, since {reason}")
        return newton_system(origin, terms, "automatic", run)
    if not usable:
        warn(system.assembler.mesh, "the factors of the KKT matrix may not fit in memory; see the manual's limits")
    return Succession(usable or factorized[-1:], run, exact=not regular)


def _cheapest_first(candidates: Sequence[_Candidate]) -> list[_Candidate]:
    return sorted((entry for entry in candidates if np.isfinite(entry.cost)), key=lambda entry: entry.cost)


def _whole(system: System, terms: Sequence[Term]) -> _Candidate:
    # On a plane mesh, pairs let a quick ordering do as well as nested dissection, unless the control is tied too.
    plane = system.assembler.mesh.topology.dim == 2 and system.assembler.scheme.rows == 1
    paired = plane and not any(term.kind is Kind.VARIATION for term in terms)
    make = partial(KKTSystem, system, often=not paired, paired=paired)
    return _Candidate("a factorisation of the KKT matrix", make, factorization_cost(system))


def _windowed(system: System) -> _Candidate:
    make = partial(KKTSystem, system, window=costs.window_length(system))
    return _Candidate("block GMRES", make, costs.windowed_cost(system), costs.WINDOWED_ITERATION, marches=True)


def _reduced(origin: Model, terms: Sequence[Term]) -> list[_Candidate]:
    """The solvers on the control's unknowns."""
    system = origin.system
    coordinates = Coordinates(system)
    parts = system, terms, coordinates
    condensed = costs.condensed_cost(*parts)
    stepwise = costs.stepwise_cost(origin, coordinates)
    if coordinates.count * costs.constrained_values(system, terms) > costs.MOST_RESPONSES and np.isfinite(stepwise):
        condensed = max(condensed, PATIENCE * stepwise)
    plateaus = costs.plateau_cost(system, terms) if coordinates.count else np.inf
    return [
        _Candidate("a dense matrix", partial(CondensedSystem, *parts), condensed),
        _Candidate("stepwise CG", partial(StepwiseSystem, *parts), stepwise, costs.STEPWISE_ITERATION, marches=True),
        _Candidate("plateau CG", partial(PlateauSystem, *parts), plateaus, costs.PLATEAU_ITERATION),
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
