"""Reductions, and the agreement that keeps an error on one rank from hanging the others."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fecontrol.errors import InputError

type Array = NDArray[Any]


def total(comm: MPI.Comm, values: ArrayLike) -> float:
    return float(comm.allreduce(float(np.sum(values))))


def largest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The maximum over all ranks: -inf of nothing, NaN if any value is."""
    return float(np.max(comm.allgather(float(np.max(np.asarray(values, dtype=float), initial=-np.inf)))))


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    return -largest(comm, -np.asarray(values, dtype=float))


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    return bool(comm.allreduce(bool(np.any(flags)), op=MPI.LOR))


def summed(comm: MPI.Comm, values: ArrayLike) -> Array:
    """The elementwise sum over the ranks."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run a block without communication; bad input or a failed file on any rank is raised on all."""
    failure: Exception | None = None
    try:
        yield
    except (InputError, OSError) as error:
        failure = error
    failures = [error for error in comm.allgather(failure) if error is not None]
    if failures:
        raise failure or failures[0]


def on_first_rank[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Do a small `task` once, and hand its result or its error to every rank."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = task()
    return comm.bcast(result)
