"""Steps on two levels find the optimum of the mesh itself, with a few solves on it."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import WORLD, box, bump, on_one_rank, unstructured

import fecontrol as fc
from fecontrol.optimization.newton import nested

BOUNDS = {"lower": 0, "upper": 15}


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(nested, "LEAST_UNKNOWNS", 0)


def poisson(mesh=None, degree=1, **control):
    mesh = mesh or box("triangle", 96)
    control = {"l2": 1e-4} | BOUNDS | control
    return fc.Problem(fc.Elliptic(mesh, degree=degree), fc.Tracking(state=bump(mesh)), fc.Control(**control))


def steel_plate():
    """In SI units with an offset, far from the origin, and with two controls, one of them steady."""
    mesh = dolfinx.mesh.create_rectangle(WORLD, [[100, 0], [100.4, 0.2]], [96, 48], dolfinx.mesh.CellType.quadrilateral)
    plate = fc.Elliptic(mesh, diffusion=45, capacity=3.6e6, boundary={"all": {"robin": 25, "neumann": 25 * 293.15}})
    target = fc.Tracking(state=293.15 + fc.Time(mesh) / 30, final_state=313.15)
    controls = {
        "heater": fc.Control(space="constant", on=lambda x: x[0] < 100.2, l2=1e-9, lower=0, upper=1.5e5),
        "edge": fc.Control(space="scalar", on="xmax", steady=True, l2=1e-6),
    }
    return fc.Problem(fc.Parabolic(plate, [0, 100, 200, 400, 600], initial=293.15), target, controls)


def with_control_in_the_objective():
    problem = poisson(space="constant")
    target = bump(problem.equation.mesh)
    problem.objective = lambda y, u: ((y - target) ** 2 / 2 + 1e-3 * y * u) * ufl.dx
    return problem


def convected():
    problem = poisson(space="linear")
    problem.equation.advection = [8, 3]
    return problem


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(lambda: poisson(space="constant"), marks=pytest.mark.quick, id="constant"),
        on_one_rank(lambda: poisson(l1=1e-4, integral_upper=6), id="variational"),
        on_one_rank(lambda: poisson(box("triangle", 48), degree=2, lower=None, upper=None), id="quadratic"),
        steel_plate,
        on_one_rank(with_control_in_the_objective),
        on_one_rank(convected),
        pytest.param(lambda: poisson(fc.refine(unstructured(2, 24), 2), space="constant"), id="refined"),
    ],
)
def test_the_optimum_is_that_of_the_mesh_itself(build):
    problem = build()
    solution = problem.solve()
    reference = problem.solve(kkt="reduced")
    assert {row["method"] for row in solution.history} == {"two levels"}
    assert solution.objective == pytest.approx(reference.objective, rel=2e-9)
    assert solution.summary()["pde_solves"] <= 2 * solution.iterations + 1 <= 15


@pytest.mark.one_rank
def test_a_finer_mesh_takes_no_more_steps():
    counts = [poisson(box("triangle", cells), space="constant").solve().iterations for cells in (64, 256)]
    assert counts[1] < counts[0] <= 7


def test_a_tiny_cost_is_left_to_the_other_solvers():
    problem = poisson(box("triangle", 64), space="constant", l2=1e-8)
    solution = problem.solve()
    assert "two levels" not in {row["method"] for row in solution.history}
    assert solution.objective == pytest.approx(problem.solve(kkt="direct").objective, rel=1e-9)


def test_a_level_that_misses_the_physics_is_given_up():
    """Insulating walls of one cell's width are invisible on it."""
    mesh = box("triangle", 64)
    x = ufl.SpatialCoordinate(mesh)[0]
    walls = ufl.conditional(ufl.cos(2 * np.pi * 8 * (x - 1.5 / 64)) > np.cos(np.pi / 8), 1e-3, 1)
    problem = poisson(mesh, space="constant")
    problem.equation.diffusion = walls
    solution = problem.solve()
    assert [solution.history[index]["method"] for index in (0, -1)] == ["two levels", "reduced CG"]
    assert solution.objective == pytest.approx(problem.solve(kkt="reduced").objective, rel=1e-9)


@pytest.mark.one_rank
def test_a_good_start_is_not_spoilt():
    problem = poisson(space="constant")
    first = problem.solve()
    problem.control.l2 *= 1.001
    assert "two levels" not in {row["method"] for row in problem.solve(start=first).history}
