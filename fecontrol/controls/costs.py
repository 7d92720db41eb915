"""The quadratic costs of a control with coefficients: on its size, on its gradient and on its rate of change."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

from fecontrol.controls.control import Control
from fecontrol.fem import forms
from fecontrol.fem.symbolic import Expression
from fecontrol.linalg.blocks import Blocks
from fecontrol.linalg.matrices import matrix_sum
from fecontrol.linalg.operators import Operator
from fecontrol.linalg.rows import RowMap
from fecontrol.mesh.parts import Part
from fecontrol.parallel import Array, total
from fecontrol.time.assembly import Assembler
from fecontrol.time.scheme import TimeScheme


@dataclass(frozen=True)
class Distance:
    """Half the squared distance from a reference, expanded about a `centre` near it, so that an offset costs no digits.

    Attributes:
        apply: The matrix of the norm.
        assembler: Gives the inner product.
        centre: None stands for zero.
        slope: The gradient there. None stands for zero.
        rest: The value there.
    """

    apply: Callable[[Array], Array]
    assembler: Assembler
    centre: Array | None = None
    slope: Array | None = None
    rest: float = 0.0

    @classmethod
    def of(
        cls,
        misfit: Expression,
        function: dolfinx.fem.Function,
        centre: Array,
        apply: Callable[[Array], Array],
        part: Part,
        assembler: Assembler,
    ) -> "Distance":
        """That in which a `misfit`, which is affine in the control's `function`, is squared and integrated."""
        form = assembler.quadrature.pinned(ufl.inner(misfit, misfit) / 2 * part.measure)
        slope = assembler.vectors(forms.derivative(form, function), {function: centre})
        rest = assembler.scheme.weights @ assembler.scalars(form, {function: centre})
        return cls(apply, assembler, centre, slope, float(rest))

    def value(self, coefficients: Array) -> float:
        change = self._change(coefficients)
        mean_gradient = self.apply(change) / 2
        if self.slope is not None:
            mean_gradient += self.slope
        return self.rest + self.assembler.inner(change, mean_gradient)

    def gradient(self, coefficients: Array) -> Array:
        gradient = self.apply(self._change(coefficients))
        return gradient if self.slope is None else gradient + self.slope

    def _change(self, coefficients: Array) -> Array:
        return coefficients if self.centre is None else coefficients - self.centre


class Rates:
    """The rate of change between the rows of a `scheme`. Each holds over the span between two rows' centres.

    Attributes:
        spans: Their lengths.
    """

    def __init__(self, scheme: TimeScheme) -> None:
        self._weights = scheme.weights
        self.spans = scheme.spans

    @cached_property
    def differences(self) -> scipy.sparse.dia_array:
        """Subtracts each row from the next."""
        return scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(self.spans), len(self._weights)))

    @cached_property
    def map(self) -> RowMap:
        """Takes a trajectory to its rates."""
        return RowMap(scipy.sparse.diags_array(1 / self.spans) @ self.differences, self._weights, self.spans)


class QuadraticCosts:
    """Those that the `settings` ask for. All but the one of l2 are the further ones.

    Args:
        settings: Has the factors h1 and rate_l2.
        norm: The distance in L2.
        seminorm: That in H1 and its matrix, if it has a cost.
        rates: Those of the control's scheme.
    """

    def __init__(
        self, settings: Control, norm: Distance, seminorm: tuple[Distance, Operator] | None, rates: Rates
    ) -> None:
        self.norm = norm
        self._h1 = settings.h1
        self._rate_l2 = settings.rate_l2
        self._seminorm = None if seminorm is None else seminorm[0]
        self.stiffness = None if seminorm is None else seminorm[1]
        self._rates = rates
        self._assembler = norm.assembler

    def values(self, coefficients: Array, l2: float) -> dict[str, float]:
        """Each cost by the name of its factor."""
        values = {}
        if l2:
            values["l2"] = l2 * self.norm.value(coefficients)
        if self._seminorm is not None:
            values["h1"] = self._h1 * self._seminorm.value(coefficients)
        if self._rate_l2:
            rates = self._rates.map.apply(coefficients)
            squares = np.einsum("mi,mi->m", rates, self.norm.apply(rates))
            values["rate_l2"] = self._rate_l2 / 2 * total(self._assembler.comm, self._rates.spans * squares)
        return values

    def further_gradient(self, coefficients: Array) -> Array | float:
        gradient = self._of_rate(coefficients)
        return gradient if self._seminorm is None else gradient + self._h1 * self._seminorm.gradient(coefficients)

    def further_curvature(self, change: Array) -> Array | float:
        curvature = self._of_rate(change)
        return curvature if self._seminorm is None else curvature + self._h1 * self._seminorm.apply(change)

    def further_matrix(self, mass: Operator) -> PETSc.Mat | None:
        """That of `further_curvature` on flattened trajectories, for the control's `mass` matrix."""
        matrices = []
        if self.stiffness is not None:
            matrices.append(Blocks.repeating(self.stiffness).matrix(self._h1 * self._assembler.scheme.weights))
        if self._rate_l2:
            by_rates = Blocks.repeating(mass).matrix(self._rate_l2 * self._rates.spans)
            matrices.append(by_rates.ptap(self._rates.map.matrix(mass.shape[1], mass.comm)))
        return matrix_sum(matrices)

    def _of_rate(self, coefficients: Array) -> Array | float:
        if not self._rate_l2:
            return 0.0
        return self._rate_l2 * self._rates.map.adjoint(self.norm.apply(self._rates.map.apply(coefficients)))
