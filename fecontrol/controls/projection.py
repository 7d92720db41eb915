"""A single control, whose projection is pointwise but for the bounds on its integral.

Those shift the argument of the projection by one number in each row.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeGuard

from mpi4py import MPI

import dolfinx
import numpy as np

from fecontrol.controls.base import DiscreteControl, Projected
from fecontrol.controls.control import Control
from fecontrol.controls.limits import IntegralBounds
from fecontrol.data.conversion import Data
from fecontrol.data.fields import Field
from fecontrol.errors import ConvergenceError
from fecontrol.fem.symbolic import Expression
from fecontrol.mesh.parts import Part
from fecontrol.parallel import Array, summed
from fecontrol.time.assembly import Assembler, Values
from fecontrol.time.scheme import TimeScheme
from fecontrol.time.variables import Piece, Variable

MOST_SHIFTS = 300
"""Enough to find a bracket of any size and then bisect it to rounding."""
INTEGRAL_TOLERANCE = 1e-13
"""The relative error with which a bound on the integral is met."""
NARROWEST_BRACKET = 1e-15
"""A bracket of this relative width holds no other number."""
BRACKET_GROWTH = 4
"""The factor by which the shift grows while it has no bracket."""


@dataclass(frozen=True)
class Derivative:
    """P' with the integral bounds left out, and the rank-one term of each step that restores them."""

    pointwise: Callable[[Array], Array]
    response: Array | None
    """The change of u with the shift, scaled so that the term is response response'; zero where no bound binds."""
    comm: MPI.Comm

    def __call__(self, direction: Array) -> Array:
        result = self.pointwise(direction)
        if self.response is not None:
            result -= self.response * summed(self.comm, np.einsum("mi,mi->m", self.response, direction))[:, None]
        return result


@dataclass(frozen=True)
class Definition:
    """A control as the user stated it, with its data read.

    Attributes:
        settings: The checked options.
        integrals: The bounds on the integral in each row.
        weight: The factor with which the equation receives the control as a source, or None if it is no such source.
        offset: A part of the control that the data fix. It is orthogonal to the rest.
        reference: What the costs measure a field from.
    """

    settings: Control
    integrals: IntegralBounds
    weight: Expression | None
    offset: Expression | None = None
    reference: Expression | None = None


@dataclass(frozen=True)
class Earlier:
    """The control of another solution.

    Attributes:
        field: None if it has amplitudes alone.
        amplitudes: A row for each of its own, or a single one. None if it has none.
        scheme: That of those rows.
    """

    field: Field | None
    amplitudes: Array | None
    scheme: TimeScheme


