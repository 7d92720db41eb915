"""PETSc Krylov methods for operators that are Python functions of arrays."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fecontrol.errors import InputError
from fecontrol.linalg.failures import configure
from fecontrol.linalg.operators import Transfer
from fecontrol.linalg.options import PREFIX, chosen, petsc_options
from fecontrol.parallel import Array

type Recurrence = Callable[[float], Iterator[float]]
"""Takes a relative tolerance, and yields the norm of each residual for as long as it goes on."""
type Map = Callable[[Array], Array]


class _Shell:
    """Serves PETSc as a matrix and as a preconditioner."""

    def __init__(self, function: Map, shape: tuple[int, ...]) -> None:
        self._function = function
        self._shape = shape

    def mult(self, _: PETSc.Mat | PETSc.PC, source: PETSc.Vec, image: PETSc.Vec) -> None:
        image.array_w.reshape(self._shape)[:] = self._function(source.array_r.reshape(self._shape))

    apply = mult


class _Driven:
    """Serves PETSc as a Krylov method."""

    def __init__(self, recurrence: Recurrence) -> None:
        self._recurrence = recurrence

    def solve(self, ksp: PETSc.KSP, *_: PETSc.Vec) -> None:
        reason = PETSc.KSP.ConvergedReason.CONVERGED_RTOL
        for iteration, norm in enumerate(self._recurrence(ksp.rtol)):
            ksp.setIterationNumber(iteration)
            ksp.setResidualNorm(norm)
            ksp.monitor(iteration, norm)
            if iteration >= ksp.max_it:
                reason = PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
                break
        ksp.setConvergedReason(reason)


@contextmanager
def krylov(
    operator: Map, preconditioner: Map, like: Array, name: str, defaults: Mapping[str, object], comm: MPI.Comm
) -> Iterator[PETSc.KSP]:
    """A KSP under the prefix `fecontrol_<name>_`, for arrays shaped `like` this one."""
    sizes = (like.size, None)
    matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(operator, like.shape), comm=comm)
    ksp = PETSc.KSP().create(comm)
    try:
        ksp.setOptionsPrefix(f"{PREFIX}{name}_")
        ksp.setOperators(matrix)
        ksp.setTolerances(atol=0.0)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(_Shell(preconditioner, like.shape))
        with petsc_options(defaults, f"{PREFIX}{name}_"):
            configure(ksp)
        yield ksp
    finally:
        ksp.destroy()
        matrix.destroy()


def solve(ksp: PETSc.KSP, load: Array) -> Array:
    """An exception in the operator or the preconditioner comes out as itself, not as PETSc's error code."""
    try:
        return Transfer(ksp.solve, (load.size, load.size), ksp.comm)(load.ravel()).reshape(load.shape)
    except PETSc.Error as error:
        if error.__cause__ is None:
            raise
        cause = error.__cause__
    # Outside the handler, PETSc's error does not become the context of its own cause.
    raise cause


def drive(recurrence: Recurrence, name: str, most_iterations: int, comm: MPI.Comm) -> None:
    """Run a CG that keeps its own vectors as the KSP `fecontrol_<name>_`, for its limits and its monitors."""
    fixed = {"ksp_type": "cg", "pc_type": "python", "ksp_norm_type": "natural"}
    wishes = chosen(f"{PREFIX}{name}_")
    if any(wishes.get(option, value).lower() != value for option, value in fixed.items()):
        raise InputError(f"the method, preconditioner and norm under '{PREFIX}{name}_' are fixed; see '{PREFIX}kkt_'")
    nothing = np.zeros(1)
    defaults = {"ksp_rtol": 0.0, "ksp_max_it": most_iterations}
    with krylov(np.copy, np.copy, nothing, name, defaults, comm) as ksp:
        ksp.setType("python")
        ksp.setPythonContext(_Driven(recurrence))
        ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
        solve(ksp, nothing)
