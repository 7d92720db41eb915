"""Large 3D systems of users' own equations get multigrid. Here the sizes at which they do are set to zero."""

import basix.ufl
import dolfinx
import pytest
import ufl
from inputs import lagrange, stiffness
from support import box, on_one_rank, unstructured

import fecontrol as fc
from fecontrol.linalg import costs, iterative

CLAMPED = {"xmin": {"dirichlet": [0, 0, 0]}}


def elastic(mesh, boundary=CLAMPED, softening=0.0):
    """Steel, in SI units."""
    softening = dolfinx.fem.Constant(mesh, softening)

    def residual(y, u, v):
        stress = 1.6e11 * ufl.sym(ufl.grad(y)) + 1.2e11 * ufl.div(y) * ufl.Identity(3)
        return (ufl.inner(stress, ufl.grad(v)) - ufl.dot(softening * y + u, v)) * ufl.dx

    return fc.Equation(lagrange(mesh, 1, (3,)), residual, boundary=boundary)


def flow(mesh, null_space=0):
    """Water in a closed box, with a drift. The pressure comes first, and the matrix is not symmetric."""

    def residual(y, u, v):
        (pressure, velocity), (q, w) = ufl.split(y), ufl.split(v)
        viscous = 1e-3 * (stiffness(velocity, w) + ufl.dot(velocity.dx(0), w))
        return (viscous - pressure * ufl.div(w) + q * ufl.div(velocity) - ufl.dot(u, w)) * ufl.dx

    elements = [
        basix.ufl.element("Lagrange", "tetrahedron", 1),
        basix.ufl.element("Lagrange", "tetrahedron", 2, shape=(3,)),
    ]
    space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    return fc.Equation(space, residual, boundary={"all": {"component": 1}}, null_space=null_space)


def problem(equation, l2):
    x = ufl.SpatialCoordinate(equation.mesh)

    def misfit(y, u):
        return (y[len(y) - 1] - 1e-3 * x[0]) ** 2 * ufl.dx

    return fc.Problem(equation, misfit, fc.Control(space="constant", shape=(3,), l2=l2))


@pytest.fixture
def iterate(monkeypatch):
    """Calling it turns multigrid on, and returns the list that takes the count of each solve."""
    counts, solve = [], iterative.Iteration.solve

    def counted(self, *arguments):
        result = solve(self, *arguments)
        counts.append(self.ksp.getIterationNumber())
        return result

    def turn_on():
        monkeypatch.setattr(costs.Estimates, "multigrid_of_fields", lambda self, split: costs.Cost(0, 0))
        monkeypatch.setattr(costs.Estimates, "mumps", costs.Cost(1e12, 1e6))
        monkeypatch.setattr(iterative.Iteration, "solve", counted)
        return counts

    return turn_on


@pytest.mark.parametrize(("equation", "l2", "most"), [(elastic, 1e-22, 40), (flow, 1.0, 100)])
def test_multigrid_finds_the_optimum_of_the_factorisation(equation, l2, most, iterate):
    mesh = unstructured(3, 4) if equation is elastic else box("tetrahedron", 3)
    expected = problem(equation(mesh), l2).solve().objective
    counts = iterate()
    assert problem(equation(mesh), l2).solve().objective == pytest.approx(expected, rel=1e-9)
    assert 0 < max(counts) < most


@pytest.mark.one_rank
def test_the_count_for_elasticity_stays_level(iterate):
    counts = iterate()
    for cells in 6, 14:
        problem(elastic(box("tetrahedron", cells)), 1.0).simulate([0, 0, 1e5])
    assert max(counts) < 1.4 * counts[0]


@pytest.mark.one_rank
def test_a_free_pressure_is_left_to_the_factorisation(iterate):
    counts = iterate()
    mesh = box("tetrahedron", 3)
    undeclared = problem(flow(mesh, null_space=None), 1.0).solve().objective
    assert not counts
    assert undeclared == pytest.approx(problem(flow(mesh), 1.0).solve().objective, rel=1e-9)


@pytest.mark.parametrize("boundary", [on_one_rank(None), {"xmin": {"component": 0}}])
def test_so_is_a_free_motion(boundary, iterate):
    counts = iterate()
    with pytest.raises(fc.ConvergenceError, match="singular"):
        problem(elastic(box("tetrahedron", 3), boundary), 1.0).simulate([0, 0, 1e5])
    assert not counts


def test_an_indefinite_equation_is_factorised_after_all(iterate):
    mesh = box("tetrahedron", 5)
    expected = problem(elastic(mesh, softening=1e12), 1e-22).solve().objective
    iterate()
    assert problem(elastic(mesh, softening=1e12), 1e-22).solve().objective == pytest.approx(expected, rel=1e-8)
