"""Fit a conductivity that falls with the temperature, and a heat transfer coefficient, to three thermocouples.

A hot steel bar is quenched at one end. The readings are synthetic: this model with k = 54, slope = 0.0333 and
h = 3000 in SI units, plus 0.5 K of noise.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import fecontrol as fc

bar = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 50, [0, 0.05])
temperature, k, slope, h = (fc.Symbol(bar, name) for name in ("state", "k", "slope", "h"))
steel = fc.Elliptic(
    bar,
    diffusion=k - slope * (temperature - 273.15),
    capacity=3.7e6,
    boundary={"xmin": {"robin": h, "neumann": 293.15 * h}, "xmax": {"neumann": 0}},
)
unknowns = {
    "k": fc.Control(space="scalar", steady=True, start=30),
    "slope": fc.Control(space="scalar", steady=True, start=0),
    "h": fc.Control(space="scalar", steady=True, start=1000, lower=0),
}
readings = fc.Sensors(Path(__file__).with_name("thermocouples.csv"), length_unit="m")
solution = fc.Problem(fc.Parabolic(steel, np.linspace(0, 300, 31), initial=1000), readings, unknowns).solve()
solution.save("out/thermocouples")

errors = solution.standard_errors
if bar.comm.rank == 0:
    for name, value in solution.controls.items():
        print(f"{name} = {value:.4g} ± {errors[name]:.2g}")
