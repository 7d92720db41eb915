"""Fit each column of a trajectory with values that change slowly from row to row.

For each column, with the targets a, this minimises

    sum of w_m ((u_m - a_m)^2 / 2 + threshold |u_m|) + sum of spring_m (u_m - u_(m-1))^2 / 2

under bounds on u_m and on |u_m - u_(m-1)|. Dynamic programming solves that exactly. The least cost of the rows up to m
is a convex function of u_m, whose derivative is a rising polyline. Each row moves its corners and adds a few.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from fecontrol.parallel import Array

BATCH_CORNERS = 1_000_000
"""About so many corners are held at once, for each corner that a row adds."""
ON_KINK = 1e-12
"""A value this close to a kink, relative to the largest in its column, lies on it."""


@dataclass(frozen=True)
class Chains:
    """The problem without its targets. A link joins a row to the one before it.

    Attributes:
        weights: The w of each row.
        springs: The stiffness of each link.
        lower: The trajectory of the lower bounds.
        upper: That of the upper ones.
        reach: For each link and column, the most by which the value may change.
        threshold: The factor of the absolute value.
    """

    weights: Array
    springs: Array
    lower: Array
    upper: Array
    reach: Array
    threshold: float

    def shortfall(self) -> float:
        """By how much the bounds outrun the `reach`, or zero if some values meet them all."""
        low = self.lower[0]
        high = self.upper[0]
        worst = 0.0
        for lower, upper, reach in zip(self.lower[1:], self.upper[1:], self.reach, strict=True):
            low = np.maximum(low - reach, lower)
            high = np.minimum(high + reach, upper)
            worst = max(worst, np.max(low - high - ON_KINK * np.minimum(abs(low), abs(high)), initial=0.0))
        return float(worst)

    def minimizer(self, targets: Array) -> Array:
        result = np.clip(targets - np.clip(targets, -self.threshold, self.threshold), self.lower, self.upper)
        sprung = self.springs.any()
        pending = np.flatnonzero(sprung | (abs(np.diff(result, axis=0)) > self.reach).any(axis=0))
        # With springs, the way back needs the polylines of all rows.
        size = max(1, BATCH_CORNERS // len(targets) ** (2 if sprung else 1))
        for first in range(0, len(pending), size):
            columns = pending[first : first + size]
            batch = replace(
                self, lower=self.lower[:, columns], upper=self.upper[:, columns], reach=self.reach[:, columns]
            )
            result[:, columns] = batch._sweep(targets[:, columns], result[:, columns])
        return result

    def held(self, values: Array) -> Array:
        """Marks the `values` that lie on a bound, or on the kink of the absolute value."""
        near = ON_KINK * abs(values).max(axis=0)
        on_bound = (values <= self.lower + near) | (values >= self.upper - near)
        return on_bound | ((self.threshold > 0) & (abs(values) <= near))

    def derivative(self, values: Array) -> Callable[[Array], Array]:
        """That of the minimiser by the targets, where it has these `values`.

        Rows whose links are at their reach move as one group. The springs make a tridiagonal system of the groups.
        """
        rows, columns = values.shape
        if not columns:
            return np.array
        taut = abs(np.diff(values, axis=0)) >= self.reach - ON_KINK * abs(values).max(axis=0)
        starts = np.vstack([np.ones(columns, dtype=bool), ~taut]).T.ravel()
        groups = np.cumsum(starts) - 1
        weights = np.tile(self.weights, columns)
        moving = np.bincount(groups, self.held(values).T.ravel()) == 0
        springs_before = np.tile(np.append(0.0, self.springs), columns)[starts]
        diagonal = np.bincount(groups, weights) + springs_before + np.roll(springs_before, -1)
        factor = scipy.linalg.cholesky_banded([-springs_before * moving * np.roll(moving, 1), diagonal])

        def apply(change: Array) -> Array:
            loads = np.bincount(groups, weights * change.T.ravel()) * moving
            moves = scipy.linalg.cho_solve_banded((factor, False), loads, check_finite=False)
            return np.ascontiguousarray(moves[groups].reshape(columns, rows).T)

        return apply

    def _sweep(self, targets: Array, separate: Array) -> Array:
        """The minimiser lies within the range of the values that are best for each row by itself, the `separate`."""
        least = separate.min(axis=0)
        greatest = separate.max(axis=0)
        reach = np.minimum(self.reach, greatest - least)
        lower = np.maximum(self.lower, least)
        upper = np.minimum(self.upper, greatest)
        line = _Polyline(np.column_stack([least, greatest]), np.zeros((len(least), 2)))
        best_before: list[Callable[[Array], Array]] = []
        for row, weight in enumerate(self.weights):
            if row:
                best_before.append(line.pulled(self.springs[row - 1]))
                line = line.linked(self.springs[row - 1], reach[row - 1])
            line = line.within(lower[row], upper[row]).plus(weight, targets[row], self.threshold)
        result = np.empty(targets.shape)
        result[-1] = line.value_at(np.zeros(len(least)))
        for link in reversed(range(len(reach))):
            following = result[link + 1]
            result[link] = np.clip(best_before[link](following), following - reach[link], following + reach[link])
        if self.threshold:
            result[abs(result) <= ON_KINK * abs(result).max(axis=0)] = 0.0
        return np.clip(result, self.lower, self.upper)


@dataclass(frozen=True)
class _Polyline:
    """The derivative of a convex function for each column, by its corners. At both ends it goes on vertically."""

    values: Array
    slopes: Array

    def value_at(self, slope: Array) -> Array:
        return _interpolate(self.slopes, self.values, slope)

    def pulled(self, spring: float) -> Callable[[Array], Array]:
        """The minimiser of the function plus a `spring`, as a function of the spring's other end."""
        if not spring:
            best = self.value_at(np.zeros(len(self.values)))
            return lambda end: best
        return partial(_interpolate, self.slopes / spring + self.values, self.values)

    def linked(self, spring: float, reach: Array) -> "_Polyline":
        """The function of the next row's value, where this row's takes the best one within `reach`."""
        taut = spring * reach
        moves = self.slopes / spring if spring else np.sign(self.slopes) * reach[:, None]
        moved = _Polyline(self.values + np.clip(moves, -reach[:, None], reach[:, None]), self.slopes)
        return moved._with([self.value_at(-taut) - reach, self.value_at(taut) + reach], [-taut, taut])

    def within(self, lower: Array, upper: Array) -> "_Polyline":
        """The function under these bounds, without the corners that all columns then have twice."""
        least = _interpolate(self.values, self.slopes, lower)
        greatest = _interpolate(self.values, self.slopes, upper, highest=True)
        values = np.clip(self.values, lower[:, None], upper[:, None])
        slopes = np.clip(self.slopes, least[:, None], greatest[:, None])
        distinct = ((values[:, 1:] != values[:, :-1]) | (slopes[:, 1:] != slopes[:, :-1])).any(axis=0)
        kept = np.concatenate([[True], distinct[:-1], [True]])
        return _Polyline(values[:, kept], slopes[:, kept])

    def plus(self, weight: float, target: Array, threshold: float) -> "_Polyline":
        """The function with a row's own cost added."""
        line = self
        if threshold:
            kink = np.clip(0.0, self.values[:, 0], self.values[:, -1])
            jump = weight * threshold
            below = _interpolate(self.values, self.slopes, kink) + np.where(kink > 0, jump, -jump)
            above = _interpolate(self.values, self.slopes, kink, highest=True) + np.where(kink < 0, -jump, jump)
            line = _Polyline(self.values, self.slopes + jump * np.sign(self.values))._with([kink, kink], [below, above])
        return _Polyline(line.values, line.slopes + weight * (line.values - target[:, None]))

    def _with(self, values: list[Array], slopes: list[Array]) -> "_Polyline":
        """With more corners on it. Values and slopes both rise along it, so each can be sorted by itself."""
        return _Polyline(
            np.sort(np.column_stack([self.values, *values]), kind="stable"),
            np.sort(np.column_stack([self.slopes, *slopes]), kind="stable"),
        )


