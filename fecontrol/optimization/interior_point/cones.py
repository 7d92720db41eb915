"""The barrier terms of the interior point method: values held in a cone, and weighted absolute values.

Each is a pointwise convex function of a linear map a = L x. It turns the linearised optimality
conditions into  new force = force + stiffness . (change of a),  which the Newton step assembles.

Complementarity is linearised after a scaling that takes slack and multiplier to the same point, which keeps the
stiffness symmetric. It is that of Y. E. Nesterov and M. J. Todd, Self-scaled barriers and interior-point methods for
convex programming, Mathematics of Operations Research 22(1), 1-42 (1997).
"""

from abc import ABC, abstractmethod

import numpy as np

from fecontrol.parallel import Array

LEAST_DEPTH = 1e-15
"""How far inside its cone a point is kept, relative to its size: a few roundings."""
FARTHEST_FROM_PATH = 1e6
"""A multiplier that lies further below the central path would no longer hold its slack off the boundary."""
PENALTY = 2
"""A miss of a constraint is charged at this multiple of its multiplier, and any above one makes the penalty exact."""
SLACK_RESET = 0.5
"""A slack gives way to the true room as long as that is at least this share of it."""


class Barrier(ABC):
    """Slacks s and multipliers m, a row for each point, in the cone {s_0 >= |s_1..|}: the half line for one column.

    The central path is s o m = target * weights, which by the weights does not depend on the mesh.
    """

    slack: Array
    multiplier: Array
    weights: Array
    _scaled_sum: Array

    @abstractmethod
    def start(self, values: Array, scale: float, gap: float) -> None:
        """Begin near `values`, of typical size `scale`, with about this duality `gap`."""

    @abstractmethod
    def force(self) -> Array:
        """The derivative of the term with respect to the values."""

    @abstractmethod
    def stiffness(self, values: Array) -> Array:
        """Linearise at `values`, and return a symmetric matrix for each point."""

    @abstractmethod
    def aim(self, target: float, corrected: bool) -> Array:
        """The force after a step that leaves the values alone, with Mehrotra's term from the last `follow`."""

    @abstractmethod
    def follow(self, change: Array) -> None:
        """Find the changes of slacks and multipliers for a `change` of the values."""

    def gap(self, length: float = 0.0) -> float:
        """This rank's share of the duality gap, after a step of this `length`."""
        if not length:
            return float(np.vdot(self.slack, self.multiplier))
        slack = self.slack + length * self._slack_change
        multiplier = self.multiplier + length * self._multiplier_change
        return float(np.vdot(slack, multiplier))

    def longest_step(self) -> float:
        return min(self.longest_steps())

    def longest_steps(self) -> tuple[float, float]:
        """That of the slacks, and that of the multipliers."""
        return _longest(self.slack, self._slack_change), _longest(self.multiplier, self._multiplier_change)

    def move(self, length: float, multiplier_length: float) -> None:
        self.slack = self.slack + length * self._slack_change
        self.multiplier = self.multiplier + multiplier_length * self._multiplier_change
        _keep_inside(self.slack)
        _keep_inside(self.multiplier)

    def merit(self, values: Array, target: float, length: float) -> float:
        """This rank's share of the barrier function, if a step of this `length` leads to the `values`."""
        return self._logarithm(self.slack + length * self._slack_change, target)

    def _logarithm(self, slack: Array, target: float) -> float:
        """The barrier at these slacks, which is not finite outside the cone."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return -target * float(self.weights @ np.log(_hyperbolic_norm(slack)[:, 0]))

    def settle(self, values: Array, target: float) -> None:
        """After a step that the line search has shaped, keep the multipliers within reach of the central path."""
        if self.slack.shape[1] == 1:
            central = target * self.weights[:, None] / self.slack
            self.multiplier = np.maximum(self.multiplier, central / FARTHEST_FROM_PATH)

    def _scale(self) -> None:
        """Nesterov and Todd's symmetric scaling W, with W m = inv(W) s."""
        if self.slack.shape[1] == 1:
            self._inverse = np.sqrt(self.multiplier / self.slack)[:, :, None]
            self._stiffness = self._inverse**2
        else:
            self._inverse = self._cone_scaling()
            self._stiffness = self._inverse @ self._inverse
        self._scaled = _apply(self._inverse, self.slack)

    def _cone_scaling(self) -> Array:
        """inv(W)"""
        slack_norm = _hyperbolic_norm(self.slack)
        multiplier_norm = _hyperbolic_norm(self.multiplier)
        slack = self.slack / slack_norm
        multiplier = self.multiplier / multiplier_norm
        point = (slack + _reflect(multiplier)) / np.sqrt(2 + 2 * _dot(slack, multiplier))
        root = _reflect(point)
        root[:, 0] += 1
        root /= np.sqrt(2 * root[:, :1])
        signs = np.diag(_reflect(np.ones((1, slack.shape[1])))[0])
        reflection = 2 * root[:, :, None] * root[:, None, :] - signs
        return reflection * np.sqrt(multiplier_norm / slack_norm)[:, :, None]

    def _centering(self, target: float, corrected: bool) -> Array:
        """The new multipliers if the slacks do not change."""
        product = np.zeros_like(self.slack)
        product[:, 0] = target * self.weights
        if corrected:
            slack = _apply(self._inverse, self._slack_change)
            product -= _jordan_product(slack, self._scaled_sum - slack)
        quotient = _jordan_quotient(product, self._scaled)
        self._scaled_sum = quotient - self._scaled
        self._aimed = _apply(self._inverse, quotient)
        return self._aimed

    def _follow(self, slack_change: Array) -> None:
        self._slack_change = slack_change
        self._multiplier_change = self._aimed - self.multiplier - _apply(self._stiffness, slack_change)


