"""Bad input raises an InputError that names the cause, on every rank."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from inputs import lagrange, lines, stiffness
from support import WORLD, box

import fecontrol as fc

MESH = box("triangle", 4)
X = ufl.SpatialCoordinate(MESH)
SPACE = dolfinx.fem.functionspace(MESH, ("Lagrange", 1))


def solve(equation=None, objective=None, control=None, constraints=None, **options):
    equation = fc.MixedElliptic(MESH, **equation or {}) if isinstance(equation or {}, dict) else equation
    control = fc.Control(**{"l2": 1.0} | (control or {}))
    return fc.Problem(equation, objective or fc.Tracking(state=1.0), control, constraints).solve(**options)


def corner_nan(x):
    """Bad on one rank only."""
    return np.where(x[0] + x[1] > 1.8, np.nan, 1.0)


def own(residual):
    return fc.Equation(SPACE, residual, boundary={"all": {"dirichlet": 0}})


def screened(y, u, v):
    return (stiffness(y, v) + y * v - u * v) * ufl.dx


def loaded(load):
    """An equation with one more term, which is a function of the test function."""
    return fc.Equation(SPACE, lambda y, u, v: screened(y, u, v) + load(v))


def in_time(mass):
    return fc.Parabolic(fc.Equation(SPACE, screened, mass=mass), [0, 1])


def assigned(part, **options):
    for name, value in options.items():
        setattr(part, name, value)
    return part


def fixing(space, value=0.0):
    return dolfinx.fem.dirichletbc(value, np.zeros(1, dtype=np.int32), space)


def gradient_cost(y, u):
    return (y**2 + stiffness(u, u)) * ufl.dx


def named(equation, objective=None, **controls):
    return fc.Problem(fc.Elliptic(MESH, **equation), objective or fc.Tracking(state=1.0), controls).solve()


def scalar(**options):
    return fc.Control(**{"space": "scalar", "l2": 1.0} | options)


def sensed(equation=None, **readings):
    return solve(equation, fc.Sensors(**{"points": [[0.5, 0.5]], "values": [1]} | readings))


def exact(**fields):
    return fc.error_norms(solve(), **fields)


OTHER = box("triangle", 2)
LINE = box("interval", 4)
MIDDLE = lines(MESH, 0.5)
PAIR = dolfinx.fem.functionspace(MESH, basix.ufl.mixed_element([SPACE.ufl_element()] * 2))
HEAT = fc.Parabolic(fc.Elliptic(MESH), [0, 1, 2])
VECTOR = fc.Equation(PAIR, lambda y, u, v: (ufl.dot(y, v) - u * v[0]) * ufl.dx)
K = fc.Symbol(MESH, "k")
STATE = fc.Symbol(MESH, "state")
SINGLE = dolfinx.mesh.create_unit_square(WORLD, 2, 2, dtype=np.float32)

REFUSALS = {
    r"control\.l2.*negative": lambda: solve(control={"l2": -1}),
    r"control\.l1.*not finite": lambda: solve(control={"l1": np.nan}),
    "needs a positive cost": lambda: solve(control={"l2": 0}),
    r"control\.lower: 2 exceeds control\.upper": lambda: solve(control={"lower": 2, "upper": 1}),
    r"control\.lower: exceeds control\.upper by": lambda: solve(control={"lower": X[0], "upper": 0.9}),
    "exceeds.*no control is admissible": lambda: solve(control={"space": "linear", "lower": X[0], "upper": 0.9}),
    "integral_lower: exceeds the integral of": lambda: solve(control={"upper": 1, "integral_lower": 1.1}),
    "integral_upper: is below the integral of": lambda: solve(
        control={"space": "constant", "lower": 1, "integral_upper": 0.9}
    ),
    "integral_upper: must be a finite number": lambda: solve(control={"integral_upper": X[0]}),
    "did you mean 'variational'": lambda: solve(control={"space": "variationl"}),
    r"control\.weight: is not finite": lambda: solve(control={"weight": corner_nan}),
    r"control\.upper: is not finite": lambda: solve(control={"upper": corner_nan}),
    r"control\.actuators\[1\]: is not finite": lambda: solve(control={"actuators": [1.0, corner_nan]}),
    r"control\.on: selects no cell": lambda: solve(control={"on": lambda x: x[0] > 2}),
    "called 'xmx'; did you mean 'xmax'": lambda: solve(control={"on": "xmx"}),
    r"control\.tv: needs a cellwise constant": lambda: solve(control={"tv": 1, "space": "linear"}),
    r"control\.tv: needs a control on a region": lambda: solve(control={"tv": 1, "on": "xmax"}),
    "takes a scalar control": lambda: solve(control={"shape": (2,)}),
    "diffusion: is not positive definite everywhere": lambda: solve({"diffusion": X[0] - 0.1}),
    "diffusion: is not positive definite": lambda: solve({"diffusion": [[1, 2], [2, 1]]}),
    "diffusion: expected a scalar or a 2 x 2": lambda: solve({"diffusion": [1, 2]}),
    "diffusion: the regions do not cover": lambda: solve({"diffusion": {(lambda x: x[0] < 0.5): 1.0}}),
    r"equation\.source: is not finite": lambda: solve({"source": ufl.sqrt(0.9 - X[0])}),
    r"equation\.source: inf is not finite": lambda: solve({"source": np.inf}),
    r"equation\.source: the callable failed": lambda: solve({"source": lambda x: 1 / 0 if WORLD.rank == 0 else x[0]}),
    r"equation\.source: is defined on another mesh": lambda: solve(
        {"source": ufl.SpatialCoordinate(box("triangle", 2))[0]}
    ),
    r"equation\.degree": lambda: solve({"degree": -1}),
    r"equation\.reaction: expected a function": lambda: solve({"reaction": 2.0}),
    "depend on time, but the equation is stationary": lambda: solve({"source": fc.Time(MESH)}),
    r"boundary\.xmin\.neuman: unknown key; did you mean 'neumann'": lambda: solve(
        {"boundary": {"xmin": {"neuman": 1}}}
    ),
    r"boundary\.xmin: give dirichlet, or": lambda: solve({"boundary": {"xmin": {"neumann": 1, "dirichlet": 0}}}),
    r"boundary\.all\.dirichlet: is not finite": lambda: solve(
        fc.Elliptic(MESH, boundary={"all": {"dirichlet": corner_nan}})
    ),
    "the state is not unique": lambda: solve({"boundary": {"all": {"neumann": 0}}}),
    r"objective\.state: is not finite": lambda: solve(objective=fc.Tracking(state=corner_nan)),
    r"objective\.flux: expected a vector of length 2": lambda: solve(objective=fc.Tracking(flux=X[0])),
    r"objective\.state_weight: must not be negative": lambda: solve(objective=fc.Tracking(state=1, state_weight=-1)),
    "no final time": lambda: solve(objective=fc.Tracking(final_state=1)),
    "must return a UFL form without": lambda: solve(objective=lambda y, u: y**2),
    r"time\.points": lambda: fc.Parabolic(fc.Elliptic(MESH), [0, 1, 1]),
    r"time\.initial: is not finite": lambda: solve(fc.Parabolic(fc.Elliptic(MESH), [0, 1], initial=corner_nan)),
    "hermite needs a 1D mesh": lambda: fc.Hermite(MESH),
    "derivative bounds need the hermite": lambda: solve(constraints=fc.Constraints(derivative_upper=1)),
    "must enter the equation as a load": lambda: solve(
        own(lambda y, u, v: (u * y + y - 1) * v * ufl.dx), control={"space": "variational"}
    ),
    "does not enter the equation": lambda: solve(own(lambda y, u, v: y * v * ufl.dx)),
    "on the boundary alone": lambda: solve(own(lambda y, u, v: y * v * ufl.dx - u * v * ufl.ds)),
    "residual: must return a UFL form that is linear in v": lambda: solve(own(lambda y, u, v: (y - u) * v**2 * ufl.dx)),
    "a form does not compile": lambda: solve(own(lambda y, u, v: (y - u) * v * ufl.dx + y.dx(0) * v("+") * ufl.dS)),
    "'block' does not apply": lambda: solve(control={"l2": 1, "actuators": [1]}, kkt="block"),
    "PETSc refuses the options": lambda: solve(petsc={"fecontrol_pde_pc_type": "nonesuch"}),
    r"solver\.tolerance": lambda: solve(tolerance=0),
    # Places
    r"boundary\[0\]: has interior facets": lambda: solve({"boundary": {(MIDDLE, 1): {"dirichlet": 0}}}),
    "does not insulate interior facets": lambda: solve(fc.Elliptic(MESH, boundary={(MIDDLE, 1): {"neumann": 0}})),
    r"control\.on: the mesh tags belong to another mesh": lambda: solve(control={"on": (lines(OTHER, 0), 1)}),
    "must be a whole number, not 'inlet'": lambda: solve(control={"on": (MIDDLE, "inlet")}),
    "a place cannot depend on time": lambda: solve(control={"on": X[0] < fc.Time(MESH) + 0.5}),
    "the condition is defined on another mesh": lambda: solve(control={"on": ufl.SpatialCoordinate(OTHER)[0] < 0.5}),
    "expected a UFL condition": lambda: solve(control={"on": X}),
    r"boundary\[0\]: expected a name": lambda: solve({"boundary": {None: {"neumann": 1}}}),
    "the objective uses the control inside the domain": lambda: solve(
        objective=lambda y, u: (y**2 + u**2) * ufl.dx, control={"on": "xmax"}
    ),
    "control: does not enter the equation anywhere on": lambda: solve(
        fc.Equation(SPACE, lambda y, u, v: y * v * ufl.dx - u * v * ufl.ds(1, subdomain_data=lines(MESH, 0))),
        control={"on": "xmax"},
    ),
    # Dirichlet data
    "the space is discontinuous, so": lambda: solve(
        fc.Equation(dolfinx.fem.functionspace(MESH, ("DG", 1)), screened, boundary={"xmin": {"dirichlet": 1}})
    ),
    "the space has no components": lambda: solve(
        fc.Equation(SPACE, screened, boundary={"all": {"component": 0, "dirichlet": 0}})
    ),
    r"bcs\[0\]: belongs to another space": lambda: solve(fc.Equation(lagrange(MESH, 2), screened, bcs=[fixing(SPACE)])),
    "rather than its collapsed copy": lambda: solve(
        fc.Equation(PAIR, lambda y, u, v: (ufl.dot(y, v) - u * v[0]) * ufl.dx, bcs=[fixing(PAIR.sub(0).collapse()[0])])
    ),
    r"bcs\[0\]: fixes no coefficient": lambda: solve(
        fc.Equation(SPACE, screened, bcs=[dolfinx.fem.dirichletbc(0.0, np.zeros(0, dtype=np.int32), SPACE)])
    ),
    r"bcs\[0\]: expected a condition": lambda: solve(fc.Equation(SPACE, screened, bcs=[{"dirichlet": 0}])),
    "its value is the time, but": lambda: solve(fc.Equation(SPACE, screened, bcs=[fixing(SPACE, fc.Time(MESH))])),
    # Masses
    "mass: does not depend on the state": lambda: solve(in_time(lambda y, v: v * ufl.dx)),
    "mass: failed with TypeError": lambda: solve(in_time(lambda y, u, v: u * y * v * ufl.dx)),
    # Derivatives that a space lacks
    r"control\.space: a form takes a derivative": lambda: solve(objective=gradient_cost),
    "only a continuous one has": lambda: solve(
        fc.Equation(SPACE, lambda y, u, v: (y - u.dx(0)) * v * ufl.dx), control={"space": "constant"}
    ),
    r"control\.space: tv needs": lambda: solve(objective=gradient_cost, control={"tv": 1}),
    r"control\.space: with the hermite method": lambda: solve(fc.Hermite(LINE), gradient_cost),
    r"control\.space: no space has the second": lambda: solve(
        objective=lambda y, u: ufl.div(ufl.grad(u)) ** 2 * ufl.dx, control={"space": "linear"}
    ),
    "objective: takes a derivative of the state": lambda: solve(objective=lambda y, u: stiffness(y, y) * ufl.dx),
    "reaction: takes a derivative of the state": lambda: solve({"reaction": lambda y: y * y.dx(0)}),
    # Assignments
    "Elliptic.difusion: .* did you mean 'diffusion'": lambda: assigned(fc.Elliptic(MESH), difusion=1),
    "Hermite.diffusion: cannot be changed": lambda: assigned(fc.Hermite(LINE), diffusion=2),
    "times in increasing order": lambda: solve(assigned(in_time(None), times=np.array([0, 1, 0.5]))),
    "the hermite method is stationary": lambda: solve(assigned(in_time(None), equation=fc.Hermite(LINE))),
    "residual: expected a function": lambda: solve(assigned(own(screened), residual=None)),
    r"control\.shape: expected": lambda: fc.Problem(
        own(screened), fc.Tracking(state=1), assigned(fc.Control(l2=1), shape=2)
    ).solve(),
    # Forms
    "residual: failed with TypeError": lambda: solve(own(lambda y, v: y * v * ufl.dx)),
    "residual: failed with ValueError": lambda: solve(own(screened), control={"shape": (2,)}),
    "residual: failed with ZeroDivisionError": lambda: solve(loaded(lambda v: 1 / WORLD.rank * v * ufl.dx)),
    "reaction: failed with": lambda: solve({"reaction": np.sin}),
    "objective: failed with TypeError": lambda: solve(objective=lambda y: y**2 * ufl.dx),
    "multiply the expression by a measure": lambda: solve(own(lambda y, u, v: (y - u) * v)),
    "has no trial function": lambda: solve(loaded(lambda v: ufl.TrialFunction(SPACE) * v * ufl.dx)),
    "a function or a coordinate of another mesh": lambda: solve(
        loaded(lambda v: dolfinx.fem.Function(lagrange(OTHER)) * v * ufl.dx(MESH))
    ),
    "has a measure of another mesh": lambda: solve(objective=lambda y, u: y**2 * ufl.dx(OTHER)),
    "residual: the mesh tags belong to another": lambda: solve(
        loaded(lambda v: v * ufl.ds(1, subdomain_data=lines(OTHER, 0)))
    ),
    "has tags of dimension 1": lambda: solve(loaded(lambda v: v * ufl.dx(1, subdomain_data=MIDDLE))),
    "subdomain 1, which is empty": lambda: solve(loaded(lambda v: v * ufl.ds(1, subdomain_data=MIDDLE))),
    "has no subdomain_data": lambda: solve(loaded(lambda v: v("+") * ufl.dS(1))),
    "no integrals of the type 'custom'": lambda: solve(loaded(lambda v: v * ufl.dc)),
    "values of type float32": lambda: solve(loaded(lambda v: dolfinx.fem.Constant(MESH, np.float32(1)) * v * ufl.dx)),
    "values of type complex128": lambda: solve(
        loaded(lambda v: dolfinx.fem.Function(SPACE, dtype=np.complex128) * v * ufl.dx)
    ),
    "holds a complex number": lambda: solve(loaded(lambda v: 1j * v * ufl.dx)),
    "neither among its arguments nor has values": lambda: solve(loaded(lambda v: ufl.Coefficient(SPACE) * v * ufl.dx)),
    # Meshes and spaces
    "mesh: has coordinates of type float32": lambda: fc.Elliptic(SINGLE),
    r"equation\.space \(its mesh\): has coordinates": lambda: fc.Equation(lagrange(SINGLE), screened),
    "mesh: has prism cells": lambda: fc.Elliptic(
        dolfinx.mesh.create_unit_cube(WORLD, 2, 2, 2, dolfinx.mesh.CellType.prism)
    ),
    "is a view of a larger space": lambda: fc.Equation(PAIR.sub(0), screened),
    # Arguments that cannot act
    "flux_weight: has no target": lambda: solve(objective=fc.Tracking(state=1, flux_weight=2)),
    r"quadrature\.breaks: expected a list": lambda: fc.Problem(
        fc.Elliptic(LINE), fc.Tracking(state=1), fc.Control(l2=1), quadrature_breaks=0.5
    ).solve(),
    r"exact\.state: depends on time": lambda: exact(state=fc.Time(MESH)),
    r"exact\.state: is not finite": lambda: exact(state=corner_nan),
    "error_norms: expected a Solution": lambda: fc.error_norms(None, state=0),
    # Named controls
    "depends on 'k', but no control has that name": lambda: named({"diffusion": K}, kappa=scalar()),
    r"controls\.k\.l2.*negative": lambda: named({"source": K}, k=assigned(scalar(), l2=-1)),
    r"controls\.k: expected Control": lambda: named({}, k=1.0),
    "'state' cannot be a name": lambda: named({}, state=scalar()),
    "Symbol: expected a name": lambda: fc.Symbol(MESH, "two words"),
    r"the symbol 'k' has the shape \(\)": lambda: named({"source": K}, k=scalar(shape=(2,))),
    r"source: cannot depend on the state": lambda: solve({"source": STATE}),
    r"diffusion: is not positive.*give each control in it a start": lambda: named({"diffusion": K}, k=scalar(start=-1)),
    "no control is called 'q'": lambda: fc.Problem(fc.Elliptic(MESH), None, {"k": scalar()}).simulate({"q": 1}),
    # Points, and costs that need a gradient or steps
    r"control\.points: the point \(1\.5, 0\.5\) lies 0\.5 outside": lambda: solve(control={"points": [[1.5, 0.5]]}),
    "points: act where they lie": lambda: solve(control={"points": [[0.5, 0.5]], "on": "xmax"}),
    "point sources have no value": lambda: named({"source": K}, k=fc.Control(points=[[0.5, 0.5]], l2=1)),
    r"control\.h1: needs a control with a gradient": lambda: solve(control={"h1": 1, "space": "constant"}),
    r"control\.reference: has no effect": lambda: solve(control={"l2": 0, "tv": 1, "reference": 1}),
    r"control\.rate: a rate of change needs two or more time steps": lambda: solve(control={"rate": 1}),
    "a steady control has no rate": lambda: solve(HEAT, control={"steady": True, "rate_l2": 1}),
    r"control\.rate: must be positive": lambda: solve(HEAT, control={"space": "scalar", "rate": 0}),
    r"control\.rate: falls short by": lambda: solve(
        HEAT, control={"space": "scalar", "rate": 0.1, "lower": fc.Time(MESH), "upper": fc.Time(MESH) + 0.1}
    ),
    "reference and start cannot depend on time": lambda: solve(HEAT, control={"steady": True, "upper": fc.Time(MESH)}),
    # Sensors and composed objectives
    r"the point \(0\.5, -2\) lies 2 outside": lambda: sensed(points=[[0.5, -2]]),
    r"sensors\.values: expected a finite number": lambda: sensed(values=[1, 2]),
    r"sensors\.weight: must not be negative": lambda: sensed(weight=-1),
    r"sensors\.column: applies to a file": lambda: sensed(column="T"),
    "the readings have no times": lambda: sensed(HEAT),
    "1 of them lie outside the problem's 0 to 2": lambda: sensed(HEAT, times=[3]),
    r"sensors\.component: must name a scalar part": lambda: sensed(VECTOR),
    "must return a UFL number": lambda: solve(objective=fc.Composed(lambda a: a * X[0], of=fc.Tracking(state=1))),
    # Placed bounds, materials and flows
    r"constraints\.on: has no bound": lambda: solve(constraints=fc.Constraints(on="xmax")),
    r"name one with constraints\.component": lambda: solve(
        VECTOR, fc.Tracking(state=[1, 1]), constraints=fc.Constraints(state_upper=1)
    ),
    "the boundary data fix the state there": lambda: solve(
        fc.Elliptic(MESH), constraints=fc.Constraints(state_integral_upper=1, on="xmax")
    ),
    "needs a flux that is linear": lambda: solve(
        fc.Elliptic(MESH, diffusion=1 + STATE**2), constraints=fc.Constraints(flux_norm=1)
    ),
    "supg needs the gradient of a continuous state": lambda: solve({"advection": [1, 0], "stabilization": "supg"}),
    "supg acts along equation.advection": lambda: solve(fc.Elliptic(MESH, stabilization="supg")),
    "null_space: a boundary condition already fixes": lambda: solve(assigned(own(screened), null_space=())),
    # Infinite bounds
    "only -inf means no bound": lambda: solve(control={"lower": lambda x: np.where(x[0] < 0.5, 0, np.inf)}),
    "only inf means no bound": lambda: solve(control={"actuators": [1, X[0]], "upper": [1, -np.inf]}),
    "or two finite bounds": lambda: solve(
        control={"l2": 0, "lower": 0, "upper": ufl.conditional(X[0] < 0.5, 1, np.inf)}
    ),
}


@pytest.mark.quick
@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises(fc.InputError, match=message):
        REFUSALS[message]()


def test_the_users_exception_stays_the_cause():
    with pytest.raises(fc.InputError) as failure:
        solve({"reaction": lambda y: {}["rate"]})
    assert isinstance(failure.value.__cause__, KeyError)


def test_a_run_that_does_not_converge_raises_and_keeps_its_iterate():
    with pytest.raises(fc.ConvergenceError, match="not converged: after 1 iteration") as failure:
        solve(control={"l2": 1e-6, "upper": 20}, max_iterations=1)
    assert failure.value.solution.summary()["converged"] is False
