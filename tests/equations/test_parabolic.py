"""cG(1)dG(0) and its relatives."""

import tracemalloc

import numpy as np
import pytest
import ufl
from support import CASES, WORLD, box, bump, integral, on_one_rank, thorough

import fecontrol as fc
from fecontrol.cases.case import Case
from fecontrol.cases.case_file import read_tables
from fecontrol.equations.solvers import SolverFactory
from fecontrol.linalg import blocks
from fecontrol.optimization import run


def heat_box(cells, steps, space):
    settings = [f"mesh.cells={cells}", f"time.steps={steps}", f"control.space={space}"]
    case = Case(read_tables(CASES / "heat-box.toml", settings), WORLD)
    return case.problem, case.exact


@pytest.mark.parametrize("space", ["constant", on_one_rank("linear"), on_one_rank("variational")])
def test_first_order_in_time(space):
    study = fc.convergence_study(lambda steps: heat_box(32, steps, space), [4, 8, 16])
    for name in "state", "adjoint", "postprocessed_control" if space == "constant" else "control":
        assert study.rates(name)[-1] == pytest.approx(1, abs=0.1), name


def steady_optimum(cells, space):
    """Constant in time, so that dG(0) makes no error and the rates in space show on a few steps."""
    mesh = box("quadrilateral", cells)
    y = z = bump(mesh)
    u = ufl.max_value(-0.7, ufl.min_value(-z, -0.2))
    equation = fc.Parabolic(fc.Elliptic(mesh, source=2 * ufl.pi**2 * y - u), [0, 0.1, 0.3], initial=y)
    objective = fc.Tracking(state=y - 2 * ufl.pi**2 * z, final_state=y - z)
    return fc.Problem(equation, objective, fc.Control(space=space, l2=1, lower=-0.7, upper=-0.2)), {
        "state": y,
        "adjoint": z,
        "control": u,
    }


@pytest.mark.parametrize(
    ("space", "rates"),
    [
        ("constant", {"control": 1, "postprocessed_control": 2}),
        ("linear", {"control": 1.5}),
        ("variational", {"control": 2}),
    ],
)
@pytest.mark.one_rank
def test_rates_in_space(space, rates):
    study = fc.convergence_study(lambda cells: steady_optimum(cells, space), [12, 24, 48, 96])
    for name, rate in (rates | {"state": 2, "adjoint": 2}).items():
        assert study.rates(name).mean() == pytest.approx(rate, abs=0.12), name


def manufactured(kind, shape, cells, insulated=False, reaction=None, **options):
    """Steps of unequal length, k ~ h^2; source, target, boundary data and a bound depend on time."""
    mesh, steps = box(shape, cells), cells**2 // 2
    t, x = fc.Time(mesh), ufl.SpatialCoordinate(mesh)
    mode = np.prod([ufl.cos(ufl.pi * coordinate) for coordinate in x]) if insulated else bump(mesh)
    y, z = ufl.exp(t) * (1 + mode), (2 - t) * mode
    upper = -0.3 - t / 4
    u = ufl.min_value(-z, upper)
    source, target = y - ufl.div(ufl.grad(y)) - u, y - mode + ufl.div(ufl.grad(z))
    if reaction:
        source, target = source + y**3 / 10, target - 0.3 * y**2 * z
    boundary = {"all": {"neumann": 0} if insulated else {"dirichlet": ufl.exp(t)}}
    stationary = kind(mesh, source=source, reaction=reaction and (lambda y: y**3 / 10), boundary=boundary, **options)
    grid = np.linspace(0, 1, steps + 1)
    equation = fc.Parabolic(stationary, grid * (1 + grid) / 2, initial=y)
    problem = fc.Problem(equation, fc.Tracking(state=target, final_state=y - z), fc.Control(l2=1, upper=upper))
    return problem, {"state": y, "adjoint": z, "control": u}


