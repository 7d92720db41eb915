import functools
import importlib.metadata
import os
import shlex
import subprocess
import sys
import sysconfig
import time
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

from fecontrol.fem.compiler import options_for_integrals


def pytest_addoption(parser):
    parser.addoption("--sample", type=int, help="of each test's parameters, run so many and those marked quick")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """The sample is spread evenly from the first parameters to the last, and is the same on every rank."""
    count = config.getoption("sample")
    if not count:
        return
    cases = defaultdict(list)
    for item in items:
        if not item.get_closest_marker("quick"):
            cases[item.path, item.originalname].append(item)
    left_out = set()
    for group in cases.values():
        chosen = np.linspace(0, len(group) - 1, count).round().astype(int)
        left_out |= set(group) - {group[index] for index in chosen}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session", autouse=True)
def precompiled_headers(tmp_path_factory):
    """Reading Python's headers is half of the C compiler's work on a small form. The code it makes stays the same."""
    header = tmp_path_factory.mktemp("headers") / "python.h"
    header.write_text("#define Py_LIMITED_API\n#include <Python.h>\n#include <complex.h>\n")
    compiler = shlex.split(" ".join(sysconfig.get_config_vars("CC", "CFLAGS", "CCSHARED")))
    compiler += ["-I", sysconfig.get_path("include"), "-std=c17"]
    # The compiler picks from this folder the version that suits its options.
    versions = header.with_suffix(".h.gch")
    versions.mkdir()
    with pytest.MonkeyPatch.context() as patch:
        if Path(compiler[0]).name.endswith("gcc") and not os.environ.keys() & {"CC", "CFLAGS", "CPPFLAGS"}:
            for name, options in ("expressions", {}), ("integrals", options_for_integrals()):
                flags = dolfinx.jit.get_options(options)["cffi_extra_compile_args"]
                subprocess.run([*compiler, *flags, header, "-o", versions / name], check=True)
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
