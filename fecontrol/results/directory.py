"""An output directory that is never left half written.

Everything is first written into a fresh folder under `fecontrol-data`. Renaming the manifest, which
names that folder, then publishes it; only after that is the previous folder removed.
"""

import fcntl
import hashlib
import json
import logging
import math
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from fecontrol.errors import InputError
from fecontrol.parallel import on_first_rank, together
from fecontrol.results.storage import MANIFEST, read_manifest

DATA = "fecontrol-data"
CHECKPOINT = f"{DATA}/checkpoint.json"
FILES = ("summary.json", "history.csv", "case-as-run.toml", "solution.png", "solution.pvd", "boundary.pvd")
"""What a result may put beside its manifest."""
GUESTS = ("report.html", "amplitudes.csv", "sensors.csv")
"""It may put these there too. Users give such names to files of their own, so ours are known by their checksums."""
TOKEN_BYTES = 6
"""The random part of a draft's name, which keeps the drafts of different jobs apart."""

_FOLDER_NAME = re.compile(rf"(result|checkpoint)-[0-9a-f]{{{2 * TOKEN_BYTES}}}")


class Series(NamedTuple):
    """The files of a series of solves: a JSON file of `figures`, the `keys` by which it is known, and the `others`."""

    figures: str
    keys: set[str]
    others: tuple[str, ...]


STUDY = Series("study.json", {"variable", "levels", "rates"}, ("study.png",))
SWEEP = Series("sweep.json", {"key", "runs"}, ("sweep.csv", "sweep.png"))


def prepare(directory: Path, comm: MPI.Comm) -> None:
    """Make sure that a result can be written, and that it would replace nothing but an earlier result."""

    def check() -> None:
        require_writable(directory)
        ours = _claimed(directory)
        _require_absent(directory, [name for name in FILES if name not in ours])
        require_writable(directory / DATA)

    on_first_rank(comm, check)


def prepare_series(directory: Path, series: Series, comm: MPI.Comm) -> None:
    """Make sure that a `series` can be written, and that it would replace nothing but an earlier one."""

    def check() -> None:
        require_writable(directory)
        if not _holds(directory, series):
            _require_absent(directory, [series.figures, *series.others])

    on_first_rank(comm, check)


def publish_series(
    directory: Path, series: Series, content: dict[str, Any], writers: Sequence[Callable[[Path], None]], comm: MPI.Comm
) -> None:
    """Write `content`, and each other file with its collective writer. All are complete before any is replaced."""
    drafts = {name: directory / f".{_token(comm)}-{name}" for name in (series.figures, *series.others)}

    def rename() -> None:
        write_json(drafts[series.figures], content)
        for path in drafts.values():
            _flush(path)
        for name, path in drafts.items():
            os.replace(path, directory / name)

    try:
        for name, write in zip(series.others, writers, strict=True):
            write(drafts[name])
        on_first_rank(comm, rename)
    finally:
        if comm.rank == 0:
            for path in drafts.values():
                path.unlink(missing_ok=True)


