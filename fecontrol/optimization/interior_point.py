"""Mehrotra's primal-dual interior point method, for what no projection of the control can express.

That is total variation, bounds on the state and its derivatives, and controls without an L2 cost.
The duality gap bounds the error of the objective, so the result is the discrete optimum, not a smoothed one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fecontrol.errors import ConvergenceError
from fecontrol.optimization.barrier_problem import VARIABLES, Assessment, BarrierProblem, Unknowns, moved
from fecontrol.optimization.barrier_step import BarrierStep, Border
from fecontrol.optimization.cones import Cone
from fecontrol.optimization.run import Guess, Outcome, Run
from fecontrol.parallel import Array, anywhere, largest, smallest


class InteriorPoint:
    point: Unknowns

    def __init__(self, problem: BarrierProblem, run: Run) -> None:
        self.problem, self.run, self.system, self.control = problem, run, problem.system, problem.control
        self.step = BarrierStep(self.control, self.system.equation.fixed)

    def solve(self, guess: Guess | None) -> Outcome:
        run, problem = self.run, self.problem
        self._start(guess)
        status = problem.assess(self.point)
        failure, conflict, best, stalled = None, None, np.inf, 0
        while not status.optimality <= run.tolerance and not (failure or conflict):
            stalled, best = stalled + 1 if status.optimality > 0.9 * best else 0, min(best, status.optimality)
            try:
                if run.exhausted or (stalled > 8 and best < 1e-5) or np.isnan(status.optimality):
                    raise ConvergenceError(run.limit_message(status.optimality))
                status = self.iterate(status)
            except ConvergenceError as error:
                failure = str(error)
            conflict = problem.conflict(self.point, status, 1e3 if failure else 1e8)
        if conflict:
            failure = f"the problem is infeasible: no admissible control meets {conflict}"
        return replace(self.outcome(status), failure=failure, infeasible=bool(conflict))

    def iterate(self, status: Assessment) -> Assessment:
        problem = self.problem
        self._factorize()
        changes = self._direction(status, 0.0, corrected=False)
        if status.gap:
            target = status.gap * min(1.0, problem.gap(min(1.0, self._longest_step())) / status.gap) ** 3
            if not self.system.convex_quadratic:  # a gap that closes before the equations hold would jam the method
                error = max(status.equation_error, status.dual_error)
                target = max(target, 0.2 * min(status.gap, error * abs(status.objective)))
            changes = self._direction(status, target, corrected=True)
        length = min(1.0, 0.995 * self._longest_step())
        if not self.system.equation.linear:
            length = self._damped(length, changes)
        self.point = moved(self.point, length, changes)
        for entry in problem.terms:
            entry.barrier.move(length)
        status, self.run.linear_iterations = problem.assess(self.point), self.step.solver.iterations
        self.run.record(status.optimality, length, "interior point", lambda: self.outcome(status))
        return status

    def outcome(self, status: Assessment) -> Outcome:
        control, point, named = self.control, self.point, {entry.term.name: entry for entry in self.problem.terms}
        controls, size = np.clip(point["control"], control.lower, control.upper), 0.0
        if entry := named.get("control.l1"):  # the barrier only comes near the zeros
            zero = abs(controls) < 1e2 * self.run.tolerance * entry.magnitude(point)
            controls[zero & (control.lower <= 0) & (control.upper >= 0)] = 0
        result = Outcome(point["state"], point["adjoint"], control.at(controls), status.optimality)
        result.constraints = {"violation": status.violation, "complementarity": status.complementarity}
        if entry := named.get("tv"):  # where the exact jump is zero, the barrier leaves one of at most the gap's root
            size = max(largest(self.run.comm, abs(controls)), entry.magnitude(point))
            result.variation_cost = entry.cost({"control": controls})
        result.jump_threshold = 10 * np.sqrt(status.complementarity) * size
        for name, entry in named.items():
            if entry.term.field is not None:
                result.multipliers[name] = entry.term.field(entry.barrier.force())
            if entry.term.marker is not None:
                result.active[name] = entry.term.marker(self.problem.active(entry, point))
        return result

    def _start(self, guess: Guess | None) -> None:
        """Begin at the guess, or at the optimum without the terms, which gives every quantity its scale."""
        problem, control, comm, states = self.problem, self.control, self.run.comm, self.problem.model.states
        controls, progress = np.clip(control.zeros(), control.lower, control.upper), 1.0
        point = origin = {"state": np.array(states), "adjoint": np.zeros(states.shape), "control": controls}
        if guess is not None and guess.controls is not None:
            controls = np.where(control.lower < control.upper, guess.controls, controls)
            point = {"state": guess.states, "adjoint": guess.adjoints, "control": controls}
            progress = max(guess.progress, 1e-6)
        elif problem.terms:
            gradient, _ = problem.gradient(point)
            self.step.linearize(problem.model)
            self.step.factorize(control.l2 or 1e-3 * self._typical_curvature(), [])
            point = moved(point, 1.0, self.step.solve([-gradient[name].ravel() for name in VARIABLES]))
        self.point = point = point if self.system.equation.linear else self._on_equation(point, origin)
        costs, objective = sum(entry.cost(point) for entry in problem.terms), problem.objective(point)
        problem.objective_scale = (
            abs(problem.objective(origin) - objective + costs) + 1e-3 * abs(objective - costs) or 1.0
        )
        gap = problem.objective_scale + len(problem.terms) * costs
        if progress < 1:  # an interrupted solve was near the central path, where the gap determines the multipliers
            gap = progress * (abs(objective) + 1e-6 * gap)
        for entry in problem.terms:
            values = entry.values(point)
            scale = largest(comm, abs(values))
            if isinstance(entry.barrier, Cone):
                violation = entry.barrier.violation(values)
                scale = max(scale, largest(comm, violation)) or smallest(comm, abs(violation))
            entry.scale = scale or 1.0
            entry.barrier.start(values, 0.1 * progress * entry.scale, gap)

    def _on_equation(self, point: Unknowns, origin: Unknowns) -> Unknowns:
        """An admissible control on the way to `point` for which the nonlinear state equation can be solved."""
        change = np.clip(point["control"], self.control.lower, self.control.upper) - origin["control"]
        for share in 1.0, 0.1, 0.0:
            controls = origin["control"] + share * change
            try:
                states = self.system.equation.solve(controls, origin["state"])
            except ConvergenceError:
                continue
            return {"state": states, "adjoint": share * point["adjoint"], "control": controls}
        return origin

    def _typical_curvature(self) -> float:
        """The reduced Hessian's Rayleigh quotient for a constant control."""
        ones, inner = self.system.assembler.steady(self.control.present.astype(float)), self.system.assembler.inner
        return abs(inner(ones, self.problem.model.respond(ones)[2])) / inner(ones, self.control.gram(ones)) or 1.0

    def _factorize(self) -> None:
        """Where the exact Hessian is not convex, fall back on Gauss-Newton, and then raise the cost until it is."""
        model, convex, extra = self.problem.model, self.system.convex_quadratic, 0.0
        pairs = [(entry.term, entry.barrier.stiffness(entry.values(self.point))) for entry in self.problem.terms]
        condensed = [(term, stiffness) for term, stiffness in pairs if not term.dense]
        borders = [
            Border(term, 1 / rows.ravel(), np.zeros(len(rows), dtype=bool)) for term, rows in pairs if term.dense
        ]
        for attempt in range(12):
            if not convex or not self.run.history:
                self.step.linearize(model)
            self.step.factorize(self.control.l2 + extra, condensed, borders)
            if convex or self.step.convex():
                return
            model.curvature = "gauss-newton"
            extra = 10 * extra or (0.1 * self._typical_curvature() if attempt else 0.0)
        raise ConvergenceError("the KKT matrix stays singular or indefinite, however much it is regularised")

    def _direction(self, status: Assessment, target: float, corrected: bool) -> list[Array]:
        terms = self.problem.terms
        aimed = [entry.barrier.aim(target, corrected) for entry in terms]
        forces = [
            entry.barrier.force() if entry.term.dense else force for entry, force in zip(terms, aimed, strict=True)
        ]
        bordering = [cone for entry, cone in self.problem.cones if entry.term.dense]
        loads = status.loads(self.problem.pushed(forces, self.point))
        changes = self.step.solve(loads + [cone.border_load() for cone in bordering])
        if anywhere(self.run.comm, [not np.isfinite(change).all() for change in changes]):
            raise ConvergenceError("the Newton step is not finite")
        for entry in terms:
            entry.barrier.follow(entry.values(dict(zip(VARIABLES, changes, strict=False))))
        for cone, change in zip(bordering, changes[3:], strict=True):
            cone.adopt(change)
        return changes

    def _longest_step(self) -> float:
        return smallest(self.run.comm, [np.inf, *(entry.barrier.longest_step() for entry in self.problem.terms)])

    def _damped(self, length: float, changes: Sequence[Array]) -> float:
        """Shorten a step until the equation's remainder is small beside the terms that were linearised."""
        equation, model, norm = self.system.equation, self.problem.model, self.system.norm
        size = norm(model.residual) + norm(model.load(self.point["control"]))
        size += norm(model.jacobian.apply(self.point["state"]) * equation.free)
        for _ in range(30):
            trial = moved(self.point, length, changes)
            remainder = equation.residual(trial["state"], trial["control"])
            if norm(remainder) <= size + norm(model.load(trial["control"])) / 2:
                return length
            length /= 2
        raise ConvergenceError("no step keeps the state equation's residual bounded")
