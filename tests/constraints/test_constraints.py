"""Total variation, state bounds and flux bounds, against the same discrete problems in CVXPY."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from conic import conic_optimum
from support import box, bump, distance, from_arrays, gathered, integral, on_one_rank, unstructured

import fecontrol as fc

KINDS = {"lagrange": fc.Elliptic, "mixed": fc.MixedElliptic}
PROBLEMS = {
    "tv": ({"tv": 2e-4}, {}),
    "tv-l2-bounds": ({"tv": 1e-4, "l2": 1e-4, "lower": 0, "upper": 14}, {}),
    "tv-l1-integral": ({"tv": 1e-4, "l1": 1e-3, "integral_upper": 4}, {}),
    "state": ({"l2": 1e-4, "lower": -3, "upper": 25}, {"state_upper": 0.4, "state_lower": -0.01}),
    "flux": ({"l2": 1e-4}, {"flux_norm": 1.2}),
    "bang-bang": ({"lower": 0, "upper": 10}, {}),
    "all": ({"tv": 1e-5, "l2": 1e-5, "lower": 0}, {"state_upper": 0.35, "flux_norm": 1.2}),
}


def target(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return 4 * x[0] ** 2 * (1 - x[0]) + x[1] / 4


def solve(method, mesh, control, constraints, times=None, **options):
    equation = KINDS[method](mesh, **options)
    equation = equation if times is None else fc.Parabolic(equation, times)
    return fc.Problem(
        equation,
        fc.Tracking(state=target(mesh)),
        fc.Control(**{"space": "constant"} | control),
        fc.Constraints(**constraints),
    ).solve()


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(("dimension", "cells"), [on_one_rank(2, 7), (3, 4)])
@pytest.mark.parametrize("method", KINDS)
def test_agreement_with_cvxpy(method, dimension, cells, name):
    control, constraints = PROBLEMS[name]
    solution = solve(method, unstructured(dimension, cells), control, constraints)
    serial = unstructured(dimension, cells, MPI.COMM_SELF)
    assert solution.objective == pytest.approx(
        conic_optimum(method, serial, target(serial), degree=6, **control, **constraints), rel=1e-6
    )
    assert max(solution.summary()["constraints"].values()) < 1e-7
    for key in constraints.keys() - {"state_lower"} if name != "all" else ():
        assert gathered(solution.active_sets[key])[1].any()


@pytest.mark.parametrize("method", KINDS)
@pytest.mark.parametrize("name", ["state", "tv-l1-integral"])
def test_agreement_with_cvxpy_in_time(method, name):
    (control, constraints), times = PROBLEMS[name], [0, 0.05, 0.15, 0.2, 0.4]
    solution, serial = solve(method, unstructured(2, 5), control, constraints, times), unstructured(2, 5, MPI.COMM_SELF)
    assert solution.objective == pytest.approx(
        conic_optimum(method, serial, target(serial), times, degree=6, **control, **constraints), rel=1e-6
    )


@pytest.mark.parametrize("shape", ["quadrilateral", "hexahedron"])
def test_total_variation_of_a_layered_control_is_that_of_its_profile(shape):
    def objective(mesh):
        equation = fc.MixedElliptic(mesh, boundary={"all": {"neumann": 0}, "xmin": {"dirichlet": 0}})
        return (
            fc.Problem(
                equation,
                fc.Tracking(state=ufl.sin(5 * ufl.SpatialCoordinate(mesh)[0])),
                fc.Control(tv=1e-3),
                quadrature_degree=8,
            )
            .solve()
            .objective
        )

    assert objective(box(shape, 6)) == pytest.approx(objective(box("interval", 6)), rel=1e-6)


@pytest.mark.parametrize("times", [None, [0, 0.1, 0.3]])
@pytest.mark.parametrize("space", [on_one_rank("constant"), on_one_rank("linear"), "variational"])
def test_semilinear_state_bounds_meet_their_optimality_conditions(space, times):
    """With the multiplier's force moved into the objective, the solution must be that of the projection method."""
    mesh, control = box("triangle", 8), {"space": space, "l2": 1e-4, "lower": 0, "upper": 18}
    solution = solve("lagrange", mesh, control, {"state_upper": 0.4}, times, reaction=lambda y: 30 * y**3)
    states, densities = ([f] if times is None else f[:] for f in (solution.state, solution.multipliers["state_upper"]))
    for state, density in zip(states, densities, strict=True):
        y, m = gathered(state)[1], gathered(density)[1]
        assert y.max() < 0.4 + 1e-8
        assert m.min() >= 0
        assert (m * (0.4 - y)).max() < 1e-6
    assert m.max() > 0.05
    equation, density = fc.Elliptic(mesh, reaction=lambda y: 30 * y**3), densities[0]
    if times is not None:
        equation, density = fc.Parabolic(equation, times), ufl.conditional(fc.Time(mesh) < 0.1, *densities)
    vertices = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    relaxed = fc.Problem(
        equation, [fc.Tracking(state=target(mesh)), lambda y, u: density * y * vertices], fc.Control(**control)
    ).solve()
    assert distance(relaxed.state if times is None else relaxed.state[-1], states[-1], mesh) < (
        2e-3 if space == "variational" else 1e-6
    )