def _interpolate(knots: Array, heights: Array, places: Array, *, highest: bool = False) -> Array:
    """A rising polyline in each row, at one place each. At a jump it takes the lowest value, or the `highest`."""
    if len(knots) == 1:
        return np.array([_interpolate_one(knots[0], heights[0], float(places[0]), highest)])
    passed = np.count_nonzero(knots <= places[:, None] if highest else knots < places[:, None], axis=1)
    lines = np.arange(len(knots))
    before = lines, np.maximum(passed - 1, 0)
    after = lines, np.minimum(passed, knots.shape[1] - 1)
    width = knots[after] - knots[before]
    share = (places - knots[before]) / np.where(width > 0, width, np.inf)
    rise = heights[after] - heights[before]
    # The nearer end is the more accurate one to start from.
    return np.where(share < 0.5, heights[before] + share * rise, heights[after] - (1 - share) * rise)


def _interpolate_one(knots: Array, heights: Array, place: float, highest: bool) -> float:
    """The same for the one polyline of a scalar control, where NumPy's overhead would be all of the time."""
    passed = int(knots.searchsorted(place, "right" if highest else "left"))
    if passed in (0, len(knots)):
        return heights.item(min(passed, len(knots) - 1))
    start, end = knots[passed - 1 : passed + 1].tolist()
    low, high = heights[passed - 1 : passed + 1].tolist()
    share = (place - start) / (end - start)
    return low + share * (high - low) if share < 0.5 else high - (1 - share) * (high - low)
