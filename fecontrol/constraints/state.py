"""Bounds on the state, on its integral, on its derivative and on its flux."""

from dataclasses import dataclass, fields, replace
from numbers import Real

import dolfinx
import numpy as np
import ufl

from fecontrol.constraints.integrals import integral_terms
from fecontrol.constraints.terms import Term
from fecontrol.controls.control import crosses
from fecontrol.controls.limits import per_step
from fecontrol.data.averages import Averages
from fecontrol.data.bounds import Bound, read_bound
from fecontrol.data.conversion import Data
from fecontrol.data.fields import Field
from fecontrol.equations.discrete import StateEquation
from fecontrol.errors import InfeasibleError, InputError
from fecontrol.fem import spaces
from fecontrol.fem.places import Place, locate
from fecontrol.fem.subspaces import Component, Path, is_scalar, part_of, read_component, subspace
from fecontrol.fem.symbolic import Expression, depends
from fecontrol.linalg.matrices import as_vec, select_rows
from fecontrol.linalg.operators import SparseOperator
from fecontrol.mesh.parts import Part, interior
from fecontrol.parallel import Array, anywhere, largest, total

LEAST_SHARE = 1e-12
"""A coefficient with a smaller share of a mean or a nodal value has it by rounding alone."""
VALUE_ROUNDING = 1e-12
"""The relative error of a bound's value."""
PLACE_ROUNDING = 1e-7
"""The error of the place where a bound is evaluated, as a share of a cell. It is this large in map coordinates."""

_PLACING = ("on", "component")
_INTEGRAL_BOUNDS = ("state_integral_lower", "state_integral_upper")


@dataclass(kw_only=True, eq=False, slots=True)
class Constraints:
    """Bounds that hold in every time step. Each may be infinite in places, where it then does not apply.

    Attributes:
        state_lower: For y at the nodes, or for its cell means if the equation is mixed.
        state_upper: Likewise.
        derivative_lower: For y' at the nodes of a `Hermite` equation.
        derivative_upper: Likewise.
        flux_norm: For the length of each cell's mean flux.
        state_integral_lower: For the integral of y in each step. It may be a function of time.
        state_integral_upper: Likewise.
        on: The region or the facets on whose closure all of these hold; the whole domain by default.
        component: The scalar part of an `Equation`'s state that is bounded.

    Example:
        >>> cap = fc.Constraints(state_upper=0.5)
        >>> solution = fc.Problem(fc.Elliptic(rod), fc.Tracking(state=1), fc.Control(l2=1e-3), cap).solve()
        >>> round(rod.comm.allreduce(float(solution.state.x.array.max()), MPI.MAX), 6)
        0.5
    """

    state_lower: Data = None
    state_upper: Data = None
    derivative_lower: Data = None
    derivative_upper: Data = None
    flux_norm: Data = None
    state_integral_lower: Data = None
    state_integral_upper: Data = None
    on: Place | None = None
    component: Component = None

    def given(self) -> dict[str, Data]:
        """The bounds that are set and not infinite."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.name not in _PLACING}
        for name in _PLACING:
            if getattr(self, name) is not None and all(value is None for value in values.values()):
                raise InputError(f"constraints.{name}: has no bound to apply to")
        return {
            name: value
            for name, value in values.items()
            if value is not None and not (isinstance(value, Real) and value == _unbounded(name))
        }


def state_terms(constraints: Constraints, equation: StateEquation) -> list[Term]:
    """Raises InfeasibleError where the data alone show that the bounds cannot be met."""
    stationary = equation.stationary
    assembler = equation.assembler
    mesh = assembler.mesh
    given = constraints.given()
    if not given:
        return []
    part = locate(mesh, constraints.on, "constraints.on")
    trial = ufl.TrialFunction(equation.space)
    degree = max(stationary.degree, 1)
    bounds = {
        name: read_bound(value, assembler.clock, f"constraints.{name}", degree, (), _unbounded(name))
        for name, value in given.items()
        if name not in _INTEGRAL_BOUNDS
    }
    path = _bounded_path(constraints, equation)

    terms = []
    if bounds.keys() & {"state_lower", "state_upper"}:
        element = (
            stationary.bounded_element()
            if path == stationary.primary_path
            else subspace(equation.space, path).ufl_element()
        )
        nodes = dolfinx.fem.functionspace(mesh, element)
        terms += _two_sided("state", part_of(trial, path), nodes, part, bounds, equation)
    if given.keys() & _INTEGRAL_BOUNDS:
        terms += _on_integral(constraints, part_of(ufl.TestFunction(equation.space), path) * part.measure, equation)
    if bounds.keys() & {"derivative_lower", "derivative_upper"}:
        if not stationary.has_nodal_derivative:
            raise InputError("constraints: derivative bounds need the hermite method, whose y' has nodal values")
        if part.whole and not part.on_boundary:
            _require_room_for_rise(bounds, equation)
        nodes = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        terms += _two_sided("derivative", -ufl.split(trial)[0][0], nodes, part, bounds, equation)
    if "flux_norm" in bounds:
        terms.append(_flux_term(_linear_flux(equation), part, bounds["flux_norm"], equation))
    return terms


def _bounded_path(constraints: Constraints, equation: StateEquation) -> Path:
    """The component of the equation's space whose values or whose integral are bounded."""
    primary = equation.stationary.primary_path
    path = primary + read_component(constraints.component, subspace(equation.space, primary), "constraints.component")
    if any(name.startswith("state") for name in constraints.given()) and not is_scalar(subspace(equation.space, path)):
        raise InputError("constraints: state bounds need a scalar state; name one with constraints.component")
    return path


