"""The curves of a result: controls with their bounds, sensors, the state beside its cap, and how it was found."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from fecontrol.objectives.readings import Fit
from fecontrol.parallel import Array
from fecontrol.results.amplitudes import Schedule, schedules_of
from fecontrol.results.snapshot import Snapshot, control_name
from fecontrol.results.views.quantities import NOISE, Quantity
from fecontrol.time.scheme import TimeScheme

MOST_SERIES = 10
"""A chart has as many colours. Of more amplitudes or sensors, it shows the largest or the worst fitted."""
MOST_POINTS = 1200
"""A longer line is thinned, and keeps its peaks."""
LONGEST_NAME = 60
FAR_BOUND = 20
"""A bound that lies farther from all values than so many times their size would flatten them, and is left out."""


@dataclass(frozen=True)
class Line:
    """Points (`x`, `y`) in a `style`. Lines of one `colour` belong together. A `label` goes into the legend."""

    label: str
    x: Array
    y: Array
    style: Literal["solid", "dots", "rings", "bound"] = "solid"
    colour: int | None = 0


@dataclass(frozen=True)
class Chart:
    """Some `lines` under a `title`, over an axis that is named `abscissa`.

    Attributes:
        logarithmic: Whether the vertical axis is.
        ticks: Names that stand for 0, 1 and so on, on the horizontal axis.
        limits: The range of the vertical axis, unless it is to fit the lines.
    """

    title: str
    abscissa: str
    lines: list[Line]
    logarithmic: bool = False
    ticks: list[str] = field(default_factory=list)
    limits: tuple[float, float] | None = None


def answer_charts(snapshot: Snapshot, quantities: Sequence[Quantity]) -> list[Chart]:
    """Those of the amplitudes, of the fields' ranges over time, and of the sensors."""
    brief = snapshot.brief()
    scheme = snapshot.scheme
    charts = [_of_amplitudes(schedule, scheme) for schedule in schedules_of(snapshot) if not schedule.is_listed]
    if scheme.times is not None:
        for quantity in quantities:
            if quantity.kind == "control" and not quantity.field.steady:
                name = control_name(quantity.name)
                if snapshot.amplitude_rows(name) is None:
                    charts.append(_of_control(quantity, brief.bounds.get(name, {}), scheme))
        charts += _of_state(quantities, scheme)
        charts += [_of_approach(name, closest, scheme) for name, closest in brief.approaches.items()]
    charts += [_of_sensors(fit) for fit in brief.fits]
    return [_thinned(chart) for chart in charts]


def method_charts(history: Sequence[Mapping[str, Any]], summary: Mapping[str, Any], scheme: TimeScheme) -> list[Chart]:
    """Those of the optimiser's iterations, of the error estimate, and of an adaptive solve's levels."""
    charts = []
    if history:
        iterations = np.array([row["iteration"] for row in history])
        for key, title in ("optimality", "optimality residual"), ("objective", "objective"):
            values = np.array([row.get(key) for row in history], dtype=float)
            lines = [Line("", iterations, values), Line("", iterations, values, "dots")]
            charts.append(Chart(title, "iteration", lines, logarithmic=bool((values > 0).all())))
    shares = summary.get("estimate", {}).get("by_step")
    if shares and scheme.times is not None:
        line = Line("", np.repeat(scheme.times, 2)[1:-1], np.repeat(np.array(shares, dtype=float), 2))
        charts.append(Chart("estimated error of each step", "t", [line]))
    levels = summary.get("adapt", {}).get("history")
    if levels:
        numbers = np.arange(1, len(levels) + 1)
        estimates = abs(np.array([level["estimate"] for level in levels], dtype=float))
        lines = [Line("", numbers, estimates), Line("", numbers, estimates, "dots")]
        charts.append(Chart("estimated error", "level", lines, logarithmic=bool((estimates > 0).all())))
    return [_thinned(chart) for chart in charts]


def _in_time(label: str, values: Array, scheme: TimeScheme, **look: Any) -> Line:
    """A row of `values` for each of the scheme's, as the polynomial that they are in each step."""
    assert scheme.times is not None
    steps = np.repeat(np.arange(scheme.steps), 2)
    ends = np.repeat(scheme.times, 2)[1:-1]
    by_step = np.where(np.isfinite(values), values, np.nan).reshape(scheme.steps, scheme.stages)
    return Line(label, ends, np.vecdot(scheme.basis(steps, ends), by_step[steps]), **look)


def _of_extremes(label: str, values: Array, scheme: TimeScheme, **look: Any) -> Line:
    """For extremes, which are constant in a step of dG(0), but are no line in a step of dG(1)."""
    if not scheme.degree:
        return _in_time(label, values, scheme, **look)
    return Line(label, scheme.instants, np.where(np.isfinite(values), values, np.nan), **look)


def _of_range(quantity: Quantity, scheme: TimeScheme) -> list[Line]:
    return [
        _of_extremes(label, quantity.ranges[:, end], scheme, colour=end)
        for end, label in enumerate(["least", "greatest"])
    ]


