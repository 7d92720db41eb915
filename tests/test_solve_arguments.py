"""Each argument of `solve` acts in each method, or is refused, and so does each constraint."""

import inspect

import dolfinx
import numpy as np
import pytest
import ufl
from support import WORLD, box

import fecontrol as fc

MESH = box("interval", 300)
TARGET = fc.Tracking(state=ufl.sin(7 * ufl.SpatialCoordinate(MESH)[0]))
CONTROLS = {
    "newton": {"l2": 1e-5, "upper": 20},
    "jumps": {"tv": 1e-4},
    "interior point": {"lower": -30, "upper": 20},
}


def problem(method):
    return fc.Problem(fc.Elliptic(MESH), TARGET, fc.Control(space="constant", **CONTROLS[method]))


def test_the_arguments_are_those_tested_here():
    tested = {"self", "start", "tolerance", "max_iterations", "method", "kkt", "petsc", "verbose", "callback"}
    assert inspect.signature(fc.Problem.solve).parameters.keys() == tested | {"adapt", "estimate"}  # in adaptivity/


@pytest.mark.parametrize("method", CONTROLS)
def test_each_argument_acts(method, capfd, caplog):
    solve = problem(method).solve
    plain = solve(verbose=False)
    assert not capfd.readouterr().err
    iterates = []
    solve(callback=lambda iterate: iterates.append((iterate, iterate().objective)))
    assert all(iterate().objective == objective for iterate, objective in iterates)
    assert ("optimality" in capfd.readouterr().err) == (WORLD.rank == 0)
    assert len(iterates) == plain.iterations
    assert solve(tolerance=0.5).iterations < plain.iterations
    with pytest.raises(fc.ConvergenceError, match="after 1 iteration "):
        solve(max_iterations=1)
    with pytest.raises(fc.InputError, match="PETSc refuses"):
        solve(petsc={"fecontrol_pde_pc_type": "nonesuch"})

    def course(solution):
        return [(row["optimality"], row["step"], row["method"]) for row in solution.history]

    for start in plain, lambda x: np.where(x[0] < 0.5, 10.0, -10.0):
        restarted = solve(start=start)
        assert course(restarted) != course(plain)
        assert restarted.objective == pytest.approx(plain.objective, rel=1e-7)
    assert not caplog.text
    acts = course(solve(kkt="block")) != course(plain)
    assert acts == (method == "newton")
    assert ("solver.kkt: 'block' has no effect" in caplog.text) == (not acts and WORLD.rank == 0)


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": "tight"},
        {"tolerance": 2},
        {"max_iterations": 2.5},
        {"kkt": ["block"]},
        {"method": "lbfgs"},
        {"method": "jumps"},
        {"method": ["newton"]},
        {"petsc": "-ksp_view"},
        {"petsc": {3: 1}},
        {"petsc": {"fecontrol_pde": {"pc_type": "lu"}}},
        {"callback": "print"},
        {"start": "earlier"},
        {"start": np.nan},
        {"start": dolfinx.fem.Constant(box("interval", 2), 1.0)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_argument_is_refused(options):
    with pytest.raises(fc.InputError, match=next(iter(options))):
        problem("newton").solve(**options)


@pytest.mark.one_rank
def test_each_constraint_acts():
    bounds = {"state_lower": -0.2, "state_upper": 0.2, "derivative_lower": -1, "derivative_upper": 1, "flux_norm": 1}
    placed = {"state_integral_lower", "state_integral_upper", "on", "component"}  # See test_placed_bounds.py.
    assert bounds.keys() | placed == inspect.signature(fc.Constraints).parameters.keys()
    beam = fc.Problem(fc.Hermite(MESH), TARGET, fc.Control(l2=1e-5))
    free = beam.solve().objective
    for name, bound in bounds.items():
        beam.constraints = fc.Constraints(**{name: bound})
        assert beam.solve().objective > 1.5 * free, name


def test_a_start_with_a_boundary_control_is_used():
    def bounded(mesh):
        equation = fc.Elliptic(mesh, boundary={"xmax": {"neumann": 0}})
        control = fc.Control(space="constant", on="xmax", l2=1e-3)
        return fc.Problem(equation, fc.Tracking(state=1), control, fc.Constraints(state_upper=0.5))

    fine = bounded(box("triangle", 6))
    cold = fine.solve()
    for start in cold, bounded(box("triangle", 4)).solve():
        warm = fine.solve(start=start)
        assert warm.history[0]["step"] != cold.history[0]["step"]
        assert warm.objective == pytest.approx(cold.objective, rel=1e-7)


@pytest.mark.parametrize("x", ["text", 1j, np.nan])
def test_the_reduced_functional_refuses_what_is_no_control(x):
    reduced = problem("newton").reduced()
    with pytest.raises(fc.InputError, match="control coefficients"):
        reduced.value(np.full(reduced.lower.size, x))