class Cone(Barrier):
    """`limit` - values lies in the cone.

    On a half line, a spring in series may limit the stiffness. The next step takes up its stretch.
    """

    def __init__(self, limit: Array, weights: Array) -> None:
        self.limit = limit
        self.weights = weights
        self._compliance: Array | None = None

    def limit_stiffness(self, stiffness: float) -> None:
        """Each point gets its weight's share of this `stiffness`."""
        self._compliance = 1 / (stiffness * self.weights[:, None])

    def violation(self, values: Array) -> Array:
        """By how much each point lies outside the cone; negative inside."""
        slack = self.limit - values
        return _radius(slack)[:, 0] - slack[:, 0]

    def restoring_force(self, values: Array) -> Array:
        """Multipliers in the cone, in proportion to each point's violation."""
        tail = (self.limit - values)[:, 1:]
        radius = np.linalg.norm(tail, axis=1, keepdims=True)
        normal = np.hstack([np.ones_like(radius), -np.divide(tail, radius, out=np.zeros_like(tail), where=radius > 0)])
        return (self.weights * np.maximum(self.violation(values), 0))[:, None] * normal

    def start(self, values: Array, scale: float, gap: float) -> None:
        self.slack = self.limit - values
        self.slack[:, 0] += np.maximum(self.violation(values), 0) + scale
        _keep_inside(self.slack)
        self._center_multiplier(gap)

    def start_inside(self, values: Array, gap: float) -> None:
        """Begin at `values` that lie strictly inside, so that all later ones do."""
        self.slack = self.limit - values
        self._center_multiplier(gap)

    def force(self) -> Array:
        return self.multiplier

    def merit(self, values: Array, target: float, length: float) -> float:
        slack = self.slack + length * self._slack_change
        if length:
            slack = self._reset(slack, values)
        return self._logarithm(slack, target) + self._penalty(self.limit - values - slack)

    def settle(self, values: Array, target: float) -> None:
        self.slack = self._reset(self.slack, values)
        super().settle(values, target)

    def _center_multiplier(self, gap: float) -> None:
        """Put the multipliers on the central path of this duality `gap`."""
        self.multiplier = gap * self.weights[:, None] * _reflect(self.slack) / _hyperbolic_norm(self.slack) ** 2

    def _reset(self, slack: Array, values: Array) -> Array:
        """The true room where it is about as large, so that the curvature of the equation leaves no miss."""
        room = self.limit - values
        depth = slack[:, 0] - _radius(slack)[:, 0]
        inside = -self.violation(values) > SLACK_RESET * depth
        return np.where(inside[:, None], room, slack)

    def _penalty(self, misses: Array) -> float:
        prices = np.maximum(abs(self.multiplier), abs(self.multiplier + self._multiplier_change)).max(axis=1)
        return PENALTY * float(prices @ abs(misses).sum(axis=1))

    def stiffness(self, values: Array) -> Array:
        self._scale()
        self._residual = self.limit - values - self.slack
        if self._compliance is None:
            return self._stiffness
        # This share of a change reaches the barrier, and the spring takes the rest.
        self._share = 1 / (1 + self._stiffness[:, 0] * self._compliance)
        return self._share[:, None] * self._stiffness

    def aim(self, target: float, corrected: bool) -> Array:
        force = self._centering(target, corrected) - _apply(self._stiffness, self._residual)
        return force if self._compliance is None else self.multiplier + self._share * (force - self.multiplier)

    def follow(self, change: Array) -> None:
        slack_change = self._residual - change
        if self._compliance is not None:
            slack_change = self._share * (slack_change + self._compliance * (self._aimed - self.multiplier))
        self._follow(slack_change)

    def border_load(self) -> Array:
        """For rows that keep their multipliers as unknowns:  change of values - change of m / stiffness = this."""
        return (self._residual + (self.multiplier - self._aimed) / self._stiffness[:, 0]).ravel()

    def adopt(self, multiplier_change: Array) -> None:
        """Take the change that such rows were solved for, which is free of the stiffness's rounding."""
        self._multiplier_change = multiplier_change[:, None]


