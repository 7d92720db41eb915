"""Read and rewrite UFL expressions and forms, without a mesh or a kernel."""

from collections.abc import Callable, Sequence

import dolfinx
import ufl
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal
from ufl.exprequals import expr_equals

type Expression = ufl.core.expr.Expr
type Symbolic = Expression | ufl.Integral | ufl.Form
type Terminal = ufl.Coefficient | ufl.Constant

_DEFERRED = (ufl.classes.Variable, ufl.classes.VariableDerivative, ufl.classes.CoefficientDerivative)
_EXTREMES = (ufl.classes.MinValue, ufl.classes.MaxValue)
_BRANCHING = (ufl.classes.Condition, ufl.classes.Abs, *_EXTREMES)


class Instant(dolfinx.cpp.fem.Constant_float64):
    """The compiled constant behind the time, by which it is still known inside a DOLFINx boundary condition."""


def expanded(item: Symbolic) -> Symbolic:
    """An expression or a form with `ufl.diff` and `ufl.derivative` carried out, and without `ufl.variable`.

    Both refer to symbols by identity, so they must be gone before any symbol is replaced.
    """
    if not ufl.algorithms.extract_type(item, _DEFERRED):
        return item
    derived = ufl.algorithms.expand_derivatives(item)
    return rewritten(derived, ufl.classes.Variable, lambda variable: variable.ufl_operands[0])


def rewritten(item: Symbolic, kind: type | tuple[type, ...], rewrite: Callable[[Expression], Expression]) -> Symbolic:
    """An expression or a form with each node of a `kind` passed through `rewrite`, from the leaves up."""
    return map_integrand_dags(_Rewriter(kind, rewrite), item)


def derivative_order(item: Symbolic, function: Expression) -> int:
    """The order of the highest derivative in space that an expression or a form takes of a `function`."""
    highest = 0
    for node in ufl.algorithms.extract_type(ufl.algorithms.expand_derivatives(item), ufl.classes.Grad):
        order = 0
        while isinstance(node, ufl.classes.Grad):
            node = node.ufl_operands[0]
            order += 1
        if node is function:
            highest = max(highest, order)
    return highest


def takes_last_component_only(form: ufl.Form) -> bool:
    """Whether a form reads nothing of its arguments, which are vectors, but the values of their last entries."""
    for integral in form.integrals():
        for node in unique_pre_traversal(integral.integrand()):
            for operand in node.ufl_operands:
                if isinstance(operand, ufl.Argument) and not expr_equals(node, operand[len(operand) - 1]):
                    return False
    return True


def has_kinks(item: Symbolic, functions: Sequence[Expression]) -> bool:
    """Whether any of the `functions` decides between branches. Derivatives do not show that, as abs(y) has none."""
    return any(depends(node, *functions) for node in ufl.algorithms.extract_type(item, _BRANCHING))


def with_branches(value: Expression) -> Expression:
    """`value` with conditionals for its minima and maxima. C's fmin and fmax keep a kernel from being vectorised."""

    def branched(node: Expression) -> Expression:
        first, second = node.ufl_operands
        beats = ufl.gt if isinstance(node, ufl.classes.MaxValue) else ufl.lt
        # As in those functions, a number beats NaN.
        return ufl.conditional(ufl.Or(beats(first, second), ufl.ne(second, second)), first, second)

    return rewritten(value, _EXTREMES, branched) if ufl.algorithms.extract_type(value, _EXTREMES) else value


class _Rewriter(MultiFunction):
    def __init__(self, kind: type | tuple[type, ...], rewrite: Callable[[Expression], Expression]) -> None:
        super().__init__()
        self._kind = kind
        self._rewrite = rewrite

    def ufl_type(self, node: Expression, *operands: Expression) -> Expression:
        node = self.reuse_if_untouched(node, *operands)
        if isinstance(node, self._kind):
            return self._rewrite(node)
        return node


def is_number(value: Expression) -> bool:
    """Whether converted data are one number in all of space and time, and so need no kernel."""
    return type(value) is dolfinx.fem.Constant and not value.ufl_shape


def terminals(item: Symbolic) -> list[Terminal]:
    """The functions and constants in a form or an expression."""
    if isinstance(item, ufl.Form):  # A form remembers them.
        return [*item.coefficients(), *item.constants()]
    found = ufl.algorithms.extract_type(item, (ufl.Coefficient, ufl.Constant))
    return sorted(found, key=lambda terminal: (isinstance(terminal, ufl.Constant), terminal.count()))


def depends(item: Symbolic, *functions: Expression) -> bool:
    """Whether any of the `functions` appears in a form or an expression."""
    return any(found is function for found in terminals(item) for function in functions)
