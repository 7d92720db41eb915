"""Each solver of the interior point method's Newton systems finds the optimum that the whole KKT matrix gives."""

import numpy as np
import pytest
import ufl
from support import WORLD, box, gathered, on_one_rank, unstructured

import fecontrol as fc
from fecontrol.optimization.interior_point import conjugate, costs, steps

MESH = box("triangle", 4)
X = ufl.SpatialCoordinate(MESH)
K = fc.Symbol(MESH, "k")
TIMES = [0, 0.05, 0.15, 0.2, 0.4]
HEAT = fc.Parabolic(fc.Elliptic(MESH), TIMES)
ONE = fc.Tracking(state=1)
CAP = fc.Constraints(state_upper=0.5)


def radiating():
    mesh = unstructured(3, 3)
    air = {"robin": 10, "neumann": 2930, "reaction": lambda y: 5e-8 * (y**4 - 293.0**4)}
    body = fc.Elliptic(mesh, diffusion=45, capacity=3.6e6, boundary={"all": air})
    heater = fc.Control(space="scalar", on="xmin", l2=1e-12, lower=0, rate=2)
    heat = fc.Parabolic(body, 1e5 * np.array(TIMES), initial=293)
    return heat, fc.Tracking(state=600), heater, fc.Constraints(state_upper=620)


def named():
    equation = fc.Elliptic(MESH, diffusion=K, boundary={"xmin": {"dirichlet": fc.Symbol(MESH, "wall")}})
    controls = {
        "k": fc.Control(space="scalar", steady=True, l2=1e-2, reference=1, lower=0.5, start=1),
        "wall": fc.Control(space="scalar", l2=1e-3, rate_l2=1e-5),
        "wells": fc.Control(points=[[0.6, 0.3], [0.7, 0.8]], l2=1e-3, l1=1e-3),
    }
    return fc.Parabolic(equation, TIMES), ONE, controls, CAP


PROBLEMS = {
    "radiating": radiating,
    "named": named,
    "integrals": lambda: (
        HEAT,
        ONE,
        fc.Control(actuators=[X[0], X[1], 1], l2=1e-3, integral_lower=3, integral_upper=3),
        fc.Constraints(state_upper=0.5, state_integral_upper=0.2),
    ),
    "wall": lambda: (
        fc.Parabolic(fc.Elliptic(MESH, boundary={"xmin": {"dirichlet": fc.Symbol(MESH, "wall")}}), TIMES),
        ONE,
        {"wall": fc.Control(space="scalar", l2=1e-3, rate_l2=1e-5), "wells": fc.Control(points=[[0.6, 0.3]], l2=1e-3)},
        CAP,
    ),
    "flux in time": lambda: (HEAT, ONE, fc.Control(l2=1e-4), fc.Constraints(flux_norm=1)),
    "variation in time": lambda: (HEAT, fc.Tracking(state=X[0]), fc.Control(tv=1e-3, upper=20)),
    "flux": lambda: (fc.MixedElliptic(MESH), ONE, fc.Control(l2=1e-4), fc.Constraints(flux_norm=1)),
    "variation": lambda: (fc.Elliptic(MESH), ONE, fc.Control(tv=1e-3, upper=20), CAP),
    "composed": lambda: (fc.Elliptic(MESH), fc.Composed(ufl.exp, of=ONE), fc.Control(space="linear", h1=1e-4), CAP),
}


def only(monkeypatch, solver):
    """Leave `kkt="reduced"` this one solver."""
    for other in {"condensed", "stepwise", "plateau"} - {solver}:
        monkeypatch.setattr(costs, f"{other}_cost", lambda *_: np.inf)


