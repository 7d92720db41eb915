"""A picture of a solution. All ranks sample the fields into panels of bounded size, which one of them can draw."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fecontrol.parallel import Array, on_first_rank
from fecontrol.results.amplitudes import numbers_of, schedules_of
from fecontrol.results.snapshot import Snapshot
from fecontrol.results.views.charts import Chart, Line, answer_charts
from fecontrol.results.views.frames import Frames, frames_of, graph_of, with_shared_scale
from fecontrol.results.views.patches import Patches
from fecontrol.results.views.stage import Stage
from fecontrol.time.scheme import TimeScheme
from fecontrol.time.terminals import step_holding

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DOTS_PER_INCH = 100
MAP_SHARES = (0.5, 1.0)
"""The shares of the time span at which maps show a field."""
GRAPH_SHARES = (0.25, 0.5, 0.75, 1.0)
"""Those at which a graph does."""
MOST_CHARTS = 12
MOST_FIELDS = 16
"""The picture has room for so many. The report has more."""


def draw(stage: Stage, path: Path) -> None:
    """Write the picture as a PNG file."""
    render = _sampled(stage)
    on_first_rank(stage.snapshot.mesh.comm, lambda: render().savefig(path))


def figure_of(snapshot: Snapshot) -> "Figure":
    """The picture, on every rank."""
    return _sampled(Stage(snapshot))()


def _sampled(stage: Stage) -> Callable[[], "Figure"]:
    """A function that draws the picture without communication."""
    snapshot = stage.snapshot
    heading = f"objective {snapshot.objective:.8g}"
    if not snapshot.converged:
        heading += "   NOT CONVERGED"
    listed = [schedule for schedule in schedules_of(snapshot) if schedule.is_listed]
    numbers = [number for schedule in listed for number in numbers_of(schedule, snapshot)]
    charts = answer_charts(snapshot, stage.quantities)[:MOST_CHARTS]
    fields = [_as_chart(frames, snapshot.scheme) or frames for frames in with_shared_scale(_frames(stage))]
    landmarks = stage.landmarks
    on_facets = any(quantity.field.on_boundary for quantity in stage.quantities)
    outline = stage.outline if landmarks or on_facets else np.zeros((0, 1, 1))

    def render() -> "Figure":
        # Matplotlib is slow to import, so only a rank that draws loads it.
        from fecontrol.results import drawing

        groups = [drawing.numbers(numbers)] if numbers else []
        groups += [drawing.landmarks(landmarks, outline)] if landmarks else []
        groups += [drawing.chart(chart) for chart in charts]
        for shown in fields:
            if isinstance(shown, Chart):
                groups.append(drawing.chart(shown))
            else:
                groups.append(drawing.maps(shown, partial(_instant, shown, snapshot.scheme), outline))
        return drawing.figure(groups, heading, DOTS_PER_INCH)

    return render


def _frames(stage: Stage) -> list[Frames]:
    """A solid first shows its state and its misfit from the outside."""
    scheme = stage.snapshot.scheme
    outsides = []
    others = []
    for quantity in stage.quantities[:MOST_FIELDS]:
        canvases = stage.canvases(quantity)
        rows = _rows_at(GRAPH_SHARES if graph_of(canvases[0]) else MAP_SHARES, scheme)
        frames = frames_of(quantity, canvases, rows)
        of_state = quantity.kind == "state" or (quantity.kind == "misfit" and quantity.signed)
        if of_state and stage.solid and not quantity.field.on_boundary:
            outside = frames_of(quantity, [stage.rough_surface], rows)
            limits = quantity.limits([view for views in [*frames.values, *outside.values] for view in views])
            frames = replace(frames, limits=limits)
            outsides.append(replace(outside, limits=limits))
        others.append(frames)
    return outsides + others


def _rows_at(shares: tuple[float, ...], scheme: TimeScheme) -> list[int]:
    """The ends of the steps that hold these shares of the span."""
    if scheme.times is None:
        return [0]
    times = np.interp(shares, [0, 1], scheme.times[[0, -1]])
    return sorted({(step_holding(scheme.times, time) + 1) * scheme.stages - 1 for time in times})


def _instant(frames: Frames, scheme: TimeScheme, row: int) -> str:
    if scheme.times is None or frames.quantity.field.steady:
        return ""
    return f"t = {scheme.instants[row]:.{_digits(scheme.times)}g}"


def _digits(times: Array) -> int:
    """So many tell instants apart, even if the clock starts far from zero."""
    return 3 + int(np.log10(max(abs(times).max() / np.ptp(times), 1)) + 1)


def _as_chart(frames: Frames, scheme: TimeScheme) -> Chart | None:
    """A graph for each row, if the values lie along one axis."""
    canvas = frames.canvases[0]
    graph = graph_of(canvas)
    if graph is None:
        return None
    axis, positions, order = graph
    lines = []
    for colour, (row, (values,)) in enumerate(zip(frames.rows, frames.values, strict=True)):
        label = _instant(frames, scheme, row)
        at_points = isinstance(canvas, Patches) and canvas.pieces.shape[1] == 1
        lines.append(Line(label, positions, values[order], "dots" if at_points else "solid", colour))
    return Chart(frames.quantity.title, "xyz"[axis], lines, limits=frames.limits)
