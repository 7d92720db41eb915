"""The optimality conditions of a problem with barrier terms, and how far a point is from meeting them.

The unknown "state" is the change from a reference state, and the objective is counted from its value there.
An offset in the state and a constant in the objective therefore enter no step and no stopping test.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fecontrol.constraints.terms import Kind, Term
from fecontrol.controls.base import with_coefficients
from fecontrol.linalg.components import ROUNDING, borrowed_scales, relative, scrambled, spread_scales
from fecontrol.optimization.interior_point.cones import AbsoluteValue, Barrier, Cone, Equality
from fecontrol.optimization.steps.newton_system import VARIABLES
from fecontrol.parallel import Array, anywhere, largest, total
from fecontrol.system.model import Model
from fecontrol.system.residuals import CURVATURE_SHARE

VANISHING = 1e-6
"""A quantity may be zero at the optimum. It is then measured against this share of its size at the start."""
VANISHING_FORCE = 1e-4
"""The same for the adjoint and the multipliers, whose equations are solved less accurately."""
ZERO_IN_GAPS = 100
"""A control within this many relative gaps of zero is one of the zeros that an L1 cost makes."""
UNTRUSTED_ROUNDING = 1e-6
"""A singular equation's state can grow without bound, so its rounding excuses at most this relative residual."""

type Unknowns = dict[str, Array]
"""A trajectory for each of the VARIABLES."""


def moved(point: Unknowns, length: float, changes: Sequence[Array]) -> Unknowns:
    pairs = zip(VARIABLES, changes, strict=False)
    return {name: point[name] + length * change.reshape(point[name].shape) for name, change in pairs}


@dataclass
class BarrierTerm:
    """A term with its slacks and multipliers."""

    term: Term
    barrier: Barrier
    origin: Array
    """The term's values at the reference point."""
    scale: float = 1.0
    """How far they were from there, or from their bounds, at the start."""

    def values(self, point: Unknowns) -> Array:
        return self.term.values(point[self.term.variable])

    def magnitude(self, point: Unknowns) -> float:
        """How far the values are from those at the reference point."""
        return max(largest(self.term.operator.comm, abs(self.values(point) - self.origin)), VANISHING * self.scale)

    def cost(self, values: Array) -> float:
        if self.term.cost is None:
            return 0.0
        return total(self.term.operator.comm, self.term.cost @ abs(values))


@dataclass(frozen=True)
class Assessment:
    """All errors are relative."""

    gradient: Unknowns
    """That of the Lagrangian, without the terms' forces."""
    controls: Array
    """The control that would be returned: within its bounds, and with the zeros of an L1 cost made exact."""
    objective: float
    gap: float
    stake: float
    """How much of the objective the optimisation decides."""
    equation_error: float
    dual_error: float
    violation: float
    complementarity: float
    """The gap over the objective or the stake, whichever is less."""
    control_gap: float
    """The gap over the control's costs and the multipliers' work, which tells how well the control is determined."""

    @property
    def optimality(self) -> float:
        return float(np.max([self.equation_error, self.dual_error, self.violation, self.complementarity]))

    def loads(self, pushed: Unknowns | None = None) -> list[Array]:
        """The right-hand sides of a Newton step."""
        return [-(self.gradient[name] + (pushed or {}).get(name, 0.0)).ravel() for name in VARIABLES]