@pytest.mark.parametrize(
    "name", ["named", "integrals", "flux", *map(on_one_rank, ["radiating", "variation", "composed"])]
)
def test_a_dense_matrix_takes_the_same_steps(name, caplog, monkeypatch):
    only(monkeypatch, "condensed")
    problem = fc.Problem(*PROBLEMS[name]())
    condensed, whole = (problem.solve(kkt=kkt) for kkt in ("reduced", "direct"))
    assert not caplog.text
    assert condensed.summary()["linear_iterations"] == 0 < whole.summary()["linear_iterations"]
    assert condensed.objective == pytest.approx(whole.objective, rel=1e-8)
    first_objectives = [[row["objective"] for row in solution.history[:4]] for solution in (condensed, whole)]
    assert first_objectives[0] == pytest.approx(first_objectives[1], rel=1e-6)
    assert abs(condensed.iterations - whole.iterations) <= 1


@pytest.mark.parametrize(
    ("solver", "name"),
    [
        pytest.param("stepwise", "integrals", marks=pytest.mark.quick),
        pytest.param("stepwise", "flux in time", marks=pytest.mark.quick),
        ("block", "integrals"),
        ("plateau", "variation in time"),
        ("stepwise", "wall"),
        on_one_rank("stepwise", "radiating"),
        *(on_one_rank("block", name) for name in ("named", "flux in time", "variation in time")),
    ],
)
def test_a_krylov_method_finds_the_same_optimum(solver, name, caplog, monkeypatch):
    only(monkeypatch, solver)
    monkeypatch.setattr(costs, "LEAST_WINDOW", 1)
    problem = fc.Problem(*PROBLEMS[name]())
    whole = problem.solve(kkt="direct")
    iterative = problem.solve(kkt="block" if solver == "block" else "reduced")
    assert not caplog.text
    assert iterative.objective == pytest.approx(whole.objective, rel=2e-8)
    assert iterative.iterations <= whole.iterations + 4


def capped(cells, steps, control):
    """The unit cube, cooled from below, may not follow its target above the cap."""
    mesh = box("hexahedron", cells)
    body = fc.Elliptic(mesh, boundary={"all": {"neumann": 0}, "zmin": {"robin": 1}})
    target = fc.Tracking(state=0.5 + ufl.SpatialCoordinate(mesh)[0])
    heat = fc.Parabolic(body, np.linspace(0, 1, steps + 1))
    return fc.Problem(heat, target, control, fc.Constraints(state_upper=1.2))


def test_a_boundary_control_under_a_cap_needs_few_sweeps(monkeypatch):
    """The objective is that of `benchmarks/peer_capped.py`, which takes some 1,500 sweeps."""
    monkeypatch.delattr(steps.KKTSystem, "factorize")
    solution = capped(8, 16, fc.Control(on="zmax", space="constant", l2=1e-3, lower=0, upper=6)).solve()
    assert solution.objective == pytest.approx(0.119377261, rel=2e-8)
    assert solution.summary()["pde_solves"] < 400


@pytest.mark.parametrize("kkt", ["reduced", on_one_rank("block")])
def test_the_krylov_count_stays_small_as_the_barrier_stiffens(kkt, monkeypatch):
    only(monkeypatch, "stepwise")
    monkeypatch.setattr(costs, "LEAST_WINDOW", 1)
    solution = capped(4, 8, fc.Control(space="constant", l2=1e-3, lower=0, upper=8)).solve(kkt=kkt)
    assert 0 < max(row["linear_iterations"] for row in solution.history[1:]) <= 16


@pytest.mark.one_rank
def test_windows_keep_their_digits_on_stiff_plateaus(monkeypatch):
    monkeypatch.setattr(costs, "LEAST_WINDOW", 1)
    mesh = box("triangle", 12)
    x = ufl.SpatialCoordinate(mesh)
    heat = fc.Parabolic(fc.Elliptic(mesh), np.linspace(0, 1, 9))
    problem = fc.Problem(heat, fc.Tracking(state=x[0] * x[1] ** 2), fc.Control(tv=1e-4))
    assert problem.solve(kkt="block").iterations <= problem.solve(kkt="direct").iterations + 3


