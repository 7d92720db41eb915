"""The errors of mixed control in the first two papers' examples, computed with scikit-fem and SymPy alone.

The data are made from the optimal state y and adjoint z, for l2 = 1 and a control whose integral is at least zero.
With that cost, alternating the state, the adjoint and the projection contracts.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import skfem
import sympy
from skfem.helpers import div, dot

X, Y, LEVEL = sympy.symbols("x y s")
TOLERANCE = 1e-11
MOST_ITERATIONS = 200
FACTORIZATIONS = 8
"""After so many iterations the last factors serve, since the reaction's slope has settled."""


class Example(NamedTuple):
    """The optimal `state` and `adjoint`, and the `reaction` as an expression in LEVEL."""

    state: sympy.Expr
    adjoint: sympy.Expr
    reaction: sympy.Expr = sympy.S.Zero

    @property
    def control(self) -> sympy.Expr:
        return sympy.Max(0, sympy.integrate(self.adjoint, (X, 0, 1), (Y, 0, 1))) - self.adjoint

    @property
    def source(self) -> sympy.Expr:
        return -laplacian(self.state) + self.reaction.subs(LEVEL, self.state) - self.control

    @property
    def target(self) -> sympy.Expr:
        slope = self.reaction.diff(LEVEL).subs(LEVEL, self.state)
        return self.state + laplacian(self.adjoint) - slope * self.adjoint


def laplacian(value: sympy.Expr) -> sympy.Expr:
    return value.diff(X, 2) + value.diff(Y, 2)


def errors(example: Example, cells: int, degree: int, constant_control: bool) -> dict[str, float]:
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    fluxes = skfem.Basis(mesh, [skfem.ElementTriRT1, skfem.ElementTriRT2][degree](), intorder=10)
    states = fluxes.with_element([skfem.ElementTriP0(), skfem.ElementTriDG(skfem.ElementTriP1())][degree])
    controls = fluxes.with_element(skfem.ElementTriP0()) if constant_control else states
    points = np.asarray(states.global_coordinates())

    def values(expression: sympy.Expr) -> np.ndarray:
        return sympy.lambdify((X, Y), expression, "numpy")(*points) + 0 * points[0]

    def flux_of(expression: sympy.Expr) -> np.ndarray:
        return -np.array([values(expression.diff(X)), values(expression.diff(Y))])

    def load(given: np.ndarray, basis: skfem.Basis = states) -> np.ndarray:
        return skfem.LinearForm(lambda v, w: w.given * v).assemble(basis, given=given + 0 * points[0])

    def norm(difference: np.ndarray) -> float:
        squares = (difference**2).reshape(-1, *states.dx.shape).sum(axis=0)
        return float(np.sqrt((squares * states.dx).sum()))

    def sampled(basis: skfem.Basis, coefficients: np.ndarray) -> np.ndarray:
        return np.asarray(basis.interpolate(coefficients))

    product = skfem.BilinearForm(lambda a, b, w: a * b)
    weighted_product = skfem.BilinearForm(lambda a, b, w: w.weight * a * b)
    flux_mass = skfem.BilinearForm(lambda a, b, w: dot(a, b)).assemble(fluxes)
    divergence = skfem.BilinearForm(lambda a, b, w: div(a) * b).assemble(fluxes, states)
    mass = product.assemble(states)
    coupling = product.assemble(controls, states)
    project = scipy.sparse.linalg.splu(product.assemble(controls).tocsc()).solve
    flux_target = skfem.LinearForm(lambda v, w: dot(w.given, v)).assemble(fluxes, given=flux_of(example.state))
    source = load(values(example.source))
    target = load(values(example.target))
    volumes = load(np.ones(1))
    reaction = sympy.lambdify(LEVEL, example.reaction, "numpy")
    slope = sympy.lambdify(LEVEL, example.reaction.diff(LEVEL), "numpy")

    y = np.zeros(states.N)
    z = np.zeros(states.N)
    u = np.zeros(controls.N)
    for iteration in range(MOST_ITERATIONS):
        levels = sampled(states, y)
        slopes = weighted_product.assemble(states, weight=slope(levels) + 0 * levels)
        if iteration < FACTORIZATIONS:
            frozen = slopes
            matrix = scipy.sparse.bmat([[flux_mass, -divergence.T], [divergence, frozen]])
            solve = scipy.sparse.linalg.splu(matrix.tocsc()).solve
        balance = source + coupling @ u - load(reaction(levels)) + frozen @ y
        p, new_y = np.split(solve(np.append(np.zeros(fluxes.N), balance)), [fluxes.N])
        misfit = mass @ new_y - target - (slopes - frozen) @ z
        q, z = np.split(solve(np.append(flux_target - flux_mass @ p, misfit)), [fluxes.N])
        shift = max(0, volumes @ z)
        new_u = shift - project(coupling.T @ z)
        change = abs(new_u - u).max() + abs(new_y - y).max()
        y = new_y
        u = new_u
        if change < TOLERANCE:
            break
    else:
        raise RuntimeError("the iteration has not converged")

    best = values(example.control)
    flux_error = norm(flux_of(example.state) - sampled(fluxes, p))
    terms = flux_error, norm(sampled(states, y) - values(example.target)), norm(sampled(controls, u))
    return {
        "objective": sum(term**2 for term in terms) / 2,
        "control": norm(best - sampled(controls, u)),
        "state": norm(values(example.state) - sampled(states, y)),
        "adjoint": norm(values(example.adjoint) - sampled(states, z)),
        "flux": flux_error,
        "adjoint_flux": norm(flux_of(example.adjoint) - sampled(fluxes, q)),
        "projected_control": norm(sampled(controls, project(load(best, controls)) - u)),
        "postprocessed_control": norm(best - (shift - sampled(states, z))),
    }


ONE_WAVE, TWO_WAVES = (sympy.sin(count * sympy.pi * X) * sympy.sin(count * sympy.pi * Y) for count in (1, 2))
EXAMPLES = {
    "mixed-linear-1": Example(2 * ONE_WAVE, -ONE_WAVE),
    "mixed-linear-2": Example((X + Y) * ONE_WAVE, -(X + Y) * ONE_WAVE),
    "mixed-semilinear-1": Example(ONE_WAVE, TWO_WAVES, LEVEL**3),
    "mixed-semilinear-2": Example(TWO_WAVES, -ONE_WAVE, LEVEL**3),
}

if __name__ == "__main__":
    for name, example in EXAMPLES.items():
        for degree, constant_control in (1, True) if example.reaction else (0, False), (1, False):
            for cells in 16, 32:
                figures = errors(example, cells, degree, constant_control)
                label = f"{name}, RT{degree}, {'constant' if constant_control else 'variational'}, {cells} cells:"
                print(label, *(f"{key} {value:.6e}" for key, value in figures.items()))
