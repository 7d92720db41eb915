"""Every demo runs, and its result is checked.

A check is independent where it uses a paper's figure, a rate from theory or a computation without fecontrol.
A figure that is marked as pinned is our own earlier output: it shows a change, not that the result is right.
"""

import runpy

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from support import ROOT, WORLD, distance, gathered, integral

from fecontrol.cases.case import Case
from fecontrol.cases.case_file import read_tables

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@pytest.fixture
def demo(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    monkeypatch.syspath_prepend(ROOT / "demos")

    def run(name):
        variables = runpy.run_path(ROOT / "demos" / f"{name}.py")
        WORLD.barrier()
        assert list(shared_path.rglob("*.png"))
        return variables

    return run


def poisson(load, mesh):
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    wall = dolfinx.fem.locate_dofs_topological(space, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    forms = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx, load * v * ufl.dx(degree=8)
    bcs = [dolfinx.fem.dirichletbc(0.0, wall, space)]
    return dolfinx.fem.petsc.LinearProblem(*forms, bcs=bcs, petsc_options_prefix="check_", petsc_options=DIRECT).solve()


@pytest.mark.one_rank
def test_poisson(demo):
    solution = demo("poisson")["solution"]
    assert solution.objective == pytest.approx(0.00479414824, rel=1e-4)  # two peers' value for a constant control
    assert distance(poisson(solution.control, solution.mesh), solution.state, solution.mesh) < 1e-8


@pytest.mark.one_rank
def test_mixed_linear(demo):
    """The errors are those of samples/expected, which were computed without DOLFINx."""
    for degree, study in enumerate(demo("mixed_linear")["studies"]):
        assert study.errors("state")[-1] == pytest.approx([0.01636137799, 0.0001555246108][degree], rel=1e-5)


@pytest.mark.one_rank
@pytest.mark.thorough
def test_mixed_semilinear(demo):
    study = demo("mixed_semilinear")["constant"]
    assert study.errors("postprocessed_control")[-1] == pytest.approx(3.1111e-4, rel=1e-3)  # the paper's Table 1


@pytest.mark.one_rank
@pytest.mark.thorough
def test_heat_convergence(demo):
    studies = demo("heat_convergence")["studies"]
    for space in "constant", "linear", "variational":
        assert [studies[variable, space].rates("state")[-1] for variable in "kh"] == pytest.approx([1, 2], abs=0.12)


@pytest.mark.one_rank
@pytest.mark.thorough
def test_bounded_variation(demo):
    slopes = demo("bounded_variation")["slopes"]
    assert slopes["bv-1"][:4] == pytest.approx([1.28, 0.64, 1.00, 0.93], abs=0.01)  # pinned; the paper has others
    assert slopes["bv-2"][:4] == pytest.approx([0.90, 0.47, 0.98, 0.95], abs=0.1)  # the paper's Table 2


@pytest.mark.one_rank
@pytest.mark.thorough
def test_derivative_bounds(demo):
    variables = demo("derivative_bounds")
    ours, theirs = (
        np.array(variables["measured"]["derivative-2"]),
        np.array(variables["TABLES"]["derivative-2"]["rows"]),
    )
    assert ours[:, [0, 2, 3]] == pytest.approx(theirs[:, [0, 2, 3]], rel=1e-5)


@pytest.mark.one_rank
def test_flow_control(demo):
    """Solved again with DOLFINx's own Newton method, the objective is the same, and stationary in the force's size."""
    variables = demo("flow_control")
    solution, space, mesh = (variables[name] for name in ("solution", "space", "mesh"))
    state, size = solution.state.copy(), dolfinx.fem.Constant(mesh, 1.0)
    inflow = dolfinx.fem.Function(space.sub(0).collapse()[0])
    inflow.interpolate(lambda x: [4 * x[1] * (1 - x[1]), 0 * x[1]])
    dofs = dolfinx.fem.locate_dofs_geometrical(
        (space.sub(0), inflow.function_space), lambda x: (x[0] < 1e-9) | (abs(x[1] - 0.5) > 0.4999)
    )
    flow = dolfinx.fem.petsc.NonlinearProblem(
        variables["navier_stokes"](state, size * solution.control, ufl.TestFunction(space)),
        state,
        bcs=[dolfinx.fem.dirichletbc(inflow, dofs, space.sub(0))],
        petsc_options_prefix="flow_",
        petsc_options=DIRECT | {"snes_atol": 1e-12},
    )
    cost = dolfinx.fem.form(
        variables["speed_in_lower_half"](state, None)
        + 0.01 * size**2 * ufl.inner(solution.control, solution.control) * ufl.dx
    )
    values = []
    for size.value in 1.0, 0.999, 1.001:
        flow.solve()
        values.append(WORLD.allreduce(dolfinx.fem.assemble_scalar(cost)))
    assert values[0] == pytest.approx(solution.objective, rel=1e-8)
    assert values[1] - values[0] == pytest.approx(values[2] - values[0], rel=0.01)
    assert values[1] > values[0]


@pytest.mark.one_rank
def test_diffusion_identification(demo):
    variables = demo("diffusion_identification")
    assert distance(variables["solution"].control, variables["truth"], variables["mesh"]) < 2e-3


@pytest.mark.one_rank
def test_sparse_actuators(demo):
    variables = demo("sparse_actuators")
    mesh, control = variables["mesh"], variables["solution"].control
    means = dolfinx.fem.Function(control.function_space)
    means.interpolate(
        dolfinx.fem.Expression(poisson(poisson(control, mesh) - variables["target"], mesh), np.array([[1 / 3, 1 / 3]]))
    )
    z, u = gathered(means)[1], gathered(control)[1]
    assert u == pytest.approx(np.clip((np.clip(z, -3e-3, 3e-3) - z) / 1e-5, -40, 40), abs=1e-4)
    assert 0.8 < np.mean(u == 0) < 0.95


@pytest.mark.one_rank
def test_source_recovery(demo):
    variables = demo("source_recovery")
    mesh, truth = variables["mesh"], variables["truth"]
    assert integral(abs(variables["solution"].control - truth), mesh) < 0.03 * integral(truth, mesh)


@pytest.mark.one_rank
def test_temperature_cap(demo):
    solution = demo("temperature_cap")["solution"]
    assert max(gathered(y)[1].max() for y in solution.state) == pytest.approx(1.5, abs=1e-7)


@pytest.mark.one_rank
def test_corner_flux(demo):
    variables = demo("corner_flux")
    peaks = []
    for solution in variables["free"], variables["solution"]:
        means = dolfinx.fem.Function(dolfinx.fem.functionspace(solution.mesh, ("DG", 0, (2,))))
        means.interpolate(solution.flux)
        peaks.append(np.linalg.norm(gathered(means)[1], axis=1).max())
    assert peaks[0] > 2
    assert peaks[1] == pytest.approx(1.2, rel=1e-7)


@pytest.mark.one_rank
def test_adaptive_corner(demo):
    variables = demo("adaptive_corner")
    unknowns, error = variables["adaptive"][-1]
    assert error < 1e-6
    assert unknowns < 40_000
    coarse, fine = variables["uniform"][-2:, 1]
    assert np.log2(coarse / fine) == pytest.approx(4 / 3, abs=0.02)  # twice the exponent of the singularity


@pytest.mark.one_rank
def test_thermocouples(demo):
    solution = demo("thermocouples")["solution"]
    for name, truth in {"k": 54, "slope": 0.0333, "h": 3000}.items():
        error = solution.standard_errors[name]
        assert error < 0.01 * truth
        assert abs(solution.controls[name] - truth) < 3 * error


@pytest.mark.one_rank
def test_pollution(demo):
    variables = demo("pollution")
    truth = [10 * (outfall == (150, 120)) for outfall in variables["outfalls"]]
    assert variables["solution"].amplitudes == pytest.approx(truth, abs=0.15)


@pytest.mark.one_rank
def test_the_heated_part_balances_its_energy():
    step, room = 240, 293.15
    case = Case(read_tables(ROOT / "demos/part/heating.toml", ["time.steps=5"]), WORLD)
    solution, mesh = case.problem.solve(), case.mesh

    def over(name, value):
        dimension, entities = mesh.groups[name]
        tags = dolfinx.mesh.meshtags(mesh, dimension, entities, 1)
        measure = ufl.dx if dimension == 3 else ufl.ds
        return integral(value, mesh, measure(1, domain=mesh, subdomain_data=tags))

    def loss(y):
        open_air = 10 * (y - room) + 0.8 * 5.670374e-8 * (y**4 - room**4)
        return integral(open_air, mesh, ufl.ds) + over("holes", 60 * (y - room) - open_air)

    block, clamps = solution.controls["block"], solution.controls["clamps"]
    supplied = over("top", 1.0) * block.sum() + over("ends", 1.0) * clamps.sum()
    rise = solution.state[-1] - room
    stored = over("steel", 7850 * 475 * rise) + over("copper", 8960 * 385 * rise)
    assert stored == pytest.approx(step * (supplied - sum(map(loss, solution.state))), rel=1e-7)
    assert np.abs(np.diff(clamps)).max() <= 200 * step * (1 + 1e-12)
