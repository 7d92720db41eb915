"""Any number of controls as one, and steady controls among those that change in time.

The factors lie side by side in each row of a trajectory. A steady factor has a single row of its own, which all rows
repeat. The product's norm weights factor i by a ratio r_i, such that its l2 times r_i is the factor's own l2 for each
unit of time. Its projection is then P_i(g_i / r_i).

If a factor has no l2, the product has none either, and the ratios are free to make the factors comparable.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from petsc4py import PETSc

from fecontrol.controls.base import CoefficientControl, DiscreteControl, LinearMap, Projected, with_coefficients
from fecontrol.linalg.blocks import selection
from fecontrol.linalg.matrices import matrix_sum
from fecontrol.parallel import Array
from fecontrol.time.assembly import Assembler
from fecontrol.time.variables import Variable


def product(factors: Sequence[DiscreteControl], assembler: Assembler) -> DiscreteControl:
    """The control that consists of these single ones. Those with another `assembler` are steady."""
    if len(factors) == 1 and factors[0].assembler is assembler:
        return factors[0]
    costs = [factor.l2 / _duration(factor, assembler) for factor in factors]
    l2 = max(costs) if costs and all(costs) else 0.0
    kind = _CoefficientProduct if all(factor.has_coefficients for factor in factors) else _Product
    return kind(factors, assembler, l2, [cost / l2 if l2 else 1.0 for cost in costs])


def rescaled(control: DiscreteControl, changes: Sequence[float]) -> DiscreteControl:
    """A product without an l2, with the ratio of each factor multiplied by its entry of `changes`."""
    assert isinstance(control, _Product) and not control.l2
    ratios = [entry.ratio * change for entry, change in zip(control.entries, changes, strict=True)]
    return type(control)(control.factors, control.assembler, 0.0, ratios)


def picking(control: DiscreteControl, index: int) -> PETSc.Mat:
    """The matrix that takes the flattened trajectory of a product to that of one of its factors."""
    rows = control.assembler.scheme.rows
    own_rows = control.factors[index].assembler.scheme.rows
    return selection(control.variable.columns[index], control.size, rows, control.assembler.comm, own_rows)


def _duration(factor: DiscreteControl, assembler: Assembler) -> float:
    """The time that the single row of a steady factor stands for, and one for any other."""
    return 1.0 if factor.assembler is assembler else float(assembler.scheme.weights.sum())


@dataclass(frozen=True)
class _Entry:
    """A factor with its `place` in the product's trajectory, its `ratio` and its `duration`."""

    control: DiscreteControl
    place: tuple[slice, slice]
    ratio: float
    duration: float

    @property
    def nodal(self) -> CoefficientControl:
        return with_coefficients(self.control)