class Equality(Cone):
    """values = `limit`: the cone of one point, which has no slack and no barrier. Its rows border the system."""

    def violation(self, values: Array) -> Array:
        return abs(self.limit - values)[:, 0]

    def restoring_force(self, values: Array) -> Array:
        return self.weights[:, None] * (values - self.limit)

    def start(self, values: Array, scale: float, gap: float) -> None:
        self.slack = np.zeros_like(values)
        self.multiplier = np.zeros_like(values)
        self._slack_change = np.zeros_like(values)

    def stiffness(self, values: Array) -> Array:
        self._residual = self.limit - values
        return np.full((len(values), 1, 1), np.inf)

    def aim(self, target: float, corrected: bool) -> Array:
        return self.multiplier

    def follow(self, change: Array) -> None:
        pass

    def border_load(self) -> Array:
        return self._residual.ravel()

    def longest_steps(self) -> tuple[float, float]:
        return np.inf, np.inf

    def merit(self, values: Array, target: float, length: float) -> float:
        return self._penalty(self.limit - values)

    def settle(self, values: Array, target: float) -> None:
        pass


class AbsoluteValue(Barrier):
    """The sum of `cost` |a|, as the sum of cost t with t - a and t + a not negative. The t are eliminated.

    Where a vanishes, the stiffness grows without bound. Between the cells of a plateau it would drown the curvature
    that sets the plateau's level. A spring in series therefore limits it, and the next step takes up the spring's
    stretch, so the optimum stays the same.
    """

    def __init__(self, cost: Array, weights: Array) -> None:
        self.cost = cost[:, None]
        self.weights = np.tile(weights, 2) / 2
        self._compliance = np.zeros_like(self.cost)

    def limit_stiffness(self, stiffness: float) -> None:
        """Each point gets its weight's share of this `stiffness`."""
        self._compliance = 1 / (stiffness * 2 * self.weights[: len(self.cost), None])

    def stretch(self, values: Array) -> Array:
        """By how much the `values` differ from those that the slacks stand for."""
        above, below = np.split(self.slack, 2)
        return np.where(self._compliance > 0, values - (below - above) / 2, 0.0)

    def start(self, values: Array, scale: float, gap: float) -> None:
        product = gap * self.weights[:, None]
        room = product[: len(values)] / self.cost
        # This t lies on the central path.
        bound = room + np.hypot(room, values)
        # The slacks' product is 2 room bound, which gives the smaller one without cancellation.
        larger = bound + abs(values)
        smaller = np.divide(2 * room * bound, larger, out=np.zeros_like(larger), where=larger > 0)
        self.slack = np.vstack([np.where(values > 0, smaller, larger), np.where(values > 0, larger, smaller)])
        halves = np.tile(self.cost / 2, (2, 1))
        self.multiplier = np.divide(product, self.slack, out=halves, where=self.slack > 0)

    def force(self) -> Array:
        above, below = np.split(self.multiplier, 2)
        return above - below

    def merit(self, values: Array, target: float, length: float) -> float:
        above, below = np.split(self.slack + length * self._slack_change, 2)
        return super().merit(values, target, length) + float(np.vdot(self.cost, (above + below) / 2))

    def settle(self, values: Array, target: float) -> None:
        """The two multipliers of a point must keep their sum, which is its cost."""

    def stiffness(self, values: Array) -> Array:
        self._scale()
        self._above, self._below = np.split(self._stiffness[:, 0], 2)
        self._stretch = self.stretch(values)
        self._rigid = 4 * self._above * self._below / (self._above + self._below)
        # This share of a change reaches the barrier, and the spring takes the rest.
        self._share = 1 / (1 + self._rigid * self._compliance)
        return (self._share * self._rigid)[:, None]

    def aim(self, target: float, corrected: bool) -> Array:
        above, below = np.split(self._centering(target, corrected), 2)
        self._bound_change = (above + below - self.cost) / (self._above + self._below)
        force = above - below - (self._above - self._below) * self._bound_change
        self._release = self._stretch + self._compliance * (self.force() - force)
        return force + self._share * self._rigid * self._release

    def follow(self, change: Array) -> None:
        split = 2 * self._share * (change + self._release) / (self._above + self._below)
        self._follow(np.vstack([self._bound_change - self._below * split, self._bound_change + self._above * split]))


