"""Compile through a cache that concurrent and killed jobs cannot damage.

FFCx locks a cache entry with a file, which a killed job leaves behind for good. Here each kernel is
built in a private folder and published by one rename, so there is no lock to wait for or to break.
"""

import os
import shutil
import sysconfig
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ffcx
import ffcx.naming
import numpy as np
import ufl

from fecontrol.errors import InputError
from fecontrol.parallel import Array, on_first_rank, together


def form(integrals: ufl.Form, comm: MPI.Comm, entity_maps: Sequence[Any] = ()) -> dolfinx.fem.Form:
    options = _publish(integrals, comm)
    return dolfinx.fem.form(integrals, jit_options=options, jit_comm=MPI.COMM_SELF, entity_maps=list(entity_maps))


def expression(
    value: ufl.core.expr.Expr, points: Array, comm: MPI.Comm, entity_maps: Sequence[Any] = ()
) -> dolfinx.fem.Expression:
    options = _publish((value, points), comm)
    return dolfinx.fem.Expression(
        value, points, MPI.COMM_SELF, jit_options=options, dtype=np.float64, entity_maps=list(entity_maps)
    )


def _publish(source: Any, comm: MPI.Comm) -> dict[str, Path]:
    """Make sure that every rank finds `source` compiled, and return the JIT options that lead to it."""
    tag = f"{sysconfig.get_config_var('SOABI')} {sorted(ffcx.get_options().items())}"
    folder = dolfinx.jit.get_options()["cache_dir"] / "fecontrol" / ffcx.naming.compute_signature([source], tag)
    on_first_rank(comm, lambda: _build(source, folder))
    with together(comm):
        _build(source, folder)  # for ranks that do not share a file system with the first
    return {"cache_dir": folder}


def _build(source: Any, folder: Path) -> None:
    if any(folder.glob("*.cached")):
        return
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix="draft-", dir=folder.parent))
    except OSError as error:
        raise InputError(f"cannot write the form cache ({error}); point XDG_CACHE_HOME to a writable folder") from error
    try:
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, source, {"scalar_type": np.float64}, {"cache_dir": draft})
        with suppress(OSError):  # another job was first
            os.rename(draft, folder)
    except (Exception, ufl.algorithms.check_arities.ArityMismatch) as error:
        hint = "; a C compiler and Python's headers are needed" if "Verification" in type(error).__name__ else ""
        raise InputError(f"a form does not compile: {type(error).__name__}: {str(error)[:400]}{hint}") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
