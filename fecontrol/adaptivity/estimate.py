"""The dual-weighted residual estimate of the objective's error, and its shares in the cells and the steps.

R. Becker and R. Rannacher, An optimal control approach to a posteriori error estimation in finite element methods,
Acta Numerica 10 (2001), is the method. D. Meidner and B. Vexler, Adaptive space-time finite element methods for
parabolic optimization problems, SIAM Journal on Control and Optimization 46 (2007), split it into mesh and steps.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from fecontrol.adaptivity.cells import cell_coefficients, cellwise_space, integrated_by_cell, shared_among_cells
from fecontrol.adaptivity.correction import Correction, correction
from fecontrol.adaptivity.enrichment import InSpace, InTime
from fecontrol.controls.slot import Slot
from fecontrol.data.fields import Field
from fecontrol.errors import InputError
from fecontrol.fem.degrees import degree_of
from fecontrol.fem.forms import Form
from fecontrol.fem.symbolic import terminals
from fecontrol.mesh.parts import interior
from fecontrol.optimization.newton.optimizer import NewtonOptimizer
from fecontrol.optimization.run import Run
from fecontrol.optimization.solving import Solved
from fecontrol.parallel import Array, total
from fecontrol.progress import without_warnings
from fecontrol.results.snapshot import INDICATOR_FIELD, Fields, Snapshot
from fecontrol.system.discretization import Discretization
from fecontrol.system.model import Model
from fecontrol.time.terminals import Refreshed


@dataclass(frozen=True)
class Estimate:
    """The exact objective minus the computed one.

    Attributes:
        mesh: The part that the mesh causes.
        by_cell: Its share in each cell that this rank owns.
        by_step: The share that each step causes. A stationary problem has none.
        indicator: Whether it leaves out an error that the discretisation of the control or of the bounds causes.
    """

    mesh: float
    by_cell: Array
    by_step: Array
    indicator: bool

    @property
    def steps(self) -> float:
        return float(self.by_step.sum())

    @property
    def error(self) -> float:
        return self.mesh + self.steps


def require_estimable(discretization: Discretization, key: str) -> None:
    if discretization.equation.defines_control:
        raise InputError(f"{key}: the hermite method has no next degree to compare with; use a convergence study")
    if not discretization.integrals.summands:
        raise InputError(f"{key}: is that of the objective's error, but there is no objective")


def estimated(solved: Solved, run: Run) -> Solved:
    """With its estimate, unless the solve has failed."""
    if solved.outcome.failure is not None:
        return solved
    estimate = estimate_of(solved, run)
    kind = "as an indicator only" if estimate.indicator else "estimated"
    run.say(f"the exact objective minus the computed one, {kind}: {estimate.error:.2e}")
    return replace(solved, snapshot=with_estimate(solved, estimate, run.seconds))


def estimate_of(solved: Solved, run: Run) -> Estimate:
    plain = solved.discretization
    outcome = solved.outcome
    comm = plain.assembler.comm
    held = plain.simulated or NewtonOptimizer.obstacle(plain) is not None
    # The rich problems would repeat the user's warnings, or speak of a discretisation that they never chose.
    with run.watching(), without_warnings():
        adjoints = outcome.adjoints
        if plain.simulated:
            adjoints = Model(solved.system, outcome.states, outcome.point.coefficients).adjoints
            solved.system.equation.release()

        in_space = InSpace(plain, held)
        step = correction(solved, adjoints, in_space, held)
        mesh = step.error
        by_cell = in_space.localized(step.terms)
        by_cell += _of_controls(solved, step) + _of_data(solved, adjoints, in_space, step)
        by_cell = _adding_up(by_cell, mesh, comm)
        incomplete = step.held and not all(map(_has_no_mesh, plain.slots))
        failed = step.held and not held
        del in_space, step

        by_step = np.zeros(0)
        if plain.assembler.scheme.times is not None:
            in_time = InTime(plain)
            step = correction(solved, adjoints, in_time, held)
            by_step = in_time.localized(step.terms)
            by_step = _adding_up(by_step, step.error / in_time.gain, MPI.COMM_SELF)
            incomplete |= step.held and any(slot.assembler is plain.assembler for slot in plain.slots)
    indicator = not plain.simulated and (plain.constrained or incomplete or failed)
    return Estimate(mesh, by_cell, by_step, indicator)


def with_estimate(solved: Solved, estimate: Estimate, seconds: float) -> Snapshot:
    """The snapshot with an `estimate` in its summary and among its fields. All has taken so many `seconds`."""
    snapshot = solved.snapshot
    assembler = solved.system.assembler
    figures: dict[str, Any] = {"error": estimate.error, "indicator": estimate.indicator}
    if estimate.by_step.size:
        figures |= {"mesh": estimate.mesh, "steps": estimate.steps, "by_step": estimate.by_step.tolist()}

    def field() -> Field:
        function = dolfinx.fem.Function(cellwise_space(assembler.mesh), name=INDICATOR_FIELD)
        shares = np.empty(len(estimate.by_cell))
        shares[cell_coefficients(function.function_space)] = estimate.by_cell
        values = {function: assembler.steady(shares)}
        return Field(assembler, function, values, interior(assembler.mesh), 0, steady=snapshot.times is not None)

    def summary() -> dict[str, Any]:
        return snapshot.summary() | {"estimate": figures, "seconds": {"solve": seconds, "total": seconds}}

    builders = {name: partial(snapshot.fields.__getitem__, name) for name in snapshot.fields}
    return replace(snapshot, fields=Fields({**builders, INDICATOR_FIELD: field}), summary=cache(summary))


def _has_no_mesh(slot: Slot) -> bool:
    """Holding such a control at its optimum changes the estimate only in second order."""
    return slot.settings.has_amplitudes or not slot.part.dimension


def _of_controls(solved: Solved, step: Correction) -> Array | float:
    """What each cell loses by a control's space: about l2 / 2 times the square of its error."""
    rich = step.system
    rich.assembler.spatial.entity_maps.extend(solved.system.assembler.spatial.entity_maps)
    result: Array | float = 0.0
    shares = solved.system.control.split(solved.outcome.point)
    factors = zip(solved.system.factors, shares, rich.factors, rich.control.split(step.point), strict=True)
    for plain, share, better, better_share in factors:
        if plain.function is None or plain.function.ufl_element().has_custom_quadrature:
            continue
        if better.function is None or better.function.ufl_element() != plain.function.ufl_element():
            field = better.field(better_share)
            error = field.expression - plain.function
            loss = (
                dolfinx.fem.Constant(rich.assembler.mesh, plain.l2 / 2) * ufl.inner(error, error) * field.part.measure
            )
            result -= integrated_by_cell(loss, {**field.values, plain.function: share.coefficients}, field.assembler)
    return result


