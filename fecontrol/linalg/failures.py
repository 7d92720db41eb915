"""Why a PETSc solver has failed, in words that name the remedy."""

from petsc4py import PETSc

from fecontrol.errors import ConvergenceError, InputError
from fecontrol.linalg.options import chosen
from fecontrol.linalg.preparation import FACTORIZATIONS, set_up

MOST_ROOM = 4000
"""The percentage over its own estimate beyond which MUMPS is given no more workspace."""
ROOM_GROWTH = 4
"""The factor by which that percentage grows after a failure."""
LEAST_ROOM = 25
"""A smaller percentage, which may be zero or negative, grows as if it were this one."""

# MUMPS's values of INFOG(1).
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_ALLOCATION_FAILED = (-5, -7, -13)
_OVER_THE_LIMIT = -19
_SINGULAR = (-6, -10)

# PETSc's error codes.
_OUT_OF_MEMORY = 55
_UNSUPPORTED = 56
_WRONG_ARGUMENT = 62
_OUT_OF_RANGE = 63
_MISSING_DIAGONAL = 73
_USER_ERROR = 83
_UNKNOWN_TYPE = 86
_NO_PACKAGE_SUITS = 92
_CANNOT_FACTORIZE = (_MISSING_DIAGONAL, _NO_PACKAGE_SUITS)
_OPTION_ERRORS = (_UNSUPPORTED, _WRONG_ARGUMENT, _OUT_OF_RANGE, _USER_ERROR, _UNKNOWN_TYPE, _NO_PACKAGE_SUITS)


class LinearSolveError(ConvergenceError):
    """A matrix is singular, or a Krylov method gave up."""


class BudgetError(LinearSolveError):
    """A Krylov method has taken all the iterations that it was allowed."""


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def configure(ksp: PETSc.KSP) -> None:
    """Read the options and set up. A factorisation may have failed all the same."""
    prefix = ksp.getOptionsPrefix()
    try:
        ksp.setFromOptions()
        set_up(ksp)
    except PETSc.Error as error:
        cause = str(error).strip().splitlines()[-1]
        if error.ierr == _OUT_OF_MEMORY:
            raise MemoryError(f"PETSc ran out of memory in the solver '{prefix}'; {_SHRINK}") from error
        if error.ierr in _CANNOT_FACTORIZE and not has_mumps():
            raise InputError(f"this PETSc has no MUMPS, and cannot factorise the matrix: {cause}; {_GET}") from error
        if chosen(prefix) and error.ierr in _OPTION_ERRORS:
            raise InputError(f"PETSc refuses the options under '{prefix}': {cause}") from error
        require_memory(ksp)
        raise LinearSolveError(f"PETSc could not set up a solver: {error}") from error


def uses_mumps(ksp: PETSc.KSP) -> bool:
    return bool(ksp.pc.getType() in FACTORIZATIONS and ksp.pc.getFactorSolverType() == "mumps")


def more_room(ksp: PETSc.KSP) -> int | None:
    """The workspace with which to try a failed factorisation again, or None if more would not help.

    Delayed pivots can outgrow MUMPS's estimate. A workspace or a limit that the user has set stays.
    """
    if _mumps_status(ksp) not in _WORKSPACE_TOO_SMALL:
        return None
    if chosen(ksp.getOptionsPrefix()).keys() & {"mat_mumps_icntl_14", "mat_mumps_icntl_23"}:
        return None
    present_room = int(ksp.pc.getFactorMatrix().getMumpsIcntl(14))
    room = ROOM_GROWTH * max(present_room, LEAST_ROOM)
    if room > MOST_ROOM:
        return None
    return room


def require_memory(ksp: PETSc.KSP) -> None:
    """Raise MemoryError if that is why MUMPS failed. It is no ConvergenceError, which a line search would absorb."""
    status = _mumps_status(ksp)
    option = f"{ksp.getOptionsPrefix()}mat_mumps_icntl"
    limited = "mat_mumps_icntl_23" in chosen(ksp.getOptionsPrefix())
    if status in _ALLOCATION_FAILED:
        advice = _SHRINK
    elif status == _OVER_THE_LIMIT or (limited and status in _WORKSPACE_TOO_SMALL):
        advice = f"raise the PETSc option {option}_23, which is its limit in megabytes"
    elif status in _WORKSPACE_TOO_SMALL:
        room = ksp.pc.getFactorMatrix().getMumpsIcntl(14)
        advice = f"raise the PETSc option {option}_14, the percentage added to its workspace, above {room}"
    else:
        return
    raise MemoryError(f"MUMPS ran out of memory (error {status}); {advice}")


def require_zero_pivot(ksp: PETSc.KSP) -> None:
    """Raise the cause of a failed factorisation, unless it is a pivot that vanished in spite of pivoting."""
    require_memory(ksp)
    if not uses_mumps(ksp):
        raise lack_of_pivoting(ksp)
    status = _mumps_status(ksp)
    if status not in _SINGULAR:
        raise LinearSolveError(f"MUMPS failed with error {status} in the solver '{ksp.getOptionsPrefix()}'")


def lack_of_pivoting(ksp: PETSc.KSP) -> InputError:
    """The error for a breakdown in any other package than MUMPS, which says nothing about the matrix."""
    breakdown = f"the factorisation by '{ksp.pc.getFactorSolverType()}' broke down at a vanishing pivot"
    if has_mumps():
        option = f"{ksp.getOptionsPrefix()}pc_factor_mat_solver_type"
        return InputError(f"{breakdown}; leave out the PETSc option {option}, so that MUMPS can pivot")
    return InputError(f"this PETSc has no MUMPS, and {breakdown}; unless the equation is singular, {_GET}")


def reason_of(ksp: PETSc.KSP) -> str:
    names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if isinstance(code, int)}
    return names.get(ksp.getConvergedReason(), "an unknown reason")


def _mumps_status(ksp: PETSc.KSP) -> int:
    """INFOG(1), which is the same on every rank and negative after an error."""
    if not uses_mumps(ksp):
        return 0
    return int(ksp.pc.getFactorMatrix().getMumpsInfog(1))


_SHRINK = "use a coarser mesh, fewer steps or more machines"
_GET = "use a PETSc that is built with MUMPS"
