"""The optimality conditions of a problem with barrier terms, and how far a point is from meeting them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fecontrol.constraints.terms import Term
from fecontrol.controls.nodal import NodalControl
from fecontrol.optimization.cones import AbsoluteValue, Barrier, Cone, Equality
from fecontrol.optimization.model import Model, System, relative
from fecontrol.parallel import Array, anywhere, largest, total

VARIABLES = "state", "adjoint", "control"

type Unknowns = dict[str, Array]
"""A trajectory for each of the VARIABLES."""


def moved(point: Unknowns, length: float, changes: Sequence[Array]) -> Unknowns:
    pairs = zip(VARIABLES, changes, strict=False)
    return {name: point[name] + length * change.reshape(point[name].shape) for name, change in pairs}


@dataclass
class BarrierTerm:
    term: Term
    barrier: Barrier
    scale: float = 1.0
    """The size of the term's values at the start."""

    def values(self, point: Unknowns) -> Array:
        return self.term.values(point[self.term.variable])

    def magnitude(self, point: Unknowns) -> float:
        return max(largest(self.term.operator.comm, abs(self.values(point))), 1e-3 * self.scale)

    def cost(self, point: Unknowns) -> float:
        if self.term.cost is None:
            return 0.0
        return total(self.term.operator.comm, self.term.cost @ abs(self.values(point)))


@dataclass(frozen=True)
class Assessment:
    gradient: Unknowns
    """That of the Lagrangian, without the terms' forces."""
    objective: float
    gap: float
    equation_error: float
    dual_error: float
    violation: float
    complementarity: float

    @property
    def optimality(self) -> float:
        return float(np.max([self.equation_error, self.dual_error, self.violation, self.complementarity]))

    def loads(self, pushed: Unknowns | None = None) -> list[Array]:
        """The right-hand sides of a Newton step."""
        return [-(self.gradient[name] + (pushed or {}).get(name, 0.0)).ravel() for name in VARIABLES]


