"""Total variation control on an interval with the lowest mixed element, computed with dense matrices in NumPy alone.

With the control's first value and its jumps as the unknowns, the problem is a lasso. An active set method solves it
exactly.
"""

from collections.abc import Callable, Sequence

import numpy as np

PI = np.pi
COST = 1e-5
SHAPE = 12 - 4 * np.sqrt(8)
FIRST_JUMP = np.arccos(SHAPE / 4) / (2 * PI)
JUMPS = [(0, 0.5), (FIRST_JUMP, 1), (0.5, -2), (1 - FIRST_JUMP, 1.5)]
"""The places and heights of those of the first example's optimum, beginning with its first value."""
SLACK = 1e-9
"""The share by which a slope must exceed the cost to open a jump."""


def control(x: np.ndarray) -> np.ndarray:
    return np.sum([height * (x > place) for place, height in JUMPS], axis=0)


def state(x: np.ndarray) -> np.ndarray:
    parts = [height / 2 * ((1 - place) ** 2 * x - np.maximum(x - place, 0) ** 2) for place, height in JUMPS]
    return np.sum(parts, axis=0)


def adjoint(x: np.ndarray, derivative: int = 0) -> np.ndarray:
    def wave(frequency: float) -> np.ndarray:
        return frequency ** (derivative + 1) * np.sin(frequency * x + derivative * PI / 2)

    return COST / (2 * SHAPE) * (wave(4 * PI) - SHAPE * wave(2 * PI))


def rule(nodes: np.ndarray, breaks: Sequence[float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss points between the nodes and breaks, their weights, and their cells."""
    ends = np.union1d(nodes, breaks)
    points, weights = np.polynomial.legendre.leggauss(8)
    widths = np.diff(ends)[:, None]
    points = (ends[:-1, None] + widths * (points + 1) / 2).ravel()
    return points, (widths * weights / 2).ravel(), np.searchsorted(nodes, points) - 1


def lasso(matrix: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Minimise  |matrix c - wanted|^2 / 2  plus COST times the sizes of all entries of c but the first."""
    heights = np.zeros(matrix.shape[1])
    signs = np.zeros(matrix.shape[1])
    active = [0]
    while True:
        basis, triangle = np.linalg.qr(matrix[:, active])
        trial = np.linalg.solve(triangle, basis.T @ wanted - COST * np.linalg.solve(triangle.T, signs[active]))
        flipped = signs[active] * trial < 0
        if flipped.any():
            lengths = np.divide(
                heights[active], heights[active] - trial, out=np.full(len(active), np.inf), where=flipped
            )
            heights[active] += lengths.min() * (trial - heights[active])
            closed = active.pop(lengths.argmin())
            heights[closed] = signs[closed] = 0
            continue
        heights[active] = trial
        slopes = matrix.T @ (wanted - matrix @ heights)
        slopes[active] = 0
        steepest = abs(slopes).argmax()
        if abs(slopes[steepest]) <= COST * (1 + SLACK):
            return heights
        active.append(steepest)
        signs[steepest] = np.sign(slopes[steepest])


def optimum(cells: int, target: Callable[[np.ndarray], np.ndarray], breaks: Sequence[float] = ()) -> dict[str, float]:
    """The objective. With the first example's `breaks`, also the errors."""
    nodes = np.linspace(0, 1, cells + 1)
    width = 1 / cells
    difference = np.eye(cells + 1, cells, -1) - np.eye(cells + 1, cells)
    ends = abs(difference)
    flux_mass = width / 6 * (ends @ ends.T + np.diag(ends.sum(axis=1)))
    response = width * np.linalg.inv(difference.T @ np.linalg.solve(flux_mass, difference))
    points, weights, cell = rule(nodes, breaks)
    means = np.bincount(cell, weights * target(points)) / width
    heights = lasso(np.sqrt(width) * response @ np.tri(cells), np.sqrt(width) * means)
    u = np.cumsum(heights)
    y = response @ u
    z = response @ (y - means)
    result = {"objective": weights @ (y[cell] - target(points)) ** 2 / 2 + COST * abs(heights[1:]).sum()}
    if not breaks:
        return result
    return result | {
        "control_L1": weights @ abs(control(points) - u[cell]),
        "control_L2": np.sqrt(weights @ (control(points) - u[cell]) ** 2),
        "state_L2": np.sqrt(weights @ (state(points) - y[cell]) ** 2),
        "adjoint_Linf": abs(adjoint(points) - z[cell]).max(),
    }


if __name__ == "__main__":
    for cells in 2 ** np.arange(2, 12):
        figures = optimum(cells, lambda x: state(x) + adjoint(x, 2), [FIRST_JUMP, 1 - FIRST_JUMP])
        print(f"bv-known, {cells} cells:", *(f"{key} {value:.10e}" for key, value in figures.items()))
    for cells in 64, 256, 1024:
        figures = optimum(cells, lambda x: (1 - np.cos(2 * PI * x)) / (2 * PI**2))
        print(f"bv-cosine, {cells} cells: objective {figures['objective']:.10e}")
