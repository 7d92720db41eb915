"""Put the page together. Users' text is escaped wherever it goes, and the page is forbidden to load anything."""

import html
import json
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from fecontrol.parallel import on_first_rank
from fecontrol.results.amplitudes import numbers_of, schedules_of
from fecontrol.results.listing import summary_rows
from fecontrol.results.report.figures import chart_data, field_data
from fecontrol.results.snapshot import Snapshot
from fecontrol.results.views.charts import answer_charts, method_charts
from fecontrol.results.views.stage import Stage

DATA_BYTES = 13_000_000
"""The room for charts and fields. With Plotly's 5 MB and the text, the file stays under 20 MB."""
CHART_BYTES = 3_000_000
"""The charts' share of it."""
MOST_ROWS = 400
MOST_CHARACTERS = 100_000
"""A longer table or case is cut."""
LONGEST_ENTRY = 400


def write_report(stage: Stage, summary: Mapping[str, Any], case: str | None, path: Path) -> None:
    """Write the report of a result with its `summary`, and the text of its `case` if it has one."""
    snapshot = stage.snapshot
    charts = [chart_data(chart) for chart in answer_charts(snapshot, stage.quantities)]
    fitting = np.count_nonzero(np.cumsum([len(json.dumps(chart)) for chart in charts]) <= CHART_BYTES)
    data: dict[str, Any] = {
        "answer": charts[:fitting],
        "omittedCharts": len(charts) - int(fitting),
        "method": [chart_data(chart) for chart in method_charts(snapshot.history, summary, snapshot.scheme)],
    }
    data |= field_data(stage, DATA_BYTES - len(json.dumps(data)))
    tables = _terms(summary) + _estimate(summary) + _numbers(snapshot) + _approaches(snapshot) + _sensors(snapshot)

    def write() -> None:
        # Plotly is slow to import, so only the rank that writes loads it.
        from plotly.offline import get_plotlyjs

        folder = files(__package__)
        page = Template((folder / "report.html").read_text(encoding="utf-8")).substitute(
            status=_status(snapshot, summary),
            tables=tables,
            summary=table("", [], summary_rows(summary)),
            case="" if case is None else f"<h2>The case as run</h2>\n<pre id=case>{_text(case, MOST_CHARACTERS)}</pre>",
            # No text in the data can then end the script that holds them.
            data=json.dumps(data).replace("<", "\\u003c"),
            plotly=get_plotlyjs(),
            script=(folder / "report.js").read_text(encoding="utf-8"),
        )
        path.write_text(page, encoding="utf-8", errors="replace")

    on_first_rank(snapshot.mesh.comm, write)


def table(caption: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table in HTML, or nothing if it has no rows."""
    listed = list(rows)
    if not listed:
        return ""
    if len(listed) > MOST_ROWS:
        listed[MOST_ROWS:] = [[f"and {len(listed) - MOST_ROWS} more"]]
    lines = [f"<caption>{_text(caption)}</caption>"] if caption else []
    if headings:
        lines.append("<tr>" + "".join(f"<th>{_text(heading)}</th>" for heading in headings) + "</tr>")
    lines += ["<tr>" + "".join(f"<td>{_text(entry)}</td>" for entry in row) + "</tr>" for row in listed]
    return "<table>" + "\n".join(lines) + "</table>\n"


def _text(value: Any, most: int = LONGEST_ENTRY) -> str:
    text = "" if value is None else f"{value + 0:.6g}" if isinstance(value, float) else str(value)
    return html.escape(text if len(text) <= most else f"{text[:most]} ...")


def _status(snapshot: Snapshot, summary: Mapping[str, Any]) -> str:
    status = summary.get("status", "converged" if snapshot.converged else "not converged")
    figures = f"optimality residual {snapshot.optimality or 0:.1e} after {snapshot.iterations} iterations"
    if "adjoint" not in snapshot.fields and snapshot.converged:
        status = "simulated"
        figures = "the state for the given controls, without optimisation"
    kind = "good" if snapshot.converged else "bad"
    return f'<p id=status class="{kind}"><b>{_text(status)}</b>: {_text(summary.get("message", figures))}</p>'


def _terms(summary: Mapping[str, Any]) -> str:
    terms = {name: value for name, value in summary.get("terms", {}).items() if value is not None}
    whole = sum(map(abs, terms.values())) or 1.0
    rows = [(name, value, f"{abs(value) / whole:.1%}") for name, value in terms.items()]
    return table("Objective", ["term", "value", "share"], [*rows, ("total", summary["objective"], "")])


def _estimate(summary: Mapping[str, Any]) -> str:
    estimate = summary.get("estimate", {})
    labels = {"error": "exact minus computed objective", "mesh": "from the mesh", "steps": "from the steps"}
    caption = "Error indicator, which is no estimate" if estimate.get("indicator") else "Error estimate"
    levels = summary.get("adapt", {}).get("history", [])
    columns = ["cells", "steps", "unknowns", "objective", "estimate"]
    return table(caption, [], [(label, estimate[key]) for key, label in labels.items() if key in estimate]) + table(
        "Levels", columns, [[level.get(column) for column in columns] for level in levels]
    )


def _numbers(snapshot: Snapshot) -> str:
    steady = [schedule for schedule in schedules_of(snapshot) if not schedule.varying]
    numbers = [number for schedule in steady for number in numbers_of(schedule, snapshot)]
    rows = [(number.label, str(number), _finite(number.lower), _finite(number.upper)) for number in numbers]
    return table("Steady amplitudes", ["name", "value", "lower", "upper"], rows)


def _approaches(snapshot: Snapshot) -> str:
    rows = []
    for name, closest in snapshot.brief().approaches.items():
        gaps = (closest[:, 1] - closest[:, 0]) * (1 if name.endswith("upper") else -1)
        if np.isfinite(gaps).any():
            rows.append((name, *closest[np.nanargmin(gaps)].tolist()))
    return table("Where the state is nearest to its bound", ["constraint", "state", "bound"], rows)


def _sensors(snapshot: Snapshot) -> str:
    rows: list[Sequence[Any]] = []
    for fit in snapshot.brief().fits:
        log = fit.log
        counts = np.bincount(log.sensors)
        means = np.bincount(log.sensors, fit.misfits) / counts
        deviations = np.sqrt(np.bincount(log.sensors, fit.misfits**2) / counts)
        places = [", ".join(f"{value:.10g}" for value in point) for point in log.points]
        rows += zip(log.names, places, counts.tolist(), means.tolist(), deviations.tolist(), strict=True)
    return table("Sensors", ["name", "position", "readings", "mean misfit", "RMS misfit"], rows)


def _finite(bound: float) -> float | None:
    return bound if np.isfinite(bound) else None
