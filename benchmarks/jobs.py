"""Time one of three jobs at one size on one rank, and print its figures as JSON.

python jobs.py sensors COUNT    # a source on 12^3 cubes from this many sensors
python jobs.py fit STEPS        # demos/cases/job-fit.toml, with readings in every step
python jobs.py rate STEPS       # a wall heater with bounds on its power and on its rate
"""

import json
import sys
import time

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import fecontrol as fc

ROOM = 293.15
PROBES = np.array([[0.01, 0.02], [0.04, 0.01], [0.09, 0.04]])


def sensors(count):
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 12, 12, 12)
    points = np.random.default_rng(0).random((count, 3))
    readings = fc.Sensors(points=points, values=points[:, 0], weight=1 / count)
    return fc.Problem(fc.Elliptic(mesh), readings, fc.Control(l2=1e-4))


def fit(steps):
    mesh = dolfinx.mesh.create_rectangle(
        MPI.COMM_SELF, [[0, 0], [0.1, 0.05]], [10, 5], dolfinx.mesh.CellType.quadrilateral
    )
    k, h = fc.Symbol(mesh, "k"), fc.Symbol(mesh, "h")
    walls = {"all": {"robin": h, "neumann": h * ROOM}, "xmin": {"robin": h, "neumann": h * ROOM + 5e4}}
    times = np.linspace(0, 600, steps + 1)
    heat = fc.Parabolic(fc.Elliptic(mesh, diffusion=k, capacity=3.6e6, boundary=walls), times, initial=ROOM)
    unknowns = {
        "k": fc.Control(space="scalar", steady=True, lower=1, start=20),
        "h": fc.Control(space="scalar", steady=True, lower=0, start=10),
    }
    truth = fc.Problem(heat, None, unknowns).simulate({"k": 45, "h": 30}).state
    nodes = truth[0].function_space.tabulate_dof_coordinates()[:, :2]
    probed = [np.linalg.norm(nodes - probe, axis=1).argmin() for probe in PROBES]
    values = np.concatenate([state.x.array[probed] for state in truth])
    values += np.random.default_rng(0).normal(0, 0.2, values.size)
    readings = fc.Sensors(points=np.tile(PROBES, (steps, 1)), times=np.repeat(times[1:], len(PROBES)), values=values)
    return fc.Problem(heat, readings, unknowns)


def rate(steps):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 12, 12)
    heat = fc.Parabolic(fc.Elliptic(mesh, boundary={"all": {"robin": 1}}), np.linspace(0, 1, steps + 1))
    recipe = fc.Tracking(state=ufl.conditional(fc.Time(mesh) < 0.5, 1, 0.3))
    return fc.Problem(heat, recipe, fc.Control(space="scalar", on="xmin", l2=1e-4, lower=0, upper=5, rate=15))


if __name__ == "__main__":
    job = {job.__name__: job for job in (sensors, fit, rate)}[sys.argv[1]]
    for size in 4, int(sys.argv[2]):
        problem = job(size)
        started = time.perf_counter()
        solution = problem.solve(verbose=False)
        seconds = time.perf_counter() - started
    print(json.dumps(solution.summary() | {"seconds": seconds}))
