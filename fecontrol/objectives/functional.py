"""Any objective that UFL can write, and sums of objectives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import ufl

from fecontrol.data import written
from fecontrol.data.conversion import required_arguments
from fecontrol.errors import InputError
from fecontrol.fem import forms
from fecontrol.fem.symbolic import terminals
from fecontrol.objectives.base import Integral, Integrals, Objective, Variables

type Objectives = Objective | Callable[..., ufl.Form] | Sequence[Objectives]
"""An objective, a function that returns its running form, or a list that stands for their sum."""


@dataclass(eq=False, slots=True)
class Functional(Objective):
    """An objective in UFL. With a built-in equation, each function may take the flux as one more argument.

    Attributes:
        running: A function (y, u) that returns a form, which is integrated over time if there is any.
            With named controls, u is a dict of them.
        final: A function (y) that returns a form, which is taken at the last time.

    Example:
        >>> quartic = fc.Functional(lambda y, u: (y - 1) ** 4 * ufl.dx)
        >>> fc.Problem(fc.Elliptic(rod), quartic, fc.Control(l2=1e-3)).solve().objective < 1
        True
    """

    running: Callable[..., ufl.Form] | None = None
    final: Callable[..., ufl.Form] | None = field(default=None, kw_only=True)

    def integrals(self, variables: Variables) -> Integrals:
        if self.running is None and self.final is None:
            raise InputError("objective: give a running or a final functional")
        if self.final is not None and not variables.timed:
            raise InputError("objective.final: a stationary problem has no final time")
        running = _evaluate(self.running, {"y": variables.state, "u": variables.control}, variables, "objective")
        final = _evaluate(self.final, {"y": variables.state}, variables, "objective.final")
        integrals = [Integral("running", running), Integral("final", final, final=True)]
        return Integrals([integral for integral in integrals if integral.forms])


def integrals_of(objective: Objective | Callable[..., ufl.Form] | Sequence[Any], variables: Variables) -> Integrals:
    """The integrals of one objective or of a list of them. A bare function is a running `Functional`."""
    if isinstance(objective, Objective):
        return objective.integrals(variables)
    if not isinstance(objective, list | tuple) or not objective:
        return Functional(objective).integrals(variables)  # type: ignore[arg-type]
    terms = [integrals_of(term, variables) for term in objective]
    misfits = [term.flux_misfit for term in terms if term.flux_misfit is not None]
    return replace(
        merged_data(terms),
        summands=[summand for term in terms for summand in term.summands],
        flux_misfit=sum(misfits) if misfits else None,
        convex_quadratic=all(term.convex_quadratic for term in terms),
    )


def merged_data(terms: Sequence[Integrals]) -> Integrals:
    """An empty objective that has the data, the weights and the targets of all `terms`."""
    return Integrals(
        data={f"{key} (term {i + 1})": datum for i, term in enumerate(terms) for key, datum in term.data.items()},
        weights={f"{key} (term {i + 1})": datum for i, term in enumerate(terms) for key, datum in term.weights.items()},
        targets=[target for term in terms for target in term.targets],
    )


def _evaluate(function: Any, named: dict[str, Any], variables: Variables, key: str) -> forms.Form:
    if function is None:
        return None
    if not callable(function) or isinstance(function, ufl.Form | ufl.core.expr.Expr | type):
        raise InputError(
            f"{key}: expected Tracking, Sensors, Functional, Composed or a function that returns a UFL form"
        )
    arguments = list(named.values())
    if required_arguments(function) > len(arguments):
        if variables.flux is None:
            raise InputError(f"{key}: takes the flux, but this equation defines none")
        arguments.append(variables.flux)
    form = written.call(function, arguments, variables.mesh, key, f"lambda {', '.join(named)}: y**2 * ufl.dx")
    if variables.degree == 0:
        written.require_no_derivative(form, variables.state, key)
    values = [value for given in arguments for value in (given.values() if isinstance(given, Mapping) else [given])]
    unknowns = [terminal for value in values for terminal in terminals(value)]
    return written.read_form(form, variables.scope, key, unknowns)
