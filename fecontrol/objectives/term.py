"""A term of the discrete objective: its value, its gradient, and its Hessian as an action and as matrices.

Derivatives are taken in the inner product that weights each row by the time scheme's weights.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.blocks import Blocks
from fecontrol.linalg.matrices import matrix_sum
from fecontrol.linalg.operators import Operator
from fecontrol.parallel import Array

type RowCurvature = list[tuple[float, Operator]]
"""A sum of operators, each with its factor."""


class Dyad(NamedTuple):
    """`curvature` g g', for the trajectories of a gradient g. None stands for zero."""

    curvature: float
    by_state: Array | None
    by_control: Array | None


@dataclass(frozen=True)
class HessianMatrices:
    """The blocks on flattened trajectories, with each row multiplied by its weight. None stands for zero.

    The `dyads` are added to them. They would fill the matrices.
    """

    state_state: PETSc.Mat | None = None
    state_control: PETSc.Mat | None = None
    control_control: PETSc.Mat | None = None
    dyads: Sequence[Dyad] = ()

    @property
    def blocks(self) -> tuple[PETSc.Mat | None, PETSc.Mat | None, PETSc.Mat | None]:
        return self.state_state, self.state_control, self.control_control


class Hessian(ABC):
    """A second derivative at one point. Each action returns a new array, or None for zero."""

    separable = True
    """The control does not occur in it."""
    state_blocks: Blocks | None = None
    """The part of its block by the state that is an integral over time, as an operator for each row."""
    only_state_blocks = False
    """That part is all of it."""

    @abstractmethod
    def state_row(self, states: Array, controls: Array | None) -> Array | None:
        """The change of the derivative by the state, for these changes of state and control."""

    def control_row(self, states: Array, controls: Array | None) -> Array | None:
        """The same for the derivative by the control."""
        return None

    def within(self, row: int) -> RowCurvature:
        """The diagonal block of a `row` by the state. Only preconditioners read it, so dense parts may be left out."""
        return []

    @abstractmethod
    def matrices(self) -> HessianMatrices: ...


class ObjectiveTerm(ABC):
    """A smooth function of the trajectories of state and control. Every rank makes each call together."""

    quadratic = False
    """It equals its Taylor polynomial of second order."""

    @abstractmethod
    def value(self, states: Array, controls: Array) -> float: ...

    @abstractmethod
    def state_gradient(self, states: Array, controls: Array) -> Array | None:
        """The derivative by the state, or None for zero."""

    def control_gradient(self, states: Array, controls: Array) -> Array | None:
        """The derivative by the control, or None for zero."""
        return None

    @abstractmethod
    def hessian(self, states: Array, controls: Array) -> Hessian: ...


class HessianSum(Hessian):
    def __init__(self, parts: Sequence[Hessian]) -> None:
        self._parts = parts
        self.separable = all(part.separable for part in parts)
        self.state_blocks = next((part.state_blocks for part in parts if part.state_blocks is not None), None)
        self.only_state_blocks = len(parts) == 1 and parts[0].only_state_blocks

    def state_row(self, states: Array, controls: Array | None) -> Array | None:
        return sum_in_place([part.state_row(states, controls) for part in self._parts])

    def control_row(self, states: Array, controls: Array | None) -> Array | None:
        return sum_in_place([part.control_row(states, controls) for part in self._parts])

    def within(self, row: int) -> RowCurvature:
        return [pair for part in self._parts for pair in part.within(row)]

    def matrices(self) -> HessianMatrices:
        parts = [part.matrices() for part in self._parts]
        return HessianMatrices(
            matrix_sum([part.state_state for part in parts]),
            matrix_sum([part.state_control for part in parts]),
            matrix_sum([part.control_control for part in parts]),
            [dyad for part in parts for dyad in part.dyads],
        )


class TermSum(ObjectiveTerm):
    def __init__(self, terms: Sequence[ObjectiveTerm]) -> None:
        self._terms = terms
        self.quadratic = all(term.quadratic for term in terms)

    def value(self, states: Array, controls: Array) -> float:
        return float(sum(term.value(states, controls) for term in self._terms))

    def state_gradient(self, states: Array, controls: Array) -> Array | None:
        return _gradient_sum([term.state_gradient(states, controls) for term in self._terms])

    def control_gradient(self, states: Array, controls: Array) -> Array | None:
        return _gradient_sum([term.control_gradient(states, controls) for term in self._terms])

    def hessian(self, states: Array, controls: Array) -> Hessian:
        return HessianSum([term.hessian(states, controls) for term in self._terms])


def sum_in_place(arrays: Sequence[Array | None]) -> Array | None:
    """The sum of new arrays, in the memory of the first. None stands for zero."""
    present = [array for array in arrays if array is not None]
    for array in present[1:]:
        present[0] += array
    return present[0] if present else None


def _gradient_sum(gradients: Sequence[Array | None]) -> Array | None:
    """A single gradient is passed on as it is, since it may be steady."""
    present = [gradient for gradient in gradients if gradient is not None]
    if len(present) > 1:
        present[0] = np.array(present[0])
    return sum_in_place(present)