def require_writable(directory: Path) -> None:
    """Create the directory, and try it with a real write, which also finds a full disk."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=directory, buffering=0) as probe:
            probe.write(b"fecontrol")
    except OSError as error:
        raise InputError(f"{directory}: cannot be written to ({error.strerror})") from None


@contextmanager
def draft(directory: Path, kind: str, comm: MPI.Comm) -> Iterator[Path]:
    """A fresh folder, which is removed again unless the block has published it."""
    with ExitStack() as stack:
        folder = directory / DATA / f"{kind}-{_token(comm)}"
        try:
            on_first_rank(comm, lambda: _lock(stack, directory))
            on_first_rank(comm, folder.mkdir)
            yield folder
        except OSError as error:
            cause = str(error) if error.strerror is None else error.strerror
            message = f"cannot write the {kind} ({cause}); earlier results are intact"
            raise OSError(error.errno, message, str(directory)) from None
        finally:
            if comm.rank == 0:
                _sweep(directory)
    comm.barrier()


def publish(directory: Path, folder: Path, manifest: dict[str, Any], name: str, comm: MPI.Comm) -> None:
    """Make `folder` the result or the checkpoint, as `name` says."""
    comm.barrier()
    with together(comm):
        # The ranks share the work of forcing the files onto the disk.
        for path in sorted(folder.iterdir())[comm.rank :: comm.size]:
            _flush(path)

    def rename() -> None:
        files = [file for file in FILES if (folder / file).exists()]
        earlier = _claimed(directory) if name == MANIFEST else []
        # The manifest also claims the files that are about to be removed, in case the job is killed first.
        claims: dict[str, Any] = {"files": sorted({*files, *earlier})}
        if name == MANIFEST:
            old_guests = _own_guests(directory)
            new_guests = _welcome_guests(directory, folder, old_guests)
            claims["checksums"] = sorted({*old_guests.values(), *new_guests.values()})
            earlier += old_guests
            files += new_guests
        write_json(folder / "manifest", manifest | claims)
        _flush(folder / "manifest")
        _flush(folder)
        os.replace(folder / "manifest", directory / name)
        for file in files:
            os.replace(folder / file, directory / file)
        for file in set(earlier) - set(files):
            (directory / file).unlink(missing_ok=True)
        _flush((directory / name).parent)

    on_first_rank(comm, rename)


def discard_checkpoint(directory: Path, comm: MPI.Comm) -> None:
    """Remove the checkpoint and its folder, once the result has taken its place."""

    def discard() -> None:
        with ExitStack() as stack:
            _lock(stack, directory)
            (directory / CHECKPOINT).unlink(missing_ok=True)
            _sweep(directory)

    on_first_rank(comm, discard)


def to_json(content: Any, indent: int | None = 2) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(_finite(content), indent=indent) + "\n"


def write_json(path: Path, content: Any) -> None:
    path.write_text(to_json(content), encoding="utf-8")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _token(comm: MPI.Comm) -> str:
    return comm.bcast(secrets.token_hex(TOKEN_BYTES))


def _holds(directory: Path, series: Series) -> bool:
    try:
        keys = set(json.loads((directory / series.figures).read_bytes()))
    except (OSError, ValueError, TypeError):
        return False
    return series.keys <= keys


def _require_absent(directory: Path, names: Sequence[str]) -> None:
    for name in names:
        if os.path.lexists(directory / name):
            raise InputError(f"{directory / name}: was not written by fecontrol; move it, or choose another directory")


def _claimed(directory: Path) -> list[str]:
    """The files that the manifest in the directory lists as its own."""
    if not (directory / MANIFEST).exists():
        return []
    files = read_manifest(directory / MANIFEST).get("files")
    if not isinstance(files, list):
        return []
    return [name for name in FILES if name in files]


def _own_guests(directory: Path) -> dict[str, str]:
    """The checksums of those that are still as an earlier result has left them."""
    known = read_manifest(directory / MANIFEST).get("checksums") if (directory / MANIFEST).exists() else None
    present = {name: _checksum(directory / name) for name in GUESTS if (directory / name).is_file()}
    return {name: checksum for name, checksum in present.items() if isinstance(known, list) and checksum in known}


def _welcome_guests(directory: Path, folder: Path, replaceable: Collection[str]) -> dict[str, str]:
    """The checksums of those in the `folder` whose places in the `directory` are free."""
    guests = {}
    for name in GUESTS:
        if not (folder / name).exists():
            continue
        if name in replaceable or not os.path.lexists(directory / name):
            guests[name] = _checksum(folder / name)
        else:
            message = (
                f"{directory / name}: is yours or has been edited, and is left alone; the new one is {folder / name}"
            )
            logging.getLogger("fecontrol").warning(message)
    return guests


def _checksum(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return "unreadable"


def _lock(stack: ExitStack, directory: Path) -> None:
    """Keep two jobs from sweeping each other's drafts. The lock dies with its process."""
    file = stack.enter_context((directory / DATA / "lock").open("a"))
    with suppress(OSError):  # Some cluster file systems have no locks.
        fcntl.flock(file, fcntl.LOCK_EX)


def _sweep(directory: Path) -> None:
    """Remove the folders that nothing points to: replaced results, and the drafts of failed jobs."""
    with suppress(OSError):
        pointers = [directory / name for name in (MANIFEST, CHECKPOINT, "solution.pvd", "boundary.pvd")]
        text = "".join(path.read_text(errors="replace") for path in pointers if path.exists())
        for folder in (directory / DATA).iterdir():
            if _FOLDER_NAME.fullmatch(folder.name) and folder.name not in text:
                shutil.rmtree(folder, ignore_errors=True)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
