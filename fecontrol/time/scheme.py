"""What a time scheme provides.

A scheme has rows: the unknowns in time, each a function in space, of which a step has one or two. Row i of
the state equation reads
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
from fecontrol.time.terminals import step_holding

type Factorize = Callable[[Operator, float, int], Solver]
"""Of a block K + shift M, of that shift, and of the number of steps that have this block."""

NEGLIGIBLE_SHARE = 1e-9
"""A row with a smaller share in the value at some time has it by the rounding of that time."""


@dataclass(frozen=True)
class Masses:
    """The matrices M of each row. Mostly they are all the same.

    Attributes:
        own: Acts on the row's own state.
        earlier: Acts on those of earlier steps.
        partner: Acts on the other row of its step, if it has one.
    """

    own: Blocks
    earlier: Blocks
    partner: Blocks

    @classmethod
    def alike(cls, blocks: Blocks) -> "Masses":
        return cls(blocks, blocks, blocks)

    @property
    def constant(self) -> bool:
        return self.own is self.earlier and self.own.constant

    def between(self, row: int, column: int, stages: int) -> Operator:
        """That by which the state of a `column` acts on a `row`, if a step has so many rows."""
        if row == column:
            return self.own[row]
        return self.partner[row] if row // stages == column // stages else self.earlier[row]


class Inertia(ABC):
    """The part of the residual that stands for M y_t, with the initial value, for given controls."""

    @abstractmethod
    def rate(self, states: Array) -> Array:
        """That part in all rows."""

    @abstractmethod
    def rate_in(self, states: Array, row: int) -> Array:
        """That of one `row`. The `states` of later steps are not read."""

    @abstractmethod
    def masses(self, states: Array) -> Masses:
        """Those in its derivative. Each reads the `states` when it is first asked for."""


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
        stages: The rows of a step. The methods for one step take and return an array of so many rows.
        kinds: A label for each step, which those share whose diagonal blocks are the same.
    """

    stiffness: Blocks
    stages: int
    kinds: Array

    @abstractmethod
    def apply(self, trajectory: Array, transpose: bool = False) -> Array: ...

    def solve(self, loads: Array, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """One sweep through time, backwards for the transpose. Iterative solvers may stop at that `accuracy`."""
        result = np.empty(loads.shape)
        for step in self.sweep(transpose):
            rows = slice(step * self.stages, (step + 1) * self.stages)
            load = self.carried(result.__getitem__, step, transpose)
            if load is None:
                load = loads[rows]
            else:
                load += loads[rows]
            result[rows] = self.solve_step(load, step, transpose, accuracy)
        return result

    @abstractmethod
    def sweep(self, transpose: bool = False) -> Iterable[int]:
        """The steps in the order in which they are solved. Each call counts as a solve."""

    @abstractmethod
    def carried(self, read: Callable[[int], Array], step: int, transpose: bool = False) -> Array | None:
        """The load that the rows which a sweep has passed put on a `step`, or None for zero. `read` gives each."""

    @abstractmethod
    def apply_step(self, values: Array, step: int, transpose: bool = False) -> Array:
        """The product with the diagonal block of a `step`."""

    @abstractmethod
    def solve_step(self, loads: Array, step: int, transpose: bool = False, accuracy: float = 0.0) -> Array:
        """The inverse of `apply_step`."""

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
        degree: That of the polynomials in each step.
        weights: The share of the time span that each row stands for.
        data_points: How many instants the rule for the data has.
    """

    times: Array | None
    degree = 0
    weights: Array
    data_points: int

    @property
    def rows(self) -> int:
        return len(self.weights)

    @property
    def stages(self) -> int:
        """The rows of a step."""
        return self.degree + 1

    @property
    def steps(self) -> int:
        return self.rows // self.stages

    @property
    def instants(self) -> Array:
        """The time at which each row is the value. A step's last row is that at its end."""
        return np.zeros(1) if self.times is None else self.times[1:]

    @property
    def centres(self) -> Array:
        """The time at which each row takes its value from another solution. Without time, that is the other's end."""
        return np.full(1, np.inf) if self.times is None else (self.times[:-1] + self.times[1:]) / 2

    @property
    def spans(self) -> Array:
        """The distances of the `centres`."""
        return (self.weights[1:] + self.weights[:-1]) / 2

    def has_rows_of(self, other: "TimeScheme") -> bool:
        """Whether both have the same steps and the same degree."""
        if self.times is None or other.times is None:
            return self.times is other.times
        return self.degree == other.degree and np.array_equal(self.times, other.times)

    def partner(self, row: int) -> int:
        """The other row of its step, or itself if there is none."""
        step, stage = divmod(row, self.stages)
        return (step + 1) * self.stages - 1 - stage

    def basis(self, steps: Array, times: Array) -> Array:
        """For each of the `times`, the factors by which the rows of its entry in `steps` add up to the value."""
        return np.ones((len(steps), 1))

    def shares_at(self, time: float) -> dict[int, float]:
        """The factors by which the rows add up to the value at a `time`, or at the nearest end of the span."""
        step = step_holding(self.times, time)
        (factors,) = self.basis(np.array([step]), np.array([time]))
        stages = np.flatnonzero(abs(factors) > NEGLIGIBLE_SHARE).tolist()
        return {step * self.stages + stage: float(factors[stage] / factors[stages].sum()) for stage in stages}

    def value_at(self, time: float, read: Callable[[int], Array]) -> Array:
        """That of a trajectory at a `time`, as a new array. `read` gives each row."""
        return np.sum([factor * read(row) for row, factor in self.shares_at(time).items()], axis=0)

    @property
    def end_weights(self) -> dict[int, float]:
        """The factors by which the rows add up to the value at the last time."""
        return {self.rows - 1: 1.0}

    @abstractmethod
    def data_rule(self, row: int) -> tuple[Array, Array]:
        """The instants at which a row samples the data, and their weights, which sum to one."""

    def error_rule(self, row: int) -> tuple[Array, Array]:
        """The same for the distance from a known function, which must also be seen between the rows' instants."""
        return self.data_rule(row)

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
