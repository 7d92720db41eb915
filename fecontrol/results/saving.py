"""Save a result: its stored form, its ParaView files, its picture, its report and its tables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fecontrol.parallel import on_first_rank
from fecontrol.results import directory, paraview, pictures, sampling, tables
from fecontrol.results.amplitudes import schedules_of
from fecontrol.results.report.page import write_report
from fecontrol.results.snapshot import Snapshot
from fecontrol.results.storage import MANIFEST, store
from fecontrol.results.views.stage import Stage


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
        stage = Stage(snapshot)
        pictures.draw(stage, folder / "solution.png")
        write_report(stage, summary, None if case is None else case.text, folder / "report.html")
        _write_texts(folder, snapshot, summary, case)
        directory.publish(output, folder, manifest, MANIFEST, comm)


def _write_texts(folder: Path, snapshot: Snapshot, summary: dict[str, Any], case: Provenance | None) -> None:
    schedules = schedules_of(snapshot)
    fits = snapshot.brief().fits

    def write() -> None:
        directory.write_json(folder / "summary.json", summary)
        tables.write_history(folder / "history.csv", snapshot.history)
        if schedules:
            tables.write_amplitudes(folder / "amplitudes.csv", schedules, snapshot.scheme)
        if fits:
            tables.write_sensors(folder / "sensors.csv", fits, timed=snapshot.times is not None)
        if case is not None:
            (folder / "case-as-run.toml").write_text(case.text, encoding="utf-8")

    on_first_rank(snapshot.mesh.comm, write)
