"""The estimate over the true error, for optima that are known."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from inputs import lagrange, stiffness
from support import WORLD, box, bump, corner, integral, on_one_rank, thorough, unstructured

import fecontrol as fc

L2 = 1e-2
CORNER_OPTIMUM = 0.991075937
"""Computed without DOLFINx; see benchmarks/references/corner.py."""


def laplacian(value):
    return ufl.div(ufl.grad(value))


def written(mesh, source, reaction, boundary):
    def residual(y, u, v):
        return (stiffness(y, v) + (reaction(y) - source - u) * v) * ufl.dx

    return fc.Equation(lagrange(mesh), residual, boundary=boundary)


def manufactured(mesh, kind, cubic=0, upper=None, **options):
    """A problem with curved boundary values, and the integrand of its optimal objective."""
    state = bump(mesh) + ufl.exp(ufl.SpatialCoordinate(mesh)[0]) / 2
    adjoint = -10 * L2 * bump(mesh)
    control = -adjoint / L2 if upper is None else ufl.min_value(-adjoint / L2, upper)
    misfit = -laplacian(adjoint) + 3 * cubic * state**2 * adjoint
    source = -laplacian(state) + cubic * state**3 - control
    reaction = (lambda y: cubic * y**3) if cubic else None
    equation = kind(mesh, source=source, reaction=reaction, boundary={"all": {"dirichlet": state}})
    problem = fc.Problem(equation, fc.Tracking(state=state - misfit), fc.Control(l2=L2, upper=upper, **options))
    return problem, (misfit**2 + L2 * control**2) / 2


def effectivity(problem, exact):
    solution = problem.solve(estimate=True)
    assert not solution.summary()["estimate"]["indicator"]
    return solution.estimate / (exact - solution.objective)


def quadratic(mesh, **data):
    return fc.Elliptic(mesh, degree=2, **data)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (fc.Elliptic, {}),
        (fc.Elliptic, {"upper": 6, "space": "constant"}),
        (fc.MixedElliptic, {"upper": 6}),
        (written, {"cubic": 1}),
        on_one_rank(fc.Elliptic, {"upper": 6}),
        thorough(fc.Elliptic, {"upper": 6, "space": "linear"}),
        thorough(fc.MixedElliptic, {"cubic": 1}),
        thorough(quadratic, {"space": "constant"}),
        thorough(quadratic, {}),
    ],
)
def test_a_smooth_optimum(kind, options):
    fine = box("triangle", 200 if "upper" in options else 16)
    exact = integral(manufactured(fine, fc.Elliptic, **options)[1], fine)
    coarse, finer = (effectivity(manufactured(unstructured(2, n), kind, **options)[0], exact) for n in (5, 16))
    assert 0.5 < coarse < 2
    assert finer == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("shape", ["interval", thorough("quadrilateral"), thorough("tetrahedron")])
def test_other_cells(shape):
    mesh = box(shape, 8)
    problem, integrand = manufactured(mesh, fc.Elliptic)
    assert effectivity(problem, integral(integrand, mesh)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("equation", "tolerance", "most"),
    [(quadratic, 1e-6, 20_000), on_one_rank(fc.Elliptic, 2e-3, 10_000), on_one_rank(fc.MixedElliptic, 3e-3, 50_000)],
)
def test_a_corner(equation, tolerance, most):
    problem = fc.Problem(equation(corner()), fc.Tracking(state=1), fc.Control(l2=1e-2, lower=0, upper=5))
    summary = problem.solve(adapt=fc.Adapt(tolerance)).summary()
    ratios = [level["estimate"] / (CORNER_OPTIMUM - level["objective"]) for level in summary["adapt"]["history"]]
    assert 0.5 < min(ratios) <= max(ratios) < 2
    assert ratios[-1] == pytest.approx(1, abs=0.15)
    assert summary["objective"] == pytest.approx(CORNER_OPTIMUM, rel=1.2 * tolerance)
    assert summary["unknowns"] < most


def in_time(cells, steps, space_degree=1, time_degree=0):
    """A problem, and its optimal objective."""
    mesh = box("interval", cells)
    t, wave = fc.Time(mesh), bump(mesh)
    state, adjoint = wave * ufl.cos(3 * t), wave * ufl.sin(2 - 2 * t)
    source = -3 * wave * ufl.sin(3 * t) + np.pi**2 * state + adjoint
    misfit = 2 * wave * ufl.cos(2 - 2 * t) + np.pi**2 * adjoint
    rod = fc.Elliptic(mesh, degree=space_degree, source=source)
    heat = fc.Parabolic(rod, np.linspace(0, 1, steps + 1), initial=wave, degree=time_degree)
    points, weights = np.polynomial.legendre.leggauss(20)
    sine, cosine = np.sin(1 - points), np.cos(1 - points)
    exact = weights @ ((2 * cosine + np.pi**2 * sine) ** 2 + sine**2) / 8
    return fc.Problem(heat, fc.Tracking(state=state - misfit), fc.Control(l2=1)), exact


@pytest.mark.parametrize("time_degree", [0, 1])
def test_the_parts_of_mesh_and_steps(time_degree):
    """Each is the error that is left when the other is made negligible."""
    problem, exact = in_time(12, 24, time_degree=time_degree)
    solution = problem.solve(estimate=True)
    estimate = solution.summary()["estimate"]
    assert estimate["error"] == pytest.approx(exact - solution.objective, rel=0.05)
    assert estimate["mesh"] == pytest.approx(exact - in_time(12, 200, 1, 1)[0].solve().objective, rel=0.05)
    assert estimate["steps"] == pytest.approx(exact - in_time(100, 24, 2, time_degree)[0].solve().objective, rel=0.1)
    assert sum(estimate["by_step"]) == pytest.approx(estimate["steps"])
    shares = solution.error_indicator / ufl.CellVolume(solution.mesh)
    assert integral(shares, solution.mesh) == pytest.approx(estimate["mesh"])


@pytest.mark.parametrize("time_degree", [0, 1])
def test_mesh_and_steps_are_adapted_together(time_degree):
    problem, exact = in_time(3, 2, time_degree=time_degree)
    solution = problem.solve(adapt=fc.Adapt(1e-4))
    estimate = solution.summary()["estimate"]
    assert solution.objective == pytest.approx(exact, rel=1e-4)
    assert len(solution.times) > 4
    assert max(abs(estimate["mesh"]), abs(estimate["steps"])) > 1e-5 * exact


def target(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return fc.Tracking(state=ufl.exp(x[0]) * x[1])


def radiating(mesh, degree):
    """In SI units, with an offset."""
    air = {"neumann": 20 * 293, "robin": 20, "reaction": lambda y: 5.67e-8 * (y**4 - 293**4)}
    plate = fc.Elliptic(mesh, degree=degree, diffusion=50, source=1e3, boundary={"all": air})
    heater = fc.Control(on="xmax", l2=1e-6, lower=0, space="constant" if degree == 1 else None)
    return fc.Problem(plate, fc.Tracking(state=300 + 10 * ufl.SpatialCoordinate(mesh)[0] ** 2), heater)


def tiny_cost(mesh, degree):
    control = fc.Control(l2=1e-7, lower=0, upper=25)
    return fc.Problem(fc.Elliptic(mesh, degree=degree), fc.Tracking(state=bump(mesh) ** 2), control)


def driven(mesh, degree):
    plate = fc.Elliptic(mesh, degree=degree, source=5, boundary={"all": {"dirichlet": fc.Symbol(mesh, "wall")}})
    wall = fc.Control(l2=1e-2, h1=1e-2, space="linear" if degree == 1 else "quadratic")
    return fc.Problem(plate, target(mesh), {"wall": wall, "load": fc.Control(space="scalar", l2=1)})


def in_a_coefficient(mesh, degree):
    plate = fc.Elliptic(mesh, degree=degree, source=10, reaction=lambda y: fc.Symbol(mesh, "c") * y)
    return fc.Problem(plate, target(mesh), {"c": fc.Control(l2=1e-3, space="constant" if degree == 1 else "linear")})


def fit(mesh, degree):
    plate = fc.Elliptic(mesh, degree=degree, source=10, diffusion=fc.Symbol(mesh, "k"))
    return fc.Problem(plate, target(mesh), {"k": fc.Control(space="scalar", start=1)})


def enclosed_flow(mesh, degree):
    velocity = basix.ufl.element("Lagrange", "triangle", degree + 1, shape=(2,))
    element = basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", degree)])

    def residual(state, u, test):
        (y, p), (v, q) = ufl.split(state), ufl.split(test)
        return (stiffness(y, v) - p * ufl.div(v) - q * ufl.div(y) - ufl.dot(u, v)) * ufl.dx

    def misfit(state, u):
        difference = ufl.split(state)[0] - ufl.curl(bump(mesh) ** 2)
        return ufl.inner(difference, difference) * ufl.dx

    walls = {"all": {"dirichlet": [0, 0], "component": 0}}
    flow = fc.Equation(dolfinx.fem.functionspace(mesh, element), residual, boundary=walls, null_space=1)
    return fc.Problem(flow, misfit, fc.Control(shape=(2,), l2=1e-3))


@pytest.mark.parametrize(
    "build", [radiating, driven, on_one_rank(fit), *map(thorough, (tiny_cost, in_a_coefficient, enclosed_flow))]
)
def test_against_a_much_finer_solve(build):
    reference = build(box("triangle", 32), 2).solve().objective
    assert effectivity(build(unstructured(2, 8), 1), reference) == pytest.approx(1, abs=0.15)


def test_a_simulation():
    """For -y'' = 1, the integral of y^2 is 1/120."""
    problem = fc.Problem(fc.Elliptic(box("interval", 8)), lambda y, u: y**2 * ufl.dx, fc.Control())
    solution = problem.simulate(1, estimate=True)
    assert solution.objective + solution.estimate == pytest.approx(1 / 120, rel=1e-8)


def test_with_a_state_bound_it_is_called_an_indicator_and_still_has_the_multiplier(capfd):
    def capped(mesh, degree):
        cap = fc.Constraints(state_upper=0.4)
        return fc.Problem(fc.Elliptic(mesh, degree=degree), target(mesh), fc.Control(l2=1e-3), cap)

    reference = capped(box("triangle", 24), 2).solve().objective
    solution = capped(unstructured(2, 8), 1).solve(estimate=True)
    assert solution.summary()["estimate"]["indicator"]
    assert ("as an indicator only" in capfd.readouterr().err) == (WORLD.rank == 0)
    assert solution.estimate == pytest.approx(reference - solution.objective, rel=0.2)


@pytest.mark.one_rank
def test_with_a_total_variation_it_is_called_an_indicator():
    problem = fc.Problem(fc.Elliptic(box("interval", 20)), fc.Tracking(state=1), fc.Control(tv=1e-4))
    assert problem.solve(estimate=True).summary()["estimate"]["indicator"]


def test_it_is_stored_and_shown(shared_path):
    solution = manufactured(unstructured(2, 5), fc.Elliptic)[0].solve(estimate=True)
    solution.save(shared_path)
    loaded = fc.load(shared_path)
    assert loaded.estimate == solution.estimate
    assert integral(loaded.error_indicator / ufl.CellVolume(loaded.mesh), loaded.mesh) == pytest.approx(loaded.estimate)
    assert 'Name="error_indicator"' in next(shared_path.rglob("*.pvtu")).read_text()


@pytest.mark.one_rank
def test_what_has_no_estimate():
    rod = box("interval", 4)
    problem = fc.Problem(fc.Elliptic(rod), fc.Tracking(state=1), fc.Control(l2=1))
    assert (problem.solve().estimate, problem.solve().error_indicator) == (None, None)
    with pytest.raises(fc.InputError, match="expected true or false"):
        problem.solve(estimate="yes")
    with pytest.raises(fc.InputError, match="there is no objective"):
        fc.Problem(fc.Elliptic(rod)).simulate(estimate=True)
    with pytest.raises(fc.InputError, match="hermite"):
        fc.Problem(fc.Hermite(rod), fc.Tracking(state=1), fc.Control(l2=1)).solve(estimate=True)
