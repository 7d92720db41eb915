"""What carries over to an adapted mesh, where the refinement ends, and how it goes on."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from inputs import lagrange, stiffness, tagged
from support import ROOT, WORLD, box, corner, from_arrays, integral, thorough, unstructured

import fecontrol as fc
from fecontrol.fem.inheritance import inherited
from fecontrol.fem.places import locate
from fecontrol.mesh.hierarchy import Hierarchy
from fecontrol.mesh.parts import interior, midpoints
from fecontrol.mesh.subdivision import as_descendant, subdivided


def stranger(mesh):
    """The same cells, as a mesh that knows no ancestors."""
    return dolfinx.mesh.Mesh(mesh._cpp_object, ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()))


def towards_the_origin(mesh, times):
    for _ in range(times):
        distances = np.linalg.norm(midpoints(interior(mesh)), axis=0)
        mesh = subdivided(mesh, 1 * (distances < 2 * WORLD.allreduce(distances.min(initial=np.inf), min)))
    return mesh


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_functions_and_tags_lose_nothing(dimension):
    coarse = box("interval", 4) if dimension == 1 else unstructured(dimension, 2)
    fine = towards_the_origin(coarse, 3)
    elements = [basix.ufl.element("DG", coarse.basix_cell(), 0), basix.ufl.element("P", coarse.basix_cell(), 3)]
    if dimension > 1:
        elements.append(basix.ufl.element("RT", coarse.basix_cell(), 2))
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(coarse, basix.ufl.mixed_element(elements)))
    function.x.array[:] = np.random.default_rng(WORLD.rank).normal(size=len(function.x.array))
    function.x.scatter_forward()
    facets = tagged(coarse, dimension - 1, lambda x: x[0] < 1e-9)
    weighted = ufl.inner(function, function) * ufl.SpatialCoordinate(coarse)[dimension - 1]
    form = weighted * ufl.dx + function[1] * ufl.ds(1, subdomain_data=facets)
    before, after = (dolfinx.fem.assemble_scalar(dolfinx.fem.form(item)) for item in (form, inherited(form, fine)))
    assert WORLD.allreduce(after) == pytest.approx(WORLD.allreduce(before), rel=1e-9)


def test_groups_carry_over_also_to_a_mesh_whose_ancestors_must_be_found():
    coarse = fc.read_mesh(ROOT / "demos/part/part.msh")
    fine = towards_the_origin(coarse, 2)
    for mesh in fine, as_descendant(stranger(fine), coarse):
        for name in coarse.groups:
            sizes = [WORLD.allreduce(dolfinx.fem.assemble_scalar(size_of(on, name))) for on in (coarse, mesh)]
            assert sizes[1] == pytest.approx(sizes[0], rel=1e-10)
    assert Hierarchy(fine).coarsest == coarse.topology.index_map(0).size_global


def size_of(mesh, name):
    part = locate(mesh, name, name)
    kind = dolfinx.fem.IntegralType[part.integral_type]
    entities = [(1, part.integration_entities.ravel())]
    return dolfinx.fem.form(1.0 * ufl.Measure(kind.name, mesh, subdomain_id=1, subdomain_data=entities))


def test_only_a_subdivision_is_taken_for_one():
    coarse = box("triangle", 2)
    half = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [0.5, 1]], [2, 4])
    others = box("triangle", 3), box("quadrilateral", 4), box("interval", 2), half
    assert [as_descendant(mesh, coarse) for mesh in others] == [None] * 4
    assert as_descendant(stranger(towards_the_origin(coarse, 30)), coarse) is not None


def interpolated(mesh, formula, degree=1):
    function = dolfinx.fem.Function(lagrange(mesh, degree))
    function.interpolate(formula)
    return function


def built_in(mesh):
    x = ufl.SpatialCoordinate(mesh)
    left = tagged(mesh, 2, lambda x: x[0] < 0.5 + 1e-9), 1
    diffusion = {"all": interpolated(mesh, lambda x: 1 + x[0] * x[1], 2), left: dolfinx.fem.Constant(mesh, 3.0)}
    boundary = {
        (tagged(mesh, 1, lambda x: x[1] > 1 - 1e-9), 1): {"neumann": x[0], "reaction": lambda y: x[0] * y**3},
        ufl.lt(x[0], 1e-9): {"dirichlet": fc.Symbol(mesh, "wall") * x[1]},
    }
    plate = fc.Elliptic(mesh, diffusion=diffusion, source=lambda x: np.cos(3 * x[0]), boundary=boundary)
    objective = [
        fc.Tracking(state=1, on=x[1] > 0.5),
        fc.Sensors(points=[[0.3, 0.4]], values=[0.2], weight=0.1),
        fc.Composed(lambda mean: mean**2, of=lambda y, u, flux: x[0] * flux[0] * ufl.dx(mesh)),
    ]
    controls = {"wall": fc.Control(space="scalar", l2=1), "load": fc.Control(on=left, l2=1e-3, upper=4 + x[1])}
    return fc.Problem(plate, objective, controls)


def by_hand(mesh):
    space = lagrange(mesh, shape=(2,))
    top = ufl.ds(1, domain=mesh, subdomain_data=tagged(mesh, 1, lambda x: x[1] > 1 - 1e-9))
    normal = ufl.FacetNormal(mesh)

    def residual(y, u, v):
        return (stiffness(y, v) + ufl.div(y) * ufl.div(v) - u * v[0]) * ufl.dx - ufl.dot(normal, v) * top

    scalars = space.sub(0).collapse()[0]
    shear = dolfinx.fem.Function(scalars)
    shear.interpolate(lambda x: x[1])
    side = dolfinx.fem.locate_dofs_geometrical((space.sub(0), scalars), lambda x: x[0] < 1e-9)
    pin = dolfinx.fem.locate_dofs_geometrical(space, lambda x: x[1] < 1e-9)
    bcs = [dolfinx.fem.dirichletbc(shear, side, space.sub(0)), dolfinx.fem.dirichletbc(np.zeros(2), pin, space)]
    return fc.Problem(fc.Equation(space, residual, bcs=bcs), fc.Tracking(state=[0, 0]), fc.Control(l2=1e-2))


@pytest.mark.parametrize(("build", "tolerance"), [(built_in, 3e-4), (by_hand, 1e-2)])
def test_the_last_level_is_the_problem_as_one_would_write_it_there(build, tolerance):
    solution = build(box("triangle", 2)).solve(adapt=fc.Adapt(tolerance))
    assert solution.summary()["adapt"]["levels"] > 2
    assert solution.objective == pytest.approx(build(stranger(solution.mesh)).solve().objective, rel=1e-8)


def test_data_in_time_keep_their_own_steps():
    mesh = box("interval", 4)
    times = [0, 0.5, 1]
    earlier = fc.Problem(fc.Parabolic(fc.Elliptic(mesh), times), fc.Tracking(state=0), fc.Control()).simulate(1)
    sources = [interpolated(mesh, lambda x, k=k: k * x[0]) for k in (1, 5)]

    def objective(on, source, steps):
        heat = fc.Parabolic(fc.Elliptic(on, source=source), steps)
        return fc.Problem(heat, fc.Tracking(state=earlier.state, final_state=0), fc.Control(l2=1e-2))

    solution = objective(mesh, sources, times).solve(adapt=fc.Adapt(2e-2))
    assert len(solution.times) > 3
    formula = ufl.conditional(fc.Time(mesh) < 0.5, 1, 5) * ufl.SpatialCoordinate(mesh)[0]
    assert objective(solution.mesh, formula, solution.times).solve().objective == pytest.approx(solution.objective)


def test_a_jump_inside_cells_is_found():
    """With a huge cost the state is zero, and the objective half the length of the target's support."""
    mesh = box("interval", 3)
    jump = ufl.SpatialCoordinate(mesh)[0] < 2**-0.5
    solution = fc.Problem(fc.Elliptic(mesh), fc.Tracking(state=jump), fc.Control(l2=1e9)).solve(adapt=fc.Adapt(1e-5))
    assert solution.objective == pytest.approx(2**-1.5, rel=1e-3)
    assert solution.summary()["unknowns"] < 500