class _Product(DiscreteControl):
    def __init__(
        self, factors: Sequence[DiscreteControl], assembler: Assembler, l2: float, ratios: Sequence[float]
    ) -> None:
        pieces = [replace(factor.variable.pieces[0], steady=factor.assembler is not assembler) for factor in factors]
        self._variable = Variable(pieces)
        self.entries = [
            _Entry(factor, (slice(factor.assembler.scheme.rows), columns), ratio, _duration(factor, assembler))
            for factor, columns, ratio in zip(factors, self._variable.columns, ratios, strict=True)
        ]
        self.assembler = assembler
        self.l2 = l2
        self.size = self._variable.size
        self.unknowns = sum(factor.unknowns for factor in factors)
        self.kinked = any(factor.kinked for factor in factors)
        self.affine = all(factor.affine for factor in factors)
        self._column_ratios = np.repeat(ratios, [factor.size for factor in factors])

    @property
    def variable(self) -> Variable:
        return self._variable

    @property
    def factors(self) -> list[DiscreteControl]:
        return [entry.control for entry in self.entries]

    def split(self, point: Projected) -> list[Projected]:
        if point not in self._shares:
            self._shares[point] = [
                Projected(
                    point.preimage[entry.place] / entry.ratio,
                    point.shift[entry.place[0], index],
                    point.coefficients[entry.place],
                )
                for index, entry in enumerate(self.entries)
            ]
        return self._shares[point]

    def joined(self, trajectories: Sequence[Array]) -> Array:
        kind = np.result_type(*trajectories) if trajectories else float
        result = np.empty((self.assembler.scheme.rows, self.size), dtype=kind)
        for columns, trajectory in zip(self._variable.columns, trajectories, strict=True):
            result[:, columns] = trajectory
        return result

    def project(self, preimage: Array) -> Projected:
        return self._point([entry.control.project(preimage[entry.place] / entry.ratio) for entry in self.entries])

    def derivative(self, point: Projected) -> LinearMap:
        derivatives = {id(entry): entry.control.derivative(share) for entry, share in self._points(point)}
        return lambda direction: self._each(lambda entry, share: derivatives[id(entry)](share / entry.ratio), direction)

    def square(self, point: Projected) -> float:
        return sum(entry.ratio * entry.duration * entry.control.square(share) for entry, share in self._points(point))

    def least_share(self, point: Projected) -> float:
        squares = [entry.ratio * entry.duration * entry.control.square(share) for entry, share in self._points(point)]
        return min((square / sum(squares) for square in squares if square > 0), default=1.0) ** 0.5

    def cost(self, point: Projected) -> float:
        return sum(entry.control.cost(share) for entry, share in self._points(point))

    def smooth_cost(self, values: Array) -> float:
        return sum(entry.control.smooth_cost(values[entry.place]) for entry in self.entries)

    def cost_gradient(self, values: Array) -> Array:
        return self._each(lambda entry, share: entry.control.cost_gradient(share) / entry.duration, values)

    def cost_curvature(self, change: Array) -> Array:
        return self._each(lambda entry, share: entry.control.cost_curvature(share) / entry.duration, change)

    def gram(self, values: Array) -> Array:
        return self._each(lambda entry, share: entry.ratio * entry.control.gram(share), values)

    def steepest(self, moments: Array) -> Array:
        return self._each(lambda entry, share: entry.control.steepest(share / entry.ratio), moments)

    def nearest(self, coefficients: Array) -> Projected:
        return self._point([entry.control.nearest(coefficients[entry.place]) for entry in self.entries])

    def with_cost(self, l2: float) -> DiscreteControl:
        """Each factor keeps its own cost, and gets its ratio's share of what is added."""
        costs = [entry.control.l2 + (l2 - self.l2) * entry.ratio * entry.duration for entry in self.entries]
        factors = [entry.control.with_cost(cost) for entry, cost in zip(self.entries, costs, strict=True)]
        ratios = [cost / l2 / entry.duration for entry, cost in zip(self.entries, costs, strict=True)]
        return type(self)(factors, self.assembler, l2, ratios)

    def anchor(self, point: Projected) -> Array:
        return self.joined([entry.ratio * entry.control.anchor(share) for entry, share in self._points(point)])

    def distance(self, first: Projected, second: Projected) -> float:
        pairs = zip(self.factors, self.split(first), self.split(second), strict=True)
        return self._norm([factor.distance(start, end) for factor, start, end in pairs])

    def cancelled(self, point: Projected) -> float:
        return self._norm([entry.control.cancelled(share) for entry, share in self._points(point)])

    @property
    def support(self) -> Array:
        return np.concatenate([np.zeros(0, dtype=bool), *(factor.support for factor in self.factors)])

    def preimage_change(self, change: Array) -> Array:
        return self._each(lambda entry, share: entry.ratio * entry.control.preimage_change(share), change)

    @cached_property
    def _shares(self) -> WeakKeyDictionary[Projected, list[Projected]]:
        """A factor remembers the norms of a point for as long as that lives."""
        return WeakKeyDictionary()

    def _norm(self, norms: Sequence[float]) -> float:
        pairs = zip(self.entries, norms, strict=True)
        return float(np.sqrt(sum(entry.ratio * entry.duration * norm**2 for entry, norm in pairs)))

    def _each(self, function: Callable[[_Entry, Array], Array], trajectory: Array) -> Array:
        return self.joined([function(entry, trajectory[entry.place]) for entry in self.entries])

    def _points(self, point: Projected) -> Iterator[tuple[_Entry, Projected]]:
        return zip(self.entries, self.split(point), strict=True)

    def _point(self, shares: Sequence[Projected]) -> Projected:
        """The point of the product. Its shift has a column for each factor."""
        shift = np.zeros((self.assembler.scheme.rows, len(shares)))
        for index, share in enumerate(shares):
            shift[:, index] = share.shift
        preimage = self.joined([share.preimage for share in shares]) * self._column_ratios
        return Projected(preimage, shift, self.joined([share.coefficients for share in shares]))


class _CoefficientProduct(_Product, CoefficientControl):
    def __init__(
        self, factors: Sequence[DiscreteControl], assembler: Assembler, l2: float, ratios: Sequence[float]
    ) -> None:
        super().__init__(factors, assembler, l2, ratios)
        self.lower = self.joined([entry.nodal.lower for entry in self.entries])
        self.upper = self.joined([entry.nodal.upper for entry in self.entries])
        self.present = self.support
        self.extent = sum(entry.ratio * entry.nodal.extent for entry in self.entries)
        self.separate = not self._variable.has_steady and all(entry.nodal.separate for entry in self.entries)

    def at(self, coefficients: Array) -> Projected:
        return self._point([entry.nodal.at(coefficients[entry.place]) for entry in self.entries])

    def held(self, coefficients: Array, preimage: Array) -> Projected:
        return self._point(
            [entry.nodal.held(coefficients[entry.place], preimage[entry.place] / entry.ratio) for entry in self.entries]
        )

    def free(self, point: Projected) -> Array:
        return self.joined([entry.nodal.free(share) for entry, share in self._points(point)])

    def gram_matrix(self) -> PETSc.Mat:
        """A steady factor has all of its weight in the first row."""
        return self._placed([entry.nodal.gram_matrix() * (entry.ratio * entry.duration) for entry in self.entries])

    def further_cost_matrix(self) -> PETSc.Mat | None:
        matrices = []
        for entry in self.entries:
            own = None if self.l2 or not entry.control.l2 else entry.nodal.gram_matrix() * entry.control.l2
            matrices.append(matrix_sum([own, entry.nodal.further_cost_matrix()]))
        return self._placed(matrices)

    def _placed(self, matrices: Sequence[PETSc.Mat | None]) -> PETSc.Mat | None:
        present = [(index, matrix) for index, matrix in enumerate(matrices) if matrix is not None]
        return matrix_sum([matrix.ptap(picking(self, index)) for index, matrix in present])