def _on_integral(constraints: Constraints, integral: ufl.Form, equation: StateEquation) -> list[Term]:
    assembler = equation.assembler
    lower, upper = (
        per_step(getattr(constraints, name), _unbounded(name), f"constraints.{name}", assembler)
        for name in _INTEGRAL_BOUNDS
    )
    if crosses(lower, upper):
        raise InfeasibleError(
            "the problem is infeasible: constraints.state_integral_lower exceeds state_integral_upper"
        )
    sums = assembler.vectors(integral, {})
    if not largest(assembler.comm, abs(sums[0]) * equation.free) > LEAST_SHARE * largest(assembler.comm, abs(sums[0])):
        raise InputError("constraints.on: the boundary data fix the state there, so no control changes its integral")
    return integral_terms("state_integral", "state", sums, np.minimum(lower, upper), upper, assembler)


def _linear_flux(equation: StateEquation) -> Expression:
    """The flux of the trial function."""
    if equation.form.flux is None:
        raise InputError("constraints.flux_norm: this equation defines no flux")
    trial = ufl.TrialFunction(equation.space)
    flux = ufl.algorithms.expand_derivatives(ufl.derivative(equation.form.flux, equation.function, trial))
    if depends(flux, equation.function, *(piece.function for piece in equation.control.pieces)):
        raise InputError(
            "constraints.flux_norm: needs a flux that is linear in the unknowns, but equation.diffusion depends on "
            "the state or on a control; use the mixed method, whose flux is an unknown"
        )
    return flux


def _two_sided(
    quantity: str,
    linear: Expression,
    space: dolfinx.fem.FunctionSpace,
    part: Part,
    bounds: dict[str, Bound],
    equation: StateEquation,
) -> list[Term]:
    assembler = equation.assembler
    averages = Averages(assembler, space, part)
    matrix = averages.matrix(linear)
    measure = np.outer(assembler.scheme.weights, averages.weights)
    magnitude = SparseOperator(matrix.copy())
    magnitude.matrix.diagonalScale(None, as_vec(assembler.steady(equation.free), assembler.comm))
    # A value can move if it has a share of a free coefficient. Random factors keep the shares from cancelling.
    probe = np.random.default_rng(0).uniform(1, 2, magnitude.shape[1])
    movable = abs(magnitude.apply(probe)).reshape(measure.shape) > LEAST_SHARE
    fixed_values = SparseOperator(matrix).apply(equation.lifting.ravel()).reshape(measure.shape)
    terms = []
    limits = []
    for name, sign in (f"{quantity}_lower", -1.0), (f"{quantity}_upper", 1.0):
        if name not in bounds:
            continue
        limit = np.where(averages.present, sign * averages.of_bound(bounds[name]), np.inf)
        excess = _excess(np.where(movable, -np.inf, sign * fixed_values), limit, space)
        if excess:
            raise InfeasibleError(
                f"the problem is infeasible: the boundary data violate constraints.{name} by {excess:.3g}"
            )
        limits.append(limit)
        rows = movable & np.isfinite(limit)
        as_field = _FieldMaker(averages, space, rows)
        operator = SparseOperator(select_rows(matrix, rows, sign))
        term = Term(name, "state", operator, measure[rows], limit[rows][:, None], counts=rows.sum(axis=1), sign=sign)
        terms.append(replace(term, field=as_field.density, marker=as_field))
    excess = _excess(-limits[0], limits[1], space) if len(limits) == 2 else 0.0
    if excess:
        raise InfeasibleError(
            f"the problem is infeasible: constraints.{quantity}_lower exceeds {quantity}_upper by {excess:.3g}"
        )
    return terms


def _excess(values: Array, limit: Array, space: dolfinx.fem.FunctionSpace) -> float:
    """By how much `values` exceed the `limit`, or zero where rounding explains it, as in sin(pi) > 0."""
    comm = space.mesh.comm
    if not anywhere(comm, values > limit):
        return 0.0
    finite = np.where(np.isfinite(limit), limit, 0.0)
    rounding = VALUE_ROUNDING * abs(finite) + PLACE_ROUNDING * _local_spread(finite, space)
    excess = values - limit
    return max(largest(comm, excess[excess > rounding]), 0.0)


