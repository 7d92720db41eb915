"""Mehrotra's primal-dual interior point method, for what no projection of the control can express.

That is total variation, bounds on the state and its derivatives, and controls without an L2 cost.
The duality gap bounds the error of the objective, so the result is the discrete optimum, not a smoothed one.

Each iteration factorises once and solves twice. The predictor aims at a gap of zero; the cube of the share of the gap
that it leaves is the corrector's aim, and its second-order term corrects that step. This is the scheme of S. Mehrotra,
On the implementation of a primal-dual interior point method, SIAM Journal on Optimization 2(4), 575-601 (1992).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fecontrol.constraints.terms import Kind, Term
from fecontrol.controls.base import with_coefficients
from fecontrol.controls.variational import VariationalControl
from fecontrol.errors import ConvergenceError
from fecontrol.optimization.curvature import typical_curvature
from fecontrol.optimization.interior_point.conditions import VARIABLES, Assessment, Unknowns, moved
from fecontrol.optimization.interior_point.infeasibility import proven_conflict
from fecontrol.optimization.interior_point.levelling import jump_threshold, levelled
from fecontrol.optimization.interior_point.merit import MOST_HALVINGS, Accepted, descend
from fecontrol.optimization.interior_point.softening import Softening
from fecontrol.optimization.interior_point.start import begin
from fecontrol.optimization.interior_point.steps import newton_system
from fecontrol.optimization.run import Guess, Outcome, Run
from fecontrol.optimization.stall import StallRule
from fecontrol.optimization.steps.newton_system import Border
from fecontrol.parallel import Array, anywhere, smallest
from fecontrol.system.model import Curvature, Model

SHORT_STEP = 0.3
"""After a step this short that leaves the constraints unmet, the multipliers may prove that they must stay so."""
DIVERGENCE = 1e24
"""Once the multipliers' work has grown by this factor, the objective is lost in its rounding."""
GAP_IN_TOLERANCES = 0.1
"""Where the relative gap waits for the equations."""
MOST_POLISHING_STEPS = 4
"""Steps beyond the tolerance, for a control whose costs are a small part of the objective."""
FORMULA_TOLERANCES = 100
"""The formula clip(-z / l2) stands for the control if it misses the state equation by at most so many tolerances."""
FORMULA_HOPELESS = 1e-2
"""If it misses by more than this, further steps will not mend it."""
PATIENCE = 9
"""The steps without progress after which a residual below `STALL_LEVEL` is taken for rounding."""
PROGRESS = 0.9
"""The factor by which a step must lower the best residual to count as progress."""
STALL_LEVEL = 1e-5
"""Above this residual, short steps are normal."""
TO_BOUNDARY = 0.995
"""The share of the way to the boundary of the cones that a step may go."""
BLOCKED_TO_BOUNDARY = 0.7
"""That share for a very short step. The point that has blocked it would block the next one too, if it came too near."""
GAP_LEAD = 0.2
"""For a nonlinear problem, the gap may fall to this share of what the equations' error is worth."""
UNSOLVED = 1e-4
"""A smaller error of the equation may come from setting the zeros of an L1 cost, and falls with the gap."""
MOST_REGULARIZATIONS = 20
"""The factorisations that may be tried for one step."""
FIRST_EXTRA_COST = 1e-3
"""The first addition to l2, as a share of the objective's curvature."""
EXTRA_COST_GROWTH = 10
"""The factor between two such additions."""
EXTRA_COST_DECAY = 4
"""The next step first tries an addition that is this many times smaller."""
MOST_RETREATS = 4
"""How often a step along which the merit function does not fall is solved for again, under a larger cost."""
ROUGHEST_STEP = 0.1
"""The relative error that an iterative solver may leave in the predictor, and in any step."""
STEP_ERROR = 0.5
"""In the corrector, it may leave this share of the relative gap that is aimed at."""
JAMMED = 0.01
"""After a step this short, the next is solved for in full, in case the error was what cut it short."""


