"""A quantity's values on its canvases in some rows, with one scale for all of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fecontrol.parallel import Array
from fecontrol.results.views.patches import Patches
from fecontrol.results.views.quantities import Quantity, span_of
from fecontrol.results.views.stage import Canvas

SHARED_SCALE = 3
"""A target shares the state's scale unless that would widen it by more than this factor."""
FLATNESS = 1e-6
"""Facets have no extent along an axis on which they span less than this share of their size."""


@dataclass(frozen=True)
class Frames:
    """The `values` of a `quantity`, by its `rows` and then by its `canvases`, and the `limits` of their scale."""

    quantity: Quantity
    canvases: Sequence[Canvas]
    rows: Sequence[int]
    values: list[list[Array]]
    limits: tuple[float, float]


def frames_of(quantity: Quantity, canvases: Sequence[Canvas], rows: Sequence[int]) -> Frames:
    """A quantity that is steady, or counts at the end alone, has its one row in place of these `rows`."""
    if len(quantity.rows) == 1:
        rows = quantity.rows
    readers = [canvas.reader(quantity) for canvas in canvases]
    values = [[read(row).astype(float) for read in readers] for row in rows]
    return Frames(quantity, canvases, rows, values, quantity.limits([view for views in values for view in views]))


def with_shared_scale(all_frames: Sequence[Frames]) -> list[Frames]:
    """Give the state and its targets the same colours for the same values."""
    alike = [
        frames
        for frames in all_frames
        if frames.quantity.kind == "state" or (frames.quantity.kind == "target" and frames.quantity.name != "flux")
    ]
    if len({frames.quantity for frames in alike if frames.quantity.kind == "state"}) != 1:
        return list(all_frames)
    union = span_of([np.array(alike[0].limits), *(view for frames in alike for row in frames.values for view in row)])
    if np.ptp(union) > SHARED_SCALE * np.ptp(alike[0].limits):
        return list(all_frames)
    return [
        replace(frames, limits=union) if any(frames is other for other in alike) else frames for frames in all_frames
    ]


def spanned_axes(patches: Patches) -> list[int]:
    """Those along which the patches extend."""
    spans = np.ptp(patches.points, axis=0)
    return np.flatnonzero(spans > FLATNESS * spans.max()).tolist()


def graph_of(canvas: Canvas) -> tuple[int, Array, Array] | None:
    """If the canvas lies along one axis: that axis, the sorted positions of its values, and the order for those."""
    if not isinstance(canvas, Patches):
        return (canvas.axes[0], canvas.centres[0], np.arange(canvas.size)) if len(canvas.axes) == 1 else None
    axes = spanned_axes(canvas) or [0]
    if len(axes) > 1:
        return None
    positions = canvas.corners[:, :, axes[0]].mean(axis=1)
    order = np.argsort(positions)
    return axes[0], positions[order], order