def _of_data(solved: Solved, adjoints: Array, enrichment: InSpace, step: Correction) -> Array | float:
    """What each cell gains by the finer rules and interpolants of the rich problem, as where data jump inside it."""
    plain = solved.system
    rich = step.system
    states = solved.outcome.states
    result: Array | float = 0.0
    # A control would bring in the error of its own space, which its cost makes up for.
    sides = (plain, states, plain.control.zeros()), (rich, enrichment.embedded(states), rich.control.zeros())
    if _is_inexact(plain.integrals.running) and not plain.equation.control.occurs_in(plain.integrals.running):
        before, after = (
            integrated_by_cell(system.integrals.running, system.equation.values(*point), system.assembler)
            for system, *point in sides
        )
        result += after - before
    if _is_inexact(plain.equation.form.residual) and plain.equation.additive:
        before, after = (system.equation.balance(*point) for system, *point in sides)
        terms = plain.equation.shown_adjoints(adjoints) * plain.equation.free * (before - enrichment.restricted(after))
        result += shared_among_cells(plain.equation.space, plain.assembler.scheme.weights @ terms)
    return result


def _is_inexact(form: Form) -> bool:
    if form is None:
        return False
    sampled = any(isinstance(terminal, Refreshed) for terminal in terminals(form))
    return sampled or not all(degree_of(integral).exact for integral in form.integrals())


def _adding_up(shares: Array, whole: float, comm: MPI.Comm) -> Array:
    """The `shares` of all ranks, with what they lack of the `whole` spread in proportion to their sizes."""
    sizes = abs(shares) if total(comm, abs(shares)) else np.ones(len(shares))
    return shares + (whole - total(comm, shares)) * sizes / total(comm, sizes)
