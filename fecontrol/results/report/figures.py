"""Charts and fields as the data that report.js hands to Plotly.

A field's values go as 16-bit levels between its least and its greatest, in as many rows as there is room for.
"""

import base64
import html
from collections.abc import Sequence
from typing import Any

import numpy as np

from fecontrol.parallel import Array
from fecontrol.results.views.charts import Chart
from fecontrol.results.views.frames import Frames, frames_of, graph_of, with_shared_scale
from fecontrol.results.views.patches import Patches
from fecontrol.results.views.quantities import Quantity
from fecontrol.results.views.stage import Canvas, Stage

NO_VALUE = 2**16 - 1
"""The level of a point that lies outside the mesh, or is not observed."""
BYTES_PER_VALUE = 8 / 3
"""Those of a level in Base64."""
MOST_FRAMES = 120
MOST_VIEWS = 24
MOST_LANDMARKS = 16
"""With no more than these, one instant always fits."""
FAR = 100
"""Coordinates that exceed their range by this factor are shown from a nearer origin, since WebGL has 32-bit numbers."""


def chart_data(chart: Chart) -> dict[str, Any]:
    """Plotly reads tags in any text, so all of it is escaped."""
    lines = [
        {"label": html.escape(line.label, quote=False), "style": line.style, "colour": line.colour}
        | {"x": _encoded(line.x, "<f8"), "y": _encoded(line.y, "<f8")}
        for line in chart.lines
    ]
    ticks = [html.escape(tick, quote=False) for tick in chart.ticks]
    return {
        "title": chart.title,
        "abscissa": chart.abscissa,
        "logarithmic": chart.logarithmic,
        "ticks": ticks,
        "lines": lines,
    }


def field_data(stage: Stage, room: float) -> dict[str, Any]:
    """The fields and their canvases, in about so many bytes."""
    scheme = stage.snapshot.scheme
    views = _views(stage)[:MOST_VIEWS]
    canvases = list({id(canvas): canvas for _, some in views for canvas in some}.values())
    origin = _origin(stage)
    described = [_canvas_data(canvas, origin) for canvas in canvases]
    landmarks = stage.landmarks
    has_facets = any(quantity.field.on_boundary for quantity, _ in views)
    data: dict[str, Any] = {
        "canvases": described,
        "axes": [f"{name} - {start:.12g}" if start else name for name, start in zip("xyz", origin, strict=False)],
        "outline": _corner_data(stage.outline, origin) if landmarks or has_facets else None,
        "landmarks": [
            {"label": mark.label} | _corner_data(mark.corners, origin) for mark in landmarks[:MOST_LANDMARKS]
        ],
    }
    sizes = [
        (len(quantity.rows) > 1, BYTES_PER_VALUE * sum(canvas.size for canvas in some)) for quantity, some in views
    ]
    room -= len(str(data)) + sum(size for varying, size in sizes if not varying)
    count = room // max(sum(size for varying, size in sizes if varying), 1)
    count = int(np.clip(count, 1, min(MOST_FRAMES, scheme.rows)))
    rows = np.unique(np.linspace(scheme.rows - 1, 0, count).round().astype(int)).tolist()

    all_frames = with_shared_scale([frames_of(quantity, some, rows) for quantity, some in views])
    data["fields"] = [_field(frames, canvases) for frames in all_frames]
    data["times"] = [] if scheme.times is None else scheme.instants[rows].tolist()
    data["instants"] = scheme.rows
    data["omittedFields"] = len(stage.quantities) - len(views)
    return data


def _views(stage: Stage) -> list[tuple[Quantity, list[Canvas]]]:
    """A solid shows its controls, its state and its misfit on its surface too."""
    views = []
    for quantity in stage.quantities:
        canvases = stage.canvases(quantity)
        if stage.solid and not quantity.field.on_boundary and quantity.kind != "adjoint":
            canvases = [stage.surface, *canvases]
        views.append((quantity, canvases))
    return views


def _origin(stage: Stage) -> Array:
    lowest, highest = stage.box
    size = (highest - lowest).max()
    unit = 10 ** np.ceil(np.log10(size))
    return np.where(abs(lowest) > FAR * size, np.round(lowest / unit) * unit, 0.0)


def _canvas_data(canvas: Canvas, origin: Array) -> dict[str, Any]:
    graph = graph_of(canvas)
    if graph is not None:
        axis, positions, _ = graph
        dotted = isinstance(canvas, Patches) and canvas.pieces.shape[1] == 1
        return {"kind": "graph", "axes": [axis], "x": _encoded(positions - origin[axis], "<f4"), "dotted": dotted}
    if isinstance(canvas, Patches):
        return {"kind": "patches"} | _mesh_data(canvas.points, canvas.pieces, origin)
    x, y = (_encoded(centres - origin[axis], "<f4") for axis, centres in zip(canvas.axes, canvas.centres, strict=True))
    return {"kind": "image", "axes": canvas.axes, "x": x, "y": y, "caption": canvas.caption, "slender": canvas.slender}


def _corner_data(corners: Array, origin: Array) -> dict[str, Any]:
    points, numbers = np.unique(corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True)
    return _mesh_data(points, numbers.reshape(corners.shape[:2]), origin)


def _mesh_data(points: Array, pieces: Array, origin: Array) -> dict[str, Any]:
    return {
        "points": [_encoded(axis, "<f4") for axis in (points - origin).T],
        "pieces": [_encoded(corner, "<u4") for corner in pieces.T],
    }


def _field(frames: Frames, canvases: Sequence[Canvas]) -> dict[str, Any]:
    quantity = frames.quantity
    lowest, highest = frames.limits
    views = []
    for index, canvas in enumerate(frames.canvases):
        values = np.array([row[index] for row in frames.values])
        graph = graph_of(canvas)
        if graph is not None:
            values = values[:, graph[2]]
        shares = ((values - lowest) / (highest - lowest)).clip(0, 1)
        levels = np.where(np.isnan(shares), NO_VALUE, np.round(shares * (NO_VALUE - 1)))
        views.append({"canvas": canvases.index(canvas), "levels": _encoded(levels, "<u2")})
    return {
        "title": quantity.title,
        "kind": quantity.kind,
        "signed": quantity.signed,
        "onFacets": quantity.field.on_boundary,
        "limits": frames.limits,
        "frames": len(frames.rows),
        "views": views,
    }


def _encoded(values: Array, kind: str) -> str:
    return base64.b64encode(np.ascontiguousarray(values, dtype=kind)).decode()
