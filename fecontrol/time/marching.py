"""Schemes in which each step follows from the earlier ones by one stationary solve."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse

from fecontrol import progress
from fecontrol.linalg.blocks import Blocks
from fecontrol.linalg.components import ROUNDING
from fecontrol.linalg.newton import Linearization, damped_newton
from fecontrol.parallel import Array
from fecontrol.time.differences import Differences
from fecontrol.time.scheme import Evolution, Factorize, Inertia, Masses, NonlinearRows, TimeScheme
from fecontrol.time.sweeps import Sweep
from fecontrol.time.trajectory import Trajectory


class MarchingScheme(TimeScheme):
    """A scheme with the rate  (D y)_i - s_i y(0)  in row i. Since a constant has no rate, s is D times one.

    Args:
        times: The ends of the steps, or None.
        weights: Those of the rows.
        derivative: The matrix D, which couples no row to those of later steps.

    Attributes:
        differences: Holds D.
        initial_shares: The s of each row.
    """

    def __init__(self, times: Array | None, weights: Array, derivative: scipy.sparse.csr_array) -> None:
        self.times = times
        self.weights = weights
        self.differences = Differences(derivative, weights, self.stages)
        sums = derivative @ np.ones(len(weights))
        self.initial_shares = sums * (abs(sums) > ROUNDING * self.differences.shifts)

    def evolution(
        self, stiffness: Blocks, masses: Masses | None, factorize: Factorize, on_solve: Callable[[], None]
    ) -> Evolution:
        return Sweep(self.differences, stiffness, masses, factorize, on_solve)

    def march(
        self, equation: NonlinearRows, inertia: Inertia | None, guess: Array, jacobian: Linearization | None
    ) -> Array:
        differences = self.differences
        components = equation.components.repeated(self.stages)
        states = np.array(guess)
        # A steady guess says less about a step than the row before it does.
        follow = Trajectory.of(guess).steady
        for step in range(self.steps):
            progress.report(f"nonlinear solve {step + 1} of {self.steps}", step / self.steps)
            rows = differences.rows_of(step)
            if step and follow:
                states[rows] = np.where(equation.fixed, states[rows], states[rows[0] - 1])
            residual = partial(self._residual, equation, inertia, states, step)
            linearize = partial(self._linearize, equation, inertia, states, step)
            root, jacobian = damped_newton(residual, linearize, differences.packed(states[rows]), jacobian, components)
            states[rows] = differences.unpacked(root)
        return states

    def _residual(
        self, equation: NonlinearRows, inertia: Inertia | None, states: Array, step: int, trial: Array
    ) -> Array:
        """That of a `step`, whose `trial` values it writes into the `states`."""
        rows = self.differences.rows_of(step)
        states[rows] = self.differences.unpacked(trial)
        result = np.array([equation.residual(states[row], row) for row in rows])
        if inertia is not None:
            result += [inertia.rate_in(states, row) for row in rows]
        return self.differences.weighted(result)

    def _linearize(
        self, equation: NonlinearRows, inertia: Inertia | None, states: Array, step: int, trial: Array
    ) -> Linearization:
        states[self.differences.rows_of(step)] = self.differences.unpacked(trial)
        masses = None if inertia is None else inertia.masses(states)
        block = self.differences.block(step, lambda row: equation.stiffness(states[row], row), masses)
        return Linearization(block, equation.factorize(block))
