"""The problems of `capped.py` in SciPy alone, by an augmented Lagrangian around projected Newton-CG.

    python peer_capped.py boundary|volume CELLS STEPS

It shares no code with fecontrol, and stops once the cap is violated by a millionth. Prints the figures as JSON.
"""

import json
import sys
import time

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

COST = 1e-3
GOAL = 1e-6
PENALTY_GROWTH = 3


class Cube:
    """Trilinear hexahedra and dG(0), with Robin's condition at the bottom. Trajectories have a row for each step."""

    def __init__(self, kind, cells, steps):
        width = 1 / cells
        ones = np.ones(cells)
        shares = np.r_[0.5, ones[1:], 0.5]
        mass = scipy.sparse.diags([ones, 4 * shares, ones], [-1, 0, 1]) * width / 6
        slope = scipy.sparse.diags([-ones, 2 * shares, -ones], [-1, 0, 1]) / width
        load = scipy.sparse.diags([ones, ones], [0, -1], shape=(cells + 1, cells)) * width / 2
        ends = scipy.sparse.eye(cells + 1, format="csc")
        bottom = ends[:, [0]]
        self.mass = product(mass, mass, mass)
        stiffness = product(slope, mass, mass) + product(mass, slope, mass)
        stiffness += product(mass, mass, slope + bottom @ bottom.T)
        self.load = product(load, load, ends[:, [cells]] if kind == "boundary" else load)
        self.area, self.upper, self.cap = (width**2, 6.0, 1.2) if kind == "boundary" else (width**3, 8.0, 0.8)
        self.target = np.repeat(np.linspace(0.5, 1.5, cells + 1), (cells + 1) ** 2)
        self.volumes = self.mass @ np.ones(len(self.target))
        self.length = 1 / steps
        self.sweeps = 0
        matrix = (self.mass + self.length * stiffness).tocsc()
        self.factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def sweep(self, loads):
        self.sweeps += 1
        result = np.empty(loads.shape)
        carried = 0
        for step, load in enumerate(loads):
            result[step] = self.factors.solve(carried + self.length * load)
            carried = self.mass @ result[step]
        return result

    def state(self, controls):
        return self.sweep(controls @ self.load.T)

    def gradient(self, forces):
        return self.sweep(forces[::-1])[::-1] @ self.load / self.area

    def inner(self, first, second):
        return self.length * self.area * np.vdot(first, second)

    def objective(self, controls, states):
        misfit = states - self.target
        return (self.length * np.vdot(misfit, misfit @ self.mass) + COST * self.inner(controls, controls)) / 2


def product(first, second, third):
    return scipy.sparse.kron(first, scipy.sparse.kron(second, third)).tocsr()


def newton_step(cube, gradient, free, stiffness):
    """CG on the `free` controls, until the residual has fallen to a tenth."""
    step = np.zeros(gradient.shape)
    residual = -gradient * free
    direction = residual.copy()
    square = np.vdot(residual, residual)
    goal = square / 100
    while square > goal:
        states = cube.state(direction)
        image = (COST * direction + cube.gradient(states @ cube.mass + stiffness * states)) * free
        length = square / np.vdot(direction, image)
        step += length * direction
        residual -= length * image
        last_square = square
        square = np.vdot(residual, residual)
        direction = residual + square / last_square * direction
    return step


def minimize(cube, controls, states, multipliers, penalty, tolerance):
    def pressure(states):
        return np.maximum(0, multipliers + penalty * (states - cube.cap))

    def merit(controls, states):
        penalties = cube.length * np.sum(pressure(states) ** 2 @ cube.volumes) / (2 * penalty)
        return cube.objective(controls, states) + penalties

    for _ in range(200):
        forces = (states - cube.target) @ cube.mass + cube.volumes * pressure(states)
        gradient = COST * controls + cube.gradient(forces)
        free = ~(((controls <= 0) & (gradient > 0)) | ((controls >= cube.upper) & (gradient < 0)))
        if cube.inner(gradient * free, gradient) <= (tolerance * COST) ** 2 * max(cube.inner(controls, controls), 1):
            break
        step = newton_step(cube, gradient, free, penalty * cube.volumes * (pressure(states) > 0))
        present = merit(controls, states)
        for length in 0.5 ** np.arange(20):
            trial = np.clip(controls + length * step, 0, cube.upper)
            states = cube.state(trial)
            if merit(trial, states) <= present + 1e-4 * cube.inner(gradient, trial - controls):
                break
        controls = trial
    return controls, states


def solve(kind, cells, steps):
    cube = Cube(kind, cells, steps)
    controls = np.zeros((steps, cube.load.shape[1]))
    states = cube.state(controls)
    multipliers = np.zeros(states.shape)
    penalty = 3.0
    violation = 1.0
    while violation > GOAL:
        controls, states = minimize(cube, controls, states, multipliers, penalty, np.clip(violation, 1e-4, 1e-1))
        multipliers = np.maximum(0, multipliers + penalty * (states - cube.cap))
        violation = states.max() / cube.cap - 1
        penalty *= PENALTY_GROWTH
    return {"objective": cube.objective(controls, states), "pde_solves": cube.sweeps}


if __name__ == "__main__":
    started = time.perf_counter()
    figures = solve(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
    print(json.dumps(figures | {"seconds": time.perf_counter() - started}))