class SingleControl(DiscreteControl):
    """A control on one part of the mesh, as its `definition` states it."""

    function: dolfinx.fem.Function | None
    """What the forms take the coefficients from. None if the coefficients are load vectors."""
    extent: float
    """The integral of one."""

    def __init__(self, definition: Definition, part: Part, assembler: Assembler) -> None:
        settings = definition.settings
        integrals = definition.integrals
        self.settings = settings
        self.weight = definition.weight
        self.offset = definition.offset
        self.reference = definition.reference
        self.part = part
        self.assembler = assembler
        self.l2 = settings.l2
        self.l1 = settings.l1
        self.tv = settings.tv
        self.kinked = settings.kinked
        self.threshold = self.l1 / self.l2 if self.l2 else 0.0
        self.integral_lower = integrals.lower
        self.integral_upper = integrals.upper
        self.integral_bounded = bool(np.isfinite([integrals.lower, integrals.upper]).any())
        self._last_shift: Array | float = np.nan
        self.affine = not self.kinked and not self.integral_bounded

    @abstractmethod
    def pointwise(self, preimage: Array, shift: Array) -> Array:
        """The coefficients of the projection without its integral bounds."""

    @abstractmethod
    def totals(self, preimage: Array, shift: Array) -> Array:
        """Three rows: each step's integral of u, its derivative with respect to the shift, and the integral of |u|."""

    @abstractmethod
    def pointwise_derivative(self, point: Projected) -> Callable[[Array], Array]: ...

    @abstractmethod
    def shift_derivative(self, point: Projected) -> Array:
        """The derivative of the coefficients with respect to the shift."""

    @abstractmethod
    def costs(self, point: Projected) -> dict[str, float]:
        """The shares of `cost` by the names of their factors."""

    @abstractmethod
    def coefficients_of(self, data: Data, key: str) -> Array:
        """The trajectory that stands for a user's `data`, which go by the name `key`."""

    @abstractmethod
    def carried_over(self, earlier: Earlier, times: Array) -> Array | None:
        """The coefficients of an `earlier` control at these `times`, if it has a counterpart here."""

    @abstractmethod
    def inactive(self, point: Projected) -> tuple[Expression, Values]:
        """One where the projection is not constant, and zero where it is."""

    @abstractmethod
    def field(self, point: Projected) -> Field: ...

    @cached_property
    def variable(self) -> Variable:
        return Variable([Piece(self.function, self.size)])

    def with_cost(self, l2: float) -> Self:
        control = copy.copy(self)
        control.l2 = l2
        return control

    def cancelled(self, point: Projected) -> float:
        if not self.threshold and not point.shift.any():
            return 0.0
        levels = self.threshold + abs(point.shift)
        return float(np.sqrt(self.extent * (self.assembler.scheme.weights @ levels**2)))

    def resembles(self, field: Field | None) -> TypeGuard[Field]:
        """Whether another control's `field` has values of the same kind, in a place of the same dimension."""
        if field is None:
            return False
        return field.part.dimension == self.part.dimension and field.expression.ufl_shape == self.settings.shape

    def named_data(self) -> dict[str, tuple[Expression, Part]]:
        """The data that the control brings into the forms, to say which one is not finite."""
        return {}

    def extremes(self, point: Projected) -> tuple[float, float]:
        return self.field(point).extremes()

    def statistics(self, point: Projected) -> dict[str, float]:
        """The least and greatest value, and the integral over space and time."""
        integral = self.assembler.scheme.weights @ self.integrals(point)
        least, greatest = self.extremes(point)
        return {"min": least, "max": greatest, "integral": float(integral)}

    def integrals(self, point: Projected) -> Array:
        return self.totals(point.preimage, point.shift)[0]

    def project(self, preimage: Array) -> Projected:
        shift = self._shift(preimage) if self.integral_bounded else np.zeros(len(preimage))
        return Projected(preimage, shift, self.pointwise(preimage, shift))

    def derivative(self, point: Projected) -> Derivative:
        binding = (point.shift != 0) | (self.integral_lower == self.integral_upper)
        response = None
        if binding.any():
            slope = self.totals(point.preimage, point.shift)[1]
            scale = np.divide(binding, np.sqrt(slope), out=np.zeros_like(slope), where=slope > 0)
            response = self.shift_derivative(point) * scale[:, None]
        return Derivative(self.pointwise_derivative(point), response, self.assembler.comm)

    def cost(self, point: Projected) -> float:
        return float(sum(self.costs(point).values()))

    def _shift(self, preimage: Array) -> Array:
        """Solve the monotone equation for the shift in all steps at once, by Newton's method in a bracket."""
        shift = np.zeros(len(preimage))
        integral, slope, magnitude = self.totals(preimage, shift)
        target = np.clip(integral, self.integral_lower, self.integral_upper)
        below = np.full_like(shift, -np.inf)
        above = np.full_like(shift, np.inf)
        hint = self._last_shift
        for _ in range(MOST_SHIFTS):
            miss = target - integral
            below = np.where(miss > 0, shift, below)
            above = np.where(miss < 0, shift, above)
            pending = abs(miss) > INTEGRAL_TOLERANCE * (magnitude + abs(target))
            pending &= above - below > NARROWEST_BRACKET * abs(shift)
            if not pending.any():
                self._last_shift = shift
                return shift
            with np.errstate(all="ignore"):
                newton = shift + miss / slope
                middle = (below + above) / 2
                fallback = np.where(np.isfinite(middle), middle, BRACKET_GROWTH * shift + miss / self.extent)
                proposal = np.where((below < newton) & (newton < above), newton, fallback)
            # The last projection's shift is mostly near, and spares the search for a bracket.
            proposal = np.where((below < hint) & (hint < above), hint, proposal)
            hint = np.nan
            shift = np.where(pending, proposal, shift)
            integral, slope, magnitude = self.totals(preimage, shift)
        raise ConvergenceError("no shift of the control meets its integral bound")


def as_single(control: DiscreteControl) -> SingleControl:
    """The `control`, for a caller that has one of a product's factors."""
    assert isinstance(control, SingleControl)
    return control