def _of_amplitudes(schedule: Schedule, scheme: TimeScheme) -> Chart:
    values = schedule.values
    if not schedule.varying:
        numbers = np.arange(values.shape[1])
        lines = [Line("amplitude", numbers, values[0], "dots")]
        bounds = [Line("", numbers, bound[0], "bound", None) for bound in schedule.bounds.values()]
        return Chart(schedule.title, "index", lines + _near(bounds, values))
    shown, title = _largest(abs(values).max(axis=0), schedule.title, "largest")
    lines = [
        _in_time(schedule.labels[index], values[:, index], scheme, colour=colour) for colour, index in enumerate(shown)
    ]
    bounds = []
    for bound in schedule.bounds.values():
        shared = (bound == bound[:, :1]).all()
        for colour, index in enumerate(shown[:1] if shared else shown):
            bounds.append(_in_time("", bound[:, index], scheme, style="bound", colour=None if shared else colour))
    return Chart(title, "t", lines + _near(bounds, values))


def _of_control(quantity: Quantity, bounds: Mapping[str, Array], scheme: TimeScheme) -> Chart:
    lines = _of_range(quantity, scheme)
    limits = [_of_extremes("", bound[:, 0], scheme, style="bound", colour=None) for bound in bounds.values()]
    return Chart(f"range of {quantity.title}", "t", lines + _near(limits, quantity.ranges))


def _of_state(quantities: Sequence[Quantity], scheme: TimeScheme) -> Iterator[Chart]:
    states = [quantity for quantity in quantities if quantity.kind == "state"]
    targets = [quantity for quantity in quantities if (quantity.kind, quantity.name) == ("target", "state")]
    for state in states:
        lines = _of_range(state, scheme)
        for target in targets[: len(states) == 1]:
            uniform = np.allclose(target.ranges[:, 0], target.ranges[:, 1], rtol=NOISE, atol=0, equal_nan=True)
            for end, label in enumerate(["target"] if uniform else ["range of the target", ""]):
                lines.append(_of_extremes(label, target.ranges[:, end], scheme, style="bound", colour=2))
        yield Chart(f"range of {state.title}", "t", lines)


def _of_approach(name: str, closest: Array, scheme: TimeScheme) -> Chart:
    quantity, side = name.rsplit("_", 1)
    word = "largest" if side == "upper" else "least"
    lines = [
        _of_extremes(f"{word} {quantity}", closest[:, 0], scheme, colour=int(side == "upper")),
        _of_extremes(name, closest[:, 1], scheme, style="bound", colour=None),
    ]
    return Chart(f"{quantity} where it is nearest to its {side} bound", "t", lines)


def _of_sensors(fit: Fit) -> Chart:
    log = fit.log
    names = [name[:LONGEST_NAME] for name in log.names]
    if not np.ptp(log.times):
        lines = [Line("read", log.sensors, log.values, "rings"), Line("computed", log.sensors, fit.computed, "dots", 1)]
        return Chart("sensors", "sensor", lines, ticks=names if len(names) <= 2 * MOST_SERIES else [])
    squares = np.bincount(log.sensors, log.weights * fit.misfits**2)
    shown, title = _largest(squares, "sensors (rings are read)", "worst")
    lines = []
    for colour, sensor in enumerate(shown):
        own = np.flatnonzero(log.sensors == sensor)
        own = own[np.argsort(log.times[own], kind="stable")]
        lines.append(Line("", log.times[own], log.values[own], "rings", colour))
        lines.append(Line(names[sensor], log.times[own], fit.computed[own], colour=colour))
    return Chart(title, "t", lines)


def _largest(sizes: Array, title: str, word: str) -> tuple[Array, str]:
    """The indices of those that a chart has room for, and a title that says so if any are left out."""
    if len(sizes) <= MOST_SERIES:
        return np.arange(len(sizes)), title
    largest = np.argsort(-sizes, kind="stable")[:MOST_SERIES]
    return np.sort(largest), f"{title}, the {MOST_SERIES} {word} of {len(sizes)}"


def _near(bounds: list[Line], values: Array) -> list[Line]:
    """Those of the `bounds` that can be drawn beside the `values`. The first has the label."""
    reach = FAR_BOUND * np.nan_to_num(abs(values)).max() or np.inf
    near = [replace(line, y=np.where(abs(line.y) <= reach, line.y, np.nan)) for line in bounds]
    near = [line for line in near if np.isfinite(line.y).any()]
    return [replace(line, label="" if index else "bounds") for index, line in enumerate(near)]


def _thinned(chart: Chart) -> Chart:
    lines = []
    for line in chart.lines:
        kept = np.arange(len(line.x))
        if len(kept) > MOST_POINTS:
            values = np.nan_to_num(line.y)
            runs = np.array_split(kept, MOST_POINTS // 2 - 1)
            peaks = [run[extreme(values[run])] for run in runs for extreme in (np.argmin, np.argmax)]
            kept = np.unique([0, *peaks, kept[-1]])
        lines.append(replace(line, x=line.x[kept], y=line.y[kept]))
    return replace(chart, lines=lines)