def test_total_variation_with_a_semilinear_state_beats_nearby_controls():
    mesh = box("interval", 40)
    problem = fc.Problem(
        fc.MixedElliptic(mesh, reaction=lambda y: 20 * y**3), fc.Tracking(state=bump(mesh, 2)), fc.Control(tv=1e-4)
    )
    solution = problem.solve()
    z, phi, heights = (
        gathered(solution.adjoint)[1],
        gathered(solution.multipliers["tv"])[1],
        np.diff(gathered(solution.control)[1]),
    )
    assert np.cumsum(z) / 40 == pytest.approx(phi[1:], abs=1e-10)
    assert abs(phi).max() < 1e-4 * (1 + 1e-8)
    assert phi[1:-1] @ heights == pytest.approx(1e-4 * abs(heights).sum(), rel=1e-6)


@pytest.mark.parametrize("space", ["constant", "variational"])
def test_state_bounds_with_a_bounded_boundary_control(space):
    """The state is the linear function u x, which the bound stops at u = 1/2."""
    equation = fc.Elliptic(box("triangle", 4), boundary={"all": {"neumann": 0}, "xmin": {"dirichlet": 0}})
    control = fc.Control(space=space, on="xmax", l2=0.1, lower=0)
    solution = fc.Problem(equation, fc.Tracking(state=1.0), control, fc.Constraints(state_upper=0.5)).solve()
    assert solution.objective == pytest.approx(7 / 24 + 0.0125, rel=1e-6)


def disc(rings):
    """Of radius 2, with a ring of nodes at radius 1."""
    import scipy.spatial

    angles = [
        (2 * ring / rings, 2 * np.pi * k / max(6 * ring, 1))
        for ring in range(rings + 1)
        for k in range(max(6 * ring, 1))
    ]
    points = np.array([(r * np.cos(angle), r * np.sin(angle)) for r, angle in angles])
    return from_arrays(points, scipy.spatial.Delaunay(points).simplices)


@pytest.mark.parametrize("method", KINDS)
@pytest.mark.one_rank
def test_convergence_to_the_known_solution_with_a_gradient_bound(method):
    """y = y_d solves the equation for u = -1 inside the unit circle, and its slope reaches 1/2 there alone.

    Any feasible state sends a flux of at most pi through that circle, so the integral of u inside is at most -pi.
    By Cauchy and Schwarz the cost is then at least pi/2, which this pair attains with no tracking error.
    """

    def build(rings):
        mesh = disc(rings)
        r = ufl.sqrt(ufl.dot(*[ufl.SpatialCoordinate(mesh)] * 2))
        inside, y = (
            ufl.conditional(r < 1, 1, 0),
            ufl.conditional(r < 1, 1 / 4 + np.log(2) / 2 - r**2 / 4, ufl.ln(2 / r) / 2),
        )
        control, bound = fc.Control(space="constant", l2=1, lower=-2, upper=2), fc.Constraints(flux_norm=0.5)
        return fc.Problem(KINDS[method](mesh, source=2 * inside), fc.Tracking(state=y), control, bound), {
            "state": y,
            "control": -inside,
        }

    study = fc.convergence_study(build, [8, 16, 32])
    misses = [abs(level["objective"] - np.pi / 2) for level in study.levels]
    assert misses[2] < misses[1] / 1.7 < misses[0] / 1.7**2
    assert misses[2] < 0.08 * np.pi / 2
    assert study.rates("state").mean() > 0.85
    assert study.rates("control").mean() > 0.4