class BarrierProblem:
    """The problem as seen from the base point of the model `reference`, whose control is admissible.

    Attributes:
        model: Follows the point that was assessed last, unless the problem is its own model.
        origin: The reference point, as unknowns.
        singular: Whether the equation alone leaves the state open, so that it cannot be solved with.
        first_costs: What the terms charge at the reference point.
        objective_scale: The change of the objective that the start leads one to expect.
    """

    def __init__(self, reference: Model, terms: Sequence[Term], tolerance: float, singular: bool) -> None:
        system = reference.system
        self.system = system
        self.control = with_coefficients(system.control)
        self.comm = system.assembler.comm
        self.reference = reference
        self.model = reference
        self.tolerance = tolerance
        self.singular = singular
        zero = np.zeros(reference.states.shape)
        self.origin: Unknowns = {"state": zero, "adjoint": zero, "control": np.array(reference.controls)}
        present = [term for term in terms if anywhere(self.comm, term.measure.size)]
        self.terms = [self._entry(term, len(present)) for term in present]
        self.cones = [(entry, entry.barrier) for entry in self.terms if isinstance(entry.barrier, Cone)]
        self.objective_scale = 0.0
        self._row_weights = system.assembler.scheme.weights[:, None]
        self._movable = self.control.lower < self.control.upper
        self._first_loads: dict[str, Array] = {}
        self._first_value = system.objective.value(reference.states, reference.controls)
        self.first_costs = sum(entry.cost(entry.origin) for entry in self.terms)
        self._first_objective = self._first_value + self.control.smooth_cost(reference.controls) + self.first_costs

    def states(self, point: Unknowns) -> Array:
        return self.reference.states + point["state"]

    def smooth_change(self, point: Unknowns) -> float:
        """By how much the objective without the terms exceeds its value at the reference point."""
        system = self.system
        reference = self.reference
        inner = system.assembler.inner
        controls = point["control"]
        cost = inner(controls - reference.controls, self.control.cost_gradient((controls + reference.controls) / 2))
        if not system.convex_quadratic:
            return cost + system.objective.value(self.states(point), controls) - self._first_value
        change = point["state"]
        return cost + inner(change, reference.state_gradient + reference.state_curvature(change) / 2)

    def term_costs(self, point: Unknowns) -> float:
        """What the terms would charge for the distance from the reference point."""
        return sum(entry.cost(entry.values(point) - entry.origin) for entry in self.terms)

    def objective(self, point: Unknowns) -> float:
        costs = sum(entry.cost(entry.values(point)) - entry.cost(entry.origin) for entry in self.terms)
        return self._first_objective + self.smooth_change(point) + costs

    def gap(self, length: float = 0.0) -> float:
        """The duality gap, now or after a step of this `length`."""
        return total(self.comm, [entry.barrier.gap(length) for entry in self.terms])

    def pushed(self, forces: Iterable[Array]) -> Unknowns:
        """What the terms' `forces` add to the Lagrangian's gradient."""
        result = {name: np.zeros(self.origin[name].shape) for name in VARIABLES}
        for entry, force in zip(self.terms, forces, strict=True):
            target = result[entry.term.variable]
            target += entry.term.operator.apply(force.ravel(), transpose=True).reshape(target.shape)
        if self.control.variable.has_steady:
            result["control"] = self.system.averaged(result["control"] / self._row_weights) * self._row_weights
        return result

    def gradient(self, point: Unknowns) -> tuple[Unknowns, dict[str, Array]]:
        """The Lagrangian's derivatives without the terms, and the sizes of the loads in each."""
        system = self.system
        free = system.equation.free
        norms = system.equation.components.norms
        change = point["state"]
        adjoints = point["adjoint"]
        controls = point["control"]
        if system.convex_quadratic:
            model = self.model
            residual = model.residual + model.jacobian.apply(change) - model.load(controls - model.controls)
        else:
            self.model = Model(system, self.states(point), controls, adjoints)
            model = self.model
            residual = model.residual
        curvature = model.state_curvature(change) * free
        force = model.state_gradient * free
        if system.convex_quadratic:
            # This model has stayed at the reference point.
            force += curvature
        parts = model.control_gradient, model.load_transpose(adjoints), self.control.cost_gradient(controls)
        gradient = {
            "state": force - model.jacobian.apply(adjoints, transpose=True) * free,
            "adjoint": -residual * free,
            "control": parts[0] + parts[1] + parts[2],
        }
        loads = {
            "state": norms(force) + CURVATURE_SHARE * norms(curvature),
            "adjoint": norms(model.load(controls - self.reference.controls)),
            "control": np.sum([system.control_norms(part) for part in parts], axis=0)
            + self._uncancelled_gradient(adjoints),
        }
        return {name: part * self._row_weights for name, part in gradient.items()}, loads

    def _uncancelled_gradient(self, adjoints: Array) -> Array | float:
        """Without a cost, B'z vanishes at an optimum inside the bounds, and is measured against its own terms."""
        if self.control.l2:
            return 0.0
        costless = [not factor.l2 for factor in self.control.factors]
        return CURVATURE_SHARE * self.system.control_norms(self.model.load_transpose(scrambled(adjoints))) * costless

    def assess(self, point: Unknowns) -> Assessment:
        gradient, loads = self.gradient(point)
        pushed = self.pushed(entry.barrier.force() for entry in self.terms)
        if not self._first_loads:
            self._first_loads = self._starting_loads(point, loads, pushed)

        gap = self.gap()
        violation = 0.0
        unmet = 0.0
        work = self.term_costs(point) + self._cost_of_change(point["control"] - self.reference.controls)
        for entry, cone in self.cones:
            values = entry.values(point)
            magnitude = entry.magnitude(point)
            excess = cone.violation(values) - ROUNDING * abs(cone.limit).max(axis=1)
            violation = max(violation, relative(largest(self.comm, excess), magnitude))
            unmet += total(self.comm, abs(np.sum(cone.multiplier * (cone.limit - values - cone.slack), axis=1)))
            work += magnitude * total(self.comm, abs(cone.multiplier[:, 0]))
        for entry in self.terms:
            if isinstance(entry.barrier, AbsoluteValue):
                rounding = ROUNDING * largest(self.comm, abs(point["control"]))
                unmet += entry.cost(np.maximum(abs(entry.barrier.stretch(entry.values(point))) - rounding, 0))
        stake = abs(self.smooth_change(point)) + work + VANISHING * self.objective_scale
        objective = self.objective(point)
        complementarity = relative(gap + unmet, min(abs(objective), stake) + VANISHING * stake)

        controls = self._presentable(point, complementarity)
        defect = gradient["adjoint"] / self._row_weights + self.model.load(controls - point["control"])
        dual_errors = [
            self._adjoint_error(point, gradient["state"], pushed["state"], loads["state"]),
            self._control_error(gradient["control"], pushed["control"], loads["control"]),
        ]
        return Assessment(
            gradient,
            controls,
            objective,
            gap,
            stake,
            equation_error=self.equation_error(point, defect, loads["adjoint"]),
            dual_error=float(np.max(dual_errors)),
            violation=violation,
            complementarity=complementarity,
            control_gap=relative(gap + unmet, work + VANISHING * max(stake, self.objective_scale)),
        )

    def equation_error(self, point: Unknowns, residual: Array, loads: Array) -> float:
        """The size of a `residual` of the state equation at `point`, against the control's `loads`."""
        model = self.model
        terms = model.state_terms.of(point["state"])
        scales = spread_scales(loads + VANISHING * self._first_loads["adjoint"], terms)
        scales = scales + borrowed_scales(loads, self.system.equation.components.norms(point["adjoint"]))
        rounding = ROUNDING * (terms + self.system.equation.components.norms(model.load(point["control"])))
        if not self.system.convex_quadratic:
            rounding += model.state_rounding()
        return self._error(residual, scales, rounding)

    def active(self, entry: BarrierTerm, point: Unknowns) -> Array:
        """Where the multiplier, relative to the objective, outweighs the relative slack."""
        cone = entry.barrier
        assert isinstance(cone, Cone)
        room = np.maximum(-cone.violation(entry.values(point)), 0) / entry.scale
        return cone.multiplier[:, 0] * entry.scale > room * cone.weights * self.objective_scale

    def _adjoint_error(self, point: Unknowns, gradient: Array, pushed: Array, loads: Array) -> float:
        equation = self.system.equation
        force = pushed / self._row_weights * equation.free
        loads = loads + equation.components.norms(force)
        terms = self.model.adjoint_terms.of(point["adjoint"])
        scales = spread_scales(loads + VANISHING_FORCE * self._first_loads["state"], terms)
        scales = scales + borrowed_scales(loads, equation.components.norms(point["state"]))
        rounding = ROUNDING * terms
        if not self.system.convex_quadratic:
            rounding += self.model.gradient_rounding()
        return self._error(gradient / self._row_weights + force, scales, rounding)

    def _control_error(self, gradient: Array, pushed: Array, load: Array) -> float:
        norm = self.system.control_norms
        force = pushed / self._row_weights * self._movable
        scale = load + norm(force) + VANISHING_FORCE * self._first_loads["control"]
        scale += self._force_rounding / self.tolerance
        return relative(norm(gradient / self._row_weights * self._movable + force), scale)

    @cached_property
    def _force_rounding(self) -> Array:
        """The force of a cost is the difference of two multipliers that add up to its weight."""
        weights = [np.zeros(e.origin.shape) if e.term.cost is None else scrambled(e.term.cost) for e in self.terms]
        return ROUNDING * self.system.control_norms(self.pushed(weights)["control"] / self._row_weights * self._movable)

    def _error(self, residual: Array, scales: Array, rounding: Array) -> float:
        if self.singular or self.system.equation.solvers.has_free_mode:
            rounding = np.minimum(rounding, UNTRUSTED_ROUNDING * scales)
        return relative(self.system.equation.components.norms(residual), scales + rounding / self.tolerance)

    def _starting_loads(self, point: Unknowns, loads: dict[str, Array], pushed: Unknowns) -> dict[str, Array]:
        """The natural sizes of the loads, for an optimum that has no control or no adjoint at all."""
        equation = self.system.equation
        norms = equation.components.norms
        # With a tiny cost the start lies far outside the control's bounds, and would overstate its size.
        reach = np.minimum(abs(point["control"] - self.reference.controls), self.control.upper - self.control.lower)
        return {
            "state": loads["state"] + norms(pushed["state"] / self._row_weights * equation.free),
            "adjoint": norms(self.model.load(reach)),
            "control": loads["control"]
            + self.system.control_norms(pushed["control"] / self._row_weights * self._movable),
        }

    def _presentable(self, point: Unknowns, complementarity: float) -> Array:
        control = self.control
        controls = np.clip(point["control"], control.lower, control.upper)
        for entry in self.terms:
            if entry.term.kind is Kind.SPARSITY:
                # The barrier only comes near the zeros, to within a multiple of the relative gap.
                nearness = ZERO_IN_GAPS * min(complementarity, self.tolerance) * entry.magnitude(point)
                zeros = (abs(controls) < nearness) & (control.lower <= 0) & (control.upper >= 0)
                controls[:, entry.term.columns][zeros[:, entry.term.columns]] = 0
        return controls

    def _cost_of_change(self, change: Array) -> float:
        return self.system.assembler.inner(change, self.control.cost_curvature(change)) / 2

    def _entry(self, term: Term, count: int) -> BarrierTerm:
        weights = term.measure / total(self.comm, term.measure) / count
        origin = term.values(self.origin[term.variable])
        if term.cost is not None:
            return BarrierTerm(term, AbsoluteValue(term.cost, weights), origin)
        assert term.limit is not None
        limit = term.limit - term.values(self.reference.states) if term.variable == "state" else term.limit
        return BarrierTerm(term, (Equality if term.equality else Cone)(limit, weights), origin)
