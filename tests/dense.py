"""Linear elements on the unit interval as dense matrices, for optima that are computed without DOLFINx."""

import numpy as np
import scipy.optimize

CELLS = 8
NODES = np.linspace(0, 1, CELLS + 1)
TIMES = np.array([0, 0.1, 0.3, 0.35, 0.6, 1])
LENGTHS = np.diff(TIMES)
SPANS = (LENGTHS[1:] + LENGTHS[:-1]) / 2

_DIFFERENCES = np.diff(np.eye(CELLS + 1), axis=0)
STIFFNESS = CELLS * _DIFFERENCES.T @ _DIFFERENCES
CELL_LOADS = abs(_DIFFERENCES).T / (2 * CELLS)
"""The load of each cell's indicator."""
LUMPED = CELL_LOADS.sum(axis=1)
MASS = np.diag(LUMPED) - STIFFNESS / (6 * CELLS**2)


def at(points):
    """The matrix of the values at these points."""
    return np.array([np.interp(points, NODES, unit) for unit in np.eye(CELLS + 1)]).T


def march(loads, initial=0.0, stiffness=STIFFNESS + MASS, mass=MASS):
    """The states of y_t - y'' + y = load with insulated ends, for a row of `loads` in each step."""
    states = [initial + np.zeros(CELLS + 1)]
    for length, load in zip(LENGTHS, np.broadcast_to(loads, (len(LENGTHS), CELLS + 1)), strict=True):
        states.append(np.linalg.solve(mass / length + stiffness, mass @ states[-1] / length + load))
    return np.array(states[1:])


def square(rows, matrix=MASS, weights=LENGTHS):
    """Half the squared norm over space and time."""
    return weights @ np.einsum("mi,ij,mj->m", rows, matrix, rows) / 2


def least(objective, start, bounds=None):
    """The least value of a smooth function of a few unknowns."""
    return scipy.optimize.minimize(objective, start, method="SLSQP", jac="3-point", bounds=bounds, tol=1e-15).fun


def least_quadratic(objective, size, bounds=None, nonnegative=None):
    """That of a quadratic one, where the entries of the affine function `nonnegative` are so.

    Their matrices are read off their values at unit vectors.
    """
    zero, units = np.zeros(size), np.eye(size)
    constant = objective(zero)
    values = np.array([objective(unit) for unit in units])
    pairs = [[objective(first + second) for second in units[: index + 1]] for index, first in enumerate(units)]
    hessian = np.tril([np.pad(row, (0, size - len(row))) for row in pairs] - values - values[:, None] + constant)
    hessian += np.tril(hessian, -1).T
    gradient = values - constant - np.diag(hessian) / 2
    constraints = []
    if nonnegative is not None:
        room = np.ravel(nonnegative(zero))
        matrix = np.transpose([np.ravel(nonnegative(unit)) - room for unit in units])
        constraints = scipy.optimize.LinearConstraint(matrix, -room)
    result = scipy.optimize.minimize(
        lambda x: (x @ (gradient + hessian @ x / 2), gradient + hessian @ x),
        zero,
        method="SLSQP",
        jac=True,
        bounds=bounds,
        constraints=constraints,
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return objective(result.x)
