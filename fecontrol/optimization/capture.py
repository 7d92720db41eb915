"""Turn an optimiser's outcome into a snapshot.

What needs kernels of its own is put off until it is asked for. Those functions hold the controls, the forms and the
outcome, whose data are copies, but neither the system nor its factorisations.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import dolfinx

from fecontrol.constraints.control import variation_name
from fecontrol.data.fields import Field
from fecontrol.equations.components import nodal_components
from fecontrol.fem.symbolic import Expression
from fecontrol.mesh.parts import interior
from fecontrol.objectives.base import Integral
from fecontrol.optimization.briefing import briefing
from fecontrol.optimization.captured_control import CapturedControl
from fecontrol.optimization.run import Outcome, Run
from fecontrol.parallel import largest, smallest
from fecontrol.results.snapshot import Coefficients, Fields, KeptControl, Snapshot
from fecontrol.system.discretization import Discretization
from fecontrol.system.system import System
from fecontrol.version import VERSION


def capture(
    discretization: Discretization, system: System, outcome: Outcome, run: Run, fit: dict[str, Any] | None = None
) -> Snapshot:
    """The snapshot of an `outcome`, which need not be the last of its `run`. A `fit` goes into its summary."""
    clock = system.assembler.clock
    misfit = outcome.value
    if misfit is None:
        misfit = system.objective.value(outcome.states, outcome.point.coefficients)
    costs = _costs(system, outcome)
    objective = misfit + float(sum(costs.values()))
    figures = _figures(system, outcome, run, objective)
    if fit is not None:
        figures["fit"] = fit

    controls = _controls(discretization, system, outcome)
    fields = _fields(discretization, system, outcome, controls)
    if clock.samples_data:
        # A callable may give other values by the time that a field or the summary is asked for.
        clock.record(field.expression for field in fields.values())
    misfits = _misfits(system, outcome, misfit)
    state_range = _state_range(discretization, outcome, fields)
    single = controls[0] if system.names == [None] else None

    def summary() -> dict[str, Any]:
        least, greatest = state_range()
        result = figures | {"terms": misfits() | costs, "state": {"min": least, "max": greatest}}
        if single is not None:
            result["control"] = single.statistics()
        elif controls:
            result["controls"] = {control.name: control.statistics() for control in controls}
        if outcome.constraints:
            result["constraints"] = outcome.constraints
        return result

    return Snapshot(
        mesh=system.assembler.mesh,
        scheme=clock.scheme,
        objective=objective,
        optimality=outcome.optimality,
        converged=outcome.failure is None,
        iterations=len(run.history),
        history=list(run.history),
        amplitudes=None if single is None else single.amplitudes,
        controls={control.name: control.amplitudes for control in controls if control.name is not None},
        varying=[slot.name for slot in discretization.slots if slot.assembler.clock.times is not None],
        fields=fields,
        summary=cache(summary),
        jumps=cache(controls[0].jumps) if len(controls) == 1 else lambda: None,
        brief=briefing(system, outcome, controls, discretization.equation.degree),
        coefficients=None if discretization.simulated else _coefficients(system, outcome),
        control_means=None if single is None else single.means,
    )


def _figures(system: System, outcome: Outcome, run: Run, objective: float) -> dict[str, Any]:
    """The part of the summary that is known at once."""
    figures: dict[str, Any] = {"converged": outcome.failure is None, "status": outcome.status}
    if outcome.failure is not None:
        figures["message"] = outcome.failure
    seconds = run.seconds
    return figures | {
        "objective": objective,
        "optimality": outcome.optimality,
        "iterations": len(run.history),
        "linear_iterations": run.linear_iterations,
        "pde_solves": system.equation.solves,
        "unknowns": system.unknowns,
        "ranks": run.comm.size,
        "version": VERSION,
        "seconds": {"solve": seconds, "total": seconds},
    }


def _costs(system: System, outcome: Outcome) -> dict[str, float]:
    """Each by its factor's name, followed by that of the control."""
    costs: dict[str, float] = {}
    for name, factor, share in zip(system.names, system.factors, system.control.split(outcome.point), strict=True):
        own = factor.costs(share)
        if factor.tv:
            own["tv"] = outcome.variation_costs.get(variation_name(name), 0.0)
        costs |= {cost if name is None else f"{cost}_{name}": float(value) for cost, value in own.items()}
    return costs


