"""Set up a preconditioner, and report on it meanwhile.

petsc4py holds Python's global lock throughout a factorisation, so nothing could be printed. ctypes releases it.
"""

import ctypes
from collections.abc import Callable
from functools import cache

from petsc4py import PETSc

from fecontrol import progress

FACTORIZATIONS = ("lu", "cholesky")
"""The preconditioners of PETSc that are direct solvers."""
WATCHED_SIZE = 10_000
"""A smaller matrix is set up at once."""


def set_up(ksp: PETSc.KSP) -> None:
    """Factorise, or build the multigrid levels, if the matrix has changed."""
    pc = ksp.pc
    size = pc.getOperators()[1].getSize()[0]
    work = "factorising" if pc.getType() in FACTORIZATIONS else "preconditioning"
    activity = f"{work} a matrix of {size:,} unknowns"
    function = _unlocked_set_up()
    if size >= WATCHED_SIZE and function is not None and pc.getType() != "python":
        with progress.reporting(activity):
            error = function(ctypes.c_void_p(pc.handle))
        if error:
            raise PETSc.Error(error)
    ksp.setUp()
    pc.setUp()
    progress.report(activity)


@cache
def _unlocked_set_up() -> Callable[[ctypes.c_void_p], int] | None:
    """PETSc's PCSetUp, or None on a platform that does not show it."""
    try:
        return ctypes.CDLL(PETSc.__file__).PCSetUp
    except (OSError, AttributeError):
        return None
