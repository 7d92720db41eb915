"""The objective as a function of the control alone, for other optimisers and for Taylor tests."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fecontrol.controls.actuators import Amplitudes
from fecontrol.controls.base import with_coefficients
from fecontrol.controls.nodal import as_nodal
from fecontrol.errors import InputError
from fecontrol.parallel import Array, anywhere, together
from fecontrol.system.model import Model


class ReducedFunctional:
    """j(x) = J(y(x), x) plus the quadratic costs of x, as `Problem.reduced` returns it.

    x is the flat array of this rank's control coefficients, step after step. Several controls follow each other within
    a step, and a steady one stands in the first step alone. `gradient` and `hessian` are Euclidean, as SciPy and TAO
    expect; `riesz` turns them into L2 functions. Every rank must make each call together.

    Attributes:
        lower: The bound on each entry of x, which may be infinite.
        upper: Likewise.

    Example:
        >>> problem = fc.Problem(fc.Elliptic(rod), fc.Tracking(state=1), fc.Control(space="constant", l2=1e-3))
        >>> j = problem.reduced()
        >>> x = np.zeros(j.lower.size)
        >>> round(j.value(x), 10)
        0.5
        >>> j.value(x - j.riesz(j.gradient(x))) < 0.5
        True
    """

    def __init__(self, origin: Model) -> None:
        self._system = origin.system
        self._control = origin.system.control
        self._assembler = origin.system.assembler
        variable = self._control.variable
        weights = self._assembler.scheme.weights
        self._distinct = variable.distinct(len(weights))
        self._weights = np.where(variable.steady, weights.sum(), weights[:, None])[self._distinct]
        self._point: Array | None = None
        self._states = origin.states
        self._model: Model | None = None
        self.lower = self._bound("lower", -np.inf)
        self.upper = self._bound("upper", np.inf)
        self._record_callables()

    def value(self, x: Array) -> float:
        """The objective.

        Args:
            x: The control's coefficients.
        """
        point = self._move(x)
        return self._system.objective.value(self._states, self._embed(point)) + self._control.smooth_cost(point)

    def gradient(self, x: Array) -> Array:
        """The derivative with respect to each coefficient.

        Args:
            x: The control's coefficients.
        """
        point = self._move(x)
        return self._covector(self._linearized(point).reduced_gradient, self._control.cost_gradient(point))

    def hessian(self, x: Array, direction: Array) -> Array:
        """The Hessian's action.

        Args:
            x: The control's coefficients.
            direction: A change of them.
        """
        model = self._linearized(self._move(x))
        change = self._shaped(direction)
        _, _, response = model.respond(self._embed(change))
        return self._covector(response, self._control.cost_curvature(change))

    def riesz(self, gradient: Array) -> Array:
        """The coefficients of a gradient in L2.

        Args:
            gradient: The function's L2 products with the basis, as the methods `gradient` and `hessian` return them.
        """
        moments = self._shaped(gradient)
        shares = []
        for factor, columns in zip(self._control.factors, self._control.variable.columns, strict=True):
            weights = factor.assembler.scheme.weights[:, None]
            shares.append(as_nodal(factor).riesz(moments[: len(weights), columns] / weights))
        return self._flattened(shares)

    def control(self, x: Array) -> Any:
        """The control in the form of `Solution.control`, or named ones in that of `Solution.controls`.

        Args:
            x: Its coefficients.
        """
        shares = self._control.split(with_coefficients(self._control).at(self._shaped(x)))
        result: dict[str | None, Any] = {}
        for name, factor, share in zip(self._system.names, self._system.factors, shares, strict=True):
            if isinstance(factor, Amplitudes) and (name is not None or factor.settings.points is not None):
                amplitudes = factor.presented(share)
                result[name] = amplitudes if amplitudes.ndim else float(amplitudes)
            else:
                field = factor.field(share)
                result[name] = field[0] if field.assembler.clock.times is None else field
        return result.get(None, result)

    def _flattened(self, shares: Sequence[Array | float]) -> Array:
        """An array like x, from a number or a trajectory for each control."""
        pairs = zip(self._control.factors, shares, strict=True)
        return self._control.joined([share + factor.zeros() for factor, share in pairs])[self._distinct]

    def _bound(self, name: str, unbounded: float) -> Array:
        """A variational control has none on its unknowns."""
        factors = self._control.factors
        return self._flattened([getattr(factor, name) if factor.has_coefficients else unbounded for factor in factors])

    def _embed(self, point: Array) -> Array:
        """What the state equation takes. A variational control is the trace of x, and is passed as its load."""
        if self._control.has_coefficients:
            return point
        shares = []
        for factor, columns in zip(self._control.factors, self._control.variable.columns, strict=True):
            share = point[: factor.assembler.scheme.rows, columns]
            shares.append(share if factor.has_coefficients else factor.gram(share))
        return self._control.joined(shares)

    def _covector(self, derivative: Array, of_cost: Array) -> Array:
        return (self._embed(derivative) + of_cost)[self._distinct] * self._weights

    def _checked(self, x: Array) -> Array:
        with together(self._assembler.comm):
            values = np.asarray(x)
            if values.size != self.lower.size or values.dtype.kind not in "biuf":
                raise InputError(f"expected a real array of this rank's {self.lower.size} control coefficients")
            if not np.isfinite(values).all():
                raise InputError("the control coefficients are not finite (NaN or infinite)")
        return values.ravel()

    def _shaped(self, x: Array) -> Array:
        trajectory = np.empty(self._distinct.shape)
        trajectory[self._distinct] = self._checked(x)
        return self._control.variable.completed(trajectory)

    def _move(self, x: Array) -> Array:
        """Solve for the state at `x`, unless it is the last point."""
        point = self._shaped(x)
        if self._point is None or anywhere(self._assembler.comm, point != self._point):
            self._states = self._system.equation.solve(self._embed(point), self._states)
            self._point = point
            self._model = None
        return point

    def _linearized(self, point: Array) -> Model:
        if self._model is None:
            self._model = Model(self._system, self._states, self._embed(point))
        return self._model

    def _record_callables(self) -> None:
        """A callable of time is sampled whenever a form is assembled, and may by then give other values."""
        form = self._system.equation.form
        self._assembler.clock.record([form.residual, *form.side_forms, *self._system.integrals.forms])