@pytest.mark.parametrize("edge", [0.5, 0.4])
def test_a_place_that_the_mesh_does_not_follow_draws_one_warning(edge, caplog):
    half = fc.Tracking(state=1, on=lambda x: x[0] < edge)
    fc.Problem(fc.Elliptic(box("triangle", 2)), half, fc.Control(l2=1e-3)).solve(adapt=fc.Adapt(2e-2))
    assert caplog.text.count("objective.on: its edge cuts cells") == (edge == 0.4 and WORLD.rank == 0)


def test_exact_fields_on_the_first_mesh_serve():
    mesh = box("interval", 2)
    x = ufl.SpatialCoordinate(mesh)[0]
    solution = fc.Problem(fc.Elliptic(mesh, source=2), fc.Tracking(state=0), fc.Control(l2=1e9)).solve(
        adapt=fc.Adapt(1e-4)
    )
    assert 0 < fc.error_norms(solution, state=x * (1 - x))["state"]["L2"] < 1e-4


def at_the_corner():
    return fc.Problem(fc.Elliptic(corner(), degree=2), fc.Tracking(state=1), fc.Control(l2=1e-2, lower=0, upper=5))


def test_the_levels_are_printed_and_the_limit_is_loud(capfd):
    with pytest.raises(fc.ConvergenceError, match=r"would exceed adapt\.max_unknowns") as caught:
        at_the_corner().solve(adapt=fc.Adapt(1e-8, max_unknowns=1000))
    summary = caught.value.solution.summary()
    assert (summary["converged"], summary["status"], caught.value.solution.converged) == (False, "not converged", False)
    assert 300 < summary["unknowns"] <= 1000
    lines = capfd.readouterr().err.splitlines()
    if WORLD.rank == 0:
        assert lines[0].split() == ["level", "cells", "unknowns", "objective", "estimate", "seconds"]
        assert [int(line.split()[2]) for line in lines[1:]] == [row["unknowns"] for row in summary["adapt"]["history"]]