class InteriorPoint:
    """Minimises the problem of the model `origin` together with the `terms`. It holds a factorisation until closed."""

    def __init__(self, origin: Model, terms: Sequence[Term], run: Run, kkt: str = "automatic") -> None:
        self.system = origin.system
        self.control = with_coefficients(origin.system.control)
        self.run = run
        self.step = newton_system(origin, terms, kkt, run)
        self._origin = origin
        self._terms = terms
        self._earlier_iterations = run.linear_iterations
        self._length = 1.0
        self._last_target = np.inf
        self._descends = False
        # These are additions to l2: the last one, the one to try first next time, and the least after a short step.
        self._extra_cost = 0.0
        self._needed_cost = 0.0
        self._caution = 0.0

    def solve(self, guess: Guess | None, formula: VariationalControl | None = None) -> Outcome:
        """`formula` is the variational control whose values at the quadrature points are the unknowns, if any."""
        run = self.run
        self.problem, self.point = begin(self._origin, self._terms, self.step, guess, run.tolerance)
        self._softening = Softening(self.problem)
        status = self.problem.assess(self.point)
        first_stake = status.stake
        rule = StallRule(PATIENCE, PROGRESS, STALL_LEVEL)
        while not status.optimality <= run.tolerance:
            rule.record(status.optimality, excused=self._descends)
            try:
                stuck = bool(self.problem.terms) and not self.problem.objective_scale
                if run.exhausted or stuck or rule.stalled or np.isnan(status.optimality):
                    raise ConvergenceError(run.failure(status.optimality))
                if status.stake > DIVERGENCE * first_stake:
                    raise ConvergenceError(
                        "the multipliers grow without bound; the constraints may be infeasible, but that is not proved"
                    )
                status = self.iterate(status)
            except ConvergenceError as error:
                conflict = self._last_proof()
                return self._failed(status, conflict or str(error), infeasible=conflict is not None)
            unmet = max(status.violation, status.equation_error) > run.tolerance
            if unmet and self._length < SHORT_STEP:
                conflict = proven_conflict(self.problem, self.point)
                if conflict:
                    return self._failed(status, conflict, infeasible=True)
        return replace(self._polished(status, formula), failure=None)

    def close(self) -> None:
        self.step.close()

    def iterate(self, status: Assessment) -> Assessment:
        problem = self.problem
        self._softening.adapt(status, self.step.squares_stiffness)
        if self.system.convex_quadratic:
            self._full_step(status)
        else:
            self._descending_step(status)
        status = problem.assess(self.point)
        self.count_iterations()
        self.run.record(status.objective, status.optimality, self._length, "interior point", self._observed(status))
        return status

    def count_iterations(self) -> None:
        """Bring the run's count of Krylov iterations up to date."""
        self.run.linear_iterations = self._earlier_iterations + self.step.iterations

    def _full_step(self, status: Assessment) -> None:
        changes = self._predictor(status)
        if status.gap:
            changes = self._direction(status, self._target_gap(status), corrected=True)
        longest = self._longest_step()
        self._length = min(1.0, float(np.interp(longest, [0, 1], [BLOCKED_TO_BOUNDARY, TO_BOUNDARY])) * longest)
        self.point = moved(self.point, self._length, changes)
        for entry in self.problem.terms:
            entry.barrier.move(self._length, self._length)

    def _descending_step(self, status: Assessment) -> None:
        """Mehrotra's step if it lowers the merit function, or else Newton's, or else one under a larger cost."""
        for _ in range(MOST_RETREATS):
            self._predictor(status)
            target = self._target_gap(status) if status.gap else 0.0
            for corrected, halvings in (True, 0), (False, MOST_HALVINGS):
                changes = self._direction(status, target, corrected)
                length, multiplier_length = self._lengths_to_boundary()
                if corrected and min(length, multiplier_length) < SHORT_STEP:
                    continue
                accepted = descend(self.problem, self.point, changes, target, length, halvings)
                if accepted is not None:
                    self._accept(accepted, changes, target, multiplier_length)
                    self._caution = 0.0 if accepted.length > SHORT_STEP * length else self._larger_cost()
                    return
            self._caution = EXTRA_COST_GROWTH * self._larger_cost()
        raise ConvergenceError(self.run.failure(status.optimality, force=True))

    def _accept(self, accepted: Accepted, changes: Sequence[Array], target: float, multiplier_length: float) -> None:
        """The multipliers go as far as they can, so that a short step does not leave them behind."""
        adjoints = moved(self.point, multiplier_length, changes)["adjoint"]
        self.point = accepted.point | {"adjoint": adjoints}
        self._length = accepted.length
        self._last_target = target
        self._descends = accepted.clearly
        for entry in self.problem.terms:
            entry.barrier.move(accepted.length, multiplier_length)
            entry.barrier.settle(entry.values(self.point), target)

    def _lengths_to_boundary(self) -> tuple[float, float]:
        """How far the slacks and the multipliers may go."""
        longest = np.array([(np.inf, np.inf), *(entry.barrier.longest_steps() for entry in self.problem.terms)])
        of_slacks = smallest(self.run.comm, longest[:, 0])
        of_multipliers = smallest(self.run.comm, longest[:, 1])
        return min(1.0, TO_BOUNDARY * of_slacks), min(1.0, TO_BOUNDARY * of_multipliers)

    def _larger_cost(self) -> float:
        """The next addition to l2 after the one that was last used."""
        if self._extra_cost:
            return EXTRA_COST_GROWTH * self._extra_cost
        if not self._needed_cost:
            self._needed_cost = FIRST_EXTRA_COST * typical_curvature(self.problem.model)
        return self._needed_cost

    def _observed(self, status: Assessment) -> Callable[[], Outcome]:
        """A function that returns the present iterate, even to an observer that calls it after the next step."""
        if self.run.observer is None:
            return partial(self.outcome, status)
        outcome = self.outcome(status)
        return lambda: outcome

    def _target_gap(self, status: Assessment) -> float:
        """What the corrector aims at, once the barriers have followed the predictor."""
        predicted = self.problem.gap(min(1.0, self._longest_step()))
        target = status.gap * min(1.0, predicted / status.gap) ** 3
        if not self.system.convex_quadratic:
            # A gap that closes before the equations hold would jam the method, so it waits for them.
            error = status.dual_error
            if status.equation_error > UNSOLVED:
                error = max(error, status.equation_error)
            waiting = min(GAP_LEAD * error * status.stake, status.gap) if error > self.run.tolerance else 0.0
            target = min(max(target, waiting), self._last_target)
        if status.dual_error > self.run.tolerance:
            # A gap far below the tolerance makes the matrix too stiff to mend what the dual equations still lack.
            enough = GAP_IN_TOLERANCES * self.run.tolerance / status.complementarity
            target = max(target, status.gap * min(1.0, enough))
        return target

    def outcome(self, status: Assessment, point: Unknowns | None = None) -> Outcome:
        """That of the present point, or of another `point` with the same multipliers."""
        problem = self.problem
        point = point or self.point
        result = Outcome(problem.states(point), point["adjoint"], self.control.at(status.controls), status.optimality)
        result.constraints = {"violation": status.violation, "complementarity": status.complementarity}
        for entry in problem.terms:
            name = entry.term.name
            if entry.term.kind is Kind.VARIATION:
                result.jump_thresholds[name] = jump_threshold(problem, entry, point, status)
                result.variation_costs[name] = entry.cost(entry.term.values(status.controls))
            if entry.term.field is not None:
                result.multipliers[name] = entry.term.field(entry.barrier.force())
            if entry.term.counts is not None:
                result.approaches[name] = entry.term.approach(result.states)
            if entry.term.marker is not None:
                result.active[name] = entry.term.marker(problem.active(entry, point))
        return result

    def _polished(self, status: Assessment, formula: VariationalControl | None) -> Outcome:
        """The last iterate within the tolerance, after a few more steps if the control needs them."""
        run = self.run
        for remaining in reversed(range(MOST_POLISHING_STEPS + 1)):
            level = levelled(self.problem, self.point, status)
            outcome = self.outcome(status) if level is None else self.outcome(*level)
            miss = np.inf if formula is None else self._formula_miss(formula, status)
            outcome.by_formula = miss <= FORMULA_TOLERANCES * run.tolerance
            settled = status.control_gap <= run.tolerance and (outcome.by_formula or not miss < FORMULA_HOPELESS)
            if (settled and level is not None) or not remaining or run.exhausted or not status.gap:
                break
            try:
                status = self.iterate(status)
            except ConvergenceError:
                break
            # Once rounding jams the steps, what further ones achieve is luck.
            if not status.optimality <= run.tolerance or self._length < JAMMED:
                break
        return outcome

    def _formula_miss(self, formula: VariationalControl, status: Assessment) -> float:
        """The relative residual that the state equation would have with the `formula` in place of the unknowns."""
        problem = self.problem
        equation = self.system.equation
        try:
            loads = formula.project(-self.point["adjoint"] / formula.l2).coefficients
        except ConvergenceError:
            return np.inf
        residual = loads * equation.free - problem.model.load(status.controls)
        sizes = equation.components.norms(problem.model.load(status.controls - problem.reference.controls))
        return problem.equation_error(self.point, residual, sizes)

    def _last_proof(self) -> str | None:
        problem = self.problem
        # If no step was possible, the violations themselves are the only candidates.
        violations = [cone.restoring_force(entry.values(self.point)) for entry, cone in problem.cones]
        return proven_conflict(problem, self.point) or proven_conflict(problem, self.point, violations)

    def _failed(self, status: Assessment, reason: str, infeasible: bool) -> Outcome:
        equation = self.system.equation
        if (self.problem.singular or equation.solvers.has_free_mode) and not equation.form.floating:
            reason += "; the state equation is singular, so for most controls its solution is missing or not unique"
        return replace(self.outcome(status), failure=reason, infeasible=infeasible)

    def _predictor(self, status: Assessment) -> list[Array]:
        """Factorise, and aim at a gap of zero. Where the Hessian is not convex, the cost is raised until it is."""
        step = self.step
        pairs = [(entry.term, entry.barrier.stiffness(entry.values(self.point))) for entry in self.problem.terms]
        condensed = [(term, stiffness) for term, stiffness in pairs if not term.dense]
        borders = [Border(term.variable, term.operator.matrix, 1 / rows.ravel()) for term, rows in pairs if term.dense]
        if self.system.convex_quadratic:
            step.factorize(self.control.l2, condensed, borders)
            return self._direction(status, 0.0, corrected=False)

        def if_convex() -> list[Array] | None:
            step.factorize(self.control.l2 + self._extra_cost, condensed, borders)
            changes = self._direction(status, 0.0, corrected=False) if step.convex() else None
            # A Krylov method meets negative curvature only as it solves.
            return changes if changes is not None and step.convex() else None

        model = self.problem.model
        step.linearize(model)
        self._extra_cost = self._caution
        if self.system.penalized_design:
            if changes := if_convex():
                return changes
            # A cost that outweighed the worst cell would hold back all others.
            step.linearize(model.with_curvature(Curvature.LINEAR_IN_CONTROL))
        for _ in range(MOST_REGULARIZATIONS):
            if changes := if_convex():
                if self._extra_cost:
                    self._needed_cost = self._extra_cost / EXTRA_COST_DECAY
                return changes
            self._extra_cost = self._larger_cost()
        raise ConvergenceError("the KKT matrix stays singular or indefinite, however much it is regularised")

    def _direction(self, status: Assessment, target: float, corrected: bool) -> list[Array]:
        terms = self.problem.terms
        aimed = [entry.barrier.aim(target, corrected) for entry in terms]
        forces = [
            entry.barrier.force() if entry.term.dense else force for entry, force in zip(terms, aimed, strict=True)
        ]
        bordering = [cone for entry, cone in self.problem.cones if entry.term.dense]
        loads = status.loads(self.problem.pushed(forces))
        changes = self.step.solve(loads + [cone.border_load() for cone in bordering], self._accuracy(status, target))
        if anywhere(self.run.comm, [not np.isfinite(change).all() for change in changes]):
            raise ConvergenceError("the Newton step is not finite")
        for entry in terms:
            entry.barrier.follow(entry.values(dict(zip(VARIABLES, changes, strict=False))))
        for cone, change in zip(bordering, changes[len(VARIABLES) :], strict=True):
            cone.adopt(change)
        return changes

    def _accuracy(self, status: Assessment, target: float) -> float:
        """The error of a step passes to the multipliers, so it must fall with the gap. The predictor only sets aims."""
        if not status.gap or self._length < JAMMED:
            return STEP_ERROR * self.run.tolerance
        if not target:
            return ROUGHEST_STEP
        reached = status.complementarity * max(target / status.gap, 1 - TO_BOUNDARY)
        return min(ROUGHEST_STEP, STEP_ERROR * max(reached, self.run.tolerance))

    def _longest_step(self) -> float:
        return smallest(self.run.comm, [np.inf, *(entry.barrier.longest_step() for entry in self.problem.terms)])
