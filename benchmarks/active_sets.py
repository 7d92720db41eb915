"""The optimiser that the peers share: primal-dual active sets with conjugate gradients on the control."""

from collections.abc import Callable

import numpy as np

TOLERANCE = 1e-9
MOST_STEPS = 100
FIRST_ACCURACY = 1e-2
LOOSEST_FORCING = 0.05

type Map = Callable[[np.ndarray], np.ndarray]


def norm(values: np.ndarray, weights: np.ndarray | float) -> float:
    return float(np.vdot(values * weights, values) ** 0.5)


def conjugate_gradients(
    hessian: Map, l2: float, load: np.ndarray, free: np.ndarray | float, weights: np.ndarray | float, target: float
) -> tuple[np.ndarray, np.ndarray]:
    """Solve  (l2 + hessian) x = load  on the `free` entries. Returns x and its image under the `hessian`."""
    solution = np.zeros_like(load)
    response = np.zeros_like(load)
    residual = load * free
    direction = residual.copy()
    square = norm(residual, weights) ** 2
    while square > target**2:
        product = hessian(direction)
        image = l2 * direction + free * product
        length = square / np.vdot(direction * weights, image)
        solution += length * direction
        response += length * product
        residual -= length * image
        previous = square
        square = norm(residual, weights) ** 2
        direction = residual + square / previous * direction
    return solution, response


def active_sets(
    hessian: Map, gradient: np.ndarray, l2: float, bounds: tuple[float, float], weights: np.ndarray | float
) -> np.ndarray:
    """Minimise  l2/2 |u|^2 + 1/2 (u, hessian u) + (gradient, u)  between the `bounds`. Products have `weights`."""
    lower, upper = bounds
    # Plain active sets cycle from zero, so they start from a rough optimum without bounds.
    u, response = conjugate_gradients(hessian, l2, -gradient, 1.0, weights, FIRST_ACCURACY * norm(gradient, weights))
    z = gradient + response
    for _ in range(MOST_STEPS):
        projected = np.clip(-z / l2, lower, upper)
        size = norm(projected, weights)
        error = norm(projected - u, weights) / size
        if error < TOLERANCE:
            return projected
        free = (projected > lower) & (projected < upper)
        jump = np.where(free, 0.0, projected - u)
        if jump.any():
            u += jump
            z += hessian(jump)
        target = max(min(LOOSEST_FORCING, error) * error, TOLERANCE / 4) * l2 * size
        change, response = conjugate_gradients(hessian, l2, -(l2 * u + z), free, weights, target)
        u += change
        z += response
    raise RuntimeError("the active sets have not settled")
