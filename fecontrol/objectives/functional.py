"""Any objective that UFL can write, and sums of objectives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import ufl

from fecontrol.errors import InputError
from fecontrol.fem import forms
from fecontrol.fem.data import required_arguments
from fecontrol.objectives.base import Integrals, Objective, Variables


@dataclass(eq=False, slots=True)
class Functional(Objective):
    """`running(y, u)`, integrated over time if there is any, plus `final(y)` at the last time.

    Both return UFL forms. With a built-in equation, each may take the flux as one more argument.
    """

    running: Callable[..., ufl.Form] | None = None
    final: Callable[..., ufl.Form] | None = field(default=None, kw_only=True)

    def integrals(self, variables: Variables) -> Integrals:
        if self.running is None and self.final is None:
            raise InputError("objective: give a running or a final functional")
        if self.final is not None and not variables.timed:
            raise InputError("objective.final: a stationary problem has no final time")
        running = _evaluate(self.running, [variables.state, variables.control], variables, "objective")
        return Integrals(running, _evaluate(self.final, [variables.state], variables, "objective.final"))


def integrals_of(objective: Objective | Callable[..., ufl.Form] | Sequence[Any], variables: Variables) -> Integrals:
    """The integrals of one objective or of a list of them. A bare function is a running `Functional`."""
    if isinstance(objective, Objective):
        return objective.integrals(variables)
    if not isinstance(objective, list | tuple) or not objective:
        return Functional(objective).integrals(variables)  # type: ignore[arg-type]
    terms = [integrals_of(term, variables) for term in objective]
    misfits = [term.flux_misfit for term in terms if term.flux_misfit is not None]
    return Integrals(
        forms.add(term.running for term in terms),
        forms.add(term.final for term in terms),
        data={f"{key} (term {i + 1})": datum for i, term in enumerate(terms) for key, datum in term.data.items()},
        weights={f"{key} (term {i + 1})": datum for i, term in enumerate(terms) for key, datum in term.weights.items()},
        flux_misfit=sum(misfits) if misfits else None,
        convex_quadratic=all(term.convex_quadratic for term in terms),
    )


def _evaluate(function: Any, arguments: list[Any], variables: Variables, key: str) -> forms.Form:
    if function is None:
        return None
    if not callable(function) or isinstance(function, ufl.Form | ufl.core.expr.Expr):
        raise InputError(f"{key}: expected Tracking, Functional or a function that returns a UFL form")
    if required_arguments(function) > len(arguments):
        if variables.flux is None:
            raise InputError(f"{key}: takes the flux, but this equation defines none")
        arguments.append(variables.flux)
    form = function(*arguments)
    if not isinstance(form, ufl.Form) or form.arguments():
        raise InputError(f"{key}: must return a UFL form without test functions, such as y**2 * ufl.dx")
    return form
