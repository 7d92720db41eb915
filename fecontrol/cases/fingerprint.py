"""Tell whether a checkpoint belongs to a case."""

import hashlib
import json
from pathlib import Path

from fecontrol.cases.case_file import Tables, file_entries
from fecontrol.mesh.xdmf import XDMF_SUFFIXES, companions
from fecontrol.results.storage import MANIFEST


def fingerprint(tables: Tables) -> str:
    """Changes whenever the optimum may: with any table but those that steer the solve, and with any file they name."""
    relevant = {name: table for name, table in tables.items() if name not in ("solver", "adapt", "exact")}
    # The round trip makes a deep copy, in which TOML's dates are text.
    content = json.loads(json.dumps(relevant, default=str))
    for _, table, name in file_entries(content):
        table[name] = [_digest(file.read_bytes()) for file in _files_read(Path(table[name]))]
    return _digest(json.dumps(content, sort_keys=True).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _files_read(path: Path) -> list[Path]:
    if path.is_dir():
        return [path / MANIFEST]
    files = [path]
    if path.suffix.lower() in XDMF_SUFFIXES:
        files += companions(path)
    with_data = [candidate for file in files for candidate in (file, file.with_suffix(".h5"))]
    return [file for file in with_data if file.is_file()]
