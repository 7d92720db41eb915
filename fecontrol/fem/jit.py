"""Compile through a cache that concurrent and killed jobs cannot damage.

FFCx locks a cache entry with a file, which a killed job leaves behind for good. Here each kernel is
built in a private folder and published by one rename, so there is no lock to wait for or to break.
That holds only while FFCx finds its module in the published folder. So the folder's name covers
everything that FFCx's name for the module does.
"""

import hashlib
import os
import shutil
import sys
import sysconfig
import uuid
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import dolfinx
import ffcx
import ffcx.naming
import numpy as np
import ufl

from fecontrol.errors import InputError
from fecontrol.fem.compiler import options_for_integrals
from fecontrol.parallel import Array, on_first_rank, together

QUOTED_CHARACTERS = 400
"""How much of a compiler's complaint is passed on in the error message."""

type Source = ufl.Form | tuple[ufl.core.expr.Expr, Array]


def form(integrals: ufl.Form, comm: MPI.Comm, entity_maps: Sequence[dolfinx.mesh.EntityMap] = ()) -> dolfinx.fem.Form:
    # A form remembers its signature, which may have been computed under other print options.
    integrals = ufl.Form(integrals.integrals())
    with exact_printing():
        options = _publish(integrals, options_for_integrals(), comm)
        return dolfinx.fem.form(
            integrals, dtype=np.float64, jit_options=options, jit_comm=MPI.COMM_SELF, entity_maps=list(entity_maps)
        )


def expression(
    value: ufl.core.expr.Expr, points: Array, comm: MPI.Comm, entity_maps: Sequence[dolfinx.mesh.EntityMap] = ()
) -> dolfinx.fem.Expression:
    points = np.atleast_2d(np.asarray(points, dtype=np.float64))
    with exact_printing():
        # Values at points may lie on a branch cut, so they are computed as written.
        options = _publish((value, points), {}, comm)
        return dolfinx.fem.Expression(
            value, points, MPI.COMM_SELF, jit_options=options, dtype=np.float64, entity_maps=list(entity_maps)
        )


def exact_printing() -> AbstractContextManager[object]:
    """Print every digit of every entry, because UFL, Basix and FFCx tell arrays apart by their printed form."""
    return np.printoptions(
        precision=17,
        floatmode="unique",
        threshold=sys.maxsize,
        linewidth=sys.maxsize,
        suppress=False,
        sign="-",
        nanstr="nan",
        infstr="inf",
        formatter=None,
        legacy=False,
    )


def _publish(source: Source, options: dict[str, Any], comm: MPI.Comm) -> dict[str, Any]:
    """Make sure that every rank finds `source` compiled, and return the JIT options that lead to it."""
    folder = dolfinx.jit.get_options()["cache_dir"] / "fecontrol" / _key(source, options)
    on_first_rank(comm, lambda: _build(source, options, folder))
    with together(comm):
        _build(source, options, folder)  # Some ranks may not share a file system with the first.
    return options | {"cache_dir": folder}


def _key(source: Source, options: dict[str, Any]) -> str:
    """A hash of the source, of the options of FFCx and the C compiler, and of the libraries' versions."""
    options = dolfinx.jit.get_options(options)
    circumstances = [
        sorted(ffcx.get_options().items()),
        [options[name] for name in ("cffi_extra_compile_args", "cffi_debug", "cffi_libraries")],
        sysconfig.get_config_vars("CFLAGS", "SOABI"),
        [basix.__version__, ufl.__version__],
        _custom_rules(source),
    ]
    return ffcx.naming.compute_signature([source], str(circumstances))


def _custom_rules(source: Source) -> list[str]:
    """Hashes of the rules of quadrature elements, whose names hold them only as they were printed when made."""
    elements = ufl.algorithms.extract_elements(source if isinstance(source, ufl.Form) else source[0])
    digests = set()
    for element in ufl.algorithms.extract_sub_elements(elements):
        if element.has_custom_quadrature and not element.is_mixed:
            points, weights = element.custom_quadrature()
            digests.add(hashlib.sha256(points.tobytes() + weights.tobytes()).hexdigest())
    return sorted(digests)


def _is_complete(folder: Path) -> bool:
    """Whether FFCx can load the entry. A purge of old files on a scratch disk may have taken a part of it."""
    try:
        suffixes = {Path(name).suffix for name in os.listdir(folder)}
    except OSError:
        return False
    return suffixes >= {".c", ".cached", ".so"}


def _build(source: Source, options: dict[str, Any], folder: Path) -> None:
    if _is_complete(folder):
        return
    draft = folder.with_name(f"draft-{uuid.uuid4().hex}")
    try:
        draft.mkdir(parents=True)  # Unlike a temporary folder, this follows the umask.
        _compile(source, options | {"cache_dir": draft})
        _rename(draft, folder)
    except OSError as error:
        raise InputError(f"cannot write the form cache ({error}); point XDG_CACHE_HOME to a writable folder") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _compile(source: Source, options: dict[str, Any]) -> None:
    try:
        dolfinx.jit.ffcx_jit(MPI.COMM_SELF, source, {"scalar_type": np.float64}, options)
    except (Exception, ufl.algorithms.check_arities.ArityMismatch) as error:
        hint = ""
        if "Verification" in type(error).__name__:
            hint = "; a C compiler and Python's headers are needed"
        complaint = str(error)[:QUOTED_CHARACTERS]
        raise InputError(f"a form does not compile: {type(error).__name__}: {complaint}{hint}") from error


def _rename(draft: Path, folder: Path) -> None:
    """Put `draft` in the place of `folder`, unless another job was first."""
    if folder.exists() and not _is_complete(folder):
        damaged = draft.with_name(f"{draft.name}-damaged")
        with suppress(FileNotFoundError):  # Another job may have removed it.
            os.rename(folder, damaged)
        shutil.rmtree(damaged, ignore_errors=True)
    try:
        os.rename(draft, folder)
    except OSError:
        if not _is_complete(folder):
            raise
