"""Smooth functions of integrals, against dense optima."""

import dense
import numpy as np
import pytest
import ufl
from dense import LENGTHS, LUMPED, MASS, NODES, TIMES, least, march, square
from inputs import INSULATED
from support import box, on_one_rank

import fecontrol as fc

MESH = box("interval", dense.CELLS)
X = ufl.SpatialCoordinate(MESH)[0]
ROD = fc.Elliptic(MESH, reaction=lambda y: y, source=1, boundary=INSULATED)


@pytest.mark.parametrize("options", [{}, {"method": "interior-point"}, on_one_rank({"kkt": "direct"})])
def test_a_function_of_three_kinds_of_integral(options):
    integrals = [lambda y, u: y**2 * ufl.dx, lambda y, u: X * u * y * ufl.dx, fc.Tracking(final_state=4 * X)]
    composed = fc.Composed(lambda a, b, c: (a - 1) ** 2 + ufl.exp(b - a) + ufl.sqrt(1 + c), of=integrals)
    problem = fc.Problem(fc.Parabolic(ROD, TIMES), composed, fc.Control(space="scalar", l2=0.1, upper=2))

    def objective(u):
        y = march(np.outer(u + 1, LUMPED))
        a = 2 * square(y)
        b = (LENGTHS * u) @ y @ MASS @ NODES
        c = square(y[-1:] - 4 * NODES, weights=np.ones(1))
        return (a - 1) ** 2 + np.exp(b - a) + np.sqrt(1 + c) + 0.05 * LENGTHS @ u**2

    solution = problem.solve(**options)
    assert solution.objective == pytest.approx(least(objective, np.zeros(5), [(None, 2)] * 5), rel=1e-8)
    assert solution.iterations < 15
    test = fc.taylor_test(problem)
    assert [test.gradient_order, test.hessian_order] == pytest.approx([2, 3], abs=0.1)


@pytest.mark.parametrize("cap", [None, 1.2])
def test_the_square_of_a_state_is_brought_near_a_value(cap):
    """A uniform control u gives y = 1 + u, and (y^2 - 4)^2 + 10.5 u^2 is least at y = 3/2."""
    miss = fc.Composed(lambda square: (square - 4) ** 2, of=lambda y, u: y**2 * ufl.dx)
    solution = fc.Problem(ROD, miss, fc.Control(l2=21), fc.Constraints(state_upper=cap)).solve()
    y = cap or 1.5
    assert solution.summary()["terms"] == pytest.approx({"composed": (y**2 - 4) ** 2, "l2": 10.5 * (y - 1) ** 2})
