"""The output directory of a case: checkpoints while it is solved, and then its result."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

import tomli_w

from fecontrol.cases.case_file import Tables
from fecontrol.cases.fingerprint import fingerprint
from fecontrol.errors import InputError
from fecontrol.parallel import on_first_rank
from fecontrol.results import directory, saving, storage
from fecontrol.results.snapshot import is_control_field
from fecontrol.results.solution import Solution

RESUMED_FIELDS = ("state", "flux", "adjoint", "adjoint_flux")
"""All that a solve needs to go on, besides the controls."""
REST_FACTOR = 4
"""After a checkpoint, the solve runs this many times as long as writing it took."""


class Checkpoints:
    """A callback for `Problem.solve` that stores the iterate, spending at most a fifth of the time on it.

    Args:
        output: The directory, which `directory.prepare` has checked.
        case: The tables of the case.
        comm: The ranks that solve it.
    """

    def __init__(self, output: Path, case: Tables, comm: MPI.Comm) -> None:
        self._output = output
        self._comm = comm
        self._tables = case
        self._fingerprint = on_first_rank(comm, lambda: fingerprint(case))
        self._due: float | None = None

    def __call__(self, iterate: Callable[[], Solution]) -> None:
        started = time.perf_counter()
        if not self._comm.bcast(self._due is None or started >= self._due):
            return
        self._write(iterate())
        finished = time.perf_counter()
        # The first one also compiles, which says nothing about the cost of the next.
        rest = 0.0 if self._due is None else REST_FACTOR * (finished - started)
        self._due = finished + rest

    def latest(self) -> Solution | None:
        """The checkpoint, or else the finished result, of this very case. None if there is neither."""
        path = on_first_rank(self._comm, self._find)
        if path is None:
            return None
        return Solution(storage.read(path, self._comm))

    def finish(self, solution: Solution, summary: dict[str, Any]) -> None:
        """Save the result with its `summary` and its case, in place of the checkpoint."""
        case = saving.Provenance(tomli_w.dumps(self._tables), self._fingerprint)
        saving.save(solution._snapshot, self._output, summary, case)
        directory.discard_checkpoint(self._output, self._comm)

    def _write(self, solution: Solution) -> None:
        snapshot = solution._snapshot
        fields = {
            name: snapshot.fields[name] for name in snapshot.fields if name in RESUMED_FIELDS or is_control_field(name)
        }
        summary = {key: getattr(snapshot, key) for key in storage.FIGURES}
        with directory.draft(self._output, "checkpoint", self._comm) as folder:
            manifest = storage.store(snapshot, fields, folder)
            manifest |= {"folder": folder.name, "summary": summary, "case": self._fingerprint}
            directory.publish(self._output, folder, manifest, directory.CHECKPOINT, self._comm)

    def _find(self) -> Path | None:
        for path in self._output / directory.CHECKPOINT, self._output / storage.MANIFEST:
            if not path.exists():
                continue
            if storage.read_manifest(path).get("case") != self._fingerprint:
                raise InputError(
                    f"--resume: the case or a file it names has changed since {path}; run without --resume"
                )
            return path
        return None
