"""The size of the reduced Hessian, against which an extra cost on the control is measured."""

import numpy as np

from fecontrol.controls.base import with_coefficients
from fecontrol.parallel import Array, largest
from fecontrol.system.model import Curvature, Model

CROSSING_SHARE = 1e-3
"""Without any curvature, the `crossing_cost` stands for this share of it."""
LEAST_STAKE = 1e-2
"""Doubling a factor counts as at least this share of what any factor promises to gain."""


def typical_curvature(model: Model) -> float:
    """The reduced objective's curvature in L2, for a constant control or one that follows the gradient."""
    system = model.system
    control = system.control
    inner = system.assembler.inner
    gradient = model.reduced_gradient * control.support
    if control.has_coefficients:
        directions = [system.assembler.steady(control.support.astype(float)), np.sign(gradient)]
        if control.l2 and len(control.factors) > 1:
            # Their costs may be far apart, and the stiffest one counts.
            directions = _each_factor(model)
        pairs = [(direction, control.gram(direction)) for direction in directions]
    else:
        pairs = [(control.steepest(gradient), gradient)]
    quotients = [
        abs(inner(direction, model.respond(direction)[2])) / inner(direction, moments)
        for direction, moments in pairs
        if system.norm(direction)
    ]
    return max(quotients, default=0.0) or crossing_cost(model) / CROSSING_SHARE or control.l2 or 1.0


def crossing_cost(model: Model) -> float:
    """The L2 cost under which the objective's slope alone would carry the control across its bounds, or zero."""
    if not model.system.control.has_coefficients:
        return 0.0
    control = with_coefficients(model.system.control)
    assembler = model.system.assembler
    costs = [0.0]
    for ones in _each_factor(model):
        width = largest(assembler.comm, (control.upper - control.lower)[:, ones[0] > 0])
        if 0 < width < np.inf:
            slope = assembler.inner(abs(model.reduced_gradient), ones)
            costs.append(slope / assembler.inner(ones, control.gram(ones)) / width)
    return max(costs)


def balance(model: Model) -> None:
    """Weight the factors of a control without l2 by their curvatures, as Marquardt does, so that units do not matter.

    A factor may be without effect at this point, as a conductivity is in a uniform state. Its own size then serves.
    """
    system = model.system
    control = system.control
    if control.l2 or len(control.factors) < 2:
        return
    inner = system.assembler.inner
    gradient = model.reduced_gradient
    gauss_newton = model.with_curvature(Curvature.GAUSS_NEWTON)
    curvatures = []
    squares = []
    stakes = [0.0]
    for ones in _each_factor(model):
        direction = np.where(gradient < 0, -ones, ones)
        own = model.controls * ones
        curvature = abs(inner(direction, gauss_newton.respond(direction)[2] + control.cost_curvature(direction)))
        curvature = curvature or abs(inner(direction, model.respond(direction)[2]))
        if curvature:
            stakes.append(inner(direction, gradient) ** 2 / curvature)
        curvatures.append(curvature / inner(direction, control.gram(direction)))
        squares.append(inner(own, control.gram(own)))
    least = [LEAST_STAKE * max(stakes) / square if square else 0.0 for square in squares]
    system.rescale([float(change) or 1.0 for change in np.maximum(curvatures, least)])
    model.control = system.control


def _each_factor(model: Model) -> list[Array]:
    """For each factor, the trajectory that is one in its coefficients alone."""
    control = model.system.control
    result: list[Array] = []
    for columns in control.variable.columns:
        ones = np.zeros(control.size)
        ones[columns] = control.support[columns]
        result.append(model.system.assembler.steady(ones))
    return result
