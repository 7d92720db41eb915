"""The common form of constraints and nonsmooth costs."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

import numpy as np

from fecontrol.data.fields import Field
from fecontrol.linalg.operators import SparseOperator
from fecontrol.parallel import Array


class Kind(Enum):
    """What a term stands for, as far as an optimiser treats it specially."""

    CONSTRAINT = auto()
    BOX = auto()
    """A pointwise bound on the control."""
    SPARSITY = auto()
    VARIATION = auto()


@dataclass(frozen=True)
class Term:
    """With a = `operator` x in rows of `width`: either the cost  sum of cost |a|,  or  `limit` - a in a cone.

    x is the flattened trajectory of the `variable`. The cone is {s_0 >= |s_1..|}, the half line for width one.
    """

    name: str
    variable: Literal["state", "control"]
    operator: SparseOperator
    measure: Array
    """The share of space and time that each row stands for."""
    limit: Array | None = None
    cost: Array | None = None
    kind: Kind = Kind.CONSTRAINT
    columns: slice = dataclasses.field(default_factory=lambda: slice(None))
    """The columns of the variable's trajectory that it acts on."""
    dense: bool = False
    """Its few rows are full, so they border the Newton system instead of being eliminated."""
    equality: bool = False
    """The cone is the origin alone. Only for dense rows."""
    field: Callable[[Array], Field] | None = None
    """Turns forces, a row for each point, into a density."""
    marker: Callable[[Array], Field] | None = None
    """Turns a number for each point into a field."""
    counts: Array | None = None
    """For a pointwise bound on the state, how many of its points each row of the trajectory has on this rank."""
    sign: float = 1.0
    """The factor on both sides of that bound, which is -1 for a lower one."""

    @property
    def width(self) -> int:
        return 1 if self.limit is None else self.limit.shape[1]

    def values(self, trajectory: Array) -> Array:
        return self.operator.apply(trajectory.ravel()).reshape(-1, self.width)

    def approach(self, trajectory: Array) -> Array:
        """In each row, the value and the bound at the point where they are closest; NaN if there is no bound."""
        assert self.limit is not None and self.counts is not None
        pairs = np.column_stack([self.values(trajectory), self.limit])
        own = [_closest(row) for row in np.split(pairs, np.cumsum(self.counts)[:-1])]
        everyone = np.stack(self.operator.comm.allgather(np.array(own)), axis=1)
        return self.sign * np.array([_closest(row[~np.isnan(row[:, 0])]) for row in everyone])


def _closest(pairs: Array) -> Array:
    return pairs[np.argmax(pairs[:, 0] - pairs[:, 1])] if len(pairs) else np.full(2, np.nan)
