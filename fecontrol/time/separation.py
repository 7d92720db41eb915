"""Assemble few rows of a form whose data are products of a function of time and one of space, and combine the others.

Let s(t) be the largest subexpressions that depend on time alone. If the integrand is a polynomial in them, each row is
the same combination of fixed vectors as its means of the monomials are. So it is enough to assemble as many rows as
there are monomials, with the kernel that would have assembled all.
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal
from ufl.utils.stacks import StackDict

from fecontrol.fem.symbolic import Expression, terminals
from fecontrol.parallel import Array
from fecontrol.time.scheme import TimeScheme
from fecontrol.time.terminals import Refreshed, Time

MOST_MONOMIALS = 30
INDEPENDENT = 1e-14
"""A row that the chosen ones explain up to this share is their combination."""
NUDGE = 1e-12
"""Each factor is taken as its mean at this share of the time before and after an instant."""
JUMP = 1e-8
"""If these two differ by more than this share of its size, the kernel might round to the other side of a jump."""

_LINEAR = (
    *(classes.Sum, classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor, classes.Restricted),
    *(classes.Grad, classes.Div, classes.Conj, classes.Transposed, classes.Sym, classes.Trace),
)
_PRODUCTS = (classes.Product, classes.Inner, classes.Dot, classes.Outer)
_UNIFORM = (classes.Constant, classes.ConstantValue, classes.MultiIndex)

type Monomial = tuple[int, ...]
"""The sorted numbers of its factors, each as often as its power."""


class Combination(NamedTuple):
    """All rows are the `weights` times the `chosen` ones."""

    chosen: Array
    weights: Array


def combination(form: ufl.Form, scheme: TimeScheme) -> Combination | None:
    """That for a form that changes from row to row through `Time` alone, or None if it does not separate."""
    if any(isinstance(terminal, Refreshed) and terminal.timed for terminal in terminals(form)):
        return None
    polynomial = _Polynomial()
    try:
        monomials = set().union(*(polynomial.monomials(integral.integrand()) for integral in form.integrals()))
        # With its divisors, the same functions are spanned about any centre.
        divisors = sorted({part for whole in monomials for part in _divisors(whole)})
        if 2 * len(divisors) > scheme.rows:
            return None
        means = _means(polynomial.factors, divisors, scheme)
    except (_InseparableError, ArithmeticError, ValueError, TypeError):
        return None
    _, triangle, order = scipy.linalg.qr(means.T, mode="economic", pivoting=True)
    rank = int(np.sum(abs(triangle.diagonal()) > INDEPENDENT * abs(triangle[0, 0])))
    weights = np.empty((scheme.rows, rank))
    weights[order] = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    return Combination(order[:rank], weights)


class _InseparableError(Exception):
    """Time and space meet in something other than a sum or a product."""


class _Polynomial:
    """Reads expressions as polynomials in their `factors`, which it collects: scalars that depend on time alone."""

    def __init__(self) -> None:
        self.factors: list[Expression] = []
        self._timed: set[Expression] = set()
        self._spatial: set[Expression] = set()
        self._known: dict[Expression, set[Monomial]] = {}

    def monomials(self, expression: Expression) -> set[Monomial]:
        for node in unique_post_traversal(expression):
            if isinstance(node, Time) or self._timed.intersection(node.ufl_operands):
                self._timed.add(node)
            if self._spatial.intersection(node.ufl_operands) or not (node.ufl_operands or isinstance(node, _UNIFORM)):
                self._spatial.add(node)
        return self._of(expression)

    def _of(self, node: Expression) -> set[Monomial]:
        if node not in self._timed:
            return {()}
        if node not in self._known:
            self._known[node] = self._expanded(node)
        if len(self._known[node]) > MOST_MONOMIALS:
            raise _InseparableError
        return self._known[node]

    def _expanded(self, node: Expression) -> set[Monomial]:
        operands = node.ufl_operands
        if node not in self._spatial and not node.ufl_shape and not node.ufl_free_indices:
            return self._factor(node)
        if isinstance(node, _LINEAR):
            return set().union(*map(self._of, operands))
        if isinstance(node, _PRODUCTS):
            return _product(map(self._of, operands))
        if isinstance(node, classes.Power) and isinstance(operands[1], classes.IntValue) and int(operands[1]) > 0:
            return _product([self._of(operands[0])] * int(operands[1]))
        if isinstance(node, classes.Division) and operands[1] not in self._spatial & self._timed:
            return _product([self._of(operands[0]), self._factor(1 / operands[1])])
        if isinstance(node, classes.Conditional) and operands[0] not in self._spatial & self._timed:
            branches = self._of(operands[1]) | self._of(operands[2])
            return branches | _product([branches, self._factor(ufl.conditional(operands[0], 1.0, 0.0))])
        raise _InseparableError

    def _factor(self, value: Expression) -> set[Monomial]:
        if not any(isinstance(terminal, Time) for terminal in terminals(value)):
            return {()}
        if value not in self.factors:
            self.factors.append(value)
        return {(self.factors.index(value),)}


def _product(polynomials: Iterable[set[Monomial]]) -> set[Monomial]:
    result: set[Monomial] = {()}
    for polynomial in polynomials:
        result = {tuple(sorted(first + second)) for first in result for second in polynomial}
        if len(result) > MOST_MONOMIALS:
            raise _InseparableError
    return result


def _divisors(monomial: Monomial) -> set[Monomial]:
    return {part for count in range(len(monomial) + 1) for part in itertools.combinations(monomial, count)}


def _means(factors: list[Expression], monomials: list[Monomial], scheme: TimeScheme) -> Array:
    """Each row's mean of each monomial, in factors that are centred and scaled, so that an offset costs no digits."""
    rules = np.array([scheme.data_rule(row) for row in range(scheme.rows)])
    instants = rules[:, 0]
    values = []
    for factor in factors:
        before, after = (_values(factor, instants * (1 + shift)) for shift in (-NUDGE, NUDGE))
        if not np.isfinite(before + after).all() or abs(after - before).max() > JUMP * abs(after).max():
            raise _InseparableError
        centred = (before + after) / 2 - after.mean()
        values.append(centred / (abs(centred).max() or 1.0))
    products = [np.prod([rules[:, 1], *(values[index] for index in monomial)], axis=0) for monomial in monomials]
    return np.sum(products, axis=2).T


def _values(factor: Expression, instants: Array) -> Array:
    expanded = ufl.algorithms.expand_derivatives(factor)
    given: dict[Any, Any] = {constant: constant.value.tolist() for constant in terminals(expanded)}
    times = [constant for constant in given if isinstance(constant, Time)]

    def at(instant: float) -> float:
        return float(expanded.evaluate((), given | dict.fromkeys(times, float(instant)), (), StackDict()))

    return np.reshape([at(instant) for instant in instants.ravel()], instants.shape)
