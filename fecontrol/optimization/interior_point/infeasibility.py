"""Prove that the constraints cannot be met, by Farkas's lemma.

Take any multipliers m in the cones of the constraints  limit - L x.  Every feasible point has
<m, L x - limit> <= 0.  With K' z = L' m, the state drops out, and the left side becomes an affine function
of the control alone. If its least value within the control's bounds is positive, no feasible point exists.
The interior point method only suggests m. The adjoint z is solved for afresh, so the proof does not rest on
the accuracy of an iteration that is breaking down.
"""

from dataclasses import dataclass

import numpy as np

from fecontrol.constraints.terms import Kind
from fecontrol.errors import ConvergenceError
from fecontrol.optimization.interior_point.conditions import BarrierProblem, Unknowns
from fecontrol.parallel import Array, largest, total
from fecontrol.system.model import Model

CANCELLED = 1e-9
"""The slope along an unbounded control counts as zero once it has cancelled to this share of its terms."""
UNREACHED = 1e-13
"""An adjoint below this share of its own maximum is rounding: the constraint is out of that control's reach."""
MARGIN = 100
"""The proven violation must exceed the tolerance this many times."""
NEGLIGIBLE = (0.0, 1e-6, 1e-3)
"""Multipliers below these shares of the largest are dropped in turn, since inactive bounds only blur the proof."""
CULPRIT = 1e-4
"""A constraint is named if it bears this share of the largest load."""
MOST_RELINEARIZATIONS = 8
"""How often a nonlinear equation is linearised anew in search of the least violating control."""


@dataclass(frozen=True)
class _Certificate:
    least: float
    """The least value of <m, L x - limit> within the control's bounds."""
    descent: float
    """How far that lies below the value at the model's base."""
    minimizer: Array
    loads: dict[str, float]


def proven_conflict(problem: BarrierProblem, point: Unknowns, multipliers: list[Array] | None = None) -> str | None:
    """A message that names the constraints that cannot be met together, or None if nothing proves that.

    `multipliers` has an entry for each cone, and is by default the method's own.
    """
    if multipliers is None:
        multipliers = [cone.multiplier for _, cone in problem.cones]
    if all(entry.term.kind is Kind.BOX for entry, _ in problem.cones):
        return None
    for share in NEGLIGIBLE:
        forces = _purified(problem, multipliers, share)
        try:
            certificate = _checked(problem, point, forces)
        except ConvergenceError:
            return None
        if certificate is not None:
            return _message(certificate, problem.system.equation.linear)
    return None


def _purified(problem: BarrierProblem, multipliers: list[Array], share: float) -> dict[int, Array]:
    """The multipliers without the small ones, and without those of the control's bounds, which are treated exactly."""
    forces = {}
    for (entry, _), multiplier in zip(problem.cones, multipliers, strict=True):
        if entry.term.kind is not Kind.BOX:
            forces[id(entry)] = multiplier, abs(multiplier[:, :1]) * entry.scale
    greatest = max(largest(problem.comm, loads) for _, loads in forces.values())
    return {name: multiplier * (loads >= share * greatest) for name, (multiplier, loads) in forces.items()}


def _checked(problem: BarrierProblem, point: Unknowns, forces: dict[int, Array]) -> _Certificate | None:
    """For a nonlinear equation the proof is local: it must hold at a control that violates the constraints least."""
    system = problem.system
    if system.equation.linear:
        return _certificate(problem, problem.reference, point, forces)
    controls = np.clip(point["control"], problem.control.lower, problem.control.upper)
    states = problem.states(point)
    for _ in range(MOST_RELINEARIZATIONS):
        states = system.equation.solve(controls, states)
        certificate = _certificate(problem, Model(system, states, controls), point, forces)
        if certificate is None or certificate.descent <= problem.tolerance * MARGIN * certificate.least:
            return certificate
        controls = certificate.minimizer
    return None


