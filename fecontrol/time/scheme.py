"""What a time scheme provides.

A scheme has rows: the unknowns in time, each a function in space. Row i of the state equation reads
    M (D y)_i + F_i(y_i, u_i) = initial value's share,
where D is the scheme's derivative and F_i is the stationary residual under the row's rule for the data.
Where M depends on the state or on time, the row takes the difference of the enthalpy in place of M (D y)_i.
Integrals over time are sums over the rows with positive weights. Controls, bounds and all optimisers
know time by these weights alone, and every transpose is taken in the inner product that they define.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fecontrol.linalg.blocks import Blocks
from fecontrol.linalg.components import Components
from fecontrol.linalg.newton import Linearization
from fecontrol.linalg.operators import Operator
from fecontrol.linalg.solvers import Solver
from fecontrol.parallel import Array

type Factorize = Callable[[Operator, float, int], Solver]
"""Of a block K + shift M, of that shift, and of the number of rows that have this block."""


@dataclass(frozen=True)
class Masses:
    """The matrices M of each row that act on its `own` state, and on the `earlier` ones. Mostly they are the same."""

    own: Blocks
    earlier: Blocks

    @property
    def constant(self) -> bool:
        return self.own is self.earlier and self.own.constant


class Inertia(ABC):
    """The part of the residual that stands for M y_t, with the initial value, for given controls."""

    @abstractmethod
    def rate(self, states: Array) -> Array:
        """That part in all rows."""

    @abstractmethod
    def rate_in(self, states: Array, row: int) -> Callable[[Array], Array]:
        """That of one `row`, as a function of its own state. Only the earlier `states` are read."""

    @abstractmethod
    def mass_in(self, states: Array, row: int, state: Array) -> Operator:
        """The M in that function's derivative at a `state`."""

    @abstractmethod
    def masses(self, states: Array) -> Masses:
        """Those in the derivative of all rows."""


@dataclass(frozen=True)
class NonlinearRows:
    """A nonlinear stationary equation, for a scheme to march with.

    Attributes:
        residual: Returns F_i for a state and the row i.
        stiffness: Returns its derivative.
        factorize: Returns the solver of a block.
        fixed: Marks the coefficients that boundary conditions prescribe.
        components: Tells apart the fields of the state.
    """

    residual: Callable[[Array, int], Array]
    stiffness: Callable[[Array, int], Operator]
    factorize: Callable[[Operator], Solver]
    fixed: Array
    components: Components


class Evolution(ABC):
    """The linear operator  y -> M D y + K y  on trajectories.

    Attributes:
        stiffness: K.
        kinds: A label for each row, which those share whose diagonal blocks are the same.
    """

    stiffness: Blocks
    kinds: Array

    @abstractmethod
    def apply(self, trajectory: Array, transpose: bool = False) -> Array: ...

    def solve(self, loads: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """One sweep through time, backwards for the transpose. Iterative solvers may stop at that `accuracy`."""
        result = np.empty(loads.shape)
        for row in self.sweep(transpose):
            carried = self.carried(result.__getitem__, row, transpose)
            load = loads[row] if carried is None else loads[row] + carried
            result[row] = self.solve_row(load, row, transpose, accuracy)
        return result

    @abstractmethod
    def sweep(self, transpose: bool = False) -> Iterable[int]:
        """The rows in the order in which they are solved. Each call counts as a solve."""

    @abstractmethod
    def carried(self, read: Callable[[int], Array], row: int, transpose: bool = False) -> Array | None:
        """The load that the rows which a sweep has passed put on this one, or None for zero. `read` gives them."""

    @abstractmethod
    def apply_row(self, values: Array, row: int, transpose: bool = False) -> Array:
        """The product with the diagonal block of a `row`."""

    @abstractmethod
    def solve_row(self, load: Array, row: int, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """The inverse of `apply_row`."""

    @abstractmethod
    def matrix(self) -> PETSc.Mat:
        """The sparse matrix on flattened trajectories, with each row of the scheme multiplied by its weight."""

    @abstractmethod
    def shifted(self, shift: Blocks, factorize: Factorize) -> "Evolution":
        """The same with a `shift` added to its stiffness."""

    def restricted(self, interpolation: PETSc.Mat, factorize: Factorize) -> "Evolution | None":
        """The Galerkin operator on the range of an `interpolation`, if that is cheap. Its sweeps are not counted."""
        return None

    @abstractmethod
    def first_block(self) -> Linearization:
        """The start of the sweep, with which a nonlinear solve nearby can begin."""


class TimeScheme(ABC):
    """A discretisation of the time span. `schemes.scheme_for` picks one.

    Attributes:
        times: The ends of the steps, or None for a stationary problem.
        weights: The share of the time span that each row stands for.
        data_points: How many instants the rule for the data has.
    """

    times: Array | None
    weights: Array
    data_points: int

    @property
    def rows(self) -> int:
        return len(self.weights)

    @property
    def end_weights(self) -> dict[int, float]:
        """The factors by which the rows add up to the value at the last time."""
        return {self.rows - 1: 1.0}

    @abstractmethod
    def data_rule(self, row: int) -> tuple[Array, Array]:
        """The instants at which a row samples the data, and their weights, which sum to one."""

    @abstractmethod
    def evolution(
        self, stiffness: Blocks, masses: Masses | None, factorize: Factorize, on_solve: Callable[[], None]
    ) -> Evolution:
        """The linearised equation. It factorises each distinct block once, and calls `on_solve` for each sweep."""

    @abstractmethod
    def march(
        self, equation: NonlinearRows, inertia: Inertia | None, guess: Array, jacobian: Linearization | None
    ) -> Array:
        """Solve a nonlinear equation from a `guess` with the right boundary values, and perhaps an old `jacobian`."""
