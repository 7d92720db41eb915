"""The integral of a capacity over the state, from an earlier value to a later one.

Gauss's rule between the two is exact for a polynomial. A capacity with jumps or kinks at given states, such as a table
or a latent heat, is integrated piece by piece.
"""

import itertools
from collections.abc import Iterator

import dolfinx
import numpy as np
import ufl
from ufl import classes

from fecontrol.fem.symbolic import Expression, depends, terminals

GAUSS_POINTS = 6
"""Those on each piece of a capacity that is no polynomial."""

_COMPARISONS = (classes.LT, classes.LE, classes.GT, classes.GE, classes.MinValue, classes.MaxValue)


class Enthalpy:
    """That of a `capacity`, which may depend on the placeholder `level` of the state.

    Attributes:
        exact: Whether `change` has no error of quadrature.
    """

    def __init__(self, capacity: Expression, level: ufl.Coefficient) -> None:
        self._capacity = capacity
        self._level = level
        switches = list(self._switches())
        self._breaks = _in_order([self._root(switch) for switch in switches if self._degree(switch) == 1])
        degree = self._degree(capacity)
        self._points = int(min(degree / 2 + 1, GAUSS_POINTS))
        self.exact = degree < 2 * GAUSS_POINTS and all(self._degree(switch) <= 1 for switch in switches)

    def change(self, new: Expression, old: Expression, parts: int = 1) -> Expression:
        """From the `old` state to the `new` one, with the rule on so many `parts` of each piece."""
        if not depends(self._capacity, self._level):
            return self._capacity * (new - old)
        nodes, weights = np.polynomial.legendre.leggauss(self._points)
        shares = ((np.arange(parts)[:, None] + (nodes + 1) / 2) / parts).ravel()
        rule = list(zip(shares.tolist(), np.tile(weights / 2 / parts, parts).tolist(), strict=True))
        result = 0
        for lowest, highest in itertools.pairwise([None, *self._breaks, None]):
            start = _clipped(old, lowest, highest)
            rise = _clipped(new, lowest, highest) - start
            result += rise * sum(weight * self._at(self._capacity, start + share * rise) for share, weight in rule)
        return result

    def _at(self, value: Expression, level: Expression) -> Expression:
        return ufl.replace(value, {self._level: level})

    def _switches(self) -> Iterator[Expression]:
        """The expressions without branches whose signs choose the capacity's branch."""
        for node in _nodes(self._capacity):
            if isinstance(node, _COMPARISONS) and depends(node, self._level):
                yield from self._branches(node.ufl_operands[0] - node.ufl_operands[1])
            elif isinstance(node, classes.Abs) and depends(node, self._level):
                yield from self._branches(node.ufl_operands[0])

    def _branches(self, value: Expression) -> Iterator[Expression]:
        for node in _nodes(value):
            alternatives = _alternatives(node)
            if alternatives and depends(node, self._level):
                for alternative in alternatives:
                    yield from self._branches(ufl.replace(value, {node: alternative}))
                return
        yield value

    def _root(self, affine: Expression) -> Expression:
        slope = ufl.algorithms.expand_derivatives(ufl.diff(affine, self._level))
        return -self._at(affine, ufl.zero()) / slope

    def _degree(self, node: Expression) -> float:
        """That of the branches in the state, which is infinite if one is no polynomial."""
        if not depends(node, self._level):
            return 0
        if node is self._level:
            return 1
        operands = node.ufl_operands
        if isinstance(node, classes.Sum) or _alternatives(node):
            return max(map(self._degree, _alternatives(node) or operands))
        if isinstance(node, classes.Product):
            return sum(map(self._degree, operands))
        if isinstance(node, classes.Division) and not depends(operands[1], self._level):
            return self._degree(operands[0])
        if isinstance(node, classes.Power) and isinstance(operands[1], classes.RealValue):
            exponent = float(operands[1])
            if exponent > 0 and exponent.is_integer():
                return exponent * self._degree(operands[0])
        return np.inf


def _nodes(value: Expression) -> Iterator[Expression]:
    return ufl.corealg.traversal.unique_pre_traversal(value)


def _alternatives(node: Expression) -> list[Expression]:
    """The branches of a node that has any."""
    if isinstance(node, classes.Conditional):
        return list(node.ufl_operands[1:])
    if isinstance(node, classes.MinValue | classes.MaxValue):
        return list(node.ufl_operands)
    if isinstance(node, classes.Abs):
        return [node.ufl_operands[0], -node.ufl_operands[0]]
    return []


def _in_order(breaks: list[Expression]) -> list[Expression]:
    """Numbers are sorted here. Breaks that vary, or that are controls, are sorted in the kernel."""
    fixed = {float(value(())) for value in breaks if _is_fixed(value)}
    result = [ufl.as_ufl(value) for value in sorted(fixed)]
    for value in dict.fromkeys(value for value in breaks if not _is_fixed(value)):
        result = [_clipped(value, lowest, highest) for lowest, highest in itertools.pairwise([None, *result, None])]
    return result


def _is_fixed(value: Expression) -> bool:
    numbers = all(type(terminal) is dolfinx.fem.Constant and not terminal.ufl_shape for terminal in terminals(value))
    return numbers and not ufl.algorithms.extract_type(value, classes.GeometricQuantity)


def _clipped(value: Expression, lowest: Expression | None, highest: Expression | None) -> Expression:
    """A value on a break has a derivative in the piece above it alone, so it is never without a capacity."""
    result = value
    if highest is not None:
        result = ufl.conditional(ufl.lt(value, highest), result, highest)
    if lowest is not None:
        result = ufl.conditional(ufl.lt(value, lowest), lowest, result)
    return result
