"""Mehrotra's primal-dual interior point method, for what no projection of the control can express.

That is total variation, bounds on the state and its derivatives, and controls without an L2 cost.
The duality gap bounds the error of the objective, so the result is the discrete optimum, not a smoothed one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fecontrol.constraints.terms import Term
from fecontrol.controls.nodal import NodalControl
from fecontrol.errors import ConvergenceError
from fecontrol.optimization.barrier_step import BarrierStep, Border
from fecontrol.optimization.cones import AbsoluteValue, Barrier, Cone, Equality
from fecontrol.optimization.model import Model, System, relative
from fecontrol.optimization.run import Guess, Outcome, Run
from fecontrol.parallel import Array, anywhere, largest, smallest, total


@dataclass(frozen=True)
class Unknowns:
    state: Array
    adjoint: Array
    control: Array

    def moved(self, length: float, changes: Sequence[Array]) -> "Unknowns":
        olds = self.state, self.adjoint, self.control
        return Unknowns(
            *(old + length * change.reshape(old.shape) for old, change in zip(olds, changes[:3], strict=True))
        )


@dataclass(frozen=True)
class Assessment:
    """The Lagrangian's gradient without the terms' forces, and how far the point is from an optimum."""

    gradient: dict[str, Array]
    objective: float
    gap: float
    equation_error: float
    dual_error: float
    violation: float
    complementarity: float

    @property
    def optimality(self) -> float:
        return float(np.max([self.equation_error, self.dual_error, self.violation, self.complementarity]))


def _barrier(term: Term, weights: Array) -> Barrier:
    if term.cost is not None:
        return AbsoluteValue(term.cost, weights)
    assert term.limit is not None
    return (Equality if term.equality else Cone)(term.limit, weights)


class InteriorPoint:
    def __init__(self, system: System, origin: Model, terms: Sequence[Term], run: Run) -> None:
        assert isinstance(system.control, NodalControl)
        self.system, self.control, self.model, self.run, self.comm = system, system.control, origin, run, run.comm
        self.terms = [term for term in terms if anywhere(self.comm, term.measure.size)]
        self.barriers: list[Barrier] = []
        for term in self.terms:
            weights = term.measure / total(self.comm, term.measure) / len(self.terms)
            self.barriers.append(_barrier(term, weights))
        self.pairs = list(zip(self.terms, self.barriers, strict=True))
        self.step = BarrierStep(self.control, system.equation.fixed)
        self.lengths = system.assembler.clock.lengths[:, None]
        self.scales: list[float] = []
        self.objective_scale = 0.0

    def solve(self, guess: Guess | None) -> Outcome:
        run = self.run
        self.point = self._start(guess)
        status = first = self.assess(self.point)
        failure, infeasible, best, stalled = None, False, np.inf, 0
        while status.optimality > run.tolerance:
            if infeasible := self._diverges(status, first):
                break
            stalled, best = stalled + 1 if status.optimality > 0.9 * best else 0, min(best, status.optimality)
            if run.exhausted or (stalled > 8 and best < 1e-5):
                failure = run.limit_message(status.optimality)
                break
            try:
                status = self.iterate(status)
            except ConvergenceError as error:
                failure, infeasible = str(error), self._diverges(status, first, 1e3)
                break
        if infeasible:
            failure = f"the problem is infeasible: no admissible control meets {self._culprits()}"
        elif failure is None and not status.optimality <= run.tolerance:
            failure = "the iteration left the numbers"
        return replace(self.outcome(status), failure=failure, infeasible=infeasible)

    def iterate(self, status: Assessment) -> Assessment:
        length = self._advance(status)
        status, self.run.linear_iterations = self.assess(self.point), self.step.solver.iterations
        self.run.record(status.optimality, length, "interior point", lambda: self.outcome(status))
        return status

    def outcome(self, status: Assessment) -> Outcome:
        control, point = self.control, self.point
        controls = np.clip(point.control, control.lower, control.upper)
        result = Outcome(point.state, point.adjoint, control.at(controls), status.optimality)
        result.constraints = {"violation": status.violation, "complementarity": status.complementarity}
        for (term, barrier), scale in zip(self.pairs, self.scales, strict=True):
            if term.field is not None:
                result.multipliers[term.name] = term.field(barrier.force())
            if term.marker is not None:
                result.active[term.name] = term.marker(self.active(term, barrier, scale))
            if term.name == "tv":  # where the exact jump is zero, the barrier leaves one of at most the gap's root
                result.variation_cost = total(self.comm, abs(term.values(controls)[:, 0]) * term.cost)
                result.jump_threshold = 10 * np.sqrt(status.complementarity) * largest(self.comm, abs(controls))
            if term.name == "control.l1":
                controls[
                    (abs(controls) < 1e2 * self.run.tolerance * scale) & (control.lower <= 0) & (control.upper >= 0)
                ] = 0
        return result

    def active(self, term: Term, barrier: Barrier, scale: float) -> Array:
        """Where the multiplier, relative to the objective, outweighs the relative slack."""
        assert isinstance(barrier, Cone)
        room = -barrier.violation(self.values(term, self.point)) / scale
        return barrier.multiplier[:, 0] * scale / (barrier.weights * self.objective_scale) > np.maximum(room, 0)

    def values(self, term: Term, point: Unknowns) -> Array:
        return term.values(getattr(point, term.variable))

    def assess(self, point: Unknowns) -> Assessment:
        system, control, comm = self.system, self.control, self.comm
        gradient, sizes = self._gradient(point)
        model, pushed = self.model, self._pushed([barrier.force() for barrier in self.barriers])
        masks = {"state": system.equation.free, "control": control.lower < control.upper}
        floors = {"state": model.rounding(point.adjoint, True) / self.run.tolerance, "control": 0.0}
        errors = []
        for variable, mask in masks.items():
            force = pushed[variable] / self.lengths * mask
            error = system.norm(gradient[variable] / self.lengths * mask + force)
            errors.append(relative(error, sizes[variable] + system.norm(force) + floors[variable]))
        state_error = system.norm(gradient["adjoint"] / self.lengths)
        state_error = relative(state_error, sizes["adjoint"] + model.rounding(point.state) / self.run.tolerance)
        objective = (
            system.value(point.state, point.control) + control.l2 / 2 * control.norms(control.at(point.control))[0]
        )
        violation = gap = 0.0
        for (term, barrier), scale in zip(self.pairs, self.scales, strict=True):
            values = self.values(term, point)
            if isinstance(barrier, Cone):
                violation = max(violation, largest(comm, barrier.violation(values)) / scale)
                gap += total(
                    comm, abs(np.einsum("ni,ni->n", barrier.multiplier, barrier.limit - values - barrier.slack))
                )
            else:
                objective += total(comm, abs(values[:, 0]) * term.cost)
        own_gap = self._gap()
        complementarity = relative(gap + own_gap, abs(objective) + 1e-6 * self.objective_scale)
        return Assessment(gradient, objective, own_gap, state_error, float(np.max(errors)), violation, complementarity)

    def _gradient(self, point: Unknowns) -> tuple[dict[str, Array], dict[str, float]]:
        """The Lagrangian's derivatives with respect to state, adjoint and control, and the sizes of their terms."""
        system, free = self.system, self.system.equation.free
        if not system.convex_quadratic:
            self.model = Model(system, point.state, point.control, point.adjoint)
        model = self.model
        change, load = point.state - model.states, model.load(point.control)
        tracking = model.state_curvature(point.state)
        transported = model.jacobian.apply(point.adjoint, transpose=True) * free
        state = model.state_gradient + model.state_curvature(change) - transported
        residual = model.residual + model.jacobian.apply(change) - load + model.load(model.controls)
        parts = (
            model.control_gradient,
            model.load_transpose(point.adjoint),
            self.control.l2 * self.control.gram(point.control),
        )
        gradient = {"state": state * free, "adjoint": -residual * free, "control": parts[0] + parts[1] + parts[2]}
        sizes = {
            "state": system.norm(transported) + 1e-2 * system.norm(tracking),
            "adjoint": system.norm(load) + 1e-2 * system.norm(model.jacobian.apply(point.state) * free),
            "control": sum(map(system.norm, parts)),
        }
        # An optimum may have no control or no adjoint at all; the start then tells their natural sizes.
        self._first_sizes: dict[str, float] = getattr(self, "_first_sizes", None) or (sizes if self.scales else {})
        sizes = {name: size + 1e-4 * self._first_sizes.get(name, 0.0) for name, size in sizes.items()}
        return {name: part * self.lengths for name, part in gradient.items()}, sizes

    def _pushed(self, forces: Sequence[Array | None]) -> dict[str, Array]:
        result = {"state": np.zeros(self.point.state.shape), "control": np.zeros(self.point.control.shape)}
        for term, force in zip(self.terms, forces, strict=True):
            if force is not None:
                result[term.variable] += term.operator.apply(force.ravel(), transpose=True).reshape(
                    result[term.variable].shape
                )
        return result

    def _gap(self, length: float = 0.0) -> float:
        return total(self.comm, [barrier.gap(length) for barrier in self.barriers])

    def _start(self, guess: Guess | None) -> Unknowns:
        """The optimum without the terms gives every quantity its scale."""
        system, control, model = self.system, self.control, self.model
        controls = np.clip(control.zeros(), control.lower, control.upper)
        point = origin = Unknowns(np.array(model.states), np.zeros(model.states.shape), controls)
        if guess is not None and guess.controls is not None:
            point = Unknowns(
                guess.states, guess.adjoints, np.where(control.lower < control.upper, guess.controls, controls)
            )
        elif self.terms:
            gradient, _ = self._gradient(point)
            l2 = control.l2 or 1e-3 * self._typical_curvature()
            self.step.linearize(self.model)
            self.step.factorize(l2, [])
            point = point.moved(
                1.0, self.step.solve([-gradient[name].ravel() for name in ("state", "adjoint", "control")])
            )
        if not system.equation.linear:
            point = self._on_equation(point, origin)
        self.point = point
        ends = [system.value(end.state, end.control) + control.cost(control.at(end.control)) for end in (origin, point)]
        self.objective_scale = abs(ends[0] - ends[1]) + 1e-3 * abs(ends[1]) or 1.0
        costs = [term.cost @ abs(self.values(term, point)[:, 0]) for term in self.terms if term.cost is not None]
        gap = self.objective_scale + len(self.terms) * total(self.comm, costs)
        # An interrupted solve was near the central path, where the gap determines the multipliers.
        progress = max(guess.progress, 1e-6) if guess is not None and guess.controls is not None else 1.0
        if progress < 1:
            gap = progress * (abs(ends[1]) + total(self.comm, costs) + 1e-6 * gap)
        for term, barrier in self.pairs:
            values = self.values(term, point)
            scale = largest(self.comm, abs(values))
            if isinstance(barrier, Cone):
                nearest = smallest(self.comm, abs(barrier.violation(values)))
                scale = max(scale, largest(self.comm, barrier.violation(values))) or nearest
            self.scales.append(scale or 1.0)
            barrier.start(values, 0.1 * progress * self.scales[-1], gap)
        return point

    def _on_equation(self, point: Unknowns, origin: Unknowns) -> Unknowns:
        """An admissible control on the way to `point` for which the nonlinear state equation can be solved."""
        controls = np.clip(point.control, self.control.lower, self.control.upper)
        for share in 1.0, 0.1, 0.0:
            trial = origin.control + share * (controls - origin.control)
            try:
                return Unknowns(self.system.equation.solve(trial, origin.state), share * point.adjoint, trial)
            except ConvergenceError:
                continue
        return origin

    def _typical_curvature(self) -> float:
        """The reduced Hessian's Rayleigh quotient for a constant control."""
        ones, inner = self.system.assembler.steady(self.control.present.astype(float)), self.system.assembler.inner
        return abs(inner(ones, self.model.respond(ones)[2])) / inner(ones, self.control.gram(ones)) or 1.0

    def _advance(self, status: Assessment) -> float:
        self._factorize([barrier.stiffness(self.values(term, self.point)) for term, barrier in self.pairs])
        changes = self._direction(status, 0.0, corrected=False)
        if status.gap:
            predicted = self._gap(min(1.0, self._longest_step()))
            target = status.gap * min(1.0, predicted / status.gap) ** 3
            if not self.system.convex_quadratic:  # a gap that closes before the equations hold would jam the method
                error = max(status.equation_error, status.dual_error)
                target = max(target, 0.2 * min(status.gap, error * abs(status.objective)))
            changes = self._direction(status, target, corrected=True)
        length = min(1.0, 0.995 * self._longest_step())
        if not self.system.equation.linear:
            length = self._damped(length, changes)
        self.point = self.point.moved(length, changes)
        for barrier in self.barriers:
            barrier.move(length)
        return length

    def _factorize(self, stiffnesses: Sequence[Array]) -> None:
        """Where the exact Hessian is not convex, fall back on Gauss-Newton, and then raise the cost until it is."""
        condensed = [
            (term, stiffness) for term, stiffness in zip(self.terms, stiffnesses, strict=True) if not term.dense
        ]
        borders = [
            Border(term, 1 / stiffness.ravel(), np.zeros(len(stiffness), dtype=bool))
            for term, stiffness in zip(self.terms, stiffnesses, strict=True)
            if term.dense
        ]
        extra = 0.0
        for attempt in range(12):
            if not self.system.convex_quadratic or not self.run.history:
                self.step.linearize(self.model)
            self.step.factorize(self.control.l2 + extra, condensed, borders)
            if self.system.convex_quadratic or self.step.convex():
                return
            self.model.curvature = "gauss-newton"
            extra = 10 * extra or (0.1 * self._typical_curvature() if attempt else 0.0)
        raise ConvergenceError("the objective stays concave however much the step is regularised")

    def _direction(self, status: Assessment, target: float, corrected: bool) -> list[Array]:
        forces = [barrier.aim(target, corrected) for barrier in self.barriers]
        pushed = self._pushed(
            [
                barrier.force() if term.dense else force
                for (term, barrier), force in zip(self.pairs, forces, strict=True)
            ]
        )
        loads = [-(status.gradient[name] + pushed.get(name, 0.0)).ravel() for name in ("state", "adjoint", "control")]
        bordering = [barrier for term, barrier in self.pairs if term.dense and isinstance(barrier, Cone)]
        changes = self.step.solve(loads + [barrier.border_load() for barrier in bordering])
        if anywhere(self.comm, [not np.isfinite(change).all() for change in changes]):
            raise ConvergenceError("the Newton step is not finite")
        for term, barrier in self.pairs:
            barrier.follow(term.values(changes[0 if term.variable == "state" else 2]))
        for barrier, change in zip(bordering, changes[3:], strict=True):
            barrier.adopt(change)
        return changes

    def _longest_step(self) -> float:
        return smallest(self.comm, [np.inf, *(barrier.longest_step() for barrier in self.barriers)])

    def _damped(self, length: float, changes: Sequence[Array]) -> float:
        """Shorten a step until the equation's remainder is small beside the terms that were linearised."""
        system, model = self.system, self.model
        size = system.norm(model.residual) + system.norm(model.load(self.point.control))
        size += system.norm(model.jacobian.apply(self.point.state) * system.equation.free)
        for _ in range(30):
            trial = self.point.moved(length, changes)
            if (
                system.norm(system.equation.residual(trial.state, trial.control))
                <= size + system.norm(model.load(trial.control)) / 2
            ):
                return length
            length /= 2
        raise ConvergenceError("no step keeps the state equation's residual bounded")

    def _diverges(self, status: Assessment, first: Assessment, factor: float = 1e8) -> bool:
        """By weak duality the multipliers bound the optimal objective from below. Without feasible points, that bound explodes."""
        bound = status.objective + self.system.assembler.inner(
            self.point.adjoint, status.gradient["adjoint"] / self.lengths
        )
        for term, barrier in self.pairs:
            if isinstance(barrier, Cone):
                bound += total(self.comm, np.vdot(barrier.multiplier, self.values(term, self.point) - barrier.limit))
        unmet = max(status.violation, status.equation_error) > 100 * self.run.tolerance
        return unmet and bound > factor * (abs(status.objective) + abs(first.objective) + self.objective_scale)

    def _culprits(self) -> str:
        """The constraints whose multipliers carry the proof of infeasibility."""
        cones = [
            (term, barrier, scale)
            for (term, barrier), scale in zip(self.pairs, self.scales, strict=True)
            if term.cost is None
        ]
        loads = {term.name: scale * total(self.comm, abs(barrier.multiplier[:, 0])) for term, barrier, scale in cones}
        names = [name for name, load in loads.items() if load > 1e-4 * max(loads.values())]
        *others, last = (name if "." in name else f"constraints.{name}" for name in names)
        return f"{', '.join(others)} together with {last}" if others else last