class BarrierProblem:
    """`model` follows the point that was assessed last, unless the problem is its own model."""

    def __init__(self, system: System, origin: Model, terms: Sequence[Term], tolerance: float) -> None:
        assert isinstance(system.control, NodalControl)
        self.system, self.control, self.model, self.comm = system, system.control, origin, system.assembler.comm
        present = [term for term in terms if anywhere(self.comm, term.measure.size)]
        self.terms = [BarrierTerm(term, _barrier(term, len(present))) for term in present]
        self.cones = [(entry, entry.barrier) for entry in self.terms if isinstance(entry.barrier, Cone)]
        self.objective_scale = 0.0
        self._lengths, self._tolerance = system.assembler.clock.lengths[:, None], tolerance
        self._first_sizes: dict[str, float] = {}

    def objective(self, point: Unknowns) -> float:
        square = self.control.norms(self.control.at(point["control"]))[0]
        smooth = self.system.value(point["state"], point["control"]) + self.control.l2 / 2 * square
        return smooth + sum(entry.cost(point) for entry in self.terms)

    def gap(self, length: float = 0.0) -> float:
        """The duality gap, now or after a step of this `length`."""
        return total(self.comm, [entry.barrier.gap(length) for entry in self.terms])

    def pushed(self, forces: Iterable[Array], point: Unknowns) -> Unknowns:
        """What the terms' `forces` add to the Lagrangian's gradient."""
        result = {name: np.zeros(point[name].shape) for name in ("state", "control")}
        for entry, force in zip(self.terms, forces, strict=True):
            target = result[entry.term.variable]
            target += entry.term.operator.apply(force.ravel(), transpose=True).reshape(target.shape)
        return result

    def gradient(self, point: Unknowns) -> tuple[Unknowns, dict[str, float]]:
        """The Lagrangian's derivatives without the terms, and the sizes of what they are sums of."""
        system, free, (states, adjoints, controls) = (
            self.system,
            self.system.equation.free,
            map(point.__getitem__, VARIABLES),
        )
        if not system.convex_quadratic:
            self.model = Model(system, states, controls, adjoints)
        model, norm = self.model, system.norm
        change, load = states - model.states, model.load(controls)
        transported = model.jacobian.apply(adjoints, transpose=True) * free
        residual = model.residual + model.jacobian.apply(change) - load + model.load(model.controls)
        parts = model.control_gradient, model.load_transpose(adjoints), self.control.l2 * self.control.gram(controls)
        gradient = {
            "state": (model.state_gradient + model.state_curvature(change) - transported) * free,
            "adjoint": -residual * free,
            "control": parts[0] + parts[1] + parts[2],
        }
        sizes = {
            "state": norm(transported) + 1e-2 * norm(model.state_curvature(states)),
            "adjoint": norm(load) + 1e-2 * norm(model.jacobian.apply(states) * free),
            "control": sum(map(norm, parts)),
        }
        return {name: part * self._lengths for name, part in gradient.items()}, sizes

    def assess(self, point: Unknowns) -> Assessment:
        system, comm = self.system, self.comm
        gradient, sizes = self.gradient(point)
        # An optimum may have no control or no adjoint at all; the start then tells their natural sizes.
        self._first_sizes = self._first_sizes or sizes
        pushed = self.pushed((entry.barrier.force() for entry in self.terms), point)
        masks = {
            "state": system.equation.free,
            "adjoint": system.equation.free,
            "control": self.control.lower < self.control.upper,
        }
        rounding = {
            "state": self.model.rounding(point["adjoint"], True),
            "adjoint": self.model.rounding(point["state"]),
        }
        errors = {}
        for name, mask in masks.items():
            force = pushed.get(name, 0 * gradient[name]) / self._lengths * mask
            scale = (
                sizes[name]
                + 1e-4 * self._first_sizes[name]
                + system.norm(force)
                + rounding.get(name, 0) / self._tolerance
            )
            errors[name] = relative(system.norm(gradient[name] / self._lengths * mask + force), scale)
        objective, gap, violation, unmet = self.objective(point), self.gap(), 0.0, 0.0
        for entry, cone in self.cones:
            values = entry.values(point)
            violation = max(violation, largest(comm, cone.violation(values)) / entry.magnitude(point))
            unmet += total(comm, abs(np.sum(cone.multiplier * (cone.limit - values - cone.slack), axis=1)))
        complementarity = relative(gap + unmet, abs(objective) + 1e-6 * self.objective_scale)
        dual_error = float(np.max([errors["state"], errors["control"]]))
        return Assessment(gradient, objective, gap, errors["adjoint"], dual_error, violation, complementarity)

    def active(self, entry: BarrierTerm, point: Unknowns) -> Array:
        """Where the multiplier, relative to the objective, outweighs the relative slack."""
        cone = entry.barrier
        assert isinstance(cone, Cone)
        room = np.maximum(-cone.violation(entry.values(point)), 0) / entry.scale
        return cone.multiplier[:, 0] * entry.scale / (cone.weights * self.objective_scale) > room

    def conflict(self, point: Unknowns, status: Assessment, threshold: float) -> str | None:
        """The constraints that cannot be met together, if the multipliers show that there are such.

        By weak duality they bound the optimal objective from below, and without feasible points that bound
        explodes. It counts once it exceeds the objective `threshold` times.
        """
        bound = status.objective + total(self.comm, np.vdot(point["adjoint"], status.gradient["adjoint"]))
        bound += total(
            self.comm, [np.vdot(cone.multiplier, entry.values(point) - cone.limit) for entry, cone in self.cones]
        )
        unmet = max(status.violation, status.equation_error) > 100 * self._tolerance
        if not (self.cones and unmet and bound > threshold * (abs(status.objective) + self.objective_scale)):
            return None
        loads = {
            entry.term.name: entry.scale * total(self.comm, abs(cone.multiplier[:, 0])) for entry, cone in self.cones
        }
        names = [name for name, load in loads.items() if load >= 1e-4 * max(loads.values())]
        *others, last = (name if "." in name else f"constraints.{name}" for name in names)
        return f"{', '.join(others)} together with {last}" if others else last


def _barrier(term: Term, count: int) -> Barrier:
    weights = term.measure / total(term.operator.comm, term.measure) / count
    if term.cost is not None:
        return AbsoluteValue(term.cost, weights)
    assert term.limit is not None
    return (Equality if term.equality else Cone)(term.limit, weights)