def _keep_inside(points: Array) -> None:
    """Rounding must not reach the cone's mantle."""
    if points.shape[1] > 1:
        points[:, 0] = np.maximum(points[:, 0], (1 + LEAST_DEPTH) * _radius(points)[:, 0])


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("ni,ni->n", first, second)[:, None]


def _radius(points: Array) -> Array:
    """|x_1..|"""
    return np.sqrt(_dot(points[:, 1:], points[:, 1:]))


def _indefinite_dot(first: Array, second: Array) -> Array:
    """x . J y"""
    return first[:, :1] * second[:, :1] - _dot(first[:, 1:], second[:, 1:])


def _apply(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _reflect(points: Array) -> Array:
    """J x = (x_0, -x_1..)."""
    return np.hstack([points[:, :1], -points[:, 1:]])


def _hyperbolic_norm(points: Array) -> Array:
    """The root of x . J x, factored so that it keeps its digits near the mantle."""
    radius = _radius(points)
    return np.sqrt(points[:, :1] - radius) * np.sqrt(points[:, :1] + radius)


def _jordan_product(first: Array, second: Array) -> Array:
    """x o y = (x . y, x_0 y_1.. + y_0 x_1..)."""
    return np.hstack([_dot(first, second), first[:, :1] * second[:, 1:] + second[:, :1] * first[:, 1:]])


def _jordan_quotient(product: Array, factor: Array) -> Array:
    """The x with `factor` o x = `product`."""
    if factor.shape[1] == 1:
        return product / factor
    head = _indefinite_dot(factor, product) / _hyperbolic_norm(factor) ** 2
    return np.hstack([head, (product[:, 1:] - head * factor[:, 1:]) / factor[:, :1]])


def _longest(points: Array, change: Array) -> float:
    """The longest step that stays in the cone, found after a boost that takes each point to the cone's axis."""
    if points.shape[1] == 1:
        rates = -change / points
    else:
        norm = _hyperbolic_norm(points)
        unit = points / norm
        head = _indefinite_dot(unit, change)
        tail = change[:, 1:] - (head + change[:, :1]) / (unit[:, :1] + 1) * unit[:, 1:]
        rates = (np.sqrt(_dot(tail, tail)) - head) / norm
    rate = np.max(rates, initial=0.0)
    return 1 / rate if rate else np.inf