@pytest.mark.one_rank
@pytest.mark.parametrize("cost", [1e-13, 0])
def test_a_reduced_matrix_keeps_its_digits_under_a_tiny_cost(cost, monkeypatch):
    """The facets outnumber their nodes, so some controls have no effect, while the cap makes others very stiff."""
    only(monkeypatch, "stepwise")
    air = {"robin": 10, "neumann": 2931.5}
    body = fc.Elliptic(unstructured(3, 6), diffusion=45, capacity=3.6e6, boundary={"all": air})
    heat = fc.Parabolic(body, np.linspace(0, 2e5, 11), initial=293.15)
    heater = fc.Control(on="zmax", space="constant", l2=cost, lower=0, upper=1e5)
    problem = fc.Problem(heat, fc.Tracking(state=500), heater, fc.Constraints(state_upper=480))
    solution = problem.solve(kkt="reduced")
    assert solution.objective == pytest.approx(problem.solve(kkt="block").objective, rel=2e-8)
    assert solution.summary()["linear_iterations"] < 100


def test_a_slow_krylov_method_hands_over(monkeypatch, capfd):
    only(monkeypatch, "stepwise")
    monkeypatch.setattr(steps, "factorization_cost", lambda _: 1e3)
    monkeypatch.setattr(costs, "windowed_cost", lambda _: np.inf)
    monkeypatch.setattr(conjugate, "MOST_ITERATIONS", 1)
    problem = fc.Problem(*PROBLEMS["wall"]())
    assert problem.solve().objective == pytest.approx(problem.solve(kkt="direct").objective, rel=2e-8)
    assert ("a factorisation of the KKT matrix takes over" in capfd.readouterr().err) == (WORLD.rank == 0)
    with pytest.raises(fc.ConvergenceError, match="too many conjugate gradient iterations"):
        problem.solve(kkt="reduced")


@pytest.mark.parametrize("solver", ["condensed", "stepwise", on_one_rank("block")])
def test_an_infeasible_cap_is_proved(solver, monkeypatch):
    only(monkeypatch, solver)
    problem = fc.Problem(HEAT, ONE, fc.Control(space="scalar", l2=1e-3, lower=20), CAP)
    with pytest.raises(fc.InfeasibleError, match=r"control\.lower.*constraints\.state_upper"):
        problem.solve(kkt="block" if solver == "block" else "reduced")


@pytest.mark.one_rank
def test_few_controls_in_3d_and_in_time_never_see_the_whole_matrix(monkeypatch):
    monkeypatch.delattr(steps.KKTSystem, "factorize")
    heat = fc.Parabolic(fc.Elliptic(box("hexahedron", 8)), np.linspace(0, 0.2, 11))
    solution = fc.Problem(heat, ONE, fc.Control(space="scalar", l2=1e-4), CAP).solve()
    assert max(gathered(y)[1].max() for y in solution.state) == pytest.approx(0.5, abs=1e-7)


def test_an_unstable_equation_is_not_condensed(caplog):
    runaway = fc.Parabolic(fc.Elliptic(MESH, reaction=lambda y: -60 * y), np.linspace(0, 0.4, 41))
    assert fc.Problem(runaway, ONE, fc.Control(space="scalar", l2=1e-3), CAP).solve(kkt="reduced").converged
    assert ("'reduced' has no effect" in caplog.text) == (WORLD.rank == 0)


def test_many_controls_are_not_condensed(caplog):
    problem = fc.Problem(fc.Elliptic(box("interval", 5000)), ONE, fc.Control(space="constant", l2=1e-3), CAP)
    assert problem.solve(kkt="reduced").converged
    assert ("'reduced' has no effect" in caplog.text) == (WORLD.rank == 0)


def test_windows_need_steps(caplog):
    assert fc.Problem(*PROBLEMS["variation"]()).solve(kkt="block").converged
    assert ("'block' has no effect" in caplog.text) == (WORLD.rank == 0)
