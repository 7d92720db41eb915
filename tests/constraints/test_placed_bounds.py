"""State bounds on a region, on a boundary, on one component and on the integral, against dense optima."""

import dense
import numpy as np
import pytest
import ufl
from dense import CELL_LOADS, LUMPED, NODES, TIMES, least_quadratic, march, square
from inputs import INSULATED, lagrange, stiffness
from support import box, gathered, on_one_rank

import fecontrol as fc

MESH = box("interval", dense.CELLS)
X = ufl.SpatialCoordinate(MESH)[0]
HEAT = fc.Parabolic(fc.Elliptic(MESH, reaction=lambda y: y, boundary=INSULATED), TIMES)
CONTROL = fc.Control(space="constant", l2=1e-2)
MIDTIMES = (TIMES[1:] + TIMES[:-1]) / 2
BOUNDS = {
    "region": (fc.Constraints(state_upper=1, on=X < 0.5), lambda y: 1 - y[:, :5]),
    "boundary": (fc.Constraints(state_upper=1, on="xmax"), lambda y: 1 - y[:, -1]),
    "integral": (fc.Constraints(state_integral_upper=lambda t: t), lambda y: MIDTIMES - y @ LUMPED),
    "integral over a region": (
        fc.Constraints(state_integral_lower=1.5, on=X < 0.5),
        lambda y: y @ CELL_LOADS[:, :4].sum(axis=1) - 1.5,
    ),
    "fixed integral": (
        fc.Constraints(state_integral_lower=1, state_integral_upper=1, on="all"),
        lambda y: 1 - y[:, 0] - y[:, -1],
    ),
}


def dense_optimum(room):
    def states(x):
        return march(x.reshape(5, -1) @ CELL_LOADS.T)

    def objective(x):
        return square(states(x) - 4 * NODES) + 1e-2 * square(x.reshape(5, -1), np.eye(8) / 8)

    return least_quadratic(objective, 40, None, lambda x: room(states(x)))


@pytest.mark.parametrize("name", BOUNDS)
def test_a_bound_holds_on_the_closure_of_its_place(name):
    constraints, room = BOUNDS[name]
    solution = fc.Problem(HEAT, fc.Tracking(state=4 * X), CONTROL, constraints).solve()
    assert solution.objective == pytest.approx(dense_optimum(room), rel=1e-7)


def test_a_bound_on_one_component():
    """The second component follows the scalar equation, and the first is ten times as large."""

    def residual(y, u, v):
        return (stiffness(y, v) + ufl.inner(y, v) - u * (10 * v[0] + v[1])) * ufl.dx

    pair = fc.Parabolic(fc.Equation(lagrange(MESH, shape=(2,)), residual), TIMES)
    constraints = fc.Constraints(state_upper=1, on=X < 0.5, component=1)
    problem = fc.Problem(pair, lambda y, u: (y[1] - 4 * X) ** 2 / 2 * ufl.dx, CONTROL, constraints)
    assert problem.solve().objective == pytest.approx(dense_optimum(BOUNDS["region"][1]), rel=1e-7)
    # Nothing observes the first component, so a factorisation leaves only rounding in its adjoint.
    problem.constraints = None
    assert problem.solve(kkt="direct").iterations <= 2


@pytest.mark.parametrize("on", [X < 0.25, on_one_rank("xmin")], ids=["region", "boundary"])
def test_mixed_state_and_flux_bounds_hold_in_their_place_alone(on):
    problem = fc.Problem(fc.MixedElliptic(MESH), fc.Tracking(state=1), fc.Control(space="constant", l2=1e-5))
    problem.constraints = fc.Constraints(state_upper=0.2, on=on)
    values = gathered(problem.solve().state)[1]
    assert values[0 if isinstance(on, str) else 1] == pytest.approx(0.2)
    assert values.max() > 0.9
    problem.constraints = fc.Constraints(flux_norm=2, on=on)
    flux = gathered(problem.solve().flux)[1].ravel()
    assert (-flux[0] if isinstance(on, str) else -flux[:2].mean()) == pytest.approx(2, rel=1e-6)
    assert flux[-1] > 4


def test_bounds_that_the_rate_cannot_meet_are_named():
    heater = fc.Control(space="scalar", l2=1, rate=1, lower=0, upper=lambda t: 0 if t < 0.1 else np.inf)
    floor = fc.Constraints(state_integral_lower=lambda t: 1 if t > 0.6 else -np.inf)
    with pytest.raises(fc.InfeasibleError, match=r"controls\.heater\.rate.*constraints\.state_integral_lower"):
        fc.Problem(HEAT, fc.Tracking(state=0), {"heater": heater}, floor).solve()
