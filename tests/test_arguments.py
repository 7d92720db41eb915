"""Every argument of the public interface acts, whether it is passed or assigned later."""

import inspect

import dolfinx
import numpy as np
import pytest
import ufl
from inputs import held, lagrange, optimum, stiffness, total_state
from support import HANDED, WORLD, box

import fecontrol as fc
from fecontrol.cases.case_file import SENSOR_KEYS

pytestmark = pytest.mark.one_rank

MESH = box("interval", 4)
FINER = box("interval", 6)
X = ufl.SpatialCoordinate(MESH)[0]
SPACE = lagrange(MESH)
TARGET = fc.Tracking(state=1)
CONTROL = fc.Control(l2=1e-2)
ROD = fc.Elliptic(MESH)
IN_TIME = fc.Parabolic(ROD, [0, 0.1, 0.2])
CONVECTED = {"mesh": MESH, "advection": 3}
LEFT_END = dolfinx.fem.locate_dofs_geometrical(SPACE, lambda x: x[0] < 0.01)


def bistable(y, u, v):
    """Uniform states near -1 and 1 both solve it."""
    return (stiffness(y, v) + (y**3 - y - u) * v) * ufl.dx


def screened(y, u, v):
    return (stiffness(y, v) + (y - u) * v) * ufl.dx


def with_equation(equation):
    return optimum(equation, TARGET, CONTROL)


def adapted(adapt):
    try:
        return fc.Problem(ROD, TARGET, CONTROL).solve(adapt=adapt, verbose=False).objective
    except fc.ConvergenceError as error:
        return error.solution.objective


def with_material(equation):
    """In time, where the capacity acts."""
    return with_equation(fc.Parabolic(equation, [0, 0.1]))


def with_symbol(symbol):
    controls = {"a": fc.Control(space="scalar", l2=1e-2), "b": fc.Control(space="scalar", l2=1)}
    return optimum(fc.Elliptic(MESH, source=X * symbol), TARGET, controls)


def with_own_equation(equation):
    """In time, where the mass acts, with steps so long that the guess picks the solution."""
    return total_state(fc.Parabolic(equation, [0, 10], initial=0.1), held(0.1))


def with_objective(objective):
    return optimum(IN_TIME, objective, CONTROL)


def with_control(control):
    return optimum(IN_TIME, TARGET, control)


def solved(equation=ROD):
    return fc.Problem(equation, TARGET, CONTROL).solve(verbose=False)


def study(cells):
    return fc.Problem(fc.Elliptic(box("interval", cells)), TARGET, CONTROL), {"state": 0}


def finer_study(cells):
    return study(cells + 1)


def errors_of(norms):
    return sum(errors["L2"] for errors in norms.values())


ELLIPTIC = {
    "mesh": FINER,
    "degree": 2,
    "diffusion": 2,
    "advection": 5,
    "reaction": lambda y: y,
    "source": 1,
    "boundary": {"xmax": {"neumann": 0}},
    "capacity": 2,
    "stabilization": "supg",
}
FIELDS = ("state", "flux", "adjoint", "adjoint_flux", "control")

