"""`Solution.at` gives the values of any field at any points, on any number of ranks."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import WORLD, box, on_one_rank, unstructured

import fecontrol as fc

RANDOM = np.random.default_rng(3)


def parabola(x):
    return 293.15 + x[0] * (1 - x[0]) + 2 * x[len(x) - 1]


@pytest.mark.parametrize("shape", ["interval", "quadrilateral", "tetrahedron"])
def test_a_state_that_its_space_holds_is_exact_at_any_point(shape):
    mesh = unstructured(3, 3) if shape == "tetrahedron" else box(shape, 4)
    if shape == "quadrilateral":
        x = mesh.geometry.x
        x[:, 0] += 0.3 * x[:, 0] * (1 - x[:, 0]) * (x[:, 1] - 0.5)
    dimension = mesh.geometry.dim
    walls = {"all": {"dirichlet": parabola(ufl.SpatialCoordinate(mesh))}}
    solution = fc.Problem(fc.Elliptic(mesh, degree=2, source=2, boundary=walls)).simulate()
    points = np.vstack([RANDOM.random((20, dimension)), np.zeros(dimension), np.full(dimension, 0.5)])
    assert solution.at(points) == pytest.approx(parabola(points.T), abs=1e-6)
    fluxes = solution.at(points, "flux")
    assert fluxes.shape == (22, dimension)
    if dimension == 3:
        assert fluxes[:, 0] == pytest.approx(2 * points[:, 0] - 1, abs=1e-5)


def test_each_rank_gets_its_own_points():
    solution = fc.Problem(fc.Elliptic(box("interval", 8), source=8)).simulate()
    points = np.array([0.875, 0.125, 0.875, 0.5])[WORLD.rank :]
    assert solution.at(points) == pytest.approx(4 * points * (1 - points))


@pytest.mark.parametrize("degree", [0, on_one_rank(1)])
def test_a_variational_control_keeps_its_kinks_in_time_and_when_loaded(degree, shared_path):
    heat = fc.Parabolic(fc.Elliptic(box("interval", 5)), [0, 0.1, 0.3], degree=degree)
    solution = fc.Problem(heat, fc.Tracking(state=1), fc.Control(l2=1e-2, upper=4)).solve()
    points = np.linspace(0, 1, 41)
    controls = solution.at(points, "control")
    assert controls.shape == (len(solution.instants), 41)
    assert controls == pytest.approx(np.minimum(-solution.at(points, "adjoint") / 1e-2, 4), abs=1e-6)
    assert 0 < np.mean(controls == 4) < 1
    solution.save(shared_path)
    assert fc.load(shared_path).at(points, "control") == pytest.approx(controls)


def test_a_boundary_control_has_values_on_its_facets_alone(shared_path):
    mesh = unstructured(3, 3)
    equation = fc.Elliptic(mesh, boundary={"zmax": {"neumann": 0}})
    solution = fc.Problem(equation, fc.Tracking(state=1), fc.Control(on="zmax", l2=0.1)).solve()
    points = np.column_stack([RANDOM.random((9, 2)), np.ones(9)])
    expected = -solution.at(points, "adjoint") / 0.1
    assert solution.at(points, "control") == pytest.approx(expected, abs=1e-7)
    solution.save(shared_path)
    assert fc.load(shared_path).at(points, "control") == pytest.approx(expected, abs=1e-7)
    with pytest.raises(fc.InputError, match=r"\(0.5, 0.5, 0.9\) does not lie on the facets"):
        solution.at([[0.5, 0.5, 0.9]], "control")


@pytest.mark.parametrize("size", [1e-6, 1e-9])
def test_a_tiny_part(size):
    mesh = unstructured(3, 3)
    mesh.geometry.x[:] *= size
    walls = {"all": {"dirichlet": ufl.SpatialCoordinate(mesh)[0] / size}}
    points = RANDOM.random((20, 3))
    assert fc.Problem(fc.Elliptic(mesh, boundary=walls)).simulate().at(size * points) == pytest.approx(points[:, 0])


def test_a_small_part_far_from_the_origin():
    mesh = dolfinx.mesh.create_interval(WORLD, 8, [5e3, 5e3 + 1e-3])
    solution = fc.Problem(fc.Elliptic(mesh, source=8e6)).simulate()
    assert solution.at([5e3 + 5e-4, 5e3 + 1e-3 / 16]) == pytest.approx([1, 7 / 32], rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(([1.5],), "0.5 outside the mesh"), (([[0, 1]],), "1 finite coordinates"), (([0.5], "stat"), "state")],
)
def test_wrong_points_and_names_are_refused(arguments, message):
    solution = fc.Problem(fc.Elliptic(box("interval", 8), source=8)).simulate()
    with pytest.raises(fc.InputError, match=message):
        solution.at(*arguments)
