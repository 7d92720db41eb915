"""The errors of cG(1)dG(0) in the example of Meidner and Vexler, computed with scikit-fem alone.

The optimiser is the accelerated projected gradient method, in the metric of the lumped mass matrix.
"""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import skfem
from skfem.models import laplace, mass

PI = np.pi
RATE = -np.sqrt(5)
END = 0.1
L2 = PI**-4
LOWER = -70
UPPER = -1
TOLERANCE = 1e-11
MOST_ITERATIONS = 20_000
LUMPING = 9
"""The lumped mass matrix of bilinear functions exceeds the true one by at most this factor."""

type Data = Callable[[float, np.ndarray], np.ndarray]


def wave(t: float, x: np.ndarray) -> np.ndarray:
    return np.exp(RATE * PI**2 * t) * np.sin(PI * x[0]) * np.sin(PI * x[1])


def state(t: float, x: np.ndarray) -> np.ndarray:
    return -(PI**2) / (2 + RATE) * wave(t, x)


def adjoint(t: float, x: np.ndarray) -> np.ndarray:
    return wave(t, x) - wave(END, x)


def control(t: float, x: np.ndarray) -> np.ndarray:
    return np.clip(-adjoint(t, x) / L2, LOWER, UPPER)


def source(t: float, x: np.ndarray) -> np.ndarray:
    return -(PI**4) * wave(t, x) - control(t, x)


def target(t: float, x: np.ndarray) -> np.ndarray:
    return (RATE**2 - 5) / (2 + RATE) * PI**2 * wave(t, x) + 2 * PI**2 * wave(END, x)


def sampling(basis: skfem.Basis) -> scipy.sparse.csr_array:
    """The matrix that takes coefficients to the values at the quadrature points."""
    rows = np.arange(basis.dx.size)
    result = scipy.sparse.csr_array((basis.dx.size, basis.N))
    for function, dofs in zip(basis.basis, basis.element_dofs, strict=True):
        columns = np.repeat(dofs, basis.dx.shape[1])
        result += scipy.sparse.csr_array((np.ravel(function[0]), (rows, columns)), result.shape)
    return result


def errors(cells: int, steps: int, space: str) -> dict[str, float]:
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=11)
    points = np.asarray(basis.global_coordinates()).reshape(2, -1)
    weights = basis.dx.ravel()
    free = basis.complement_dofs(basis.get_dofs())
    of_states = sampling(basis)[:, free]
    of_controls = {
        "constant": sampling(basis.with_element(skfem.ElementQuad0())),
        "linear": sampling(basis),
        "variational": scipy.sparse.eye_array(len(weights), format="csr"),
    }[space]
    state_mass, stiffness = (form.assemble(basis)[free][:, free] for form in (mass, laplace))
    weighted = scipy.sparse.diags_array(weights) @ of_controls
    coupling = of_states.T @ weighted
    control_mass = of_controls.T @ weighted
    lumped = control_mass.sum(axis=1)

    length = END / steps
    nodes, shares = np.polynomial.legendre.leggauss(4)
    rules = [list(zip((step + (nodes + 1) / 2) * length, shares / 2, strict=True)) for step in range(steps)]
    solve = scipy.sparse.linalg.splu((state_mass + length * stiffness).tocsc()).solve

    def loads(data: Data) -> np.ndarray:
        means = (sum(share * data(t, points) for t, share in rule) for rule in rules)
        return np.array([of_states.T @ (weights * mean) for mean in means])

    def sweep(forces: np.ndarray, order: Iterable[int], inertia: np.ndarray | float) -> np.ndarray:
        result = np.empty_like(forces)
        for step in order:
            result[step] = solve(inertia + length * forces[step])
            inertia = state_mass @ result[step]
        return result

    def distance(data: Data, rows: Iterable[np.ndarray]) -> float:
        pairs = zip(rules, rows, strict=True)
        squares = (share * weights @ (data(t, points) - row) ** 2 for rule, row in pairs for t, share in rule)
        return float(np.sqrt(length * sum(squares)))

    sources = loads(source)
    targets = loads(target)
    initial = of_states.T @ (weights * state(0, points))
    greatest = L2 + min(END**2 / 2, (2 * PI**2) ** -2)
    root = np.sqrt(L2 / (LUMPING if space == "linear" else 1) / greatest)
    u = np.full((steps, len(lumped)), float(UPPER))
    ahead = u
    for _ in range(MOST_ITERATIONS):
        y = sweep(sources + ahead @ coupling.T, range(steps), initial)
        z = sweep(y @ state_mass - targets, reversed(range(steps)), 0.0)
        gradient = (L2 * ahead @ control_mass + z @ coupling) / lumped
        new = np.clip(ahead - gradient / greatest, LOWER, UPPER)
        change = abs(new - ahead).max()
        ahead = new + (1 - root) / (1 + root) * (new - u)
        u = new
        if change < TOLERANCE * abs(u).max():
            break
    else:
        raise RuntimeError("the iteration has not converged")

    misfit = distance(target, (of_states @ row for row in y))
    return {
        "objective": misfit**2 / 2 + L2 / 2 * length * np.sum(u * (u @ control_mass)),
        "control": distance(control, (of_controls @ row for row in u)),
        "state": distance(state, (of_states @ row for row in y)),
        "adjoint": distance(adjoint, (of_states @ row for row in z)),
        "postprocessed_control": distance(control, (np.clip(-of_states @ row / L2, LOWER, UPPER) for row in z)),
    }


if __name__ == "__main__":
    for space in "constant", "linear", "variational":
        for cells, steps in (32, 8), (32, 16), (32, 32), (4, 2048), (8, 2048):
            figures = errors(cells, steps, space)
            print(f"{space}, {cells} cells, {steps} steps:", *(f"{key} {value:.6e}" for key, value in figures.items()))
