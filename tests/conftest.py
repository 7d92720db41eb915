from mpi4py import MPI

import pytest


@pytest.fixture
def shared_path(tmp_path):
    """A fresh directory that is the same on every rank."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()
