"""The six convergence plots of Meidner and Vexler: control, state and adjoint, refined in time and in space.

With --full the sizes are the paper's: 1089 nodes for the refinement in time, and 2048 steps for that in space.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from matplotlib.figure import Figure
from ufl import SpatialCoordinate, exp, max_value, min_value, pi, sin

import fecontrol as fc


def example(cells, steps, space):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, dolfinx.mesh.CellType.quadrilateral)
    x, t, a, end = SpatialCoordinate(mesh), fc.Time(mesh), -np.sqrt(5), 0.1
    w, w_end = (exp(a * pi**2 * time) * sin(pi * x[0]) * sin(pi * x[1]) for time in (t, end))
    y, z = -(pi**2) / (2 + a) * w, w - w_end
    u = max_value(-70, min_value(-1, -(pi**4) * z))
    problem = fc.Problem(
        fc.Parabolic(fc.Elliptic(mesh, source=-(pi**4) * w - u), np.linspace(0, end, steps + 1), initial=y),
        fc.Tracking(state=(a**2 - 5) / (2 + a) * pi**2 * w + 2 * pi**2 * w_end),
        fc.Control(space=space, l2=pi**-4, lower=-70, upper=-1),
    )
    return problem, {"control": u, "state": y, "adjoint": z}


full = "--full" in sys.argv
sizes = {
    "k": [(32 if full else 16, 2**level) for level in range(2, 12 if full else 6)],
    "h": [(2**level, 2048 if full else 256) for level in range(1, 7 if full else 4)],
}
figure, studies = Figure(figsize=(10, 11), layout="constrained"), {}
for column, (variable, levels) in zip(figure.subplots(3, 2).T, sizes.items(), strict=True):
    for space, marker in ("constant", "s"), ("linear", "o"), ("variational", "x"):
        study = studies[variable, space] = fc.convergence_study(lambda size, s=space: example(*size, s), levels)
        if MPI.COMM_WORLD.rank == 0:
            print(f"{space} control, refined in {variable}\n{study}\n", flush=True)
        widths = np.array([level[variable] for level in study.levels])
        for axes, name in zip(column, ("control", "state", "adjoint"), strict=True):
            axes.loglog(widths, study.errors(name), marker=marker, fillstyle="none", label=space)
        if space == "constant":
            postprocessed = study.errors("postprocessed_control")
    column[0].loglog(widths, postprocessed, "+--", label="postprocessed")
    for axes, name in zip(column, ("control", "state", "adjoint"), strict=True):
        orders = [1] if variable == "k" else [1, 1.5, 2] if name == "control" else [2]
        for order, style in zip(orders, [":", "-.", "--"], strict=False):
            line = study.errors(name)[0] / 2 * (widths / widths[0]) ** order
            axes.loglog(widths, line, style, color="gray", label=f"order {order}")
        axes.set(xlabel=variable, ylabel=f"L2 error of the {name}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.set_xticks(widths[::2], [f"{width:.2g}" for width in widths[::2]])
        axes.legend()
if MPI.COMM_WORLD.rank == 0:
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/heat_convergence.png", dpi=90)
