"""The controls from which a solve starts."""

from collections.abc import Sequence

import numpy as np

from fecontrol.controls.nodal import NodalControl
from fecontrol.controls.projection import SingleControl
from fecontrol.linalg.components import scrambled
from fecontrol.linalg.failures import LinearSolveError
from fecontrol.parallel import Array, anywhere
from fecontrol.system.system import System


def first_controls(system: System, starts: Sequence[Array | None]) -> Array:
    """Each factor's entry of `starts`, within its bounds.

    One that has none rests at the admissible control nearest its reference, unless the problem degenerates there, as it
    does without conductivity. The middle of the bounds is next.
    """
    pairs = list(zip(system.factors, starts, strict=True))
    at_rest = system.control.joined([_nearest(factor, start) for factor, start in pairs])
    movable = any(start is None and factor.has_coefficients for factor, start in pairs)
    if not movable or system.quadratic or _serves(system, at_rest):
        return at_rest
    inside = system.control.joined(
        [_inside(factor) if start is None else _nearest(factor, start) for factor, start in pairs]
    )
    return inside if _serves(system, inside) else at_rest


def _nearest(factor: SingleControl, start: Array | None) -> Array:
    if not isinstance(factor, NodalControl):
        return factor.zeros() if start is None else start
    if start is None:
        start = factor.quadratic_costs.norm.centre
    return np.clip(factor.zeros() if start is None else start, factor.lower, factor.upper)


def _inside(factor: SingleControl) -> Array:
    """A bound that is missing stands at a distance of one from the other, or from the reference."""
    nearest = _nearest(factor, None)
    if not isinstance(factor, NodalControl):
        return nearest
    with np.errstate(invalid="ignore"):
        middle = (factor.lower + factor.upper) / 2
    one_sided = np.where(nearest < factor.upper, nearest + 1, nearest - 1)
    return np.where(np.isfinite(middle), middle, np.clip(one_sided, factor.lower, factor.upper))


def _serves(system: System, controls: Array) -> bool:
    """Whether the problem is finite at these `controls`, and its equation is regular and responds to them."""
    equation = system.equation
    states = equation.starting_point(controls)
    gradient = system.objective.control_gradient(states, controls)
    arrays = [equation.residual(states, controls), 0.0 if gradient is None else gradient]
    if anywhere(system.assembler.comm, [not np.isfinite(array).all() for array in arrays]):
        return False
    if equation.additive:
        return True
    if equation.unphysical(states, controls):
        return False
    # The starting state may be zero, at which no coefficient has any effect.
    coupling = equation.coupling(states + scrambled(np.ones(states.shape)), controls)
    if coupling is not None and not system.norm(coupling.apply(scrambled(np.ones(controls.shape)))):
        return False
    try:
        equation.jacobian(states, controls).first_block()
    except LinearSolveError:
        return False
    return True
