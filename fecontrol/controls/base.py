"""What the optimisers know of a control: a space, a cost with its projection, and the pieces that forms read.

P(g) minimises  cost(u) / l2 - <g, u>  over the admissible set, so the optimal control
is P(-gradient / l2). P is the gradient of a convex function; its derivative is symmetric and semidefinite.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler
from fecontrol.time.trajectory import Trajectory
from fecontrol.time.variables import Variable

type LinearMap = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Projected:
    """An admissible control u = P(g).

    Attributes:
        preimage: The trajectory g.
        shift: What the bounds on the integral add to g in each row.
        coefficients: The trajectory u, as the state equation takes it.
    """

    preimage: Array
    shift: Array
    coefficients: Array


class DiscreteControl(ABC):
    """One control, or a product of several.

    Attributes:
        l2: The factor of the squared norm in the cost. Without it there is no projection.
        size: The number of coefficients in a row, on this rank.
        unknowns: The number of unknowns in all rows, over all ranks.
        kinked: Whether the projection has pointwise kinks.
        affine: Whether it has neither those nor bounds on the integral.
    """

    assembler: Assembler
    l2: float
    size: int
    unknowns: int
    kinked: bool
    affine: bool

    @property
    @abstractmethod
    def variable(self) -> Variable:
        """The functions from which forms read the coefficients."""

    @property
    def factors(self) -> list["DiscreteControl"]:
        """The single controls that this one consists of, in the order of `variable.columns`."""
        return [self]

    def split(self, point: Projected) -> list[Projected]:
        """Its share for each of the `factors`. That of a steady one has a single row."""
        return [point]

    def joined(self, trajectories: Sequence[Array]) -> Array:
        """The trajectory that has these for the `factors`."""
        return trajectories[0]

    @abstractmethod
    def project(self, preimage: Array) -> Projected: ...

    @abstractmethod
    def derivative(self, point: Projected) -> LinearMap:
        """P' at the preimage of a `point`."""

    @abstractmethod
    def square(self, point: Projected) -> float:
        """The squared L2 norm over space and time."""

    @abstractmethod
    def cost(self, point: Projected) -> float:
        """All costs but the total variation."""

    @abstractmethod
    def smooth_cost(self, values: Array) -> float:
        """The quadratic ones among them, for `values` as `gram` takes them."""

    @abstractmethod
    def cost_gradient(self, values: Array) -> Array:
        """The derivative of that."""

    @abstractmethod
    def cost_curvature(self, change: Array) -> Array:
        """Its Hessian's action."""

    @abstractmethod
    def gram(self, values: Array) -> Array:
        """The mass matrix of the control's space, or of the traces that a variational control is made of."""

    @abstractmethod
    def steepest(self, moments: Array) -> Array:
        """The direction in which a linear function with these `moments` rises fastest in L2, or about that."""

    @abstractmethod
    def nearest(self, coefficients: Array) -> Projected:
        """An admissible control near the one with these `coefficients`."""

    @abstractmethod
    def with_cost(self, l2: float) -> "DiscreteControl":
        """The same control under another quadratic cost."""

    @abstractmethod
    def anchor(self, point: Projected) -> Array:
        """The moments c for which  -<c, u>  moves the centre of the squared norm from the reference to the `point`."""

    @abstractmethod
    def distance(self, first: Projected, second: Projected) -> float:
        """That in L2, or a bound on it."""

    @abstractmethod
    def cancelled(self, point: Projected) -> float:
        """The L2 norm of what the projection subtracts from a preimage, whose rounding stays in the control."""

    @property
    @abstractmethod
    def support(self) -> Array:
        """Marks the coefficients of a row that the control can change."""

    def least_share(self, point: Projected) -> float:
        """The least part of a `point`'s norm that any factor has, unless it has none."""
        return 1.0

    def preimage_change(self, change: Array) -> Array:
        """What a preimage must gain to move the coefficients by `change` where they are at no kink."""
        return self.gram(change)

    @property
    def has_coefficients(self) -> bool:
        """Whether the control has unknowns of its own. If not, it follows from the adjoint."""
        return all(piece.function is not None for piece in self.variable.pieces)

    def zeros(self) -> Trajectory:
        return self.assembler.steady(np.zeros(self.size))


class CoefficientControl(DiscreteControl):
    """A control with unknowns of its own.

    Attributes:
        lower: The trajectory of their lower bounds.
        upper: That of the upper ones. Both are zero for a coefficient that is not `present`.
        present: Marks the coefficients that lie in the control's place.
        extent: The squared norm of the control one, in a row.
        separate: Whether only a diagonal mass matrix links each coefficient to the state and to the others.
    """

    lower: Array
    upper: Array
    present: Array
    extent: float
    separate: bool

    @abstractmethod
    def at(self, coefficients: Array) -> Projected:
        """Admissible `coefficients` as a point, with a preimage that projects to them."""

    @abstractmethod
    def held(self, coefficients: Array, preimage: Array) -> Projected:
        """A point at `coefficients` whose active set is that part of their kinks which `preimage` presses on."""

    @abstractmethod
    def gram_matrix(self) -> PETSc.Mat:
        """`gram` on flattened trajectories, with each row multiplied by its weight in time."""

    @abstractmethod
    def further_cost_matrix(self) -> PETSc.Mat | None:
        """The same for what `cost_curvature` has beyond l2 times `gram`, or None if that is nothing."""

    @abstractmethod
    def free(self, point: Projected) -> Array:
        """Which coefficients are at no kink."""


def with_coefficients(control: DiscreteControl) -> CoefficientControl:
    """The `control`, for a caller that has asked for one with coefficients of its own."""
    assert isinstance(control, CoefficientControl)
    return control
