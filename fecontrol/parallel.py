"""Reductions, and the agreement that keeps an error on one rank from hanging the others."""

import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from fecontrol.errors import PackedError

type Array = NDArray[Any]

SECONDS_BEFORE_ABORT = 0.3
"""The time that the launcher gets to pass on what a rank has printed."""

_lasting: list[MPI.Comm] = []
_inner: list[PETSc.Comm] = []


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """A communicator of the same ranks that outlives any mesh.

    In parallel, petsc4py frees objects only when asked to on their communicator. Each mesh has its own,
    so what was dropped with a mesh would never be freed.
    """
    for known in _lasting:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting.append(comm.Dup())
    # PETSc frees its own copy with the last object on it, which Python may collect later on one rank than on another.
    # The next object would then make a new copy on some ranks alone, and hang. This reference keeps the copy.
    _inner.append(PETSc.Comm(_lasting[-1]).duplicate())
    return _lasting[-1]


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    """The sum of all values on all ranks."""
    return float(comm.allreduce(float(np.sum(np.asarray(values)))))


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The maximum over all ranks: -inf of nothing, NaN if any value is."""
    own = float(np.max(np.asarray(values, dtype=float), initial=-np.inf))
    return float(np.max(comm.allgather(own)))


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The minimum over all ranks: inf of nothing, NaN if any value is."""
    return -largest(comm, -np.asarray(values, dtype=float))


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    """Whether any flag is set on any rank."""
    return bool(comm.allreduce(bool(np.any(flags)), op=MPI.LOR))


def summed(comm: MPI.Comm, values: ArrayLike) -> Array:
    """The elementwise sum over the ranks."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def fetched(comm: MPI.Comm, rows: Array, numbers: Array) -> Array:
    """Those of these global `numbers`, from the `rows` of all ranks one after the other."""
    if comm.size == 1:
        return rows[numbers]
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    owners = np.searchsorted(starts, numbers, side="right") - 1
    order = np.argsort(owners, kind="stable")
    questions = np.split(numbers[order], np.searchsorted(owners[order], np.arange(1, comm.size)))
    answers = comm.alltoall([rows[asked - starts[comm.rank]] for asked in comm.alltoall(questions)])
    result = np.empty((len(numbers), *rows.shape[1:]), rows.dtype)
    result[order] = np.concatenate(answers)
    return result


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run a block without communication. An error on any rank is raised on all, with the same type."""
    failure: BaseException | None = None
    try:
        yield
    except (KeyboardInterrupt, GeneratorExit):  # These come from outside, when the other ranks may be anywhere.
        raise
    except BaseException as error:
        failure = error
    packed = None
    if failure is not None:
        packed = PackedError.of(failure)
    reports = [report for report in comm.allgather(packed) if report is not None]
    if not reports:
        return
    first = reports[0]
    # A rank keeps its own error, with its traceback, if that is of the type which all will raise.
    if failure is not None and packed is not None and packed.lineage == first.lineage:
        raise failure
    raise first.unpack()


def on_first_rank[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Do a small `task` once, and hand its result or its error to every rank."""
    result = b""
    with together(comm):
        if comm.rank == 0:
            result = pickle.dumps(task())
    return pickle.loads(comm.bcast(result))


def memory_of(comm: MPI.Comm) -> int:
    """The bytes of all machines of the job together, or what their containers allow."""
    memory_by_machine = dict(comm.allgather((MPI.Get_processor_name(), _own_memory())))
    return sum(memory_by_machine.values())


@cache
def _own_memory() -> int:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path("/sys/fs/cgroup", limit).read_text()))
    return memory


def abort(status: int) -> None:
    """End all ranks, once the launcher has had time to pass on what this one printed."""
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(SECONDS_BEFORE_ABORT)
    MPI.COMM_WORLD.Abort(status)


def abort_on_uncaught_exception() -> None:
    """A script that dies on one rank would leave the others waiting for it."""
    report = sys.excepthook

    def report_and_abort(*failure: Any) -> None:
        report(*failure)
        abort(1)  # This cannot wait for the exit, since PETSc's is collective.

    if MPI.COMM_WORLD.size > 1:
        sys.excepthook = report_and_abort
