"""Call the functions that users write in UFL, and check the forms that they return."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from fecontrol.data.conversion import snapshot
from fecontrol.data.symbols import Scope, Symbol, placeholder, resolved
from fecontrol.errors import InputError
from fecontrol.fem import forms
from fecontrol.fem.inheritance import inherited
from fecontrol.fem.measures import require_sound_measures
from fecontrol.fem.symbolic import Expression, expanded, terminals
from fecontrol.mesh.distribution import ancestry
from fecontrol.parallel import together


def call(function: Callable[..., Any], arguments: Sequence[Any], mesh: dolfinx.mesh.Mesh, key: str, usage: str) -> Any:
    """The function's result. Its failure on any rank is an InputError on all, which shows its `usage`."""
    if not callable(function) or isinstance(function, ufl.form.BaseForm | ufl.core.expr.Expr):
        raise InputError(f"{key}: expected a function, such as {usage}")
    # On an adapted mesh, the function most likely holds the coordinates and measures of the first one.
    for lineage in ancestry(mesh):
        meanings: dict[Expression, Expression] = {}
        stand_ins = [_stand_in(argument, lineage.coarse, meanings) for argument in arguments]
        try:
            result = _result(function, stand_ins, mesh, key, usage)
        except InputError:
            continue
        return inherited(result, mesh, meanings)
    return inherited(_result(function, arguments, mesh, key, usage), mesh)


def read_form(
    form: Any, scope: Scope, key: str, unknowns: Collection[Any], test: ufl.Argument | None = None
) -> forms.Form:
    """A user's form with its derivatives carried out and its data copied.

    Args:
        form: What the user's function returned.
        scope: The mesh of the problem, and the meanings of the symbols.
        key: The function's name in messages.
        unknowns: The functions that the form was written for, which are not copied.
        test: The test function in which it must be linear, if any.
    """
    mesh = scope.mesh
    expected = "without test functions" if test is None else "that is linear in v and has no trial function"
    wrong = f"{key}: must return a UFL form {expected}"
    with together(mesh.comm):
        if isinstance(form, ufl.core.expr.Expr):
            raise InputError(f"{wrong}; multiply the expression by a measure, such as ufl.dx")
        if not isinstance(form, ufl.Form):
            raise InputError(f"{wrong}, not {type(form).__name__}")
        _require_own_symbols(form, mesh, key, unknowns)
    require_sound_measures(form, mesh, key)
    arguments = () if test is None else (test,)
    try:
        form = expanded(form)
        if form.integrals() and form.arguments() != arguments:
            raise InputError(wrong)
        check_form_arity(remove_complex_nodes(ufl.algorithms.expand_derivatives(form)), arguments)
    except InputError:
        raise
    except (Exception, ArityMismatch) as error:
        raise InputError(f"{wrong}; UFL says: {error!s:.200}") from error
    return forms.add([resolved(snapshot(form, unknowns), scope, key)])


def require_no_derivative(item: Any, state: Expression, key: str) -> None:
    """Refuse an expression or a form that differentiates a cellwise constant `state`."""
    if not isinstance(item, ufl.Form | ufl.core.expr.Expr):
        return
    for derivative in ufl.algorithms.extract_type(item, ufl.classes.CompoundDerivative):
        if state in ufl.algorithms.extract_type(derivative, type(state)):
            raise InputError(
                f"{key}: takes a derivative of the state, which is constant in each cell; "
                "use the flux, or raise equation.degree"
            )


def _result(
    function: Callable[..., Any], arguments: Sequence[Any], mesh: dolfinx.mesh.Mesh, key: str, usage: str
) -> Any:
    with together(mesh.comm):
        try:
            return function(*arguments)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{key}: failed with {error!r}; expected a function such as {usage}") from error


def _stand_in(argument: Any, mesh: dolfinx.mesh.Mesh, meanings: dict[Expression, Expression]) -> Any:
    """The like of an `argument` on another `mesh`. What it stands for joins the `meanings`."""
    if isinstance(argument, Mapping):
        return {name: _stand_in(value, mesh, meanings) for name, value in argument.items()}
    if isinstance(argument, ufl.Argument):
        stand_in = ufl.TestFunction(dolfinx.fem.functionspace(mesh, argument.ufl_element()))
    elif isinstance(argument, dolfinx.fem.Function):
        stand_in = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, argument.ufl_element()))
    else:
        stand_in = placeholder(mesh, argument.ufl_shape)
    meanings[stand_in] = argument
    return stand_in


def _require_own_symbols(form: ufl.Form, mesh: dolfinx.mesh.Mesh, key: str, unknowns: Collection[Any]) -> None:
    placed = ufl.algorithms.extract_type(form, (ufl.classes.FormArgument, ufl.classes.GeometricQuantity))
    domains = [domain for symbol in placed for domain in ufl.domain.extract_domains(symbol)]
    if any(domain != mesh.ufl_domain() for domain in domains):
        raise InputError(f"{key}: holds a function or a coordinate of another mesh")
    if any(integral.ufl_domain() != mesh.ufl_domain() for integral in form.integrals()):
        raise InputError(f"{key}: has a measure of another mesh")
    if ufl.algorithms.extract_type(form, ufl.classes.ComplexValue):
        raise InputError(f"{key}: holds a complex number, but fecontrol computes in float64")
    for terminal in terminals(form):
        if isinstance(terminal, Symbol) or any(terminal is unknown for unknown in unknowns):
            continue
        if not isinstance(terminal, dolfinx.fem.Function | dolfinx.fem.Constant):
            raise InputError(f"{key}: holds a UFL symbol that is neither among its arguments nor has values")
        if terminal.dtype != np.float64:
            kind = np.dtype(terminal.dtype)
            raise InputError(f"{key}: holds values of type {kind}, but fecontrol computes in float64")