def _certificate(
    problem: BarrierProblem, model: Model, point: Unknowns, forces: dict[int, Array]
) -> _Certificate | None:
    """The proof for the equation as `model` linearises it, or None if these `forces` give none."""
    system = problem.system
    control = problem.control
    inner = system.assembler.inner
    lengths = system.assembler.scheme.weights[:, None]
    base = {"state": model.states - problem.reference.states, "control": model.controls}
    value = 0.0
    loads = {}
    allowance = 0.0
    pushed = {name: np.zeros(base[name].shape) for name in base}
    uncancelled = {name: np.zeros(base[name].shape) for name in base}
    for entry, cone in problem.cones:
        force = forces.get(id(entry))
        if force is None:
            continue
        variable = entry.term.variable
        push = entry.term.operator.apply(force.ravel(), transpose=True).reshape(base[variable].shape) / lengths
        pushed[variable] += push
        uncancelled[variable] += abs(push)
        misses = np.sum(force * (entry.values(base) - cone.limit), axis=1)
        value += total(problem.comm, misses)
        loads[entry.term.name] = total(problem.comm, abs(misses)) + total(problem.comm, abs(force[:, 0])) * entry.scale
        allowance += MARGIN * problem.tolerance * total(problem.comm, abs(misses))

    if problem.singular:
        adjoints = _iterate_adjoints(problem, model, point, pushed["state"])
        if adjoints is None:
            return None
        slope_terms = abs(model.load_transpose(adjoints)) + uncancelled["control"]
    else:
        adjoints = model.jacobian.solve(pushed["state"], transpose=True)
        sensitivity = model.jacobian.solve(uncancelled["state"], transpose=True)
        slope_terms = abs(model.load_transpose(sensitivity)) + uncancelled["control"]
    slope = model.load_transpose(adjoints) + system.averaged(pushed["control"])
    negligible = CANCELLED * slope_terms + UNREACHED * abs(model.load_transpose(_levelled(adjoints, model)))
    value -= inner(adjoints, model.residual)

    # The least value is taken at the bound that each coefficient's slope points away from.
    corner = np.where(slope > 0, control.lower, control.upper)
    unbounded = ~np.isfinite(corner)
    minimizer = np.where(unbounded | (slope == 0), model.controls, corner)
    descent = -inner(slope, minimizer - model.controls)
    least = value - descent
    ones = np.ones(slope.shape)
    escape = inner(abs(slope) * unbounded, ones)
    if not (least > allowance and escape <= inner(negligible, ones)):
        return None
    # Each factor has its own units, so the bounds that the slope presses on are compared within it.
    for entry, _ in problem.cones:
        if entry.term.kind is not Kind.BOX:
            continue
        own = np.zeros(slope.shape)
        own[:, entry.term.columns] = 1
        pressed = slope > 0 if entry.term.name.endswith("lower") else slope < 0
        held = inner(abs(slope) * ~unbounded, own)
        if inner(abs(slope) * (pressed & ~unbounded), own) > CULPRIT * held and held > inner(negligible, own):
            loads = {entry.term.name: max(loads.values())} | loads
    return _Certificate(least, descent, minimizer, loads)


def _levelled(adjoints: Array, model: Model) -> Array:
    """Each component of the adjoint, everywhere at its largest size."""
    equation = model.system.equation
    components = equation.components
    peaks = [
        largest(components.comm, abs(adjoints[:, components.labels == index])) for index in range(components.count)
    ]
    return model.system.assembler.steady(np.array(peaks)[components.labels] * equation.free)


def _iterate_adjoints(problem: BarrierProblem, model: Model, point: Unknowns, load: Array) -> Array | None:
    """Where K cannot be solved with, the iterate's adjoint serves once the multipliers have outgrown the objective."""
    equation = problem.system.equation
    norms = equation.components.norms
    adjoints = point["adjoint"]
    remainder = (load - model.jacobian.apply(adjoints, transpose=True)) * equation.free
    terms = model.adjoint_terms.of(adjoints) + norms(load)
    return adjoints if np.all(norms(remainder) <= CANCELLED * terms) else None


def _message(certificate: _Certificate, linear: bool) -> str:
    greatest = max(certificate.loads.values())
    names = [name for name, load in certificate.loads.items() if load >= CULPRIT * greatest]
    *others, last = (name if "." in name else f"constraints.{name}" for name in names)
    constraints = f"{', '.join(others)} together with {last}" if others else last
    reach = "" if linear else "; the equation is nonlinear, so this is proved near the least violating control only"
    return f"the problem is infeasible: no admissible control meets {constraints}{reach}"
