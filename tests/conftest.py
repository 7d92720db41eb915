import functools
import importlib.metadata
import os
import shlex
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

from mpi4py import MPI

import dolfinx
import pytest


@pytest.fixture(scope="session", autouse=True)
def precompiled_headers(tmp_path_factory):
    """Reading Python's headers is half of the C compiler's work on a small form. The code it makes stays the same."""
    header = tmp_path_factory.mktemp("headers") / "python.h"
    header.write_text("#define Py_LIMITED_API\n#include <Python.h>\n#include <complex.h>\n")
    compiler = shlex.split(" ".join(sysconfig.get_config_vars("CC", "CFLAGS", "CCSHARED")))
    options = ["-I", sysconfig.get_path("include"), "-std=c17", *dolfinx.jit.get_options()["cffi_extra_compile_args"]]
    with pytest.MonkeyPatch.context() as patch:
        if Path(compiler[0]).name.endswith("gcc") and not os.environ.keys() & {"CC", "CFLAGS", "CPPFLAGS"}:
            subprocess.run([*compiler, *options, header], check=True)
            patch.setenv("CPPFLAGS", f"-include {shlex.quote(str(header))}")
        yield


@pytest.fixture(scope="session", autouse=True)
def remembered_entry_points():
    """Setuptools searches all installed packages for plugins, six times for each form that it compiles."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importlib.metadata, "entry_points", functools.cache(importlib.metadata.entry_points))
        yield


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
