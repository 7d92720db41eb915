"""Defaults that yield to the PETSc options database."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI

from petsc4py import PETSc

PREFIX = "fecontrol_"
SOLVER_NAMES = ("pde", "coarse", "reduced", "kkt", "shifted", "saddle", "mass", "control")
"""Each solver reads the options that begin with the prefix, its name and an underscore."""

type PetscOptions = dict[str, object]
"""Values by the names of PETSc's options. PETSc reads each value as text."""


@contextmanager
def petsc_options(options: Mapping[str, object], prefix: str = "") -> Iterator[None]:
    """Put `options` into the database for the length of a block. Those already there win."""
    database = PETSc.Options()
    present = database.getAll()  # Asking for a name would mark it as used.
    prefixed = {prefix + name.lstrip("-"): value for name, value in options.items()}
    added = {name: value for name, value in prefixed.items() if name not in present}
    for name, value in added.items():
        database[name] = value
    try:
        yield
    finally:
        for name in added:
            del database[name]


def chosen(prefix: str) -> dict[str, str]:
    """What the user has set under `prefix`."""
    present = PETSc.Options().getAll()
    return {name.removeprefix(prefix): value for name, value in present.items() if name.startswith(prefix)}


def warn_of_unused(names: Iterable[str], comm: MPI.Comm) -> None:
    """An option that nothing read is most likely misspelt, or lacks its prefix."""
    unused = [name for name in names if not PETSc.Options().used(name.lstrip("-"))]
    if unused and comm.rank == 0:
        prefixes = ", ".join(f"{PREFIX}{name}_" for name in SOLVER_NAMES)
        logging.getLogger("fecontrol").warning(
            f"no solver used the PETSc options {', '.join(unused)}; the prefixes are {prefixes}"
        )