def test_a_stored_result_is_refined_further(shared_path):
    problem = at_the_corner()
    rough = problem.solve(adapt=fc.Adapt(1e-3))
    rough.save(shared_path)
    before = [level["unknowns"] for level in rough.summary()["adapt"]["history"]]
    for start in rough, fc.load(shared_path):
        solution = problem.solve(adapt=fc.Adapt(1e-4), start=start)
        after = [level["unknowns"] for level in solution.summary()["adapt"]["history"]]
        assert after[: len(before)] == before
        assert solution.summary()["adapt"]["history"][0] == rough.summary()["adapt"]["history"][0]
        assert abs(solution.estimate) < 1e-4


@pytest.mark.parametrize("kind", [fc.Elliptic, thorough(fc.MixedElliptic)])
def test_tetrahedra_far_from_the_origin_in_si_units(kind):
    def problem(mesh, degree):
        part = kind(mesh, degree=degree, diffusion=50, boundary={"all": {"dirichlet": 293}})
        return fc.Problem(part, fc.Tracking(state=303), fc.Control(l2=1e-11, lower=0))

    mesh = unstructured(3, 3)
    mesh.geometry.x[:] = 0.05 * mesh.geometry.x + 1e3
    lowest = kind.lowest_degree
    solution = problem(mesh, lowest).solve(adapt=fc.Adapt(2e-2))
    assert solution.summary()["adapt"]["levels"] > 1
    assert solution.objective == pytest.approx(problem(solution.mesh, lowest + 1).solve().objective, rel=2e-2)


@pytest.mark.one_rank
def test_a_surface():
    points = np.array([[0, 0, 0], [1, 0, 1], [0, 1, 0], [1, 1, 1.0]])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    tilted = dolfinx.mesh.create_mesh(WORLD, np.array([[0, 1, 3], [0, 2, 3]]), domain, points)
    flat = from_arrays(points[:, :2] * [2**0.5, 1], [[0, 1, 3], [0, 2, 3]])
    problems = [fc.Problem(fc.Elliptic(mesh), fc.Tracking(state=1), fc.Control(l2=1e-2)) for mesh in (tilted, flat)]
    first, second = (problem.solve(adapt=fc.Adapt(5e-3)) for problem in problems)
    assert first.objective == pytest.approx(second.objective, rel=5e-3)
    assert integral(1.0, first.mesh) == pytest.approx(2**0.5)


@pytest.mark.parametrize(
    ("mesh", "adapt", "message"),
    [
        (lambda: box("quadrilateral", 2), lambda: fc.Adapt(1e-3), "not quadrilateral"),
        (lambda: fc.read_mesh(ROOT / "tests/samples/disk_order_2.msh"), lambda: fc.Adapt(1e-3), "curved"),
        (lambda: box("interval", 8), lambda: 1e-3, "expected Adapt"),
        (lambda: box("interval", 8), lambda: fc.Adapt(0), r"adapt\.tolerance"),
        (lambda: box("interval", 8), lambda: fc.Adapt(1e-3, 10.5), r"adapt\.max_unknowns"),
        (lambda: box("interval", 8), lambda: fc.Adapt(1e-3, 10), "the first level has 18"),
    ],
)
def test_what_is_refused(mesh, adapt, message):
    with pytest.raises(fc.InputError, match=message):
        fc.Problem(fc.Elliptic(mesh()), fc.Tracking(state=1), fc.Control(l2=1)).solve(adapt=adapt())
