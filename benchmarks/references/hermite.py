"""The errors under the bound y' <= 1 on (-1, 1), with cubic Hermite elements, dense matrices and SciPy alone.

The control is -y'' - f, so the problem is one of least squares with bounds on the nodal derivatives.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import sympy

X = sympy.Symbol("x")
THIRD = sympy.Rational(1, 3)
SHAPES = [2, -3, 0, 1], [1, -2, 1, 0], [-2, 3, 0, 0], [1, -1, 0, 0]
"""The coefficients of the basis polynomials on (0, 1): value and slope at the left end, then at the right."""


class Example(NamedTuple):
    """The optimal `state` and the data, which have a `kink`. The right end may have a `neumann` condition."""

    state: sympy.Expr
    target: sympy.Expr
    source: sympy.Expr
    kink: float
    neumann: bool


def values(expression: sympy.Expr, points: np.ndarray) -> np.ndarray:
    return sympy.lambdify(X, expression, "numpy")(points) + 0 * points


def sampling(nodes: np.ndarray, points: np.ndarray, derivative: int) -> np.ndarray:
    """The matrix that takes coefficients to a derivative's values at the `points`."""
    cells = np.searchsorted(nodes, points) - 1
    widths = np.diff(nodes)[cells]
    result = np.zeros((len(points), 2 * len(nodes)))
    for index, shape in enumerate(SHAPES):
        reference = np.polyval(np.polyder(shape, derivative), (points - nodes[cells]) / widths)
        result[np.arange(len(points)), 2 * cells + index] = reference * widths ** (index % 2 - derivative)
    return result


def errors(example: Example, cells: int) -> dict[str, float]:
    nodes = np.linspace(-1, 1, cells + 1)
    ends = np.union1d(nodes, [example.kink])
    points, weights = np.polynomial.legendre.leggauss(10)
    widths = np.diff(ends)[:, None]
    points = (ends[:-1, None] + widths * (points + 1) / 2).ravel()
    roots = np.sqrt(widths * weights / 2).ravel()
    derivatives = [roots[:, None] * sampling(nodes, points, order) for order in range(3)]

    size = 2 * len(nodes)
    free = np.setdiff1d(np.arange(size), [0, size - 1 if example.neumann else size - 2])
    matrix = np.vstack([derivatives[0], derivatives[2]])[:, free]
    wanted = np.append(roots * values(example.target, points), -roots * values(example.source, points))
    upper = np.tile([np.inf, 1.0], len(nodes))[free]
    basis, triangle = np.linalg.qr(matrix)
    fit = scipy.optimize.lsq_linear(triangle, basis.T @ wanted, (-np.inf, upper), "bvls", tol=1e-14, max_iter=10_000)

    result = {"objective": np.sum((matrix @ fit.x - wanted) ** 2) / 2}
    for order, name in enumerate(["L2", "H1", "H2"]):
        exact = roots * values(example.state.diff(X, order), points)
        result[name] = np.linalg.norm(derivatives[order][:, free] @ fit.x - exact)
    return result


def split(left: sympy.Expr, right: sympy.Expr | int, place: sympy.Expr | int = 0) -> sympy.Expr:
    return sympy.Piecewise((left, place >= X), (right, True))


def dirichlet_example() -> Example:
    left, right = (((X + shift) ** 3 - (X + shift)) / 2 + (1 - X**2) ** 3 / 12 for shift in (1, -1))
    target = split(left + 14, right) + 6 * (1 - 5 * X**2)
    return Example(split(left, right), target, split(7 * (X**2 - 1), 0), kink=0, neumann=False)


def neumann_example() -> Example:
    phase = sympy.pi / 4 * (9 * X - 1)
    right = 4 * THIRD - 4 / (9 * sympy.pi) * sympy.cos(phase)
    target = split(1 + X, right + sympy.sin(phase).diff(X, 3), THIRD)
    return Example(split(1 + X, right, THIRD), target, sympy.S.Zero, kink=1 / 3, neumann=True)


if __name__ == "__main__":
    for name, example, sizes in [
        ("derivative-dirichlet", dirichlet_example(), [1, 2, 4, 8, 16, 32, 64, 128, 3, 5, 9, 17, 33, 65, 129]),
        ("derivative-neumann", neumann_example(), [2, 4, 8, 16, 32, 64, 128, 3, 6, 12, 24, 48, 96]),
    ]:
        for cells in sizes:
            print(f"{name}, {cells} cells:", *(f"{key} {value:.9e}" for key, value in errors(example, cells).items()))
