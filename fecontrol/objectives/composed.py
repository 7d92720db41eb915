"""A smooth function of the values of other objectives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dolfinx
import numpy as np
import ufl

from fecontrol.data import written
from fecontrol.data.conversion import snapshot
from fecontrol.errors import InputError
from fecontrol.fem.symbolic import Expression, expanded, terminals
from fecontrol.linalg.components import ROUNDING
from fecontrol.linalg.scaling import or_one
from fecontrol.objectives.base import FormChange, Integrals, Objective, Summand, Variables
from fecontrol.objectives.functional import Objectives, integrals_of, merged_data
from fecontrol.objectives.hessians import LowRankHessian, ScaledHessian
from fecontrol.objectives.readings import Fit
from fecontrol.objectives.term import Hessian, HessianSum, ObjectiveTerm, sum_in_place
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler
from fecontrol.time.terminals import Time
from fecontrol.time.variables import Variable

_USAGE = "lambda square: (square - 1) ** 2"


@dataclass(eq=False, slots=True)
class Composed(Objective):
    """A smooth function of integrals, or of any other objectives. In time, each integral is taken over all of it.

    Attributes:
        function: Takes a UFL number for each entry of `of`, and returns one.
        of: The objectives, as `Problem` takes them. A single one needs no list.

    Example:
        Bring the integral of y^2 near to one.

        >>> miss = fc.Composed(lambda square: (square - 1) ** 2, of=[lambda y, u: y**2 * ufl.dx])
        >>> fc.Problem(fc.Elliptic(rod, source=1), miss, fc.Control(l2=1e-6)).solve().objective < 1e-4
        True
    """

    function: Callable[..., Any]
    of: Objectives

    def integrals(self, variables: Variables) -> Integrals:
        given = self.of if isinstance(self.of, list | tuple) else [self.of]
        if not given:
            raise InputError("objective.of: expected one or more objectives")
        inner = [integrals_of(objective, variables) for objective in given]
        outer = _Outer(self.function, len(inner), variables.mesh)
        return replace(merged_data(inner), summands=[_Composition(outer, inner)])


class _Outer:
    """A user's `function` of `count` numbers, with its derivatives."""

    def __init__(self, function: Callable[..., Any], count: int, mesh: dolfinx.mesh.Mesh) -> None:
        key = "objective.function"
        self._numbers = [dolfinx.fem.Constant(mesh, 0.0) for _ in range(count)]
        arguments = [ufl.variable(number) for number in self._numbers]
        value = written.call(function, arguments, mesh, key, _USAGE)
        if not _is_plain_number(value):
            raise InputError(f"{key}: must return a UFL number that depends on its arguments alone, such as {_USAGE}")
        first = [ufl.diff(value, argument) for argument in arguments]
        second = [ufl.diff(slope, argument) for slope in first for argument in arguments]
        self._expressions = [snapshot(expanded(ufl.as_ufl(item)), self._numbers) for item in [value, *first, *second]]

    def at(self, values: Sequence[float]) -> tuple[float, Array, Array]:
        """The value, the gradient and the Hessian. They are NaN where the function is not defined."""
        for number, value in zip(self._numbers, values, strict=True):
            number.value = value
        count = len(values)
        results = np.array([_evaluated(expression) for expression in self._expressions])
        return float(results[0]), results[1 : count + 1], results[count + 1 :].reshape(count, count)


def _is_plain_number(value: object) -> bool:
    if not isinstance(value, ufl.core.expr.Expr) or value.ufl_shape or not terminals(value):
        return False
    constants = all(isinstance(item, dolfinx.fem.Constant) and not isinstance(item, Time) for item in terminals(value))
    return constants and not ufl.algorithms.extract_type(value, ufl.classes.GeometricQuantity)


def _evaluated(expression: Expression) -> float:
    try:
        return float(expression((), {constant: constant.value.tolist() for constant in terminals(expression)}))
    except (ArithmeticError, ValueError, TypeError):
        return np.nan


@dataclass
class _Composition(Summand):
    outer: _Outer
    inner: list[Integrals]
    name: str = "composed"

    def term(self, state: Variable, control: Variable, assembler: Assembler) -> ObjectiveTerm:
        return _ComposedTerm(self.outer, [item.term(state, control, assembler) for item in self.inner], assembler)

    @property
    def forms(self) -> list[ufl.Form]:
        return [form for item in self.inner for form in item.forms]

    def with_forms(self, change: FormChange) -> Summand:
        return replace(self, inner=[item.with_forms(change) for item in self.inner])

    @property
    def has_sensors(self) -> bool:
        return any(item.has_sensors for item in self.inner)

    def fits(self, states: Array) -> list[Fit]:
        return [fit for item in self.inner for fit in item.fits(states)]


class _ComposedTerm(ObjectiveTerm):
    """By the chain rule, its Hessian is a combination of the inner ones, plus a part of low rank."""

    def __init__(self, outer: _Outer, inner: Sequence[ObjectiveTerm], assembler: Assembler) -> None:
        self._outer = outer
        self._inner = inner
        self._assembler = assembler

    def value(self, states: Array, controls: Array) -> float:
        return self._expansion(states, controls)[0]

    def state_gradient(self, states: Array, controls: Array) -> Array | None:
        gradients = [term.state_gradient(states, controls) for term in self._inner]
        return _combined(self._expansion(states, controls)[1], gradients)

    def control_gradient(self, states: Array, controls: Array) -> Array | None:
        gradients = [term.control_gradient(states, controls) for term in self._inner]
        return _combined(self._expansion(states, controls)[1], gradients)

    def hessian(self, states: Array, controls: Array) -> Hessian:
        _, slopes, second = self._expansion(states, controls)
        parts: list[Hessian] = [
            ScaledHessian(term.hessian(states, controls), slope)
            for term, slope in zip(self._inner, slopes, strict=True)
        ]
        by_state = [term.state_gradient(states, controls) for term in self._inner]
        by_control = [term.control_gradient(states, controls) for term in self._inner]
        # The inner values may have any units, which the eigenvectors must not mix.
        units = np.sqrt(or_one(abs(np.diag(second))))
        curvatures, modes = self._assembler.comm.bcast(np.linalg.eigh(np.nan_to_num(second / np.outer(units, units))))
        for curvature, mode in zip(curvatures, modes.T * units, strict=True):
            if abs(curvature) > ROUNDING * abs(curvatures).max():
                parts.append(
                    LowRankHessian(curvature, _combined(mode, by_state), _combined(mode, by_control), self._assembler)
                )
        return HessianSum(parts)

    def _expansion(self, states: Array, controls: Array) -> tuple[float, Array, Array]:
        return self._outer.at([term.value(states, controls) for term in self._inner])


def _combined(factors: Array, gradients: Sequence[Array | None]) -> Array | None:
    pairs = zip(factors, gradients, strict=True)
    return sum_in_place([factor * gradient for factor, gradient in pairs if gradient is not None])
