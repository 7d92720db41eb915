"""Mixed Raviart-Thomas control against manufactured solutions."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import CASES, DIMENSIONS, WORLD, box, bump, distance, integral, on_one_rank, unstructured

import fecontrol as fc
from fecontrol.cases.case import Case
from fecontrol.cases.case_file import read_tables

FIELDS = ("state", "flux", "adjoint", "adjoint_flux", "control")


def manufactured(mesh, degree, reaction=None, advection=None, robin=0):
    """Matrix diffusion, a control weight, flux tracking, and Dirichlet and Neumann or Robin data."""
    x, dimension = ufl.SpatialCoordinate(mesh), mesh.geometry.dim
    diffusion = (2 + x[0]) * ufl.Identity(dimension) + ufl.as_matrix(0.3 * np.ones((dimension, dimension)))
    y, weight = ufl.exp(0.7 * sum(x)), 1 + x[0] / 2
    z = ufl.sin(ufl.pi * x[0] / 2) * np.prod([x[i] * (1 - x[i]) * 4 for i in range(1, dimension)])
    # At x = 1 the adjoint's condition is q . n = robin z.
    q = ufl.as_vector([ufl.sin(1 - x[0]) + robin * z, *(ufl.cos(x[0] + x[i]) for i in range(1, dimension))])
    p, u = -diffusion * ufl.grad(y), -weight * z / 0.5
    source, target, flux_target = ufl.div(p) - weight * u, y - ufl.div(q), p + ufl.inv(diffusion) * q + ufl.grad(z)
    if reaction:
        variable = ufl.variable(y)
        source, target = source + reaction(y), target - ufl.diff(reaction(variable), variable) * z
    if advection:
        source += ufl.dot(ufl.as_vector(advection), ufl.grad(y))
        flux_target += ufl.inv(diffusion) * ufl.as_vector(advection) * z
    boundary = {"all": {"dirichlet": y}, "xmax": {"neumann": robin * y - p[0], "robin": robin}}
    equation = fc.MixedElliptic(
        mesh,
        degree=degree,
        diffusion=diffusion,
        advection=advection,
        reaction=reaction,
        source=source,
        boundary=boundary,
    )
    problem = fc.Problem(equation, fc.Tracking(state=target, flux=flux_target), fc.Control(l2=0.5, weight=weight))
    return problem, dict(zip(FIELDS, (y, p, z, q, u), strict=True))


@pytest.mark.parametrize(
    ("shape", "degree"),
    [("interval", 1), ("triangle", 2), ("quadrilateral", 1), ("tetrahedron", 1), ("hexahedron", 0)],
)
def test_all_five_fields_converge_at_rate_k_plus_one(shape, degree):
    levels = [8, 16] if DIMENSIONS[shape] < 3 else [[4, 8], [3, 5]][degree]
    study = fc.convergence_study(lambda cells: manufactured(box(shape, cells), degree), levels)
    for name in FIELDS:
        assert study.rates(name)[-1] > degree + 0.85, name
    for name in "flux", "adjoint_flux":
        assert study.rates(name, "Hdiv")[-1] > degree + 0.85, name
    assert study.rates("state")[-1] < degree + 1.2


def test_reaction_advection_and_robin_data_keep_the_rate():
    study = fc.convergence_study(
        lambda n: manufactured(box("triangle", n), 1, lambda y: ufl.sinh(y / 2), [2.0, -1.0], 3.0), [8, 16]
    )
    assert min(study.rates(name)[-1] for name in FIELDS) > 1.9


@pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (3, 1)])
def test_hybridisation_solves_the_assembled_system(dimension, degree):
    mesh = unstructured(dimension, 3)
    equation = fc.MixedElliptic(mesh, degree=degree, source=1.0)

    def residual(state, u, test):
        (p, y), (v, w) = ufl.split(state), ufl.split(test)
        return (y * ufl.div(v) - ufl.dot(p, v) + (ufl.div(p) - u - 1) * w) * ufl.dx

    control = fc.Control(l2=1e-2, upper=1.0)
    hybrid = fc.Problem(equation, fc.Tracking(state=0.2), control).solve()
    assembled = fc.Problem(
        fc.Equation(equation.space, residual),
        lambda s, u: (s[dimension] - 0.2) ** 2 / 2 * ufl.dx,
        fc.Control(l2=1e-2, upper=1.0),
    ).solve()
    assert hybrid.objective == pytest.approx(assembled.objective, rel=1e-9)
    assert distance(hybrid.flux, ufl.split(assembled.state)[0], mesh) < 1e-8


def paper_study(name, space):
    def build(level):
        case = Case(read_tables(CASES / f"{name}.toml", [f"control.space={space}"]), WORLD, space=level)
        return case.problem, case.exact

    return fc.convergence_study(build, range(2))


@pytest.mark.parametrize("name", ["mixed-semilinear-1", on_one_rank("mixed-semilinear-2")])
@pytest.mark.one_rank
def test_superconvergence_and_maximum_norm_rates(name):
    constant, linear = paper_study(name, "constant"), paper_study(name, "linear")
    assert constant.rates("control")[-1] == pytest.approx(1, abs=0.03)
    for field in "projected_control", "postprocessed_control":
        assert constant.rates(field)[-1] == pytest.approx(2, abs=0.12)
    for field in "control", "state", "adjoint":
        assert linear.rates(field, "Linf")[-1] == pytest.approx(2, abs=0.1)


def bounded(cells, space, boxed):
    """u = clip(shift - z) with the shift 0.3, which a bound on the integral enforces."""
    mesh = box("triangle", cells)
    y, z = bump(mesh), bump(mesh, 2)
    u = ufl.max_value(-0.2, ufl.min_value(0.3 - z, 0.8)) if boxed else 0.3 - z
    bounds = {"lower": -0.2, "upper": 0.8} if boxed else {}  # symmetric about the shift, so the integral is 0.3
    equation = fc.MixedElliptic(mesh, degree=1, source=2 * ufl.pi**2 * y - u)
    control = fc.Control(space=space, l2=1, integral_lower=0.3, integral_upper=5, **bounds)
    return fc.Problem(equation, fc.Tracking(state=y - 8 * ufl.pi**2 * z), control), {"control": u, "state": y}


@pytest.mark.parametrize(
    ("space", "rate", "boxed"),
    [("constant", 0.9, True), ("linear", 1.3, True), ("variational", 1.8, True), ("variational", 1.8, False)],
)
def test_an_integral_bound_that_binds(space, rate, boxed):
    study = fc.convergence_study(lambda cells: bounded(cells, space, boxed), [12, 24, 48])
    assert study.rates("control").mean() > rate
    for level in study.levels:
        assert level["control"]["integral"] == pytest.approx(0.3, rel=1e-11)
        assert level["iterations"] <= study.levels[0]["iterations"] + 1
        if boxed:
            assert (level["control"]["min"], level["control"]["max"]) == (-0.2, 0.8)


@pytest.mark.one_rank
def test_newton_steps_do_not_grow_under_refinement():
    steps = []
    for cells in 16, 32, 64:
        mesh = box("triangle", cells)
        equation = fc.MixedElliptic(mesh, degree=1, reaction=lambda y: y**3)
        solution = fc.Problem(
            equation, fc.Tracking(state=bump(mesh)), fc.Control(l2=1e-4, lower=0, upper=15, integral_upper=6)
        ).solve()
        assert integral(solution.control, mesh, degree=10) == pytest.approx(6, rel=1e-9)
        steps.append(solution.iterations)
    assert max(steps) <= steps[0] + 1


@pytest.mark.quick
def test_fields_are_dolfinx_objects_and_conserve_mass():
    mesh = box("triangle", 6)
    solution = fc.Problem(
        fc.MixedElliptic(mesh, degree=0), fc.Tracking(state=1.0), fc.Control(space="constant", l2=1e-2)
    ).solve()
    assert all(isinstance(getattr(solution, name), dolfinx.fem.Function) for name in FIELDS)
    assert distance(ufl.div(solution.flux), solution.control, mesh) < 1e-8
    assert distance(solution.control, -solution.adjoint / 1e-2, mesh) < 1e-12