@pytest.mark.parametrize(
    ("kind", "shape", "options"),
    [
        on_one_rank(fc.Elliptic, "hexahedron", {"insulated": True}),
        (fc.Elliptic, "interval", {"reaction": True}),
        thorough(fc.MixedElliptic, "triangle", {"degree": 1, "reaction": True, "insulated": True}),
    ],
)
def test_order_k_plus_h_squared(kind, shape, options):
    study = fc.convergence_study(
        lambda cells: manufactured(kind, shape, cells, **options), [4, 8] if shape == "hexahedron" else [6, 12]
    )
    for name in "state", "adjoint", "control":
        assert study.rates(name)[-1] > 1.75, name


def insulated_rod(times, source, initial=0.0):
    mesh = box("interval", 3)
    return mesh, fc.Parabolic(
        fc.Elliptic(mesh, source=source(mesh), boundary={"all": {"neumann": 0}}), times, initial=initial
    )


@pytest.mark.parametrize("source", [lambda mesh: 6 * fc.Time(mesh) ** 5, lambda mesh: lambda x, t: 6 * t**5])
@pytest.mark.quick
def test_data_are_integrated_over_each_step(source):
    times = np.array([0.5, 0.7, 1.5, 1.6])
    mesh, equation = insulated_rod(times, source, initial=lambda x: x[0] ** 2)
    solution = fc.Problem(
        equation, fc.Tracking(state=0.0), fc.Control(space="constant", l2=1, lower=0, upper=0)
    ).solve()
    assert [integral(y, mesh) for y in solution.state] == pytest.approx(1 / 3 + times[1:] ** 6 - 0.5**6, rel=1e-9)


@pytest.mark.parametrize("space", ["constant", "linear", "variational"])
def test_an_integral_bound_holds_at_each_step(space):
    times = np.array([0, 0.1, 0.3, 0.6, 1])
    mesh, equation = insulated_rod(times, lambda mesh: 0.0)
    control = fc.Control(space=space, l2=1e-2, lower=0, integral_upper=lambda t: t)
    solution = fc.Problem(equation, fc.Tracking(state=lambda x: 5 * x[0]), control).solve()
    assert [integral(u, mesh, degree=14) for u in solution.control] == pytest.approx(
        (times[1:] + times[:-1]) / 2, rel=1e-9
    )


def test_one_factorisation_serves_each_distinct_step_length(monkeypatch):
    calls, factorize = [], SolverFactory.factorize
    monkeypatch.setattr(SolverFactory, "factorize", lambda *arguments: calls.append(1) or factorize(*arguments))
    _, equation = insulated_rod(np.concatenate([np.linspace(0, 0.3, 31), np.linspace(0.37, 1, 10)]), lambda mesh: 0.0)
    fc.Problem(equation, fc.Tracking(state=1.0), fc.Control(l2=0.1, upper=1)).solve()
    assert len(calls) == 2


@pytest.mark.one_rank
def test_steps_beyond_the_memory_for_factors_give_the_same_answer(monkeypatch):
    problem, _ = manufactured(fc.Elliptic, "interval", 6, reaction=True)
    kept = problem.solve().objective
    monkeypatch.setattr(blocks, "KEPT_ENTRIES", 1)
    assert problem.solve().objective == pytest.approx(kept, rel=1e-12)


@pytest.mark.one_rank
def test_memory_per_step_does_not_depend_on_the_quadrature():
    peaks = {}
    for steps in 64, 192:
        problem, _ = heat_box(24, steps, "variational")
        problem.solve()
        tracemalloc.start()
        problem.solve()
        peaks[steps] = WORLD.allreduce(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[192] - peaks[64]) / (128 * 25**2 * 8) < 22  # vectors for each step


def test_a_long_iteration_shows_that_it_is_alive(monkeypatch, capfd):
    monkeypatch.setattr(run, "SILENCE", 0)
    heat_box(4, 4, "constant")[0].solve()
    assert ("PDE solves after" in capfd.readouterr().err) == (WORLD.rank == 0)