def _local_spread(trajectory: Array, space: dolfinx.fem.FunctionSpace) -> Array:
    """For each node, the sum over its cells of the range of a function's values in them."""
    function = dolfinx.fem.Function(space)
    dofs = space.dofmap.list[interior(space.mesh).entities]
    result = np.empty(trajectory.shape)
    for step, row in enumerate(trajectory):
        spreads = np.ptp(spaces.assign(function, row).x.array[dofs], axis=1)
        function.x.array[:] = np.bincount(dofs.ravel(), np.repeat(spreads, dofs.shape[1]), len(function.x.array))
        function.x.scatter_reverse(dolfinx.la.InsertMode.add)
        result[step] = spaces.owned(function)
    return result


def _flux_term(flux: Expression, part: Part, bound: Bound, equation: StateEquation) -> Term:
    """(bound, mean flux) lies in the second-order cone. The multiplier is the vector that pushes the flux back."""
    assembler = equation.assembler
    mesh = equation.assembler.mesh
    width = flux.ufl_shape[0] + 1
    scalar_space = dolfinx.fem.functionspace(mesh, ("DG", 0))
    vector_space = dolfinx.fem.functionspace(mesh, ("DG", 0, (width - 1,)))
    cone_space = dolfinx.fem.functionspace(mesh, ("DG", 0, (width,)))
    scalars = Averages(assembler, scalar_space, part)
    cones = Averages(assembler, cone_space, part)
    radius = np.where(scalars.present, scalars.of_bound(bound), np.inf)
    if largest(assembler.comm, -radius) > 0:
        raise InfeasibleError("the problem is infeasible: constraints.flux_norm is negative")
    bounded = np.isfinite(radius)
    limit = np.zeros((bounded.sum(), width))
    limit[:, 0] = radius[bounded]
    operator = SparseOperator(select_rows(cones.matrix(ufl.as_vector([0, *flux])), np.repeat(bounded, width, axis=1)))
    measure = np.outer(assembler.scheme.weights, scalars.weights)[bounded]
    vectors = _FieldMaker(scalars, vector_space, bounded)
    return Term(
        "flux_norm",
        "state",
        operator,
        measure,
        limit,
        field=lambda forces: vectors.density(forces[:, 1:]),
        marker=_FieldMaker(scalars, scalar_space, bounded),
    )


def _unbounded(name: str) -> float:
    """The value at which a bound of this name does not apply."""
    return -np.inf if name.endswith("lower") else np.inf


class _FieldMaker:
    """Turns a row of numbers for each of the points `rows` into a field of `space`."""

    def __init__(self, averages: Averages, space: dolfinx.fem.FunctionSpace, rows: Array) -> None:
        self._averages = averages
        self._space = space
        self._rows = rows

    def __call__(self, values: Array) -> Field:
        assembler = self._averages.assembler
        function = dolfinx.fem.Function(self._space)
        coefficients = np.zeros((*self._rows.shape, self._space.dofmap.bs))
        coefficients[self._rows] = values.reshape(-1, self._space.dofmap.bs)
        trajectory = coefficients.reshape(len(self._rows), spaces.owned_size(self._space))
        return Field(
            assembler, function, {function: trajectory}, interior(assembler.mesh), self._space.ufl_element().degree
        )

    def density(self, forces: Array) -> Field:
        measure = np.outer(self._averages.assembler.scheme.weights, self._averages.weights)
        return self(forces / measure[self._rows][:, None])


def _require_room_for_rise(bounds: dict[str, Bound], equation: StateEquation) -> None:
    """Between two Dirichlet ends, y' must integrate to y(b) - y(a).

    The discrete problem would not notice: it has no bound between the nodes, and escapes there.
    """
    assembler = equation.assembler
    normal = ufl.FacetNormal(equation.assembler.mesh)[0]
    ends = equation.form.dirichlet
    if total(assembler.comm, [part.entities.size for _, part in ends]) < 2:
        return
    rise = sum(assembler.scalars(value * normal * part.measure, {})[0] for value, part in ends)
    for name, sign, word in ("derivative_lower", -1, "above"), ("derivative_upper", 1, "below"):
        if name in bounds:
            bound = bounds[name].expression
            room = assembler.scalars(bound * ufl.dx(assembler.mesh), {})[0]
            size = assembler.scalars(abs(bound) * ufl.dx(assembler.mesh), {})[0]
            if sign * (rise - room) > PLACE_ROUNDING * size:
                raise InfeasibleError(
                    f"the problem is infeasible: the integral of constraints.{name} is {room:.6g}, "
                    f"{word} the rise {rise:.6g} that the Dirichlet ends demand"
                )
