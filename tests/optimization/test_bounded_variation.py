"""The jump method, checked by a dense computation of Phi that shares no code with it."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import box, gathered, interval

import fecontrol as fc


def cellwise(mesh, nodes, values):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(lambda x: values[np.searchsorted(nodes, x[0]) - 1])
    return function


def dense_phi(nodes, diffusion, source, target, flux_target, control):
    widths, count = np.diff(nodes), len(nodes) - 1
    left, right = np.eye(count, count + 1), np.eye(count, count + 1, 1)

    def mass(weights):
        return (left.T * weights @ (2 * left + right) + right.T * weights @ (left + 2 * right)) / 6

    matrix = np.block([[-mass(widths / diffusion), (right - left).T], [right - left, np.zeros((count, count))]])
    flux, state = np.split(
        np.linalg.solve(matrix, np.append(np.zeros(count + 1), widths * (source + control))), [count + 1]
    )
    force = np.append(mass(widths) @ flux - (left + right).T @ (widths * flux_target) / 2, widths * (state - target))
    return np.append(0, np.cumsum(widths * np.linalg.solve(matrix, force)[count + 1 :]))


@pytest.mark.parametrize("seed", range(12))
def test_optimality_conditions_on_random_data(seed):
    random = np.random.default_rng(seed)
    count, tv = random.integers(1, 90), 10 ** random.uniform(-7, -2)
    nodes = random.uniform(-3, 3) + np.append(0, np.cumsum(10 ** random.uniform(-3, -1, count)))
    data = random.uniform(0.2, 5, count), *random.normal(size=(3, count))
    mesh = interval(nodes)
    diffusion, source, target, flux_target = (cellwise(mesh, nodes, values) for values in data)
    equation = fc.MixedElliptic(mesh, degree=0, diffusion=diffusion, source=source)
    solution = fc.Problem(
        equation, fc.Tracking(state=target, flux=ufl.as_vector([flux_target])), fc.Control(tv=tv)
    ).solve()

    control = gathered(solution.control)[1]
    phi, heights, slack = dense_phi(nodes, *data, control), np.diff(control), 1e-6 * tv + 1e-13
    assert abs(phi[-1]) < slack
    assert abs(phi).max() < tv + slack
    assert phi[1:-1][heights != 0] == pytest.approx(tv * np.sign(heights[heights != 0]), abs=slack)
    assert gathered(solution.multipliers["tv"])[1] == pytest.approx(phi, abs=slack)
    assert solution.jumps.offset == control[0]
    assert solution.jumps.positions == pytest.approx(nodes[1:-1][heights != 0])
    assert solution.jumps.heights == pytest.approx(heights[heights != 0])


def waves(cells, tv, frequency, **control):
    mesh = box("interval", cells)
    target = ufl.sin(dolfinx.fem.Constant(mesh, frequency * np.pi) * ufl.SpatialCoordinate(mesh)[0])
    return fc.Problem(fc.MixedElliptic(mesh, degree=0), fc.Tracking(state=target), fc.Control(tv=tv, **control))


@pytest.mark.one_rank
def test_hundreds_of_jumps():
    solution = waves(1500, 1e-9, 60).solve()
    assert solution.summary()["control"]["jumps"] > 200
    assert abs(gathered(solution.multipliers["tv"])[1]).max() < 1e-9 + 1e-12  # rounding, with levels of 4e4


def test_a_large_cost_leaves_the_best_constant():
    solution = waves(400, 10.0, 1).solve()
    assert solution.summary()["control"]["jumps"] == len(solution.jumps.heights) == 0
    assert solution.jumps.offset == pytest.approx(240 / np.pi**3, rel=1e-4)


@pytest.mark.parametrize("l2", [0, 1e-5])
def test_the_general_method_agrees(l2):
    exact = waves(100, 1e-4, 3, l2=l2).solve()
    general = waves(100, 1e-4, 3, l2=l2, lower=-1e4).solve()
    assert general.history[-1]["method"] == "interior point" != exact.history[-1]["method"]
    assert general.objective == pytest.approx(exact.objective, rel=1e-7)
    assert gathered(general.multipliers["tv"])[1] == pytest.approx(gathered(exact.multipliers["tv"])[1], abs=1e-8)
    assert general.jumps.positions == pytest.approx(exact.jumps.positions)


def test_a_start_from_a_coarser_mesh_reaches_the_same_optimum():
    fine = waves(512, 1e-4, 3)
    assert fine.solve(start=waves(64, 1e-4, 3).solve()).objective == pytest.approx(fine.solve().objective, rel=1e-11)


@pytest.mark.parametrize("kkt", ["direct", "reduced"])
def test_the_control_is_exactly_constant_on_its_pieces(kkt):
    mesh = box("triangle", 12)
    x = ufl.SpatialCoordinate(mesh)
    target = fc.Tracking(state=x[0] * x[1] ** 2)
    problem = fc.Problem(fc.Elliptic(mesh), target, fc.Control(space="constant", tv=1e-4, upper=15))
    solution = problem.solve(kkt=kkt)
    levels = np.unique(gathered(solution.control)[1])
    assert 1 < len(levels) < 12
    assert np.diff(levels).min() > 1e-3
    assert gathered(problem.simulate(solution).state)[1] == pytest.approx(gathered(solution.state)[1], abs=1e-12)
