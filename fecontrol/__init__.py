"""Optimal control of partial differential equations on FEniCSx."""

from importlib.util import find_spec

if missing := [name for name in ("mpi4py", "petsc4py", "dolfinx") if find_spec(name) is None]:
    raise ImportError(
        f"fecontrol needs DOLFINx 0.11 with petsc4py and mpi4py, and cannot find {', '.join(missing)}.\n"
        'On Linux x86_64, install fecontrol with its extra: pip install ".[dolfinx]" in a checkout.\n'
        "Elsewhere: conda install -c conda-forge fenics-dolfinx=0.11 petsc4py mpich"
    )

from fecontrol.environment import check_environment as _check_environment  # loads MPI before DOLFINx and PETSc

_check_environment()

from fecontrol.adaptivity.loop import Adapt
from fecontrol.constraints.state import Constraints
from fecontrol.controls.control import Control
from fecontrol.data.fields import Field
from fecontrol.data.measurements import Measurements, read_measurements
from fecontrol.data.symbols import Symbol
from fecontrol.equations.general import Equation
from fecontrol.equations.hermite import Hermite
from fecontrol.equations.lagrange import Elliptic
from fecontrol.equations.mixed import MixedElliptic
from fecontrol.equations.parabolic import Parabolic
from fecontrol.errors import ConvergenceError, InfeasibleError, InputError
from fecontrol.fem.places import Boundary
from fecontrol.mesh.files import read_mesh
from fecontrol.mesh.refinement import refine
from fecontrol.objectives.composed import Composed
from fecontrol.objectives.functional import Functional
from fecontrol.objectives.sensors import Sensors
from fecontrol.objectives.tracking import Tracking
from fecontrol.parallel import abort_on_uncaught_exception as _abort_on_uncaught_exception
from fecontrol.problem import Problem
from fecontrol.results.snapshot import Jumps
from fecontrol.results.solution import Solution, load
from fecontrol.sweeps.entries import sweep
from fecontrol.sweeps.record import Sweep
from fecontrol.system.reduced import ReducedFunctional
from fecontrol.time.terminals import Time
from fecontrol.verification.norms import error_norms
from fecontrol.verification.study import Study, convergence_study
from fecontrol.verification.taylor import TaylorTest, taylor_test
from fecontrol.version import VERSION as __version__  # noqa: F401

_abort_on_uncaught_exception()

__all__ = [
    "Adapt",
    "Boundary",
    "Composed",
    "Constraints",
    "Control",
    "ConvergenceError",
    "Elliptic",
    "Equation",
    "Field",
    "Functional",
    "Hermite",
    "InfeasibleError",
    "InputError",
    "Jumps",
    "Measurements",
    "MixedElliptic",
    "Parabolic",
    "Problem",
    "ReducedFunctional",
    "Sensors",
    "Solution",
    "Study",
    "Sweep",
    "Symbol",
    "TaylorTest",
    "Time",
    "Tracking",
    "convergence_study",
    "error_norms",
    "load",
    "read_measurements",
    "read_mesh",
    "refine",
    "sweep",
    "taylor_test",
]