# Each row has the figure that a result is judged by, the arguments to start from, and another value for each argument.
ROWS = {
    fc.Elliptic: (with_material, CONVECTED, ELLIPTIC),
    fc.MixedElliptic: (with_material, CONVECTED, ELLIPTIC),
    fc.Hermite: (with_equation, {"mesh": MESH}, {name: ELLIPTIC[name] for name in ("mesh", "source", "boundary")}),
    fc.Equation: (
        with_own_equation,
        {"space": SPACE, "residual": bistable, "guess": 1},
        {
            "space": lagrange(dolfinx.mesh.create_interval(WORLD, 4, [0, 2])),
            "residual": screened,
            "boundary": {"xmin": {"dirichlet": 2}},
            "bcs": [dolfinx.fem.dirichletbc(2.0, LEFT_END, SPACE)],
            "mass": lambda y, v: 2 * y * v * ufl.dx,
            "guess": -1,
            "null_space": (),
        },
    ),
    fc.Parabolic: (
        with_equation,
        {"equation": ROD, "times": [0, 0.1]},
        {"equation": fc.Elliptic(FINER), "times": [0, 0.2], "initial": 1, "degree": 1},
    ),
    fc.Tracking: (
        with_objective,
        {"state": 1, "flux": [1], "final_state": 1},
        {
            "state": 2,
            "flux": [X],
            "final_state": 2,
            "on": lambda x: x[0] < 0.5,
            "state_weight": 2,
            "flux_weight": 2,
            "final_state_weight": 2,
        },
    ),
    fc.Functional: (
        with_objective,
        {"running": lambda y, u: (y - 1) ** 2 * ufl.dx},
        {"running": lambda y, u: (y - X) ** 2 * ufl.dx, "final": lambda y: y**2 * ufl.dx},
    ),
    fc.Sensors: (
        with_objective,
        {"points": [0.3], "times": [0.1], "values": [1]},
        {"points": [0.5], "times": [0.2], "values": [2], "weight": 2, "component": 0},
    ),
    fc.Composed: (
        with_objective,
        {"function": lambda misfit: misfit**2, "of": TARGET},
        {"function": ufl.exp, "of": fc.Tracking(state=2)},
    ),
    fc.Symbol: (with_symbol, {"mesh": MESH, "name": "a"}, {"mesh": FINER, "name": "b", "shape": (2,)}),
    fc.Control: (
        with_control,
        {"l2": 1e-2},
        {
            "space": "constant",
            "on": "xmax",
            "weight": 2,
            "actuators": [1],
            "points": [0.3],
            "steady": True,
            "shape": (2,),
            "l2": 1,
            "l1": 1e-2,
            "tv": 1e-3,
            "h1": 1e-2,
            "rate_l2": 1e-2,
            "reference": 1,
            "lower": 5,
            "upper": 1,
            "integral_lower": 20,
            "integral_upper": 1,
        },
    ),
    fc.Boundary: (
        lambda place: with_objective(fc.Tracking(state=X, on=place)),
        {"where": lambda x: x[0] < 0.5},
        {"where": X > 0.5},
    ),
    fc.Time: (
        lambda time: with_objective(fc.Tracking(state=time)),
        {"mesh": MESH},
        {"mesh": FINER},
    ),
    fc.Problem: (
        lambda problem: problem.solve(verbose=False).objective,
        {"equation": ROD, "objective": fc.Tracking(state=X < 0.3), "control": CONTROL},
        {
            "equation": IN_TIME,
            "objective": TARGET,
            "control": held(),
            "constraints": fc.Constraints(state_upper=0.01),
            "quadrature_degree": 3,
            "quadrature_breaks": [0.3],
        },
    ),
    fc.Adapt: (
        adapted,
        {"tolerance": 1e-3},
        {"tolerance": 1e-4, "max_unknowns": 20},
    ),
    fc.Problem.simulate: (
        lambda solution: solution.objective + (solution.estimate or 0),
        {"self": fc.Problem(fc.Elliptic(MESH, source=1), TARGET, CONTROL)},
        {
            "self": fc.Problem(IN_TIME, TARGET, CONTROL),
            "control": 1,
            "estimate": True,
            "petsc": {"fecontrol_pde_pc_type": "nonesuch"},
        },
    ),
    fc.error_norms: (
        errors_of,
        lambda: {"solution": solved()} | dict.fromkeys(FIELDS, 0),
        lambda: {"solution": solved(IN_TIME)} | dict.fromkeys(FIELDS, 5),
    ),
    fc.taylor_test: (
        lambda test: test.gradient_remainders[0],
        {"problem": fc.Problem(ROD, TARGET, CONTROL)},
        {"problem": fc.Problem(IN_TIME, TARGET, CONTROL), "seed": 1},
    ),
    fc.Solution.transfer: (
        lambda data: with_objective(fc.Tracking(state=data)),
        lambda: {"self": solved(IN_TIME), "name": "state", "mesh": MESH},
        lambda: {"self": solved(), "name": "control", "mesh": FINER, "final": True},
    ),
    fc.Solution.at: (
        np.sum,
        lambda: {"self": solved(), "points": [0.3]},
        lambda: {"self": solved(IN_TIME), "points": [0.5], "name": "control"},
    ),
    fc.sweep: (
        lambda result: result.runs[-1]["objective"],
        {"problem": fc.Problem(ROD, TARGET, CONTROL), "key": "control.l2", "values": [1e-3]},
        {
            "problem": fc.Problem(IN_TIME, TARGET, CONTROL),
            "key": "control.l1",
            "values": [1],
            "noise": 1,
            "options": None,
        },
    ),
    fc.convergence_study: (
        lambda result: result.errors("state")[-1],
        {"build": study, "levels": [2, 3], "verbose": False},
        {"build": finer_study, "levels": [2, 4], "options": None},
    ),
}
REFUSED = {
    (fc.Control, "shape"),
    (fc.Equation, "null_space"),
    (fc.MixedElliptic, "stabilization"),
    (fc.Problem.simulate, "petsc"),
    (fc.Sensors, "component"),
    (fc.Solution.transfer, "mesh"),
    (fc.Symbol, "mesh"),
    (fc.Symbol, "shape"),
    (fc.Time, "mesh"),
    (fc.convergence_study, "options"),
    (fc.sweep, "noise"),
    (fc.sweep, "options"),
}
# These act only in a setting of their own. The tests of the keys of case files have one for each.
WITH_THE_KEYS = {
    fc.Elliptic: {"guess"},
    fc.MixedElliptic: {"guess"},
    fc.Control: {"rate", "start"},
    fc.Sensors: set(SENSOR_KEYS.split()) - {"weight"},
}
# These change only what is printed, which `test_progress.py` tests.
PRINTING = {fc.Problem.simulate: {"verbose"}, fc.sweep: {"verbose"}}
FIXED = {"mesh", "degree", "space"}
TESTED_ELSEWHERE = {"Constraints", "Solution", "load", "read_measurements", "read_mesh", "refine"}


