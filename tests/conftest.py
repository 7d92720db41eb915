import sys
import time

from mpi4py import MPI

import pytest


@pytest.fixture
def shared_path(tmp_path):
    """A fresh directory that is the same on every rank."""
    yield MPI.COMM_WORLD.bcast(tmp_path)
    MPI.COMM_WORLD.barrier()


@pytest.hookimpl(trylast=True)
def pytest_runtest_logreport(report):
    """Under mpiexec a failure on one rank leaves the others waiting, so it ends the run."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        message = f"\nFAILED on rank {MPI.COMM_WORLD.rank}: {report.nodeid}\n{report.longreprtext}\n"
        print(message, file=sys.__stdout__, flush=True)
        time.sleep(0.5)
        MPI.COMM_WORLD.Abort(1)