def _misfits(system: System, outcome: Outcome, whole: float) -> Callable[[], dict[str, float]]:
    """A function that splits the `whole` objective without the costs by the names of its summands.

    A single name needs no kernel. Forms are assembled only if they are asked for, unless they sample a user's callable.
    """
    summands = system.integrals.summands
    names = dict.fromkeys(summand.name for summand in summands)
    if len(names) == 1:
        return lambda: dict.fromkeys(names, whole)
    variables = system.equation.state, system.equation.control, system.assembler
    states = outcome.states
    controls = outcome.point.coefficients

    def split() -> dict[str, float]:
        misfits = dict.fromkeys(names, 0.0)
        for summand in summands:
            misfits[summand.name] += summand.term(*variables).value(states, controls)
        return misfits

    if all(isinstance(summand, Integral) for summand in summands) and not system.assembler.clock.samples_data:
        return split
    return split().copy


def _state_range(discretization: Discretization, outcome: Outcome, fields: Fields) -> Callable[[], tuple[float, float]]:
    """A function that returns the least and the greatest value. Those of a linear state are among its coefficients."""
    equation = discretization.equation
    element = equation.space.ufl_element()
    if element.is_mixed or element.degree != 1 or not all(nodal_components(element)):
        return lambda: fields["state"].extremes()
    comm = discretization.assembler.comm
    states = outcome.states
    return lambda: (smallest(comm, states), largest(comm, states))


def _controls(discretization: Discretization, system: System, outcome: Outcome) -> list[CapturedControl]:
    factors = system.factors
    points = system.control.split(outcome.point)
    if outcome.by_formula:
        assert system.formula is not None
        factors = [system.formula]
        points = [system.formula.project(-outcome.adjoints / system.formula.l2)]
    triples = zip(discretization.slots, factors, points, strict=True)
    return [CapturedControl(slot, factor, point, outcome, system.assembler) for slot, factor, point in triples]


def _coefficients(system: System, outcome: Outcome) -> Coefficients:
    controls = {}
    for name, factor, share in zip(system.names, system.factors, system.control.split(outcome.point), strict=True):
        element = None if factor.function is None else factor.function.ufl_element()
        controls[name] = KeptControl(share.coefficients, element, factor.part)
    return Coefficients(system.equation.space, outcome.states, outcome.adjoints, controls)


def _fields(
    discretization: Discretization, system: System, outcome: Outcome, controls: Sequence[CapturedControl]
) -> Fields:
    builders: dict[str, Callable[[], Field]] = {
        name: partial(replace, field) for name, field in _equation_fields(discretization, system, outcome).items()
    }
    for control in controls:
        builders |= control.fields
    for prefix, group in ("multiplier", outcome.multipliers), ("active", outcome.active):
        for name, field in group.items():
            in_time = field if field.assembler is system.assembler else field.held_through(system.assembler)
            builders[f"{prefix}_{name}"] = partial(replace, in_time)
    if discretization.simulated:
        for name in "adjoint", "adjoint_flux", "postprocessed_control":
            builders.pop(name, None)
    return Fields(builders)


def _equation_fields(discretization: Discretization, system: System, outcome: Outcome) -> dict[str, Field]:
    """State and adjoint, with their fluxes if the equation has any."""
    equation = discretization.equation
    form = system.equation.form
    state = discretization.state
    adjoint = system.adjoint
    values = {
        **system.equation.values(outcome.states, outcome.point.coefficients),
        adjoint: system.equation.shown_adjoints(outcome.adjoints),
    }

    def primary(unknowns: dolfinx.fem.Function) -> Field:
        component = (unknowns, 1) if equation.mixed else None
        expression = equation.primary(unknowns)
        cells = interior(equation.mesh)
        return Field(discretization.assembler, expression, values, cells, equation.degree, component, equation.norms)

    def flux(unknowns: dolfinx.fem.Function, expression: Expression) -> Field:
        # On cells that are not simplices, a gradient is of no lower degree than its function.
        field = replace(primary(unknowns), expression=expression, norms=())
        if equation.mixed:
            return replace(field, degree=equation.degree + 1, component_of=(unknowns, 0), norms=("Hdiv",))
        return field

    fields = {"state": primary(state), "adjoint": primary(adjoint)}
    if form.flux is not None and form.adjoint_flux is not None:
        fields["flux"] = flux(state, form.flux)
        fields["adjoint_flux"] = flux(adjoint, form.adjoint_flux(adjoint, discretization.integrals.flux_misfit))
    return fields
