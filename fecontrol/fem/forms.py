"""Operations on UFL forms. None stands for a form that is zero."""

from collections.abc import Iterable

import dolfinx
import ufl

from fecontrol.fem.data import Expression, depends
from fecontrol.fem.parts import Part, over, support

type Form = ufl.Form | None


def add(forms: Iterable[Form]) -> Form:
    integrals = [integral for form in forms if isinstance(form, ufl.Form) for integral in form.integrals()]
    return ufl.Form(integrals) if integrals else None


def derivative(form: Form, function: dolfinx.fem.Function | None) -> Form:
    """The Gateaux derivative, expanded so that what it still depends on can be read off."""
    if form is None or function is None or not depends(form, function):
        return None
    direction = ufl.Argument(function.function_space, len(form.arguments()))
    return add([ufl.algorithms.expand_derivatives(ufl.derivative(form, function, direction))])


def action(form: Form, function: dolfinx.fem.Function) -> Form:
    """`form` with `function` in place of its last argument."""
    return None if form is None else ufl.replace(form, {form.arguments()[-1]: function})


def without(form: Form, function: Expression) -> Form:
    """`form` where `function` is zero."""
    return None if form is None else add([ufl.replace(form, {function: ufl.zero(*function.ufl_shape)})])


def confine(form: Form, function: Expression, part: Part) -> Form:
    """`form` with `function` taken as zero outside `part`."""
    if form is None or part.whole:
        return form
    pieces = []
    for integral in form.integrals():
        if integral.integral_type() != part.integral_type or not depends(integral, function):
            pieces.append(ufl.Form([integral]))
            continue
        domain = support(integral, part.mesh)
        assert domain is not None
        pieces.append(ufl.Form([over(integral, domain & part)]))
        if not (outside := domain - part).empty:
            pieces.append(without(ufl.Form([over(integral, outside)]), function))
    return add(pieces)