@pytest.mark.parametrize("method", KINDS)
@pytest.mark.parametrize(
    ("control", "constraints", "culprit"),
    [
        ({"lower": 10}, {"state_upper": 0.3}, "state_upper"),
        ({"lower": 10, "tv": 1e-3}, {"flux_norm": 0.5}, "flux_norm"),
    ],
)
@pytest.mark.parametrize("reaction", [None, lambda y: y**3])
def test_an_infeasible_problem_says_so(method, control, constraints, culprit, reaction):
    with pytest.raises(fc.InfeasibleError, match=f"infeasible.*control.lower.*{culprit}") as failure:
        solve(method, box("triangle", 8), control | {"l2": 1e-3}, constraints, reaction=reaction)
    assert failure.value.solution.summary()["status"] == "infeasible"


def test_boundary_data_outside_the_state_bounds_are_infeasible():
    with pytest.raises(fc.InfeasibleError, match=r"boundary data violate constraints\.state_lower"):
        solve("lagrange", box("triangle", 4), {"l2": 1.0}, {"state_lower": 0.1})


@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_the_units_do_not_matter(scale):
    def optimum(scale):
        mesh = box("triangle", 8)
        goal, bounds = (
            dolfinx.fem.Constant(mesh, scale) * bump(mesh),
            fc.Constraints(state_upper=0.5 * scale, flux_norm=2 * scale),
        )
        return fc.Problem(
            fc.Elliptic(mesh), fc.Tracking(state=goal), fc.Control(tv=1e-4 * scale, lower=0, upper=1e20), bounds
        ).solve()

    assert optimum(scale).objective / scale**2 == pytest.approx(optimum(1.0).objective, rel=1e-7)


def test_bounds_that_never_bind_change_nothing():
    mesh = box("triangle", 8)
    bounded, free = (solve("lagrange", mesh, {"l2": 1e-3}, bounds) for bounds in ({"state_upper": 100.0}, {}))
    assert bounded.objective == pytest.approx(free.objective, rel=1e-8)
    assert integral(bounded.active_sets["state_upper"], mesh) == 0


@pytest.mark.parametrize("control", [{"l2": 1e-3, "tv": 1.0}, {"l1": 1.0}, {"l2": 1e-12, "lower": 0}])
def test_an_optimum_without_any_control_is_found_at_once(control):
    problem = fc.Problem(
        fc.Elliptic(box("triangle", 4)),
        fc.Tracking(state=0),
        fc.Control(space="constant", **control),
        fc.Constraints(state_upper=0.3),
    )
    solution = problem.solve()
    assert (solution.objective, solution.iterations) == (0, 0)


@pytest.mark.parametrize("tv", [0.2, 1e3])
def test_a_heavy_total_variation_leaves_the_best_constant(tv):
    """The constant is that of one actuator, with its cost scaled by the domain's length of one."""
    mesh = box("interval", 60)
    equation, goal = fc.MixedElliptic(mesh), fc.Tracking(state=lambda x: 1e-3 * np.sin(2 * x[0]))
    plateau = fc.Problem(equation, goal, fc.Control(l2=1e-11, tv=tv), fc.Constraints(state_upper=1)).solve()
    constant = fc.Problem(equation, goal, fc.Control(l2=1e-11, actuators=[1])).solve()
    assert gathered(plateau.control)[1] == pytest.approx(constant.amplitudes[0], rel=1e-6)
