"""The two quadratic programmes behind the projections, on seeded random data, by their optimality conditions."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from support import WORLD

from fecontrol.linalg.chains import Chains
from fecontrol.linalg.matrices import from_scipy
from fecontrol.linalg.obstacle import Kinks, Obstacle
from fecontrol.linalg.operators import SparseOperator
from fecontrol.linalg.plans import Structure


@pytest.mark.one_rank
@pytest.mark.parametrize("seed", range(20))
def test_a_chain_meets_its_optimality_conditions(seed):
    random = np.random.default_rng(seed)
    rows, columns = 9, 6 if seed < 8 else 1
    weights = random.uniform(0.1, 1, rows)
    springs = random.uniform(0.1, 1, rows - 1) * (seed % 2)
    threshold = 0.3 * (seed % 3 == 0)
    lower = np.where(random.random((rows, columns)) < 0.5, -np.inf, -random.integers(0, 3, (rows, columns)) / 2)
    upper = np.where(random.random((rows, columns)) < 0.5, np.inf, random.integers(0, 3, (rows, columns)) / 2)
    reach = random.choice([0.25, 0.5, np.inf], (rows - 1, columns))
    chains = Chains(weights, springs, lower, upper, reach, threshold)
    targets = random.normal(size=(rows, columns)) * 10.0 ** (seed % 4)
    result = chains.minimizer(targets)

    identity = np.eye(rows)
    differences = np.diff(identity, axis=0)
    for u, a, low, high, most in zip(result.T, targets.T, lower.T, upper.T, reach.T, strict=True):
        normals = np.vstack([identity, -identity, differences, -differences])
        slack = np.concatenate([high, -low, most, most]) - normals @ u
        assert slack.min() > -1e-12
        gradient = weights * (u - a + threshold * np.sign(u)) + differences.T @ (springs * (differences @ u))
        # Forces along the active normals, and those of the kinks at zero, must be able to balance the gradient.
        active = normals[slack < 1e-10]
        limits = [(0, None)] * len(active) + [(-force, force) for force in threshold * weights * (u == 0) + 1e-9]
        forces = np.vstack([active, identity]).T
        assert scipy.optimize.linprog(np.zeros(len(limits)), A_eq=forces, b_eq=-gradient, bounds=limits).success

    change = random.normal(size=targets.shape)
    quotient = (chains.minimizer(targets + 1e-6 * change) - result) / 1e-6
    assert chains.derivative(result)(change) == pytest.approx(quotient, abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_an_obstacle_problem_meets_its_optimality_conditions(seed):
    """The matrices have entries of both signs, on which changing all unknowns at once may cycle."""
    random = np.random.default_rng(seed)
    size = 30
    root = random.normal(size=(size, size))
    matrix = root @ root.T + 1e-2 * np.eye(size)
    load = 5 * random.normal(size=size)
    lower = random.choice([-np.inf, -0.5, 0, 0.1], size)
    upper = np.maximum(random.choice([np.inf, 0.5, 0], size), lower)
    thresholds = random.uniform(0, 2, size) * (seed % 2)
    own = np.array_split(np.arange(size), WORLD.size)[WORLD.rank]
    operator = SparseOperator(from_scipy(scipy.sparse.csr_array(matrix[own]), len(own), WORLD))
    kinks = Kinks(lower[own], upper[own], thresholds[own])
    share = Obstacle(operator, Structure(2, elliptic=True)).minimizer(load[own], kinks, np.zeros(len(own)))
    values = np.concatenate(WORLD.allgather(share))
    moved = values + load - matrix @ values
    assert values == pytest.approx(np.clip(moved - np.clip(moved, -thresholds, thresholds), lower, upper), abs=1e-9)
