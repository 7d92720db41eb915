"""Ask for six digits of the objective on an L-shaped plate, and compare the cost with uniform refinement."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import fecontrol as fc

OPTIMUM = 0.991075937
"""Computed without DOLFINx; see benchmarks/references/corner.py."""

mesh = fc.read_mesh(Path(__file__).parent / "cases/corner.msh")


def problem(mesh):
    return fc.Problem(fc.Elliptic(mesh, degree=2), fc.Tracking(state=1), fc.Control(l2=1e-2, lower=0, upper=5))


solution = problem(mesh).solve(adapt=fc.Adapt(tolerance=1e-6))
solution.save("out/adaptive_corner")

levels = solution.summary()["adapt"]["history"]
adaptive = np.array([(level["unknowns"], abs(level["objective"] - OPTIMUM)) for level in levels])
summaries = [problem(fc.refine(mesh, times)).solve(verbose=False).summary() for times in range(6)]
uniform = np.array([(summary["unknowns"], abs(summary["objective"] - OPTIMUM)) for summary in summaries])

geometry = solution.mesh.geometry
triangles = np.concatenate(MPI.COMM_WORLD.allgather(geometry.x[geometry.dofmaps[0], :2]))
if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(9, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.triplot(*triangles.reshape(-1, 2).T, np.arange(3 * len(triangles)).reshape(-1, 3), linewidth=0.25, color="k")
    left.set(aspect="equal", title="the adapted mesh", xlabel="x", ylabel="y")
    right.loglog(*uniform.T, "s-", label="uniform")
    right.loglog(*adaptive.T, "o-", label="adaptive")
    right.loglog(adaptive[:, 0], [abs(level["estimate"]) for level in levels], "k:", label="its estimate")
    right.set(title="error of the objective", xlabel="unknowns")
    right.legend()
    right.grid(alpha=0.3)
    figure.savefig("out/adaptive_corner.png", dpi=110)
