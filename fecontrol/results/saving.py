"""Save a result: its stored form, its ParaView files, its picture and its tables."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fecontrol.parallel import on_first_rank
from fecontrol.results import directory, paraview, pictures, sampling
from fecontrol.results.snapshot import Snapshot
from fecontrol.results.storage import MANIFEST, store

HISTORY_COLUMNS = ("iteration", "optimality", "step", "linear_iterations", "seconds", "method", "objective")


@dataclass(frozen=True)
class Provenance:
    """The case that a result comes from: its `text` as it was run, and the `fingerprint` by which it is resumed."""

    text: str
    fingerprint: str


def save(
    snapshot: Snapshot, output: Path, summary: dict[str, Any] | None = None, case: Provenance | None = None
) -> None:
    """Write everything into a draft, and publish that in `output`. A `summary` replaces the snapshot's own."""
    comm = snapshot.mesh.comm
    fields = dict(snapshot.fields)
    summary = summary or snapshot.summary()
    directory.prepare(output, comm)
    with directory.draft(output, "result", comm) as folder:
        manifest = store(snapshot, fields, folder) | {"summary": summary}
        if case is not None:
            manifest["case"] = case.fingerprint
        in_domain, *on_facets = sampling.by_carrier(sampling.displayed(fields))
        paraview.write_series([in_domain], folder, "solution")
        if on_facets:
            paraview.write_series(on_facets, folder, "boundary")
        pictures.draw(snapshot, folder / "solution.png")
        on_first_rank(comm, lambda: _write_texts(folder, summary, snapshot.history, case))
        directory.publish(output, folder, manifest, MANIFEST, comm)


def _write_texts(folder: Path, summary: dict[str, Any], history: list[dict[str, Any]], case: Provenance | None) -> None:
    directory.write_json(folder / "summary.json", summary)
    with (folder / "history.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, HISTORY_COLUMNS)
        writer.writeheader()
        writer.writerows(history)
    if case is not None:
        (folder / "case-as-run.toml").write_text(case.text, encoding="utf-8")