def arguments(entry):
    return entry() if callable(entry) else entry


@pytest.mark.quick
def test_each_public_name_and_each_argument_has_a_row():
    named = {target.__name__ for target in ROWS} | TESTED_ELSEWHERE | HANDED
    assert {name for name in fc.__all__ if not name.endswith("Error")} <= named
    for target, (_, _, changes) in ROWS.items():
        tested = arguments(changes).keys() | WITH_THE_KEYS.get(target, set()) | PRINTING.get(target, set())
        assert tested == inspect.signature(target).parameters.keys(), target


@pytest.mark.parametrize("target", ROWS, ids=lambda target: target.__name__)
def test_changing_an_argument_changes_the_result_or_is_refused(target):
    figure, start, changes = ROWS[target]
    start = arguments(start)
    before = figure(target(**start))
    for name, value in arguments(changes).items():
        if (target, name) in REFUSED:
            with pytest.raises(fc.InputError):
                figure(target(**start | {name: value}))
        else:
            assert figure(target(**start | {name: value})) != pytest.approx(before, rel=1e-6), name


ASSIGNABLE = [target for target in ROWS if isinstance(target, type) and target not in (fc.Time, fc.Symbol, fc.Boundary)]


@pytest.mark.parametrize("target", ASSIGNABLE, ids=lambda target: target.__name__)
def test_assigning_an_option_is_like_passing_it(target):
    figure, start, changes = ROWS[target]
    for name, value in changes.items():
        part = target(**start)
        if name in FIXED and target not in (fc.Control, fc.Parabolic):
            with pytest.raises(fc.InputError, match=f"{name}: cannot be changed"):
                setattr(part, name, value)
        elif (target, name) not in REFUSED:
            setattr(part, name, value)
            assert figure(part) == pytest.approx(figure(target(**start | {name: value}))), name


@pytest.mark.parametrize("target", [*ASSIGNABLE, fc.Boundary, fc.Constraints], ids=lambda target: target.__name__)
def test_a_misspelt_option_is_refused(target):
    part = target(**ROWS[target][1]) if target in ROWS else target()
    with pytest.raises(AttributeError):
        part.sorce = 1


def test_a_subclass_may_have_attributes_of_its_own():
    class Heated(fc.Elliptic):
        def __init__(self, power):
            self.power = power
            super().__init__(MESH, source=power)
            self.mesh = MESH

    equation = Heated(2)
    equation.note = "tested"
    assert with_equation(equation) == pytest.approx(with_equation(fc.Elliptic(MESH, source=2)))


def test_a_component_without_a_value_is_fixed_at_zero():
    pair = dolfinx.fem.functionspace(MESH, ("Lagrange", 1, (2,)))

    def objective(settings):
        equation = fc.Equation(
            pair,
            lambda y, u, v: screened(y[0], u, v[0]) + screened(y[1], u, v[1]),
            boundary={"all": settings | {"component": 1}},
        )
        return optimum(equation, fc.Tracking(state=[1, 1]), CONTROL)

    assert objective({}) == pytest.approx(objective({"dirichlet": 0}))
    assert objective({}) > 2 * objective({"dirichlet": 1})


def test_a_break_outside_the_mesh_draws_a_warning(caplog):
    fc.Problem(ROD, TARGET, CONTROL, quadrature_breaks=[1.5]).solve()
    assert "1.5 lies outside the mesh" in caplog.text
